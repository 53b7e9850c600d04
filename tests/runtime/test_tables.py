import io
from html.parser import HTMLParser

import pandas as pd
import pytest

from ddcjax.runtime.display import journal, latex_tables, tables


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
