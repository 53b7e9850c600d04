"""The formula parser, against Python's own grammar."""

import math
import re

import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ddcjax import InputError
from ddcjax.data import limits
from ddcjax.data.panel import StateVariable
from ddcjax.study.build.evaluation import bind, evaluate
from ddcjax.study.spec.formulas import COMPARISONS, FUNCTIONS, parse

SCOPE = {"a": 1.7, "b": -0.6, "größe": 0.25}
IN_PYTHON = {name: getattr(math, name) for name in ("exp", "log", "log1p", "sqrt")} | {
    # Python's own would take the complex power of a negative number, where ours has NaN.
    "abs": math.fabs,
    "logistic": lambda x: 1 / (1 + math.exp(-x)),
    "where": lambda test, yes, no: yes if test else no,
}


def atom(random):
    return random.choice([*SCOPE, "2.", "3.0", ".5", "1.25", "2e-1", "1E+0"])


def joined(random, part, operators):
    """No brackets are added around operators, so the two parsers must agree on precedence."""
    return part() + "".join(f" {random.choice(operators)} {part()}" for _ in range(random.randrange(3)))


def number(random, depth=3):
    if depth == 0:
        return atom(random)

    def inner():
        return number(random, random.randrange(depth))

    def comparison():
        return f"{random.choice(['', 'not '])}{inner()} {random.choice(COMPARISONS)} {inner()}"

    def call():
        name = random.choice(list(FUNCTIONS))
        return f"{name}({','.join(inner() for _ in range(FUNCTIONS[name]))})"

    kinds = [inner, call, lambda: f"({inner()})", lambda: f"({joined(random, comparison, ['and', 'or'])})"]
    return joined(random, lambda: random.choice(["", "", "-"]) + random.choice(kinds)(), "+-*/^")


FORMULAS = st.randoms(use_true_random=True).map(number)


def by_python(text):
    try:
        value = eval(text.replace("^", "**"), IN_PYTHON | SCOPE)
    except (ArithmeticError, ValueError, TypeError):
        value = math.nan
    assume(not isinstance(value, complex) and math.isfinite(value))
    return float(value)


@settings(max_examples=400)
@given(FORMULAS)
def test_a_formula_has_the_value_that_python_gives_it(text):
    expected, found = by_python(text), evaluate(bind(text, SCOPE, {}), SCOPE)
    assert found == pytest.approx(expected, rel=1e-12, abs=1e-15)


@settings(max_examples=100)
@given(FORMULAS, st.sampled_from(["  ", "\t", "\n"]))
def test_spacing_and_typeset_symbols_do_not_matter(text, space):
    typeset = text.replace(" - ", " − ").replace("*", "×").replace("<=", "≤").replace("^", "**")
    assert parse(space + typeset.replace(" ", space)) == parse(text)


@settings(max_examples=400)
@given(
    st.text(max_size=20)
    | st.text("ab1.e+-*/^()<=!,'\"[] ", max_size=20)
    | FORMULAS.map(lambda text: text[1:])
)
def test_any_text_is_a_number_or_an_input_error(text):
    try:
        tree = bind(text, SCOPE, {})
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert isinstance(evaluate(tree, SCOPE), float)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "Unknown function '__import__'"),
        ("a.__class__", "Expected an operator, but found '.' at character 2"),
        ("[x for x in a]", "Expected a number"),
        ("a if b else 0", "Write where(condition, a, b)"),
        ("2a", "Write * to multiply"),
        ("0,5 * a", "The decimal mark is a point"),
        ("a = 1", "Compare with =="),
        ("0 < a < 1", "cannot be chained"),
        ("ln(a)", "Did you mean 'log'?"),
        ("max(a)", "takes 2 argument"),
        ("(a + b", "Expected ')', but found the end"),
        ("", "found the end"),
        ("1e999", "too large"),
        ("grösse * 2", "Did you mean 'größe'?"),
        ("'high' + 1", "can only be compared"),
        ("a+" * 10_000 + "a", "20,000 characters"),
        ("(" * 40 + "a" + ")" * 40, "32 levels"),
        ("-" * 5000 + "a", "32 levels"),
        ("a^" * 5000 + "a", "32 levels"),
        ("not " * 4000 + "a", "32 levels"),
    ],
    ids=lambda each: each[:24],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        bind(text, SCOPE, {})


def test_a_long_sum_is_not_deep():
    assert evaluate(parse("+".join(["a"] * 9000)), SCOPE) == pytest.approx(9000 * 1.7)


def test_a_limit_can_be_moved_where_its_message_says(monkeypatch):
    text = "(" * 40 + "a" + ")" * 40
    with pytest.raises(InputError, match=r"ddcjax\.data\.limits\.FORMULA_DEPTH"):
        parse(text)
    monkeypatch.setattr(limits.FORMULA_DEPTH, "most", 40)
    assert parse(text) == parse("a")


def test_labels_are_compared_in_any_spelling():
    variables = {"demand": StateVariable("demand", np.array(["low", "high"], object))}
    tree = bind("""(demand == 'High ') + 2 * ("low" != demand)""", [], variables)
    assert evaluate(tree, {"demand": np.arange(2.0)}).tolist() == [0, 3]
    for text, message in (("2 * demand", "holds labels"), ("demand == 'hihg'", "Did you mean 'high'")):
        with pytest.raises(InputError, match=message):
            bind(text, [], variables)


def test_a_discarded_branch_leaves_the_derivatives_finite():
    tree, x = parse("where(x > 0, a * log(a * x) + a / x, 0) + (a * x)^2"), np.array([0.0, 2.0])
    slope = jax.jit(jax.jacrev(lambda a: evaluate(tree, {"a": a, "x": x})))(3.0)
    np.testing.assert_allclose(slope, [0, math.log(6) + 1 + 0.5 + 24])
