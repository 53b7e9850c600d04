"""Named states, covariates and outcomes stay with their rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddcjax as dj

ROLES = {"unit": "id", "period": "t", "choice": "did", "covariates": ["x"], "outcomes": {"wage": "w"}}
STATE = {"school": "educ", "shock": "z", "town": "where"}


def frame(seed=0, units=5, periods=4):
    random, rows = np.random.default_rng(seed), units * periods
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(units), periods),
            "t": np.tile(np.arange(periods), units),
            "educ": random.integers(9, 14, rows),
            "z": random.choice([-0.25, 0.0, 0.25], rows),
            "where": random.choice(["north", "south"], rows),
            "did": random.choice(["home", "work"], rows),
            "x": np.repeat(random.normal(size=units).round(4), periods),
            "w": np.where(random.random(rows) < 0.4, np.nan, random.lognormal(size=rows).round(4)),
        }
    )


def assert_holds(panel, data):
    for name, column in STATE.items():
        assert panel.state_values[name].tolist() == data[column].tolist()
    np.testing.assert_array_equal(panel.outcomes["wage"], data.w)
    np.testing.assert_array_equal(panel.unit_covariates["x"], data.groupby("id").x.first())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_values_follow_their_rows_through_sorting_frames_and_pickles(seed):
    data = frame(seed)
    mixed = data.sample(frac=1, random_state=seed)
    read = dj.read_panel(mixed, state=STATE, **ROLES)
    built = dj.Panel(
        unit=mixed.id,
        period=mixed.t,
        choice=mixed.did.to_numpy(object),
        state={name: mixed[column] for name, column in STATE.items()},
        covariates={"x": mixed.x},
        outcomes={"wage": mixed.w},
    )
    again = dj.read_panel(
        built.to_frame(),
        unit="unit",
        period="period",
        choice="choice",
        state={name: name for name in STATE},
        covariates="x",
        outcomes="wage",
    )
    for panel in (read, built, again, pickle.loads(pickle.dumps(read))):
        assert_holds(panel, data)


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ",", "na_rep": "."}, {"na_rep": "NA"}])
def test_missing_outcomes_in_a_file_drop_no_row(tmp_path, form):
    frame().to_csv(tmp_path / "rows.csv", index=False, **form)
    panel = dj.read_panel(tmp_path / "rows.csv", state=STATE, drop_missing=True, **ROLES)
    assert_holds(panel, frame())
    assert panel.describe()["Outcome wage"] == f"observed in {frame().w.count()} rows"


def test_outcomes_move_with_a_late_choice():
    data = frame()
    aligned = dj.transitions.align_choices(dj.read_panel(data, state=STATE, **ROLES), lag=1)
    assert_holds(aligned, data.assign(w=data.w.shift(-1))[data.t < 3])


def test_a_chain_bins_a_column_at_its_nearest_value():
    chain, data = dj.Markov([1.0, -1.0, 0.0], np.eye(3)), frame().assign(z=np.linspace(-3, 3, 20))
    panel = dj.read_panel(data, state=STATE, bins={"z": chain}, **ROLES)
    np.testing.assert_array_equal(panel.state_values["shock"], np.clip(np.rint(data.z), -1, 1))


def test_many_variables_need_no_grid():
    state = {f"v{i}": np.arange(40) for i in range(8)}
    panel = dj.Panel(unit=np.zeros(40, int), period=range(40), choice=np.zeros(40, int), state=state)
    assert panel.describe()["States never visited"].startswith(f"{40**8 - 40:,}")
    assert panel.to_frame().v7.tolist() == list(range(40))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"x": np.arange(20)}, {}, "'x' changes within a unit, from 0 in row 0"),
        ({"x": np.nan}, {}, "'x' has a missing value in row 0"),
        ({"w": "high"}, {}, "Column 'w' holds 'high'"),
        ({"w": np.inf}, {}, "finite"),
        ({}, {"outcomes": {"school": "w"}}, "'school' names two"),
        ({}, {"outcomes": ["pay"]}, "no column 'pay'"),
        ({}, {"covariates": [3]}, "covariates must name columns"),
        ({}, {"first_state": 1}, "Named variables keep their values"),
    ],
)
def test_bad_columns_are_named(change, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.read_panel(frame().assign(**change), state=STATE, **ROLES | options)
