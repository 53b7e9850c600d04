import numpy as np
import pytest

import ddcjax as dj
from ddcjax.data import read_rust
from tests.data.samples import ACTIONS, saved

COLUMNS = {"unit": "bus", "period": "month", "state": "state", "choice": "replace"}


def test_group_4_agrees_with_the_processed_panel(public_data):
    panel = read_rust(public_data / "rust")
    processed = dj.read_panel(public_data / "rust/group4_panel.csv", **COLUMNS)
    assert panel.to_frame().drop(columns="increment").equals(processed.to_frame())
    assert panel.increment_counts(ACTIONS).total.tolist() == [1682, 2555, 55]
    assert processed.increment_counts(ACTIONS, ["replace"], -1, 90).total.tolist() == [1682, 2555, 55]
    assert panel.choice_counts(90, ACTIONS, skip_first=True).total.sum(0).tolist() == [4259, 33]


def test_binned_mileage_gives_the_same_states(public_data):
    path, bins = public_data / "rust/group4_panel.csv", {"mileage": np.arange(91) * 5000}
    with pytest.warns(dj.DataWarning, match="12 of 90 states are never visited"):
        panel = dj.read_panel(path, **COLUMNS | {"state": "mileage"}, bins=bins)
    assert panel.state.tolist() == read_rust(public_data / "rust").state.tolist()


def test_other_groups(public_data):
    assert read_rust(public_data / "rust", (1, 2, 3, 4)).increment_counts(ACTIONS).total.tolist() == [
        2844,
        5217,
        95,
    ]
    fine, coarse = (read_rust(public_data / "rust", range(1, 9), n_states) for n_states in (180, 90))
    assert coarse.n_units == 162
    assert (fine.state // 2).tolist() == coarse.state.tolist()


def test_other_copies_of_the_files(public_data, tmp_path):
    content = (public_data / "rust/g870.asc").read_bytes()
    saved(tmp_path, content.replace(b"\n", b"  \r\n") + b"\x1a", "G870.ASC")
    assert read_rust(tmp_path, [1]).to_frame().equals(read_rust(public_data / "rust", [1]).to_frame())
    for changed, message in [(content[:-16], "538 numbers"), (content.replace(b"7345", b"45"), "Value 14 ")]:
        saved(tmp_path, changed, "G870.ASC")
        with pytest.raises(dj.InputError, match=message):
            read_rust(tmp_path, [1])


@pytest.mark.parametrize(("groups", "message"), [([9], "1 to 8"), ([4, 4], "once"), ([4], "no a530875.asc")])
def test_bad_groups(tmp_path, groups, message):
    with pytest.raises(dj.InputError, match=message):
        read_rust(tmp_path, groups)
