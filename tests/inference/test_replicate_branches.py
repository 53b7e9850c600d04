import numpy as np
import pytest

import ddcjax as dj

pytestmark = pytest.mark.filterwarnings("ignore:The fit's branch")


@pytest.fixture(scope="module")
def fit():
    """The moment is zero where u³ − u + g + h = 0 in the mean, for u = t − 4g² and the data's own tilt."""

    def moments(p, tilts):
        u = p["t"] - 4 * p["g"] ** 2
        return (u**3 - u + p["g"] + p["h"] + tilts)[:, None]

    tilts = np.random.default_rng(0).normal(0, 0.3, 30)
    return dj.estimate(dj.GMM(moments, data=tilts - tilts.mean()), {"t": 1.0}, {"g": 0.0, "h": 0.0})


@pytest.mark.parametrize(
    "grid",
    [
        {"g": [0.33, -3.0, 0.7]},
        {"g": np.linspace(-2, 0.36, 40)},
        {"g": [-2.0, -1.5]},
        {"h": [0.1, -0.4], "g": [0.25, -1.0, 0.1]},
    ],
    ids=["coarse", "fine", "far", "plane"],
)
def test_each_replicate_keeps_to_its_own_branch(fit, grid, recwarn):
    at_fit = dj.bootstrap(fit, replicates=12).value["t"]
    draws = dj.bootstrap(fit, replicates=12, grid=grid)
    mesh = dict(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True))
    tilt = np.add.outer(at_fit - at_fit**3, sum(mesh.values()))
    lasts = tilt < 2 / np.sqrt(27)
    np.testing.assert_array_equal(draws.past_end, ~lasts)
    np.testing.assert_array_equal(draws.estimate_past_end, sum(mesh.values()) > 2 / np.sqrt(27))
    greatest = [np.roots([1, 0, -1, each]).real.max() for each in tilt[lasts]]
    np.testing.assert_allclose((draws.value["t"] - 4 * mesh["g"] ** 2)[lasts], greatest, atol=1e-7)
    said = f"ends in {np.sum(~lasts.reshape(12, -1).all(axis=1))} of 12 replicates"
    assert (said in str(draws)) == any(said in str(each.message) for each in recwarn) == (not lasts.all())
