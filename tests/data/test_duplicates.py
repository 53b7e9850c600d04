"""Rows that share a unit and a period are dropped, or advised to be, only if they are copies."""

import io

import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from tests.data.samples import FRAME, read, saved

STEPS = np.arange(36)
# Nothing but the year differs between the Januaries.
MONTHLY = pd.DataFrame(
    {"bus": 1, "year": 2000 + STEPS // 12, "month": STEPS % 12 + 1, "state": 0, "action": "keep", "w": 1}
)


def refusal(source, **options):
    with pytest.raises(dj.InputError) as caught:
        read(source, **options)
    return str(caught.value)


@pytest.mark.parametrize("period", ["month", "year"])
@pytest.mark.parametrize("form", ["frame", "stream", "csv", "parquet", "stata", "excel"])
def test_half_a_date_points_to_the_other_half(tmp_path, form, period):
    source = {"frame": MONTHLY, "stream": io.StringIO(MONTHLY.to_csv())}.get(form)
    if source is None:
        getattr(MONTHLY, f"to_{form}")(source := tmp_path / "panel.xlsx")
    message = refusal(source, period=period)
    assert "period=['year', 'month']" in message and "drop_duplicates" not in message


def test_the_month_alone_is_refused_even_without_repeats_or_with_leave_to_drop():
    assert "period=['year', 'month']" in refusal(MONTHLY[9:15])
    assert "would discard 24 rows" in refusal(MONTHLY, drop_duplicates=True)
    assert read(MONTHLY[:12]).has_next.sum() == 11


@pytest.mark.parametrize(
    ("frame", "options", "advice"),
    [
        (MONTHLY.drop(columns="year").assign(state=STEPS), {}, "starts again each year"),
        (pd.concat([FRAME.assign(depot="a"), FRAME.assign(depot="b")]), {}, "'depot' tells these rows apart"),
        (MONTHLY.assign(month=1, cost=STEPS / 7, year=1), {}, "columns that are not read"),
        (
            MONTHLY.assign(month=pd.date_range("2020", periods=36), year=1),
            {"period_step": "month"},
            "period_step",
        ),
    ],
    ids=["no year", "half a unit", "other values", "a long step"],
)
def test_dropping_valid_rows_is_never_advised(frame, options, advice):
    message = refusal(frame, **options)
    assert advice in message and "drop_duplicates" not in message


def test_dropping_copies_is_advised(tmp_path):
    twice = pd.concat([FRAME, FRAME], ignore_index=True)
    assert "set drop_duplicates=True" in refusal(saved(tmp_path, twice.to_csv()))


def test_an_outcome_or_a_spell_is_not_taken_for_the_year():
    frame = MONTHLY[:12].drop(columns="year").assign(y=2000 - STEPS[:12], years=STEPS[:12] % 3)
    assert read(frame).has_next.sum() == 11
