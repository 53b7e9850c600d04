"""What the public verbs call when they are given a fitted dynamic model."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from ddcjax.distribution.certificate import Certificate
from ddcjax.distribution.divergences import Divergence, DivergenceLike, as_divergence, warn_kl_invalid
from ddcjax.distribution.dynamic.ascent import move_to
from ddcjax.distribution.dynamic.assembly import Options, assemble
from ddcjax.distribution.dynamic.economy import Estimand
from ddcjax.distribution.dynamic.lanes import FitSearch
from ddcjax.distribution.dynamic.subspace import SearchSpace
from ddcjax.distribution.options import FitOptions, shows_options
from ddcjax.dynamic.counterfactual import Target
from ddcjax.dynamic.model import Model
from ddcjax.errors import ConvergenceError, InputError, require_known
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.runtime.packing import Packing, as_params, plain
from ddcjax.runtime.tracing import Function, digest


class _Entry(NamedTuple):
    target: Any
    position: int


def _of_params(target: Any) -> Function:
    function = Function((lambda _: 0.0) if target is None else target, "The target")
    try:
        inspect.signature(function.wrapped).bind({})
    except TypeError:
        raise InputError(
            "A function that is bounded for a fit takes one argument, the parameters. For one of the solutions "
            "too, use a target of a Counterfactual."
        ) from None
    except ValueError:  # A built-in function may have no signature.
        pass
    return function


def _estimand(fit: Fit, target: Any) -> Estimand:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a MomentModel or the result of estimate, not {type(fit).__name__}.")
    require_fit(fit)
    # This raises if a function of the model has changed since the fit was made.
    fit.stamped()
    model = fit.problem.dynamic_model()
    if not isinstance(model, Model):
        raise InputError(
            f"Bounds need the fit of one dynamic model, such as that of NFXP, not of {fit.estimator}. "
            "For any other model, write its moments in a MomentModel."
        )
    model.require_standard("A bound over shock distributions")
    given, layout = fit.all_params, fit.layout
    params = as_params(
        {name: given[name] for name in (*layout.free.names, *layout.fixed.names)}, "the fit's parameters"
    )
    target, entry = (
        (target.target, np.array(target.position)) if isinstance(target, _Entry) else (target, None)
    )
    if isinstance(target, str):
        require_known(target, params, "parameter")
        name = target
        return Estimand(model, params, Function(lambda each: each[name], "The target"), entry)
    if isinstance(target, Target):
        target.check(model, params)
        for change in target.needs():
            change.check(model, params)
        return Estimand(model, params, target, entry)
    return Estimand(model, params, _of_params(target), entry)


def target_entries(fit: Fit, target: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The shape of a target, and a target of one number for each of its entries. They share their programs."""
    value = np.asarray(_estimand(fit, target).exactly())
    return (
        ((), [target]) if value.size == 1 else (value.shape, [_Entry(target, at) for at in range(value.size)])
    )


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


def prepare(fit: Fit, target: Any, divergence: Divergence, *, hold: Any = (), **options: Any) -> FitSearch:
    """The search for the bounds on `target`. `options` are the fields of `Options`."""
    for name in options:
        require_known(name, FitOptions.__annotations__, "option for a dynamic model")
    chosen, estimand = Options(**options), _estimand(fit, target)
    estimated = Packing.of({name: fit.params[name] for name in fit.names})
    moving = _moving(estimand, estimated, hold)
    value = _at_estimate(estimand)
    if chosen.form == "mpec" and not moving.any() and not estimand.is_probability:
        raise InputError(
            "With every parameter held, the MPEC form has only the base distribution to offer. Use form='full'."
        )
    if divergence.name == "kl" and not estimand.model.shocks.light_tails:
        warn_kl_invalid("the value functions are unbounded in Gumbel shocks")

    origin = assemble(estimand, estimated, divergence, chosen)
    inputs = digest(fit.fingerprint, moving, divergence.name, repr(chosen))
    space = SearchSpace(moving, np.asarray(fit.settings.lower), np.asarray(fit.settings.upper))
    fit.error_kind(chosen.covariance)
    return FitSearch(
        estimand,
        estimated,
        space,
        fit,
        chosen,
        origin,
        value,
        divergence,
        origin.system.economy.fingerprint(inputs),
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
    bound = search.describe(found, 1).with_points()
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
