"""Study files and drafts keep the meaning of labels, dates in parts and files without a header."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from ddcjax.study.draft.writing import write_study

LEVELS = ["low", "mid", "high"]
MOVES = np.array([[0.7, 0.2, 0.1], [0.05, 0.6, 0.35], [0.0, 0.25, 0.75]])
STEPS, RANDOM = np.tile(np.arange(30), 4), np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "firm": np.repeat(range(4), 30),
        "year": 2000 + STEPS // 12,
        "month": STEPS % 12 + 1,
        "demand": RANDOM.choice(LEVELS, 120),
        "action": RANDOM.choice(["wait", "enter"], 120),
    }
)
STUDY = """
states.demand = { column = "column 4", levels = ["low", "mid", "high"] }
actions = { wait = "0", enter = "a" }
transitions = { method = "file", file = "moves.csv" }
parameters.a = 0
fixed.beta = 0.9
[data]
file = "panel.csv"
header_line = 0
unit = "column 1"
period = ["column 2", "column 3"]
choice = "column 5"
"""


@pytest.mark.filterwarnings("ignore::ddcjax.errors.DataWarning")
def test_a_study_matches_a_matrix_to_its_levels(tmp_path):
    FRAME.to_csv(tmp_path / "panel.csv", header=False, index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    moves = pd.DataFrame(MOVES, LEVELS, LEVELS).sort_index()
    moves.to_csv(tmp_path / "moves.csv")
    setup = dj.study.check(tmp_path / "study.toml").setup
    assert setup.seen.panel.has_next.sum() == 4 * 29
    np.testing.assert_allclose(setup.problem.model.operators({})[0].as_matrix(), MOVES, atol=1e-15)
    moves.rename({"mid": "medium"}).to_csv(tmp_path / "moves.csv")
    with pytest.raises(dj.InputError, match="'medium', which names nothing"):
        dj.study.check(tmp_path / "study.toml")


def test_labels_that_name_nothing_keep_the_order_of_the_first_file(tmp_path):
    FRAME.to_csv(tmp_path / "panel.csv", header=False, index=False)
    (tmp_path / "study.toml").write_text(
        STUDY.replace('"moves.csv"', '"moves.csv", files.enter = "other.csv"')
    )
    moves = pd.DataFrame(MOVES, list("LMH"), list("LMH"))
    moves.to_csv(tmp_path / "moves.csv")
    moves.sort_index().to_csv(tmp_path / "other.csv")
    checked = dj.study.check(tmp_path / "study.toml")
    assert any("'L' is low, 'M' is mid, 'H' is high" in each for each in checked.warnings)
    for operator in checked.setup.problem.model.operators({}):
        np.testing.assert_allclose(operator.as_matrix(), MOVES, atol=1e-15)


def draft(folder, **settings):
    return tomllib.loads(write_study(folder / "study.toml", str(folder / "panel.dat"), settings).read_text())


@pytest.mark.parametrize(
    ("frame", "period"),
    [
        (FRAME, ["year", "month"]),
        (FRAME[(STEPS > 8) & (STEPS < 16)], ["year", "month"]),
        (FRAME.assign(year=1980 + STEPS), "year"),
    ],
    ids=["monthly", "one winter", "the month of an annual interview"],
)
def test_a_draft_finds_a_date_in_parts_and_keeps_ordered_categories(tmp_path, frame, period):
    frame.astype({"demand": pd.CategoricalDtype(LEVELS, ordered=True)}).to_parquet(tmp_path / "panel.dat")
    study = draft(tmp_path)
    assert study["data"]["period"] == period
    assert study["states"] == {"demand": {"column": "demand", "levels": LEVELS}}


def test_a_draft_of_a_file_without_a_header(tmp_path):
    FRAME.to_csv(tmp_path / "panel.dat", header=False, index=False)
    with pytest.raises(dj.InputError, match="header_line=0"):
        draft(tmp_path)
    data = draft(tmp_path, header_line="0", unit="column 1", period="column 2,column 3")["data"]
    assert (data["header_line"], data["period"], data["choice"]) == (0, ["column 2", "column 3"], "column 5")
