"""From a model at its estimate to the square system, and the position that stands for the estimate."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ddcjax.distribution.divergences import Divergence
from ddcjax.distribution.dynamic.economy import Economy, Estimand
from ddcjax.distribution.dynamic.integrals import Integrand
from ddcjax.distribution.dynamic.lines import Lines, base_covariance, build_lines
from ddcjax.distribution.dynamic.shape import build_shape
from ddcjax.distribution.dynamic.subspace import Feasible
from ddcjax.distribution.dynamic.system import Matrix, System, Vector
from ddcjax.dynamic.shocks import Shocks
from ddcjax.dynamic.solution import root_and_solution
from ddcjax.errors import ConvergenceError, InputError, require_known
from ddcjax.runtime.packing import Packing, as_count, as_numbers
from ddcjax.runtime.tracing import stamp

# The Jacobian is dense, with about three times this many rows and columns.
_MOST_GAPS = 2500
_DRAWS, _MOST_DRAWS = 2**13, 2**26


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `distribution_bounds` for a fitted dynamic model."""

    form: str = "full"
    normalise: Sequence[str] | str = ("location", "scale")
    invariance: Any = ()
    least_probability: float = 1e-3
    resolution: float = 1.0
    scrambles: int | None = None
    seed: int = 0
    covariance: str | None = None
    draws: int | None = None
    starts: int = 1

    def __post_init__(self) -> None:
        require_known(self.form, ("full", "mpec"), "form")
        for name, low, high in (("least_probability", 1e-8, 0.5), ("resolution", 0.75, 8)):
            given = as_numbers(getattr(self, name), name)
            if given.ndim or not low <= given <= high:
                raise InputError(f"{name} must be one number from {low:g} to {high:g}, not {given}.")
        scrambles = as_count(8 if self.scrambles is None else self.scrambles, "scrambles", least=0)
        object.__setattr__(self, "scrambles", scrambles)
        as_count(self.seed, "seed", least=0)
        as_count(self.starts, "starts")
        if self.draws is not None and as_count(self.draws, "draws", least=64) > _MOST_DRAWS:
            raise InputError(f"draws may be at most {_MOST_DRAWS:,}, not {self.draws:,}.")

    def lines(self, shocks: Shocks, actions: int, scramble: int = 0) -> Lines:
        """The rule of integration, or an independent one."""
        draws = self.draws or (round(_DRAWS * self.resolution) if actions > 3 else None)
        return build_lines(
            shocks, actions, self.resolution, (self.seed, scramble) if scramble else self.seed, draws
        )


def _independent(information: Matrix, candidates: np.ndarray) -> np.ndarray:
    """The candidate features that the others do not imply, as they do where two states have equal gaps."""
    candidates = candidates[np.diag(information)[candidates] > 1e-14]
    scale = np.sqrt(np.diag(information)[candidates])
    correlation = information[np.ix_(candidates, candidates)] / np.outer(scale, scale)
    _, pivots, rank, _ = scipy.linalg.lapack.dpstrf(correlation, tol=1e-10)
    return np.sort(candidates[pivots[:rank] - 1])


def _check_regimes(estimand: Estimand) -> Any:
    """Where each action is available, in each regime's states."""
    model, regimes = estimand.model, estimand.regimes(estimand.params)
    shocks = model.shocks.bind(estimand.params)
    for other, params in regimes[1:]:
        if len(other.actions) != len(model.actions) or not eqx.tree_equal(other.shocks.bind(params), shocks):
            raise InputError(
                "The counterfactual must keep the model's shocks and its number of actions, because one "
                "distribution serves both. To add or remove an action, give it utility -inf where it is absent."
            )
    available = np.concatenate([each.check(params) for each, params in regimes])
    if not 0 < available.size - len(available) <= _MOST_GAPS:
        raise InputError(
            f"These bounds need from 1 to {_MOST_GAPS} free choice probabilities, counting the counterfactual's, "
            f"but there are {available.size - len(available)}. Use at least two actions, or fewer states."
        )
    return available


def assemble(
    estimand: Estimand,
    estimated: Packing,
    divergence: Divergence,
    options: Options,
    like: System | None = None,
) -> Feasible:
    """The system that matches the model's own choice probabilities at the estimate, solved there.

    It matches the same choices as a system that it is `like`, however rare they have become.
    """
    model, actions = estimand.model, len(estimand.model.actions)
    shocks, available = model.shocks.bind(estimand.params), _check_regimes(estimand)
    covariance = base_covariance(shocks, actions)
    shape, shape_means = build_shape(shocks, covariance, options.normalise, options.invariance)
    roots, solutions = zip(
        *(root_and_solution(*each) for each in estimand.regimes(estimand.params)), strict=True
    )
    probabilities = np.concatenate([each.choice_probabilities for each in solutions])
    values = np.concatenate(roots)

    # The likeliest action is the reference, so that its probability is the one left implied.
    reference = probabilities.argmax(axis=1) if like is None else np.asarray(like.economy.open().reference)
    others = np.arange(actions - 1) + (np.arange(actions - 1) >= reference[:, None])
    observed = np.take_along_axis(probabilities, others, axis=1)
    rare = observed < options.least_probability if like is None else np.isnan(like.required[: like.n_gaps])
    observed[model.n_states :] = observed[rare.reshape(observed.shape)] = np.nan
    if np.isnan(observed).all():
        raise InputError(
            f"No state has two actions with probability of at least {options.least_probability:g}, so there "
            "is nothing to match. Lower least_probability."
        )
    required = np.concatenate([observed.ravel(), np.full(len(others), np.nan), shape_means])

    inputs = np.concatenate([estimated.pack(estimand.params), values])
    economy = Economy(estimand, reference, others, available, estimated, Packing.of(estimand.params))
    stamped = stamp(economy, lambda each, x, means: (each.choices(x), each.value(x, means)), inputs, required)
    lines = options.lines(shocks, actions)
    integrand = Integrand(lines, shape, divergence, jnp.asarray(others), jnp.asarray(available))
    candidates = np.flatnonzero(np.isfinite(required))
    system = System(
        jax.device_put(stamped), integrand, estimated.size, candidates, required, np.zeros(len(required))
    )

    def start(matched: np.ndarray) -> Vector:
        return np.concatenate([inputs[: estimated.size], np.zeros(len(required) + len(matched)), values])

    information = system.information(start(candidates))
    matched = _independent(information[1][:-1], candidates)
    system = dataclasses.replace(system, matched=matched)
    slopes = system.linearise(system.evaluate(start(matched)), information)
    if (point := system.restore(start(matched), slopes)) is None:
        raise ConvergenceError(
            "The quadrature cannot reproduce the choice probabilities at the estimate. Raise resolution or draws, or "
            "raise least_probability to leave out the rarest choices."
        )
    return Feasible(system, point, slopes if integrand.is_large else system.linearise(point))
