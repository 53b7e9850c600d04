import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from tests.data.samples import FRAME, assert_same, read, saved

pytestmark = pytest.mark.filterwarnings("error::ddcjax.errors.DataWarning")
STEPS = FRAME["month"]
MONTHS, QUARTERS = (pd.Series(pd.period_range("1999", periods=16, freq=f)[STEPS]) for f in "MQ")
FIRSTS, LASTS = MONTHS.dt.start_time, MONTHS.dt.end_time.dt.normalize()
WEEKS = pd.Timestamp("2020-11-02") + pd.to_timedelta(7 * STEPS, "D")
HOURS = pd.Timestamp("2020-12-31 18:00") + pd.to_timedelta(STEPS, "h")
AUTUMN = pd.Timestamp("2020-10-24 20:00", tz="Europe/Berlin") + pd.to_timedelta(STEPS, "h")

SPELLINGS = {
    **{
        f"first {f}": FIRSTS.dt.strftime(f) for f in ("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d%b%Y", "%B %d, %Y")
    },
    **{
        f"month {f}": FIRSTS.dt.strftime(f)
        for f in ("%Y-%m", "%YM%m", "%Y%m", "%m/%Y", "%b %Y", "%b-%y", "%Y:%m")
    },
    **{f"last {f}": LASTS.dt.strftime(f) for f in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y-%m-%dT12:30:00Z")},
    **{f"quarter {f}": QUARTERS.dt.strftime(f) for f in ("%YQ%q", "%Yq%q", "%Y-Q%q", "Q%q %Y", "%Y%q")},
    "1985m3": MONTHS.map(lambda month: f"{month.year}m{month.month}"),
    "1985h1": STEPS.map(lambda step: f"{1985 + step // 2}h{step % 2 + 1}"),
    "1985w3": STEPS.map(lambda step: f"{1985 + (45 + step) // 52}w{(45 + step) % 52 + 1}"),
    "iso weeks": WEEKS.dt.strftime("%G-W%V"),
    "excel serial numbers": (FIRSTS - pd.Timestamp("1899-12-30")).dt.days,
    "stata serial numbers": (LASTS - pd.Timestamp("1960-01-01")).dt.days,
    "serial numbers in mid-month": (FIRSTS - pd.Timestamp("1899-12-16")).dt.days,
    "years": 1985 + STEPS,
    "8312": 100 * (83 + STEPS // 12) + STEPS % 12 + 1,
    "9912 and 0001": MONTHS.dt.strftime("%y%m"),
    "1912 and 2001": 100 * (19 + STEPS // 12) + STEPS % 12 + 1,
    "8303 for quarters": QUARTERS.dt.end_time.dt.strftime("%y%m"),
    "19839 and 198310": MONTHS.map(lambda month: f"{month.year}{month.month}"),
    "991231": LASTS.dt.strftime("%y%m%d"),
    "202053": WEEKS.dt.strftime("%G%V"),
    "years of this century": 2001 + STEPS,
    "a count that passes 100": 95 + STEPS,
    "hours": HOURS,
    "hours as text": HOURS.dt.strftime("%m/%d/%Y %I:%M %p"),
    "hours as the clocks go back": AUTUMN,
    "quarters of an hour": pd.Timestamp("2020-01-01 22:05") + pd.to_timedelta(15 * STEPS, "min"),
    "tenths of a second": pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * STEPS, "ms"),
    "pandas hours": HOURS.dt.to_period("h"),
    "days at any time": pd.Timestamp("2020-01-01") + pd.to_timedelta(24 * STEPS + FRAME.index % 7, "h"),
    "negative": STEPS - 5,
    "year ends": (1985 + STEPS).astype(str) + "-12-31",
    "quarter ends": QUARTERS.dt.end_time,
    "last working days": FIRSTS.map(pd.offsets.BMonthEnd().rollforward),
    "weeks": WEEKS,
    "days": pd.Timestamp("1969-12-25") + pd.to_timedelta(STEPS, "D"),
    "time zone": FIRSTS.dt.tz_localize("Asia/Tokyo"),
    "dates": FIRSTS.dt.date,
    "pandas months": MONTHS,
    "pandas quarters": QUARTERS,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_periods_in_any_spelling_keep_their_gaps(tmp_path, spelling):
    frame = FRAME.assign(month=SPELLINGS[spelling])
    assert_same(read(frame))
    assert_same(read(saved(tmp_path, frame.to_csv(index=False))))


@pytest.mark.parametrize(("pattern", "day_first"), [("%d/%m/%Y", True), ("%m/%d/%Y", False)])
def test_day_or_month_first_is_asked(pattern, day_first):
    frame = FRAME.assign(month=FIRSTS.dt.strftime(pattern))
    with pytest.raises(dj.InputError, match="day or the month may come first.*day_first"):
        read(frame)
    assert_same(read(frame, day_first=day_first))


@pytest.mark.parametrize(
    ("periods", "step"),
    [
        (FIRSTS + pd.to_timedelta(STEPS * 5 % 20, "D"), "month"),
        (QUARTERS.dt.strftime("%Y:%q"), "quarter"),
        (1985 + STEPS / 4, 0.25),
        (MONTHS.dt.strftime("%Y.%m").astype(float), "month"),
        (QUARTERS.dt.strftime("%Y.%q").astype(float), "quarter"),
        (HOURS + pd.to_timedelta(STEPS * 7 % 20, "min"), "hour"),
        ((1985 + STEPS / 12).round(3), 1 / 12),
    ],
)
def test_an_unclear_period_is_asked(periods, step):
    with pytest.raises(dj.InputError, match="period_step"):
        read(FRAME.assign(month=periods))
    assert_same(read(FRAME.assign(month=periods), period_step=step))


def test_periods_two_apart_are_gaps_unless_the_step_is_given():
    frame = FRAME.assign(month=1999 + 2 * STEPS)
    with pytest.warns(dj.DataWarning, match="give no transition.*period_step"):
        assert not read(frame).has_next.any()
    assert_same(read(frame, period_step=2))
    with pytest.raises(dj.InputError, match="2001 in row 1.*steps of 4"):
        read(frame, period_step=4)


@pytest.mark.parametrize(
    ("periods", "step"),
    [
        (10 * (83 + STEPS // 4) + STEPS % 4 + 1, "quarter"),
        (QUARTERS.dt.strftime("%Y0%q"), "quarter"),
        (10 * (1985 + STEPS // 2) + STEPS % 2 + 1, "half-year"),
    ],
    ids=["834", "198304", "19832"],
)
def test_a_doubtful_packed_date_is_pointed_out(periods, step):
    with pytest.warns(dj.DataWarning, match=f"period_step='{step}'"):
        read(FRAME.assign(month=periods))
    assert_same(read(FRAME.assign(month=periods), period_step=step))


@pytest.mark.parametrize(
    "periods", [[1, 2, 3, 4, 11, 12], [1, 2, 3, 101, 102], [1991, 1992, 1993, 1994, 2001]]
)
def test_plain_numbers_keep_their_gaps(periods):
    frame = pd.DataFrame({"bus": 1, "month": periods, "state": 0, "action": 0, "w": 1})
    assert read(frame).period.tolist() == periods


DAYS = pd.Timestamp("2020-02-20") + pd.to_timedelta(STEPS, "D")
PARTS = {
    "year, month": {"year": FIRSTS.dt.year, "month": FIRSTS.dt.month},
    "month, year": {"month": FIRSTS.dt.month, "Survey year": FIRSTS.dt.year},
    "two digits, names": {"yr": FIRSTS.dt.strftime("%y"), "when": FIRSTS.dt.strftime("%b")},
    "any names": {"rok": FIRSTS.dt.year, "miesiac": FIRSTS.dt.month},
    "quarter": {"year": QUARTERS.dt.year, "qtr": QUARTERS.dt.quarter},
    "Q1": {"year": QUARTERS.dt.year, "when": QUARTERS.dt.strftime("Q%q")},
    "every third month": {"year": QUARTERS.dt.year, "month": 3 * QUARTERS.dt.quarter},
    "half": {"year": 1985 + STEPS // 2, "half": STEPS % 2 + 1},
    "iso weeks": {"year": WEEKS.dt.isocalendar().year, "week": WEEKS.dt.isocalendar().week},
    "52 weeks": {"year": 2020 + (45 + STEPS) // 52, "week": (45 + STEPS) % 52 + 1},
    "day": {"year": DAYS.dt.year, "month": DAYS.dt.month, "day": DAYS.dt.day},
    "date, hour": {"date": HOURS.dt.normalize(), "hour": HOURS.dt.hour},
    "date, time": {"date": HOURS.dt.strftime("%Y%m%d"), "time": HOURS.dt.strftime("%H:%M")},
}


@pytest.mark.parametrize("parts", PARTS.values(), ids=PARTS)
def test_a_date_in_several_columns(tmp_path, parts):
    frame = FRAME.assign(**parts).sample(frac=1, random_state=0)
    assert_same(read(frame, period=list(parts)))
    assert_same(read(saved(tmp_path, frame.to_csv(index=False)), period=list(parts)))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"year": 1999, "month": STEPS}, "'month' holds 0 in row 0 .*no month"),
        ({"year": 1999, "month": 2, "day": STEPS + 20}, "'day' holds 29 in row 9 .*no day"),
        ({"year": 1999, "wave": STEPS}, "what part of a date column 'wave'"),
        ({"month": 1, "week": STEPS}, "Give a year"),
    ],
)
def test_parts_that_make_no_date_are_refused(parts, message):
    with pytest.raises(dj.InputError, match=message):
        read(FRAME.assign(**parts), period=list(parts))


def test_weekdays():
    assert_same(read(FRAME.assign(month=np.busday_offset("2024-01-01", STEPS)), period_step="weekday"))


@pytest.mark.parametrize("cell", ["1999m13", "1999-02-30", "spring", "1999Q5", "7"])
def test_a_cell_that_is_no_period_is_located(cell):
    with pytest.raises(dj.InputError, match=f"'{cell}' in row 3 .*not a period"):
        read(FRAME.assign(month=SPELLINGS["1985m3"].mask(FRAME.index == 3, cell)))
