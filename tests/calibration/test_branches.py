"""Re-estimates stay on the fit's branch for as long as it lasts, and say where it ends."""

import h5py
import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.estimation.batch.branch_ends import fitted_to_store
from ddcjax.runtime.parallel.blocks import run_blocks
from tests.calibration import wells

FOLD = 2 / np.sqrt(27)
ENDS = "branch of solutions ends near g = 0.3849"
quiet = pytest.mark.filterwarnings("ignore:The fit's branch")


def root(g, which=-1):
    """The greatest, or the least, real root of t³ − t + g."""
    roots = np.roots([1, 0, -1, g])
    return np.sort(roots[abs(roots.imag) < 1e-9].real)[which]


@pytest.fixture(scope="module")
def two_wells():
    return dj.estimate(
        dj.Problem(lambda p: p["t"] ** 4 / 4 - p["t"] ** 2 / 2 + p["g"] * p["t"]), {"t": 1.0}, {"g": 0.0}
    )


def check(fit, grid):
    path = dj.sweep(fit, grid)
    goals = np.zeros((path.converged.size, 2))
    goals[:, : len(grid)] = np.stack(np.meshgrid(*grid.values(), indexing="ij"), -1).reshape(len(goals), -1)
    expected, ended = wells.along_lines(fit, goals)
    lasts, size = np.isinf(ended), np.asarray(fit.fixed["size"])
    # The plain steps cannot tell on which side of a fold a point right beside it lies.
    clear = ended != 1
    np.testing.assert_array_equal(path.past_end.ravel()[clear], ~lasts[clear])
    np.testing.assert_allclose(
        path.value["t"].reshape(-1, 2)[lasts] / size, expected[lasts] / size, atol=1e-6
    )
    assert path.converged.all() and bool(len(path.branch_ends)) == path.past_end.any()
    if len(path.branch_ends):
        ends = np.pad(path.branch_ends, ((0, 0), (0, 2 - len(grid))))
        np.testing.assert_allclose(wells.along_lines(fit, 1.25 * ends)[1], 0.8, atol=2e-3)


def random_axis(rng, count):
    """Unsorted, and often to one side of the fit."""
    return rng.uniform(*np.sort(rng.uniform(-2.5, 2.5, 2)), count)


@quiet
@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 40))]
)
def test_random_wells_along_one_parameter(seed):
    rng = np.random.default_rng(seed)
    check(wells.random_fit(seed), {"g[0]": random_axis(rng, [1, 4, 40, 700][seed % 4])})


@quiet
@pytest.mark.parametrize(
    "seed", [*range(100, 103), *(pytest.param(n, marks=pytest.mark.slow) for n in range(103, 115))]
)
def test_random_wells_over_two_parameters(seed):
    rng = np.random.default_rng(seed)
    counts = [(30, 20), (2, 3), (1, 12), (7, 6)][seed % 4]
    check(wells.random_fit(seed), {f"g[{k}]": random_axis(rng, count) for k, count in enumerate(counts)})


def test_the_end_is_said_flagged_and_stored(two_wells, tmp_path):
    g = np.array([3, 0.3848, -2, 0.385, 0.1])
    with pytest.warns(dj.ValidityWarning, match=f"{ENDS}. 2 of 5 grid points"):
        dj.save(dj.sweep(two_wells, {"g": g}, store=tmp_path / "store.h5"), tmp_path / "path.h5")
    path = dj.load(tmp_path / "path.h5")
    np.testing.assert_allclose(path.value["t"], list(map(root, g)))
    np.testing.assert_allclose(path.branch_ends, [[FOLD]], rtol=1e-6)
    assert path.to_frame()["past end"].tolist() == list(g > FOLD) and ENDS in str(path)


def test_a_store_with_no_room_for_flags_counts_those_points_as_failed(tmp_path):
    def task(first, last):
        at = np.arange(first, last)
        return {"value": 1.0 * at, "converged": at >= 0, "past_end": at > 2, "end": 0.0 * at}

    store = tmp_path / "store.h5"
    assert fitted_to_store(task, store) is task
    run_blocks(
        lambda *span: {name: task(*span)[name] for name in ("value", "converged")},
        2,
        2,
        identity="a",
        store=store,
    )
    with h5py.File(store) as file:
        names = set(file["points"])
    found = fitted_to_store(task, store)(2, 4)
    assert set(found) == names and found["converged"].tolist() == [True, False]
    np.testing.assert_array_equal(found["value"], [2, np.nan])


def test_bounds_and_breakdowns_keep_to_the_branch(two_wells):
    inside = dj.interval_bounds(two_wells, {"g": (-4, 0.38)})
    assert inside.lower["t"] == pytest.approx(root(0.38)) and inside.converged["t"]
    with pytest.warns(dj.ValidityWarning) as caught:
        across = dj.interval_bounds(two_wells, {"g": (0.2, 2)})
        found = dj.breakdown(two_wells, {"g": (0, 5)}, "t", threshold=0.6)
    assert sum(ENDS in str(each.message) for each in caught) == 2
    assert not across.converged["t"] and ENDS in str(across) and ENDS in str(found)
    np.testing.assert_array_equal(across.past_end, across.value["t"] < 0)
    np.testing.assert_array_equal(found.past_end, found.value < 0)
    assert found.frontier == pytest.approx([0.6 - 0.6**3]) and not found.converged


def test_predictions_are_checked_on_the_fit_s_branch():
    fit, g = wells.random_fit(3), np.array([0.2, -0.3])
    expected, ended = wells.along_lines(fit, np.outer(g, [1, 0]))
    table = dj.calibration.approximation_error(fit, {"g[0]": g})
    assert np.isinf(ended).all() and not table.past_end["g[0]"].any()
    np.testing.assert_allclose(table.reestimated["t"]["g[0]"], expected, rtol=1e-7)


def test_a_check_of_predictions_says_where_the_branch_ends(two_wells):
    with pytest.warns(dj.ValidityWarning, match=ENDS):
        table = dj.calibration.approximation_error(two_wells, {"g": [0.3, 0.5]})
    assert table.past_end["g"].tolist() == [False, True] and ENDS in str(table)


@pytest.mark.parametrize("count", [4, 900])
def test_a_fixed_point_with_three_roots_keeps_its_own(count):
    """The estimate does not depend on the root, so only the state can tell the branches apart."""

    def image(p, v):
        u = v - 5 * p["g"] ** 2
        return v - (u**3 - u + p["g"]) / 4

    problem = dj.Problem(lambda p, v: (p["t"] - 1) ** 2 + p["weight"] * v, image, 1.0)
    fit, g = dj.estimate(problem, {"t": 0.0}, {"g": 0.0, "weight": 1.0}), np.linspace(-3, 1.4, count)
    with pytest.warns(dj.ValidityWarning, match=ENDS):
        path = dj.sweep(fit, {"g": g})
    np.testing.assert_array_equal(path.past_end, g > FOLD)
    np.testing.assert_allclose((path.criterion - 5 * g**2)[g < FOLD], list(map(root, g[g < FOLD])), atol=1e-7)


def test_a_minimum_that_splits_in_two_ends_there():
    fit = dj.estimate(dj.Problem(lambda p: p["t"] ** 4 - p["g"] * p["t"] ** 2), {"t": 0.3}, {"g": -1.0})
    with pytest.warns(dj.ValidityWarning, match="ends near"):
        path = dj.sweep(fit, {"g": [-0.5, 0.7]})
    assert path.past_end.tolist() == [False, True] and abs(path.branch_ends.item()) < 1e-6


@pytest.mark.filterwarnings("ignore:A bound is active")
@pytest.mark.parametrize(
    ("curve", "bounds", "g"),
    [
        (lambda g, xp: 30 * xp.sin(g), (-1, 2), np.linspace(0, 7, 12)),
        (lambda g, xp: xp.log(g), None, np.geomspace(1e-9, 1e3, 30)),
        (lambda g, xp: xp.abs(g - 2) + xp.tanh(300 * g), None, np.linspace(-2, 3, 7)),
        (lambda g, xp: xp.floor(1e7 * g) / 1e7, None, np.linspace(0, 3, 7)),
    ],
    ids=["bounds", "logarithm", "kink and cliff", "derivative of zero"],
)
def test_an_awkward_path_is_not_an_end(curve, bounds, g):
    problem = dj.Problem(lambda p: (p["t"] - curve(p["g"], jnp)) ** 2)
    fit = dj.estimate(problem, {"t": 0.0}, {"g": 1.0}, bounds=bounds and {"t": bounds})
    path = dj.sweep(fit, {"g": g})
    assert not path.past_end.any()
    np.testing.assert_allclose(path.value["t"], np.clip(curve(g, np), *bounds or (-99, 99)), atol=2e-7)
