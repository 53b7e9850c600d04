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
    "years": 1985 + STEPS,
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


def test_weekdays():
    assert_same(read(FRAME.assign(month=np.busday_offset("2024-01-01", STEPS)), period_step="weekday"))


@pytest.mark.parametrize("cell", ["1999m13", "1999-02-30", "spring", "1999Q5", "7"])
def test_a_cell_that_is_no_period_is_located(cell):
    with pytest.raises(dj.InputError, match=f"'{cell}' in row 3 .*not a period"):
        read(FRAME.assign(month=SPELLINGS["1985m3"].mask(FRAME.index == 3, cell)))
