"""From the tables of a study file to a problem, its parameters and its targets."""

import inspect
import types
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

import ddcjax as dj
from ddcjax.dynamic.counterfactual import Target
from ddcjax.dynamic.population import AcrossTypes, MixtureModel
from ddcjax.dynamic.transitions.comparison import compare_with_panel
from ddcjax.errors import InputError, require_known
from ddcjax.estimation.fit import stamp_problem
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.runtime.packing import Packing, Params, as_numbers
from ddcjax.runtime.tracing import Function
from ddcjax.study.build import plugins
from ddcjax.study.build.evaluation import FormulaChanges, FormulaTarget, FormulaUtility, bind
from ddcjax.study.build.game import game_model, observe_game
from ddcjax.study.build.motion import TransitionBuilder
from ddcjax.study.build.named import is_named, named_model, observe_named
from ddcjax.study.build.observations import Observations, from_panel, observe
from ddcjax.study.build.rust_source import from_rusts_files
from ddcjax.study.spec import schema
from ddcjax.study.spec.formulas import Expression
from ddcjax.study.spec.schema import StudySpec, refuse_keys
from ddcjax.study.spec.source import StudyFile

_READERS = {"panel": from_panel, "rust": from_rusts_files}
_SHOCKS = {"gumbel": "Gumbel", "normal": "Normal", "nested_logit": "NestedLogit"}
# The keys that each kind of target takes, and of those the ones that it needs.
_TARGET_KEYS = {
    "welfare_change": ({"counterfactual", "weights"}, {"counterfactual"}),
    "choice_probability": ({"counterfactual", "state", "action"}, set()),
    "long_run_demand": ({"counterfactual", "action"}, {"action"}),
    "value": ({"counterfactual", "state"}, set()),
    "path": ({"counterfactual", "action", "periods", "initial", "change"}, {"action"}),
    "total": ({"counterfactual", "action", "periods", "initial", "change"}, {"action"}),
    "market_structure": ({"counterfactual", "action", "periods", "initial"}, {"action"}),
}


@dataclass(frozen=True)
class Setup:
    """All that an estimate and its analyses take, checked."""

    problem: AbstractProblem
    start: Params
    # What will be estimated: `start`, and whatever the estimator adds or widens.
    estimated: Params
    fixed: Params
    targets: dict[str, Any]
    seen: Observations | None
    facts: dict[str, str]
    # The targets that are known to have more than one entry.
    arrays: tuple[str, ...]


def assemble(study: StudySpec, source: StudyFile, data: Path | None) -> Setup:
    builder = _Builder(study, source, data)
    problem, facts = builder.problem(), {}
    ready = builder.prepared(problem)
    if builder.seen is not None:
        model = _one_model(ready)
        with source.at("data"):
            facts = builder.seen.facts(*((None, None) if model is None else (model.n_states, model.actions)))
    arrays = tuple(name for name, table in study.targets.items() if _is_array(table, study))
    estimated = {name: value for name, value in builder.params.items() if name not in builder.fixed}
    targets = builder.targets(ready)
    return Setup(problem, builder.start, estimated, builder.fixed, targets, builder.seen, facts, arrays)


def _is_array(table: schema.TargetSpec, study: StudySpec) -> bool:
    if table.quantity in ("choice_probability", "value") and table.state is None:
        return True
    by_player = study.game is not None and table.quantity is not None and table.player is None
    by_action = table.quantity == "choice_probability" and table.action is None
    return by_player or by_action or table.quantity in ("path", "market_structure")


def _one_model(problem: AbstractProblem) -> Any:
    """The model whose states and actions the study names. For a mixture, that of one type."""
    model = problem.dynamic_model()
    return model.model if isinstance(model, MixtureModel) else model


class _Builder:
    def __init__(self, study: StudySpec, source: StudyFile, data: Path | None) -> None:
        self.study, self.source = study, source
        self.start = self._numbers("parameters", {key: each.start for key, each in study.parameters.items()})
        self.fixed = self._numbers("fixed", study.fixed)
        self.params = self.start | self.fixed
        twice = [("fixed", name) for name in self.fixed if name in self.start]
        if twice := twice + [("states", name) for name in study.states if name in self.params]:
            raise source.error(twice[0], f"{twice[0][1]!r} is already a parameter. Keep one of the two.")
        # In a mixture, a formula sees one type's value of a parameter that has one for each.
        varying = np.ravel(study.estimator.options.get("varying", ()))
        self.arrays = [name for name, value in self.params.items() if np.ndim(value) and name not in varying]
        names = *self.params, *Packing.of(self.params).labels
        self.names = [name for name in names if name not in self.arrays]
        self.file: Path | None = None
        self.module: types.ModuleType | None = None
        readers: dict[str, Any] = _READERS
        if study.game is not None or is_named(study):
            with source.at("data"):
                refuse_keys(study, ["model"], "in a game, or beside a horizon or laws of motion")
                if study.data is not None and study.data.format != "panel":
                    raise InputError("A game, a horizon or laws of motion need format = 'panel'.")
            readers = {"panel": observe_named if study.game is None else observe_game}
        self.seen = observe(study, source, data, readers)

    def _numbers(self, table: str, given: dict[str, Any]) -> Params:
        numbers = {}
        for name, value in given.items():
            with self.source.at(table, name):
                numbers[name] = as_numbers(value, repr(name))
        return numbers

    def _formula(self, text: str, *keys: str, more: Any = (), states: bool = False) -> Expression:
        variables = self.seen.space.variables if states and self.seen else {}
        with self.source.at(*keys):
            return bind(text, [*self.names, *more], variables)

    def problem(self) -> AbstractProblem:
        chosen = self.study.estimator
        made = self._from_formulas() if self.study.model is None else self._from_code(self.study.model)
        if self.study.present_bias is not None:
            if not isinstance(made, dj.Model):
                raise self.source.error(
                    ["present_bias"], "Present bias needs the dynamic model of one agent."
                )
            made = made.with_present_bias(self.study.present_bias)
        if isinstance(made, dj.Model | dj.Game):
            if self.seen is None:
                raise self.source.error(["model"], "A dynamic model needs a [data] table.")
            with self.source.at("data"):
                data = self.seen.for_estimator(made.n_states, made.actions)
                if self.seen.by_name:
                    made.count_choices(data)  # type: ignore[arg-type]
                elif isinstance(data, dj.Panel):
                    data.describe(made.n_states, made.actions)
                elif self.seen.panel is not None:
                    compare_with_panel(
                        cast(dj.Model, made), self.seen.panel
                    )  # The estimator sees only counts.
            with self.source.at("estimator"):
                estimator = plugins.estimator(chosen.name)
                made = plugins.call(
                    estimator, f"The estimator {chosen.name!r}", made, data, options=chosen.options
                )
                if not isinstance(made, AbstractProblem):
                    raise InputError(f"{chosen.name!r} returned a {type(made).__name__}, not an estimator.")
        else:
            with self.source.at("estimator"):
                refuse_keys(
                    chosen, ["name", *chosen.options], "when the model's function chooses the estimator"
                )
        return made

    def prepared(self, made: AbstractProblem) -> AbstractProblem:
        """The problem as `estimate` will see it, checked. `params` gains any that the estimator adds."""
        chosen = self.study.estimator
        with self.source.at("actions" if self.study.model is None else "model"):
            ready, start = made.prepared(self.start, self.fixed)
            for name, value in self.fixed.items():
                with self.source.at("fixed", name):
                    ready.check_fixed(name, value)
            ready = ready.estimating(Packing.of(self.start | start))
            self.params = self.params | start
            if self.study.model is None:
                ready.check(self.params)
            else:
                with plugins.reporting_failure("The model", self.file):
                    stamp_problem(ready, self.params)
                    ready.check(self.params)
        if chosen.errors is not None:
            with self.source.at("estimator", "errors"):
                require_known(
                    chosen.errors, ready.covariance_kinds(), "kind of standard error, for these data,"
                )
        return ready

    def _from_code(self, table: schema.ModelSpec) -> Any:
        with self.source.at("model"):
            refuse_keys(self.study, ["actions", "transitions", "shocks"], "beside [model]")
            for state in self.study.states.values():
                refuse_keys(state, ["transitions"], "beside [model]")
            self.file = path = None if table.file is None else self.source.beside(table.file)
            if path is None:
                function = plugins.registered("model", table.name)
            else:
                self.module = plugins.run_file(path)
                function = plugins.defined_in(self.module, table.name)
            panel = self.seen and self.seen.require_panel("A model in Python")
            made = plugins.call(
                function, f"The function {table.name!r}", panel, options=table.options, file=path
            )
            if not isinstance(made, dj.Model | dj.Game | AbstractProblem):
                raise InputError(
                    f"{table.name!r} must return a Model, or an estimator such as GMM, not a {type(made).__name__}."
                )
            return made

    def _from_formulas(self) -> Any:
        study, source, actions = self.study, self.source, tuple(self.study.actions)
        if self.seen is None or len(actions) < 2:
            raise source.error(
                ["actions"], "A study needs [data] and at least two [actions], or else a [model]."
            )
        if self.seen.actions not in ((), actions):
            raise source.error(
                ["actions"], f"These data have the actions {self.seen.actions}, in that order."
            )
        if "beta" not in self.params:
            raise source.error(
                ["fixed"], "The discount factor is missing. Under [fixed], add beta = 0.95, say."
            )
        shocks, made = self._shocks(), list[Any]()
        if study.game is not None:
            *made, used = game_model(study, source, self.params, self.names, shocks)
        elif self.seen.by_name:
            *made, used = named_model(study, source, self.names, shocks)
        else:
            utility = self._utility(schema.CounterfactualSpec())
            used = {name.partition("[")[0] for formula, _ in utility.actions for name in formula.names()}
        used |= {"present_bias"} if study.present_bias else set()
        for name in self.start:
            if name not in {*used, "beta", *(() if shocks is None else shocks.natural_bounds())}:
                raise source.error(
                    ["parameters", name], f"No utility uses {name!r}, so it cannot be estimated."
                )
        if made:
            return made[0]
        terminal = tuple(name for name, action in study.actions.items() if action.terminal)
        self.motion = TransitionBuilder(study, source, self.seen, actions, terminal)
        transitions = self.motion.of_study()
        with source.at("transitions"):
            return dj.Model(utility, transitions, actions, terminal=terminal, shocks=shocks)

    def _shocks(self) -> Any:
        if (table := self.study.shocks) is None:
            return None
        with self.source.at("shocks"):
            require_known(table.distribution.casefold(), _SHOCKS, "distribution")
            kind = getattr(dj.shocks, _SHOCKS[table.distribution.casefold()])
            return plugins.call(kind, "The shock distribution", options=table.options)

    def _utility(self, change: schema.CounterfactualSpec, *place: str) -> FormulaUtility:
        """The study's utility, with any formulas that the counterfactual at `place` replaces."""

        def formula(action: str, key: str) -> Any:
            changed = getattr(change, key)
            text = changed.get(action, getattr(self.study.actions[action], key))
            keys = (*place, key, action) if action in changed else ("actions", action, key)
            return None if text is None else self._formula(text, *keys, more=change.params, states=True)

        for key in ("utility", "available"):
            for action in getattr(change, key):
                with self.source.at(*place, key, action):
                    require_known(action, self.study.actions, "action")
        assert self.seen is not None
        formulas = tuple(
            (formula(name, "utility"), formula(name, "available")) for name in self.study.actions
        )
        return FormulaUtility(self.seen.space.numbers(), formulas)

    def _counterfactual(self, name: str, problem: AbstractProblem) -> dj.Counterfactual:
        table, place, parts = self.study.counterfactuals[name], ("counterfactuals", name), dict[str, Any]()
        with self.source.at(*place):
            if _one_model(problem) is None:
                raise InputError("A counterfactual needs a dynamic model.")
            if not (table.params or table.utility or table.available or table.transitions):
                raise InputError("This changes nothing. Set params, utility, available or transitions.")
            if self.study.model is not None:
                refuse_keys(table, ["utility", "available", "transitions"], "on a model in Python")
            if self.seen is not None and self.seen.by_name:
                refuse_keys(
                    table, ["utility", "available", "transitions"], "on this kind of model: change params"
                )
            if table.params:
                if arrays := [key for key in table.params if key in self.arrays]:
                    raise InputError(
                        f"{arrays[0]!r} is an array, and a formula gives one number. Change the utility."
                    )
                formulas = (
                    (key, self._formula(text, *place, "params", key)) for key, text in table.params.items()
                )
                parts["params"] = FormulaChanges(tuple(formulas))
            if table.utility or table.available:
                parts["utility"] = self._utility(table, *place)
            if table.transitions is not None:
                with self.source.at(*place, "transitions"):
                    if table.transitions.method not in ("file", "sparse"):
                        raise InputError(
                            "Counterfactual transitions are given, not estimated. Use 'file' or 'sparse'."
                        )
                    parts["transitions"] = self.motion.build(table.transitions)
            change = dj.Counterfactual(**parts)
            change.check(problem.dynamic_model(), self.params)  # type: ignore[arg-type]
            return change

    def targets(self, problem: AbstractProblem) -> dict[str, Any]:
        model, targets = _one_model(problem), {}
        changes = {name: self._counterfactual(name, problem) for name in self.study.counterfactuals}
        for name, table in self.study.targets.items():
            with self.source.at("targets", name):
                if name in self.params and name not in self.fixed:
                    raise InputError("Every estimate is a target already. Give this one another name.")
                target = self._target(name, table, changes, model)
                if (
                    isinstance(population := problem.dynamic_model(), MixtureModel)
                    and table.quantity is not None
                ):
                    target = AcrossTypes(target, population.shares)
                if isinstance(target, Target) and model is not None:
                    target.check(problem.dynamic_model(), self.params)  # type: ignore[arg-type]
                targets[name] = target
        return targets

    def _target(
        self, name: str, table: schema.TargetSpec, changes: dict[str, Any], model: dj.Model | None
    ) -> Any:
        kinds = list(table.given("formula", "python", "quantity"))
        if len(kinds) != 1:
            raise InputError("A target has one of the keys quantity, formula and python.")
        taken, needed = _TARGET_KEYS.get(table.quantity or "", (set(), set()))
        unused = (
            table.model_fields_set
            - taken
            - {*kinds, "description", *["player"] * bool(table.quantity and self.study.game)}
        )
        refuse_keys(table, sorted(unused), f"on a target of the kind {table.quantity or kinds[0]!r}")
        if table.formula is not None:
            return FormulaTarget(self._formula(table.formula, "targets", name, "formula"))
        if table.python is not None:
            return self._python_target(table.python)
        if missing := needed - table.model_fields_set:
            raise InputError(f"The key {missing.pop()!r} is missing. Add it.")
        if model is None:
            raise InputError(f"{table.quantity!r} needs a dynamic model.")
        options = table.given("weights", "action", "periods", "initial", "change")
        if table.counterfactual is not None:
            require_known(table.counterfactual, changes, "counterfactual")
        if isinstance(table.action, list) and table.quantity not in ("path", "total"):
            raise InputError("Only a path or a total takes several actions.")
        for action in np.ravel(table.action or []).tolist():
            model.action_index(action)
        if table.quantity in ("path", "total"):
            options["quantity"] = options.pop("action")
            if not (table.periods or model.horizon):
                raise InputError("The key 'periods' is missing. Add it.")
        if isinstance(table.initial, dict) and not (self.seen and self.seen.by_name):
            options["initial"] = self._state(table.initial, model)
        if isinstance(table.weights, list) and len(table.weights) != model.n_states:
            raise InputError(
                f"weights has {len(table.weights)} entries, and the model has {model.n_states} states."
            )
        if table.state is not None:
            with self.source.at("targets", name, "state"):
                options["state"] = self._state(table.state, model)
        change = dj.Counterfactual() if table.counterfactual is None else changes[table.counterfactual]
        target = getattr(change, str(table.quantity))(**options)
        if table.player is None:
            return target
        require_known(table.player, (*model.players, "all"), "player")
        return target.of_player(table.player) if table.player in model.players else target.over_players()

    def _python_target(self, name: str) -> Any:
        if self.module is None:
            raise InputError("python names a function in the model's file, and this study has no such file.")
        target = plugins.defined_in(self.module, name)
        with plugins.reporting_failure("The target", self.file):
            # One that also takes the solution cannot be tried before there is one.
            if not isinstance(target, Target) and len(inspect.signature(target).parameters) == 1:
                jax.eval_shape(Function(target, "The target"), self.params)
        return target

    def _state(self, given: Any, model: Any) -> int:
        if self.seen is not None and self.seen.by_name:
            return model.state_index(
                given if isinstance(given, dict) else dict.fromkeys(self.study.states, given)
            )
        if self.seen is None or self.seen.space.size != model.n_states:
            raise InputError(
                f"To name a state, describe all {model.n_states} of them under [states], with size."
            )
        return self.seen.space.index(given)
