"""Targets, held parameters and shape restrictions, on a small model."""

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.distribution.dynamic import ascent, implied_distribution
from tests.distribution.dynamic import by_hand, machines
from tests.distribution.dynamic.machines import TRUTH, WELFARE, certificates

OBSERVED = by_hand.logit_probabilities(np.asarray(machines.utility(TRUTH)), machines.TRANSITIONS, 0.9)


def test_welfare_certificates_hold(machine_bounds):
    assert machine_bounds.converged.all()
    for proof in certificates(machine_bounds):
        by_hand.check_gumbel(proof)
        by_hand.check_weights(proof)
        machines.check_welfare(proof)


def test_a_certificate_carries_its_value_functions(machine_bounds):
    proof = machine_bounds.certificate(0.3, "upper")
    for prefix, (value, _) in zip(("", "counterfactual_"), machines.replay(proof), strict=True):
        stored = proof.auxiliary[prefix + "gain"] / 0.1 + proof.auxiliary[prefix + "relative_value"]
        np.testing.assert_allclose(stored, value, atol=1e-8)
    expected = np.where(by_hand.matched(OBSERVED), OBSERVED, np.nan)
    np.testing.assert_allclose(proof.auxiliary["matched_probabilities"], expected, rtol=1e-8)


@pytest.mark.parametrize("hold", [True, "RC", ()])
def test_static_bounds_are_sharp(hold):
    """With no future, the bound at given parameters is a convex problem."""
    bounds = dj.distribution_bounds(machines.fit(beta=0.0), WELFARE, 0.05, hold=hold)
    observed = by_hand.logit_probabilities(np.asarray(machines.utility(TRUTH)), machines.TRANSITIONS, 0.0)

    def sharp(params, sign):
        utilities = (np.asarray(machines.utility(each)) for each in (params, machines.cheaper(params)))
        return by_hand.static_welfare_bound(*utilities, observed, 0.05, sign)

    for proof, sign in zip(certificates(bounds), (-1, 1), strict=True):
        assert proof.value == pytest.approx(sharp(proof.params, sign), abs=1e-5)
        for name, estimate in TRUTH.items():
            if hold in (True, name):
                assert proof.params[name] == pytest.approx(estimate, rel=1e-8)
            else:
                nearby = [proof.params | {name: factor * proof.params[name]} for factor in (0.998, 1.002)]
                assert max(sign * sharp(params, sign) for params in nearby) < sign * proof.value


def test_holding_parameters_narrows_the_bounds(machine_fit, machine_bounds):
    held = dj.distribution_bounds(machine_fit, WELFARE, 0.3, hold=True)
    assert machine_bounds.lower[1] < held.lower[0] < held.baseline < held.upper[0] < machine_bounds.upper[1]
    for proof in certificates(held):
        by_hand.check_weights(proof)
        machines.check_welfare(proof)


def test_the_fits_bounds_on_parameters_hold(machine_bounds):
    bounds = dj.distribution_bounds(machines.fit(bounds={"MC": (0.3, 0.5)}), WELFARE, 0.3)
    assert bounds.converged.all()
    assert machine_bounds.lower[1] < bounds.lower[0] < bounds.upper[0] < machine_bounds.upper[1]
    for proof, edge in zip(certificates(bounds), (0.3, 0.5), strict=True):
        assert proof.params["MC"] == pytest.approx(edge, abs=1e-6)
        machines.check_welfare(proof)


def test_the_papers_form_is_the_implied_distribution_at_its_parameters(machine_fit, machine_bounds):
    paper = dj.distribution_bounds(machine_fit, WELFARE, 0.3, form="mpec")
    assert machine_bounds.lower[1] < paper.lower[0] < paper.upper[0] < machine_bounds.upper[1]
    params = {name: paper.params["upper"][name][0] for name in TRUTH}
    implied = implied_distribution(machine_fit, params, WELFARE)
    assert (implied.delta, implied.value) == pytest.approx((0.3, paper.upper[0]), rel=1e-4)


@pytest.mark.slow
def test_a_choice_probability_stops_at_its_matched_neighbours(machine_fit):
    bounds = dj.distribution_bounds(machine_fit, machines.SUBSIDY.choice_probability(3, "replace"), [0.01, 1])
    for proof in certificates(bounds):
        by_hand.check_weights(proof)
        assert machines.replay(proof)[1][1][3, 1] == pytest.approx(proof.value, abs=1e-7)
    assert bounds.status == {side: ["converged", "slack"] for side in ("lower", "upper")}
    np.testing.assert_allclose([bounds.lower[1], bounds.upper[1]], OBSERVED[2:4, 1], atol=2e-5)
    assert bounds.lower[1] < bounds.lower[0] < bounds.baseline < bounds.upper[0] < bounds.upper[1]


def test_exchangeable_shocks_narrow_the_bounds(machine_fit, machine_bounds):
    bounds = dj.distribution_bounds(machine_fit, WELFARE, 0.3, invariance="exchangeable")
    assert machine_bounds.lower[1] < bounds.lower[0] < bounds.upper[0] < machine_bounds.upper[1]
    for proof in certificates(bounds):
        by_hand.check_weights(proof)
        machines.check_welfare(proof)
        lopsided = np.sin(proof.draws) * np.cos(proof.draws[:, ::-1] + 1)
        assert np.ptp(proof.weights @ lopsided) < 1e-12


def test_breakdown_delta_inverts_the_bound(machine_fit, machine_bounds):
    found = dj.distribution.breakdown_delta(machine_fit, WELFARE, machine_bounds.lower[1])
    assert (found.side, found.status) == ("lower", "converged")
    assert found.delta == pytest.approx(0.3, rel=3e-3)


def test_a_search_that_is_cut_short_says_so(machine_fit, machine_bounds, monkeypatch):
    monkeypatch.setattr(ascent, "_MAX_STEPS", 1)
    with pytest.warns(dj.ConvergenceWarning, match="2 stalled"):
        bounds = dj.distribution_bounds(machine_fit, WELFARE, 0.3)
    assert not bounds.converged.any() and bounds.upper[0] < machine_bounds.upper[1]
    machines.check_welfare(bounds.certificate(0.3, "upper"))


def test_results_survive_storage(machine_fit, machine_bounds, tmp_path):
    implied = implied_distribution(machine_fit, {"MC": 0.45}, WELFARE)
    for name, result in (("bounds", machine_bounds), ("implied", implied)):
        dj.save(result, tmp_path / f"{name}.h5")
        assert str(dj.load(tmp_path / f"{name}.h5")) == str(result)
    machines.check_welfare(dj.load(tmp_path / "bounds.h5").certificate(0.3, "lower"))
