import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.runtime.display import journal, latex_tables, numerals, tables
from tests.study.latex import compile_appendix


def labelled(text):
    """A frame with `text` in a cell, both labels and an axis name."""
    return pd.DataFrame({text: [text], "x": [1 / 3]}, pd.Index([text], name=text))


def test_html_holds_users_text_as_text():
    text, tags, data = '<script>alert("$x$")</script> & <b>', [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), data.append
    parser.feed(tables.to_html(labelled(text), text, [text]))
    assert data.count(text) == 6 and not {"script", "b"} & set(tags)


def test_latex_holds_no_command_of_the_users():
    latex = latex_tables.to_latex(journal.tabulate(labelled(r"[a]\input{x} 5% & $_#^~"), digits=4))
    escaped = r"{[}a{]}\textbackslash{}input\{x\} 5\% \& \$\_\#\textasciicircum{}\textasciitilde{}"
    assert latex.count(escaped) == 4 and r"\input" not in latex and "0.333333" in latex


@pytest.mark.parametrize("text", ["=1+1", " +A1", "-A1", "@SUM(A1)"])
def test_csv_holds_no_formula_and_every_digit(text):
    header, row = pd.read_csv(io.StringIO(tables.to_csv(labelled(text))), header=None).to_numpy()
    assert [*header[:2], *row[:2]] == ["'" + text] * 4 and float(row[2]) == 1 / 3


def test_text_holds_no_terminal_codes():
    printed = tables.to_text(labelled("a\x1b[2Jb"))
    assert "\x1b" not in printed and printed.count("a [2Jb") == 4


@pytest.mark.parametrize(
    ("value", "error", "printed"),
    [
        (10.208034, 1.381, "10.2 (1.4)"),
        (-0.136416, 0.02993, "−0.136 (0.030)"),
        (-0.0004, 0.5, "0.00 (0.50)"),
        (358446.2, 950.0, "358,446 (950)"),
        (-2.5e-7, 3.1e-8, "−2.50×10⁻⁷ (0.31×10⁻⁷)"),
        (0.5, 0.0996, "0.50 (0.10)"),
    ],
)
def test_an_estimate_ends_where_its_error_does(value, error, printed):
    assert " ".join(map(str, numerals.with_error(np.float64(value), np.float64(error)))) == printed


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e4))
def test_rounding_loses_under_a_twentieth_of_the_error(value, error):
    text = str(numerals.to_error(value, error))
    assert abs(float(text.replace("−", "-").replace(",", "")) - value) <= 0.051 * error


def test_greek_names_and_a_wide_table_compile_within_the_page(tmp_path):
    names = [f"θ{each} ≥ Σ × a long heading" for each in range(14)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 14)), ["β", "σ²", "RC"], names)
    table = latex_tables.to_latex(journal.tabulate(frame, {"RC": "Coût, in €"}))
    preamble = r"\documentclass{article}\usepackage[margin=1in]{geometry}\usepackage{booktabs}\parindent0pt"
    (tmp_path / "table.tex").write_text(rf"{preamble}\begin{{document}}{table}\end{{document}}", "utf-8")
    assert table.count(r"\toprule") > 1
    compile_appendix(tmp_path / "table.tex")


def test_a_sweep_converts_to_xarray():
    problem = dj.Problem(lambda p: ((p["x"] - p["a"] * p["b"] * np.array([1, 2])) ** 2).sum())
    fit = dj.estimate(problem, {"x": np.zeros(2)}, {"a": 1.0, "b": 1.0})
    found = dj.sweep(fit, {"a": [1.0, 2.0, 3.0], "b": [0.5, 4.0]}).to_xarray()
    assert found["x"].dims == ("a", "b", "x_dim_0") and found["converged"].all()
    np.testing.assert_allclose(found["x"].sel(a=3.0, b=0.5), [1.5, 3.0])
    np.testing.assert_allclose(found["derivative.x.a"].sel(a=3.0, b=4.0), [4.0, 8.0])
