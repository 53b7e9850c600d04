"""A row of data is never the header."""

import io

import pandas as pd
import pytest

import ddcjax as dj
from ddcjax.data import read_matrix, read_table
from tests.data.samples import FRAME, assert_same, read, saved

pytestmark = pytest.mark.filterwarnings("error::ddcjax.errors.DataWarning")
ROWS = {
    "numbers": "7,1,0,0\n7,2,1,0\n8,1,0,1\n",
    "missing at first": "ann,2019Q1,NA,keep\nann,2019Q2,,keep\nbob,2019Q1,3,sell\n",
    "dates": "ann,2019-01-31,low,keep\nbob,2019-01-31,high,sell\neve,2019-02-28,low,keep\n",
    "words": "ann,jan,low,keep\nann,feb,high,keep\nbob,jan,low,sell\n",
    "words, then a number": "ann,jan,none,keep\nann,feb,none,keep\nbob,jan,3,sell\n",
}


@pytest.mark.parametrize("title", ["", "Our survey\n\n"])
@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
def test_every_row_is_kept_or_the_file_is_refused(rows, title):
    table = read_table(io.StringIO(f"{title}who,when,size,act\n{rows}"))
    assert list(table) == ["who", "when", "size", "act"] and len(table) == 3
    with pytest.raises(dj.InputError, match="no header.*header_line=0"):
        read_table(io.StringIO(title + rows))
    assert read_table(io.StringIO(rows), header_line=0).to_csv(header=False) == table.to_csv(header=False)


@pytest.mark.parametrize("form", ["csv", "excel"])
def test_a_panel_without_a_header(tmp_path, form):
    getattr(FRAME, f"to_{form}")(path := tmp_path / "panel.xlsx", header=False, index=False)
    with pytest.raises(dj.InputError, match="no header"):
        read(path)
    roles = {role: f"column {i}" for i, role in enumerate(["unit", "period", "state", "choice", "weight"], 1)}
    assert_same(read(path, header_line=0, **roles))


def test_numbers_may_name_columns(tmp_path):
    assert list(read_table(io.StringIO("firm,1990,1991\n1,5,6\n2,7,8\n"))) == ["firm", "1990", "1991"]
    numbered = pd.DataFrame([[5, 6, 9], [7, 8, 2]]).to_csv(index=False)
    with pytest.warns(dj.DataWarning, match="taken as the names.*header_line=0"):
        assert len(read_table(io.StringIO(numbered))) == 2
    assert read_matrix(saved(tmp_path, numbered), header_line=0).shape == (3, 3)


def test_rows_of_units_and_totals_are_pointed_out():
    rows = "ann,1,5\nbob,2,7\neve,4,1\n"
    with pytest.warns(dj.DataWarning, match="line 2 .* units of measure"):
        read_table(io.StringIO(f"who,size,cost\n,(kg),($)\n{rows}"))
    with pytest.warns(dj.DataWarning, match="line 5 .* totals"):
        read_table(io.StringIO(f"who,size,cost\n{rows}Total,7,13\n"))
