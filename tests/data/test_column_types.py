"""A column's storage type does not change what its values mean."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ddcjax as dj
from ddcjax.data import read_table
from tests.data.samples import read

pytestmark = pytest.mark.filterwarnings("error::ddcjax.errors.DataWarning")


def panel_of(states):
    return pd.DataFrame({"bus": 1, "month": range(len(states)), "state": states, "action": 0, "w": 1})


def written(write):
    write(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


SOURCES = {
    "frame": lambda frame: frame,
    "widened": lambda frame: frame.astype({"state": float}),
    "nullable": lambda frame: frame.astype({"state": "Float32"}),
    "polars": pl.from_pandas,
    "stata": lambda frame: written(frame.to_stata),
    "parquet": lambda frame: written(frame.to_parquet),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("bins", [np.arange(7, 112) / 100, np.linspace(0.07, 1.11, 105), 104], ids=range(3))
def test_single_precision_values_on_the_edges(source, bins):
    frame = panel_of(np.float32(np.arange(7, 112) / 100))
    assert read(SOURCES[source](frame), bins={"state": bins}).state.tolist() == [*range(104), 103]


def test_values_beside_an_edge_stay_on_their_side():
    assert read(panel_of([0.69999999, 0.7]), bins={"state": [0, 0.7, 1]}).state.tolist() == [0, 1]
    singles = panel_of(np.float32([0.7, 0.8]))
    assert read(singles, bins={"state": [0, 0.70000001, 1]}).state.tolist() == [0, 1]
    tenths = panel_of(np.arange(10) / 10)
    assert read(tenths, bins={"state": np.linspace(0, 1, 11)}).state.tolist() == list(range(10))


WORDS = ["mid", "low", "high", "low"]


@pytest.mark.parametrize("words", [WORDS, WORDS[::-1]])
def test_a_dictionary_is_numbered_as_text_whatever_the_order_of_rows(words):
    frame = panel_of(words).assign(action=words)
    arrow = pa.table(
        dict(frame.items()) | dict.fromkeys(["state", "action"], pa.array(words).dictionary_encode())
    )
    polars = pl.from_pandas(frame).cast({"state": pl.Categorical, "action": pl.Categorical})
    for source in (arrow, polars, written(polars.write_parquet)):
        panel = read(source)
        assert panel.state_labels == panel.choice_labels == ("high", "low", "mid")
        assert panel.state.tolist() == panel.choice.tolist() == read(frame).state.tolist()
    with pytest.warns(dj.DataWarning, match="not marked as ordered.*Set levels"):
        assert read(arrow.to_pandas()).state_labels == tuple(dict.fromkeys(words))


@pytest.mark.parametrize("levels", [["low", "mid", "high"], ["mid", "unseen", "high", "low"]])
def test_pandas_categories_keep_their_order_without_being_marked(levels):
    frame = panel_of(pd.Categorical(WORDS, levels))
    files = written(frame.to_parquet), written(frame.to_feather)
    for source in (frame, dict(frame.items()), pa.Table.from_pandas(frame), *files):
        assert read(source).state_labels == tuple(each for each in levels if each in WORDS)


def test_levels_settle_an_order_that_may_be_that_of_the_rows():
    frame = panel_of(pd.Categorical(WORDS, WORDS[:3]))
    assert read(frame, levels={"state": ["low", "mid", "high"]}).state.tolist() == [1, 0, 2, 0]
    assert read(frame.assign(state=frame["state"].cat.as_ordered())).state.tolist() == [0, 1, 2, 1]


def test_ordered_categories_keep_their_order():
    levels = ["low", "mid", "high"]
    frame = panel_of(pd.Categorical(WORDS, levels, ordered=True))
    enum = pl.from_pandas(panel_of(WORDS)).cast({"state": pl.Enum(levels)})
    for source in (frame, written(frame.to_parquet), enum, read_table(frame)):
        assert read(source).state_labels == tuple(levels)
