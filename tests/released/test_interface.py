"""What a program written against a release relies on is still there. Additions pass."""

import json
import tomllib
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import ddcjax as dj
from tests.distribution import normal_means
from tests.distribution.dynamic import machines
from tests.released import interface
from tests.released.interface import find
from tests.study.examples import SMALL, write_study

RELEASED = json.loads((Path(__file__).parent / "0.1.0.json").read_text())
OPTIONS = RELEASED["options"]
TAKES_OPTIONS = {
    "ddcjax.distribution_bounds": ("moments", "dynamic"),
    "ddcjax.distribution.distribution_bounds": ("moments", "dynamic"),
    "ddcjax.distribution.least_delta": ("moments", "dynamic"),
    "ddcjax.distribution.breakdown_delta": ("moments", "dynamic"),
    "ddcjax.distribution.model_implied": ("moments",),
    "ddcjax.distribution.implied_distribution": ("dynamic",),
}


def breaks(then, now, options=()):
    """Why a call that suited the arguments `then` might not suit `now`. Named `options` may replace **options."""
    if then is None or now is None:
        return ["is not callable"] * (then is not None)
    found, by_name = [], {each[0]: each for each in now}
    kinds = [each[1] for each in now]
    for position, (name, kind, *default) in enumerate(then):
        if kind.startswith("VAR_"):
            declared = kind == "VAR_KEYWORD" and options and set(options) <= by_name.keys()
            found += [f"lacks *{name}"] * (kind not in kinds and not declared)
        elif name not in by_name:
            found.append(f"lacks {name}")
        else:
            _, new_kind, *new_default = by_name[name]
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                found.append(f"{name} is {new_kind}")
            elif kind != "KEYWORD_ONLY" and list(by_name).index(name) != position:
                found.append(f"{name} has moved")
            if default and default != new_default:
                found.append(f"{name} has the default {new_default}, not {default}")
    known = {each[0] for each in then}
    return found + [
        f"requires {name}" for name, kind, *default in now if not (name in known or default or "VAR_" in kind)
    ]


@pytest.mark.parametrize(
    ("changed", "is_break"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0, **rest: 0, False),
        (lambda a=0, b=1, c=2, *, option=0: 0, False),
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, **rest: 0, True),
        (lambda a, d=0, b=1, *, c=2, **rest: 0, True),
        (lambda a, *, b=1, c=2, **rest: 0, True),
        (lambda a, b=3, *, c=2, **rest: 0, True),
        (lambda a, b, *, c=2, **rest: 0, True),
        (lambda a, b=1, *, d, c=2, **rest: 0, True),
        (lambda z, b=1, *, c=2, **rest: 0, True),
    ],
)
def test_additions_pass_and_other_changes_do_not(changed, is_break):
    then = interface.arguments(lambda a, b=1, *, c=2, **rest: 0)
    assert bool(breaks(then, interface.arguments(changed), ["option"])) == is_break


def test_names_and_their_arguments():
    faults = {}
    for path, then in RELEASED["names"].items():
        options = [name for kind in TAKES_OPTIONS.get(path, ()) for name in OPTIONS[kind]]
        try:
            thing = find(path)
        except ImportError:
            faults[path] = ["is gone"]
        else:
            faults[path] = [] if then is None else breaks(then, interface.describe(thing), options)
    # None now stands for the released number wherever the release could be used: the next test shows it.
    faults["ddcjax.shocks.Normal"].remove("draws has the default ['None'], not ['128']")
    assert not {path: each for path, each in faults.items() if each}


def test_correlated_normal_shocks_keep_their_default_draws():
    default, released = (
        find("ddcjax.shocks.Normal")(np.eye(3) + 0.5, **each) for each in ({}, {"draws": 128})
    )
    values = np.array([[0.0], [0.3], [-0.2]])
    assert eqx.tree_equal(*(each.for_actions(("a", "b", "c")).choose(values) for each in (default, released)))


def test_methods_and_attributes():
    classes = {f"kind {kind}": cls for kind, cls in interface.stored_kinds().items()} | interface.returned()
    faults = {}
    for label, members in RELEASED["members"].items():
        cls = classes.get(label) or find(label)
        present = interface.attributes(cls)
        for name, then in members.items():
            faults[label, name] = (
                breaks(then, interface.member(cls, name)) if name in present else ["is gone"]
            )
    assert not {key: each for key, each in faults.items() if each}


def test_a_subclass_needs_no_more_methods():
    for path, then in RELEASED["abstract"].items():
        assert find(path).__abstractmethods__ <= set(then), path


def test_classes_keep_their_public_bases():
    for path, bases in RELEASED["bases"].items():
        assert set(bases) <= {base.__name__ for base in find(path).__mro__}, path


def test_stored_kinds_keep_their_fields_and_require_no_more():
    kinds = interface.stored_kinds()
    for path, kind in RELEASED["result classes"].items():
        assert find(path) is kinds[kind]
    for kind, then in RELEASED["stored"].items():
        now = interface.stored_fields(kinds[kind])
        assert then.keys() <= now.keys(), kind
        assert all(then.get(name) for name, required in now.items() if required), kind


def test_commands_keep_their_flags():
    now = interface.flags()
    for command, then in RELEASED["flags"].items():
        assert then.items() <= now[command].items(), command
        assert all(flag in then for flag, default in now[command].items() if default == "required"), command


def test_entry_points(monkeypatch, tmp_path):
    project = tomllib.loads((Path(dj.__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert find(project["scripts"]["ddcjax"].replace(":", ".")) is find("ddcjax.cli.main")
    (record := tmp_path / "offers-1.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: offers\nVersion: 1\n")
    (record / "entry_points.txt").write_text(
        "".join(
            f"[ddcjax.{group}s]\nown = absent_{group}:it\n" for group in ("model", "estimator", "divergence")
        )
    )
    monkeypatch.syspath_prepend(tmp_path)
    bounds = '[analyses.distribution_bounds]\ntarget = "cost"\ndelta = 0.1\ndivergence = "own"'
    for group, text in {
        "model": 'model.name = "own"\nparameters.x = 0',
        "estimator": f'estimator = "own"\n{SMALL}',
        "divergence": SMALL + bounds,
    }.items():
        with pytest.raises(dj.InputError, match=f"No module named 'absent_{group}'"):
            dj.study.check(write_study(tmp_path, text))


def answers(model, target, options):
    bounds = dj.distribution_bounds(model, target, 0.01, **options)
    threshold = (bounds.baseline + bounds.upper[0]) / 2
    return [
        bounds.lower[0],
        bounds.upper[0],
        bounds.simulation_error["upper"][0],
        dj.distribution.least_delta(model, **options),
        dj.distribution.breakdown_delta(model, target, threshold, **options).delta,
    ]


def defaults(kind):
    return {name: interface.literal(default) for name, default in OPTIONS[kind].items()}


@pytest.mark.slow
def test_options_of_moment_models_keep_their_names_and_defaults():
    model, target, given = normal_means.model(), normal_means.theta, defaults("moments")
    np.testing.assert_allclose(answers(model, target, given), answers(model, target, {}), rtol=1e-12)
    implied = dj.distribution.model_implied(normal_means.model((0.2, 0.4)), **given)
    assert implied.start["theta"] == pytest.approx(0.3, abs=1e-3)


@pytest.mark.slow
def test_options_of_dynamic_models_keep_their_names_and_defaults():
    fit, target, given = machines.fit(), machines.WELFARE, defaults("dynamic")
    np.testing.assert_allclose(answers(fit, target, given), answers(fit, target, {}), rtol=1e-12)
    implied = [dj.distribution.implied_distribution(fit, {"RC": 2.6}, target, **each) for each in (given, {})]
    assert implied[0].delta == implied[1].delta > 0
