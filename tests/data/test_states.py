"""States, choices and the rules for rows that are missing or repeated."""

import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from tests.data.samples import ACTIONS, FRAME, assert_same, read, saved

pytestmark = pytest.mark.filterwarnings("error::ddcjax.errors.DataWarning")


def test_several_columns_with_bins_and_levels():
    frame = FRAME.assign(size=np.where(FRAME["bus"] == 7, "Small ", "large"))
    options = {"bins": {"W": [0, 4, np.inf]}, "levels": {"size": ["small", "medium", "large"]}}
    with pytest.warns(dj.DataWarning, match=r"2 of 6 states are never visited \(size=medium, w=\[0, 4\);"):
        panel = read(frame, state=["size", "w"], **options)
    assert panel.state.tolist() == (4 * (frame["bus"] != 7) + (frame["w"] >= 4)).tolist()
    assert panel.state_variables.to_dict("list") == {
        "size": ["small", "small", "medium", "medium", "large", "large"],
        "w": [2.0, 4.0] * 3,
    }
    assert panel.state_labels[5] == "size=large, w=[4, inf)"
    assert panel.to_frame()["size"].tolist() == frame["size"].str.strip().str.lower().tolist()
    assert panel.choice_counts(6, ACTIONS).total[2:4].sum() == 0
    with pytest.raises(dj.InputError, match="define 6 states .* the model has 8"):
        panel.choice_counts(8, ACTIONS)


def test_a_number_of_bins_agrees_with_a_histogram():
    panel = read(FRAME, state="w", bins={"w": 3})
    assert np.bincount(panel.state).tolist() == np.histogram(FRAME["w"], 3)[0].tolist()


def test_labels_sort_alphabetically_unless_they_are_categories(tmp_path):
    names = ["new", "good", "worn", "broken"]
    frame = FRAME.assign(state=pd.Categorical.from_codes(FRAME["state"], names))
    assert_same(read(frame))
    assert read(saved(tmp_path, frame.to_csv())).state_labels == tuple(sorted(names))


def test_fractional_levels_match_single_precision():
    frame = FRAME.assign(state=(FRAME["state"] / 10).astype(np.float32))
    assert_same(read(frame, levels={"state": [0, 0.1, 0.2, 0.3]}))


def test_states_that_may_count_from_one():
    frame = FRAME.assign(state=FRAME["state"] + 1)
    with pytest.raises(dj.InputError, match="State 4 in row 1 .*first_state=1"):
        read(frame).choice_counts(4, ACTIONS)
    with pytest.raises(dj.InputError, match="may count from 1.*first_state=1.*first_state=0"):
        read(frame).choice_counts(9, ACTIONS)
    assert_same(read(frame, first_state=1))
    assert read(frame, first_state=1).state_variables["state"].tolist() == [1, 2, 3, 4]
    assert read(frame, first_state=0).choice_counts(5, ACTIONS).total[0].sum() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": {"state": [0, 1, 2]}}, "'state' holds 3 in row 1.*run from 0 to 2"),
        ({"bins": {"state": [2, 1]}}, "rising edges"),
        ({"bins": {"stat": 2}}, "Did you mean 'state'"),
        ({"bins": {"state": 10**9}}, "limits.STATES"),
        ({"bins": {"state": 2}, "levels": {"state": [0]}}, "both bins and levels"),
        ({"levels": {"state": [0, 1, 2]}}, "'state' holds 3 in row 1"),
        ({"levels": {"state": [0, 1, 1, 2, 3]}}, "once"),
        ({"state": "action", "levels": {"action": ["keep", "replaced"]}}, "Did you mean 'replaced'"),
        ({"state": ["state", "month"], "bins": {"state": 10**4, "month": 10**4}}, "limits.STATES"),
        ({"first_state": 1}, "'state' holds 0 in row 0"),
        ({"choice": "state", "choices": {0: "keep"}}, "holds 1 .*Add that value"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dj.InputError, match=message):
        read(FRAME, **options)


def test_choices_are_renamed_on_request():
    frame = FRAME.assign(action=FRAME["action"].map({"keep": 1, "replace": 2}))
    with pytest.raises(dj.InputError, match=r"Choice 2 in row 1 .*choices=\{1: 'keep', 2: 'replace'\}"):
        read(frame).choice_codes(ACTIONS)
    assert_same(read(frame, choices={"1": "keep", 2.0: "replace"}))
    assert_same(read(FRAME.replace({"replace": "R"}), choices={"r": "replace"}))
    with pytest.raises(dj.InputError, match="Unknown choice 'replase' in row 1 .*Did you mean 'replace'"):
        read(FRAME.replace({"replace": "replase"})).choice_counts(4, ACTIONS)


def test_numbers_that_name_actions():
    panel = read(FRAME.assign(action=FRAME["action"].map({"keep": 1, "replace": 2})))
    assert panel.choice_codes(["1", "2"]).tolist() == (FRAME["action"] == "replace").tolist()
    with pytest.raises(dj.InputError, match="names or positions"):
        panel.choice_codes(["1", "2", "3"])


@pytest.mark.parametrize("cell", ["", "NA", ".", "nan", "#N/A", " .a"])
@pytest.mark.parametrize("column", list(FRAME))
def test_a_missing_value_is_an_error_unless_dropped(tmp_path, column, cell):
    frame = FRAME.astype(str)
    frame.loc[4, column] = cell
    path = saved(tmp_path, frame.to_csv(index=False))
    with pytest.raises(dj.InputError, match=f"'{column}' has a missing value in line 6 of .*drop_missing"):
        read(path)
    with pytest.warns(dj.DataWarning, match="Dropped 1 row with"):
        panel = read(path, drop_missing=True)
    assert_same(panel, FRAME.drop(4))
    assert panel.describe()["Rows dropped for missing values"] == "1"
    assert panel.describe()["Gaps in time"] == "2"


def test_a_duplicate_is_an_error_unless_dropped(tmp_path):
    frame = pd.concat([FRAME, FRAME.iloc[[2]].assign(state=99), FRAME.iloc[[20]]])
    path = saved(tmp_path, frame.to_csv(index=False))
    with pytest.raises(
        dj.InputError, match="Unit 7 .* line 4 .* line 34 .*2 duplicate rows.*drop_duplicates"
    ):
        read(path)
    with pytest.warns(dj.DataWarning, match="Dropped 2 duplicate rows .*1 held other values"):
        panel = read(path, drop_duplicates=True)
    assert_same(panel)
    assert panel.describe()["Rows dropped as duplicates"] == "2"


def test_a_message_names_the_line_before_sorting(tmp_path):
    frame = FRAME.assign(state=FRAME["state"].mask(FRAME.index == 30, 9))[::-1]
    with pytest.raises(dj.InputError, match="State 9 in line 3 of panel.csv"):
        read(saved(tmp_path, frame.to_csv())).choice_counts(4, ACTIONS)


def test_a_column_of_increments_is_not_counted_across_a_gap():
    frame = FRAME.assign(step=(FRAME["month"] % 3).mask(FRAME.index == 0))
    counts = read(frame, increment="step", weight=None).increment_counts(ACTIONS)
    assert counts.total.tolist() == frame["step"].drop(18).value_counts().sort_index().tolist()
