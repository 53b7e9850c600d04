"""Choice probabilities estimated without the model, and the estimators that start from them."""

import math
from itertools import combinations_with_replacement
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.data.labels import in_order, positions
from ddcjax.dynamic.choice_model import ChoiceModel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.model import Model
from ddcjax.errors import DataWarning, InputError, ValidityWarning, require_known, warn
from ddcjax.estimation.choice_problem import ChoiceProblem
from ddcjax.runtime.packing import Params, as_count, as_numbers
from ddcjax_kernels.arrays import frozen, is_traced, largest
from ddcjax_kernels.linalg.roots import implicit

Table = Float[Array, "actions states"]
Available = Bool[Array, "actions states"]

_MOST_TERMS = 1000
_BEYOND_DOUBT = 1e-6


def _normalised(weights: Table, available: Available) -> Table:
    """Log-probabilities in proportion to `weights`, among the available actions."""
    total = jnp.where(available, weights, 0).sum(axis=0)
    return jnp.where(available, jnp.log(jnp.where(available, weights, 1) / total), -jnp.inf)


class Frequency(eqx.Module):
    """Each action's share of the choices in each state.

    A state with an empty cell gets one more observation, split in the whole sample's shares.
    """

    def __call__(self, counts: Table, available: Available) -> Table:
        pooled = jnp.exp(_normalised(jnp.broadcast_to(counts.sum(1, keepdims=True), counts.shape), available))
        found = _normalised(counts + jnp.where((available & (counts == 0)).any(axis=0), pooled, 0), available)
        # An action that a replicate never chooses must fail there, not pass for unavailable.
        return jnp.where(available & jnp.isneginf(found), jnp.nan, found)

    def describe(self) -> str:
        return "frequencies"


class Logit(eqx.Module):
    """A multinomial logit on features of the state. It holds NaN if it has no unique finite maximum."""

    basis: Float[Array, "features states"]

    def __call__(self, counts: Table, available: Available) -> Table:
        score = _Score(self.basis, counts / counts.sum(), available)
        still = frozen(score)
        found = still.find({}, still.initial({})).value
        jacobian = still.factorise({}, found)
        # Where the features separate the choices the score vanishes too, but Newton's step does not.
        step = jacobian.solve(still.residual({}, found)[None])[0]
        coefficients = implicit(lambda each: score.residual({}, each), found - step, jacobian)
        return score.log_probabilities(coefficients) * jnp.where(largest(step) < 1e-3, 1, jnp.nan)

    def describe(self) -> str:
        return f"a logit on {len(self.basis)} features"


class Known(eqx.Module):
    """The user's own probabilities."""

    probabilities: Table

    def __call__(self, counts: Table, available: Available) -> Table:
        return _normalised(self.probabilities, available)

    def describe(self) -> str:
        return "given probabilities, which the errors take as known"


class _Score(Equations):
    """The first-order conditions of a logit whose first action has coefficients of zero."""

    # `Logit` tests the step itself, before rounding can hide that the features separate the choices.
    _last_step = 1.0

    basis: Float[Array, "features states"]
    shares: Table
    available: Available

    def initial(self, params: Params) -> State:
        return jnp.zeros((len(self.shares) - 1) * len(self.basis))

    def log_probabilities(self, state: State) -> Table:
        index = jnp.pad(state.reshape(-1, len(self.basis)), ((1, 0), (0, 0))) @ self.basis
        return jax.nn.log_softmax(jnp.where(self.available, index, -jnp.inf), axis=0)

    def residual(self, params: Params, state: State) -> State:
        excess = self.shares.sum(axis=0) * jnp.exp(self.log_probabilities(state)) - self.shares
        return (excess[1:] @ self.basis.T).ravel()


def state_features(given: Any, n_states: int, what: str) -> Float[np.ndarray, "states features"]:
    """The user's array or frame with one row per state."""
    features = as_numbers(given, what)
    if features.ndim not in (1, 2) or len(features) != n_states:
        raise InputError(f"{what} must have one row for each of the {n_states} states, not {features.shape}.")
    return features.reshape(n_states, -1)


def _polynomial(model: ChoiceModel, data: Any, degree: int) -> Float[np.ndarray, "states terms"]:
    """Every product of the state's variables up to this degree."""
    (columns, dummies), states = model.situation_features(data), np.arange(model.n_situations)
    columns = [(each - each.mean()) / each.std() for each in columns if each.std() > 0]
    if (count := math.comb(len(columns) + degree, degree)) > _MOST_TERMS:
        raise InputError(
            f"A polynomial of degree {degree} has {count:,} terms. Lower degree, or give features."
        )
    terms = combinations_with_replacement([np.ones(len(states)), *columns], degree)
    return np.column_stack([np.prod(term, axis=0) for term in terms] + dummies)


def _basis(features: Float[np.ndarray, "states features"]) -> Float[np.ndarray, "features states"]:
    """Orthogonal features with the same span, and a constant."""
    features = np.column_stack([np.ones(len(features)), features])
    vectors, sizes, _ = np.linalg.svd(
        features / np.maximum(np.abs(features).max(0), 1e-300), full_matrices=False
    )
    return vectors[:, sizes > 1e-10 * sizes[0]].T * np.sqrt(len(features))


def _first_stage(model: ChoiceModel, data: Any, given: Any, features: Any, degree: int | None) -> Any:
    if isinstance(given, str):
        require_known(given, ("frequency", "logit"), "first stage")
    if isinstance(given, str) and given == "logit":
        if features is not None and degree is not None:
            raise InputError("Give features or degree, not both: features are used as they are.")
        if features is None:
            features = _polynomial(model, data, 2 if degree is None else as_count(degree, "degree"))
        basis: Any = _basis(
            state_features(model.by_situation(features, "features"), model.n_situations, "features")
        )
        return Logit(basis)
    if features is not None or degree is not None:
        raise InputError("features and degree describe a logit. Add first_stage='logit'.")
    if isinstance(given, str):
        return Frequency()
    given = in_order(
        model.by_situation(given, "first_stage"),
        "first_stage",
        positions(model.n_situations),
        [model.actions],
    )
    table, shape = as_numbers(given, "first_stage"), (model.n_situations, len(model.actions))
    if table.shape != shape or table.min() < 0 or np.abs(table.sum(axis=1) - 1).max() > 1e-6:
        raise InputError(
            f"first_stage must be 'frequency', 'logit', or probabilities of shape {shape} whose rows sum to one."
        )
    return Known(table.T)  # type: ignore[arg-type]


@eqx.filter_jit
def _estimated(first_stage: Any, counts: Table, available: Available) -> Table:
    return first_stage(counts, available)


class TwoStepProblem(ChoiceProblem):
    """An estimator that starts from choice probabilities. `CCP` describes the arguments.

    Which actions are available shows only once there are parameters, so `prepared` estimates the first stage.
    """

    first_stage: Frequency | Logit | Known
    available: Available
    log_probabilities: Table

    def __init__(
        self, model: ChoiceModel, data: Any, first_stage: Any, features: Any, degree: int | None
    ) -> None:
        if isinstance(model, Model):
            model.require_standard(type(self).__name__)
        super().__init__(model, data)
        self.first_stage = _first_stage(model, data, first_stage, features, degree)
        self.available = np.ones(self.counts.shape[::-1], bool)  # type: ignore[assignment]
        self.log_probabilities = np.full(self.available.shape, np.nan)  # type: ignore[assignment]

    @property
    def first_stage_probabilities(self) -> Float[Array, "states actions"]:
        """The estimated choice probabilities. Read them from `fit.problem`."""
        return jnp.exp(self.log_probabilities).T

    def prepared(self, start: Params, fixed: Params) -> tuple["TwoStepProblem", Params]:
        ChoiceProblem.check(self, start | fixed)
        available = self.model.available_at(start | fixed)
        problem = eqx.tree_at(lambda each: each.available, self, available).with_statistics(self.statistics())
        if not is_traced(problem):
            problem._check_first_stage()
            problem._warn_of_first_stage()
        return problem, start

    def with_statistics(self, statistics: dict[str, Array]) -> "TwoStepProblem":
        problem = super().with_statistics(statistics)
        found = _estimated(self.first_stage, problem.counts.T, self.available)
        return eqx.tree_at(lambda each: each.log_probabilities, problem, found)

    def _check_first_stage(self) -> None:
        available, found, counts = map(np.asarray, (self.available, self.log_probabilities, self.counts.T))
        unused = available.any(axis=1) & ~counts.any(axis=1)
        if unused.any() and not isinstance(self.first_stage, Known):
            raise InputError(
                f"The data never choose {self.model.actions[unused.argmax()]!r}, so its probability cannot be "
                "estimated. Drop the action from the model."
            )
        if isinstance(self.first_stage, Logit) and np.isnan(found).any():
            raise InputError(
                "The first-stage logit has no unique maximum: its features predict some choices perfectly, or are "
                "collinear in the visited states. Use fewer features, or first_stage='frequency'."
            )
        if (available & ~np.isfinite(found)).any():
            action, state = np.argwhere(available & ~np.isfinite(found))[0]
            raise InputError(
                f"first_stage gives {self.model.actions[action]!r} no probability in state {state}, where it is "
                "available. Every available action needs a positive one."
            )

    def _warn_of_first_stage(self) -> None:
        if isinstance(self.first_stage, Logit) and (misfit := self._misfit(self.first_stage)):
            warn(
                f"The first-stage logit does not fit the observed choices ({misfit}), which biases the estimates. "
                "Give features= that describe the state, raise degree, or use first_stage='frequency'.",
                ValidityWarning,
            )
        if self._ignores_choices():
            warn(
                "With given probabilities this method never reads the observed choices. So it has no standard "
                "errors, and a bootstrap leaves out the error in those probabilities.",
                ValidityWarning,
            )
        if sparse := self._sparse_states():
            warn(
                f"In {sparse} of {self.model.n_situations} states an available action is never chosen. Each gets "
                "one more observation, split in the whole sample's shares. If they are many, use first_stage='logit'.",
                DataWarning,
            )

    def _misfit(self, logit: Logit) -> str:
        """The test of the logit against the frequencies, if it rejects beyond doubt, or else ""."""
        from scipy.special import chdtrc, xlogy

        counts, choices = np.asarray(self.counts).T, self.sampling_design().sample.choices
        if choices is not None and (squared := choices.squared) is not None:
            counts = counts * counts.sum() / squared.sum()
        expected = counts.sum(axis=0) * np.exp(self.log_probabilities)
        observed, expected = counts[expected > 0], expected[expected > 0]
        freedom = len(observed) - counts.any(axis=0).sum() - (len(counts) - 1) * len(logit.basis)
        # In small cells either statistic can be large by chance, but seldom both.
        deviance, pearson = 2 * xlogy(observed, observed / expected), (observed - expected) ** 2 / expected
        statistic = min(deviance.sum(), pearson.sum())
        rejects = freedom > 0 and chdtrc(freedom, statistic) < _BEYOND_DOUBT
        return f"chi-square {statistic:,.0f} on {freedom:,} degrees of freedom" * bool(rejects)

    def fits_choices(self) -> bool:
        """Whether the criterion reads the observed choices, and not only the first stage."""
        return True

    def _ignores_choices(self) -> bool:
        return isinstance(self.first_stage, Known) and not self.fits_choices()

    def _sparse_states(self) -> int:
        """The number of states to which the rule for empty cells applies."""
        empty = np.asarray(self.available) & (np.asarray(self.counts).T == 0)
        return int(empty.any(axis=0).sum()) * isinstance(self.first_stage, Frequency)

    def covariance_kinds(self) -> tuple[str, ...]:
        # The other kinds rest on the information equality, or leave the first stage out.
        return self._clustered_first(("sandwich", "cluster")[: 1 + ("cluster" in super().covariance_kinds())])

    def covariance(
        self, kind: str, hessian: np.ndarray, parts: dict[str, np.ndarray], statistics: dict[str, np.ndarray]
    ) -> np.ndarray:
        found = super().covariance(kind, hessian, parts, statistics)
        return found * np.nan if self._ignores_choices() else found

    def notes(self, fit: Any) -> list[str]:
        sparse = f" ({self._sparse_states()} states with an empty cell)" if self._sparse_states() else ""
        return [*super().notes(fit), f"First stage: {self.first_stage.describe()}{sparse}."]
