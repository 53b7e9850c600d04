"""What the public verbs call when they are given a fitted dynamic model."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from ddcjax.distribution.certificate import Certificate
from ddcjax.distribution.divergences import Divergence, DivergenceLike, as_divergence, warn_kl_invalid
from ddcjax.distribution.dynamic.ascent import move_to
from ddcjax.distribution.dynamic.assembly import Options, assemble
from ddcjax.distribution.dynamic.economy import Estimand
from ddcjax.distribution.dynamic.search import DynamicSearch
from ddcjax.distribution.dynamic.subspace import Feasible, SearchSpace
from ddcjax.distribution.options import FitOptions, shows_options
from ddcjax.dynamic.counterfactual import ChoiceProbability, Target
from ddcjax.dynamic.model import Model
from ddcjax.errors import ConvergenceError, InputError, require_known
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.runtime.packing import Packing, as_params, plain
from ddcjax.runtime.tracing import Function, digest


def _estimand(fit: Fit, target: Any) -> Estimand:
    require_fit(fit)
    # This raises if a function of the model has changed since the fit was made.
    fit.stamped()
    model = fit.problem.dynamic_model()
    if not isinstance(model, Model):
        raise InputError(
            f"Bounds need the fit of one dynamic model, such as that of NFXP, not of {fit.estimator}. "
            "For any other model, write its moments in a MomentModel."
        )
    params = as_params(fit.all_params, "the fit's parameters")
    if isinstance(target, str):
        require_known(target, params, "parameter")
        name = target
        return Estimand(model, params, Function(lambda each: each[name], "The target"))
    if isinstance(target, Target):
        target.check(model, params)
        for change in target.needs():
            change.check(model, params)
        return Estimand(model, params, target)
    return Estimand(model, params, Function((lambda _: 0.0) if target is None else target, "The target"))


def _at_estimate(estimand: Estimand) -> float:
    value = np.asarray(estimand.exactly())
    if value.size != 1:
        raise InputError(
            f"The target must be one number, but has shape {value.shape}. For a choice probability, name both "
            "the state and the action."
        )
    if not np.isfinite(value).all():
        raise InputError(f"The target is {value.item()} at the estimate. It must be finite.")
    return float(value.item())


def _in_transitions(estimand: Estimand, name: str) -> bool:
    """Whether a parameter moves the transitions, which other data than choices identify."""
    if not isinstance(estimand.model.transitions, Function):
        return False
    generator, value = np.random.default_rng(0), jnp.asarray(estimand.params[name])
    probe = generator.uniform(size=estimand.model.n_states)

    def expected(each: Any) -> Any:
        return [operator.mv(probe) for operator in estimand.model.operators(estimand.params | {name: each})]

    return bool(np.any(jax.jvp(expected, (value,), (jnp.asarray(generator.normal(size=value.shape)),))[1]))


def _moving(estimand: Estimand, estimated: Packing, hold: Any) -> np.ndarray:
    """Which entries of the estimated parameters the search may change."""
    held = estimated.names if hold is True else (hold,) if isinstance(hold, str) else hold or ()
    if isinstance(held, Mapping) or not isinstance(held, Sequence | set):
        raise InputError(
            f"hold takes True or the names of parameters to keep at their estimates, not {hold!r}."
        )
    for name in held:
        require_known(name, estimand.params, "parameter")
    moves = {name: name not in held and not _in_transitions(estimand, name) for name in estimated.names}
    flags = {name: np.full(np.shape(estimand.params[name]), moves[name]) for name in moves}
    return np.asarray(estimated.pack(flags)) > 0


def _covariance(fit: Fit, kind: str | None) -> np.ndarray | None:
    covariance = np.asarray(fit.covariance(kind))
    return covariance if np.isfinite(covariance).all() else None


def prepare(
    fit: Fit, target: Any, divergence: Divergence, *, hold: Any = (), **options: Any
) -> DynamicSearch:
    """The search for the bounds on `target`. `options` are the fields of `Options`."""
    for name in options:
        require_known(name, FitOptions.__annotations__, "option for a dynamic model")
    chosen, estimand = Options(**options), _estimand(fit, target)
    estimated = Packing.of({name: fit.params[name] for name in fit.names})
    moving = _moving(estimand, estimated, hold)
    value = _at_estimate(estimand)
    if chosen.form == "mpec" and not moving.any() and not isinstance(target, ChoiceProbability):
        raise InputError(
            "With every parameter held, the MPEC form has only the base distribution to offer. Use form='full'."
        )
    if divergence.name == "kl" and not estimand.model.shocks.light_tails:
        warn_kl_invalid("the value functions are unbounded in Gumbel shocks")

    system, position = assemble(estimand, estimated, divergence, chosen)
    if (point := system.restore(position, None)) is None:
        raise ConvergenceError(
            "The quadrature cannot reproduce the choice probabilities at the estimate. Raise resolution, or "
            "raise least_probability to leave out the rarest choices."
        )
    origin = Feasible(system, point, system.linearise(point))
    fingerprint = system.economy.fingerprint(digest(fit.fingerprint, moving, divergence.name, repr(chosen)))
    covariance = _covariance(fit, chosen.covariance)
    space = SearchSpace(moving, np.asarray(fit.settings.lower), np.asarray(fit.settings.upper))
    return DynamicSearch(
        estimand, estimated, space, covariance, chosen, origin, value, divergence, fingerprint
    )


class ImpliedDistribution(Certificate):
    """The distribution nearest the base under which given parameters reproduce the choice probabilities.

    `delta` is its divergence and `value` the target under it. `size` is as in `DistributionBounds`.
    """

    kind: ClassVar[str] = "implied_distribution"
    size: float = np.nan

    def title(self) -> str:
        return f"Implied distribution: divergence {self.delta:.6g}, target {self.value:.6g}"


@shows_options(prepare, Options)
def implied_distribution(
    fit: Fit,
    params: Mapping[str, Any],
    target: Any,
    *,
    divergence: DivergenceLike = "hybrid",
    **options: Unpack[FitOptions],
) -> ImpliedDistribution:
    """How far the shocks must move for other parameter values to fit a dynamic model's choices.

    This is Δ(θ) of Christensen and Connault (2023) in their MPEC form: the divergence is least among the
    distributions that match the choice probabilities, given value functions that solve Bellman's equation.

    Args:
        fit: A fit of a dynamic model.
        params: Other values for some of the estimated parameters. The rest keep their estimates.
        target: What to evaluate under the distribution, as in `distribution_bounds`.
        divergence: This and the other options are as in `distribution_bounds`.
    """
    given = as_params(params, "params")
    for name, value in given.items():
        require_known(name, fit.params, "estimated parameter")
        if value.shape != np.shape(fit.params[name]):
            raise InputError(
                f"{name!r} has shape {np.shape(fit.params[name])} in the fit, not {value.shape}."
            )
    search = prepare(fit, target, as_divergence(divergence), **options | {"scrambles": 0})
    found = move_to(search.origin, np.asarray(search.estimated.pack(search.estimand.params | given)))
    if found is None:
        raise ConvergenceError(
            "No distribution was found that fits the choice probabilities at these parameters, and none may "
            "exist. Try values nearer the estimate."
        )
    bound = search.describe(found, 1)
    return ImpliedDistribution(
        delta=bound.divergence_used,
        side="implied",
        value=bound.value,
        params={name: plain(value) for name, value in bound.params.items()},
        draws=np.asarray(bound.draws),
        base_weights=np.asarray(bound.base_weights),
        weights=np.asarray(bound.weights),
        auxiliary=dict(bound.auxiliary),
        size=bound.size,
        fingerprint=digest(search.fingerprint, given),
    )
