import inspect

import pytest

import ddcjax as dj
from ddcjax.distribution.options import AnyOptions, FitOptions, MomentOptions

NAMED = {"divergence", "largest", "grid", "box", "points", "store", "executor", "progress"}


@pytest.mark.parametrize(
    ("name", "declared"),
    [
        ("distribution_bounds", AnyOptions),
        ("least_delta", AnyOptions),
        ("breakdown_delta", AnyOptions),
        ("model_implied", MomentOptions),
        ("implied_distribution", FitOptions),
    ],
)
def test_help_and_editors_show_the_options_that_the_engines_take(name, declared):
    shown = inspect.signature(getattr(dj.distribution, name)).parameters.values()
    options = {each.name for each in shown if each.kind is each.KEYWORD_ONLY} - NAMED
    assert options == set(declared.__annotations__)
    assert all(f"{option}:" in dj.distribution_bounds.__doc__.replace(",", ":") for option in options)
