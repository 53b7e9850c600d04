"""One panel in each of the shapes that people pass around."""

import pandas as pd
import pytest

import ddcjax as dj

LONG = pd.DataFrame(
    {
        "bus": [1, 1, 1, 2, 2, 2],
        "year": [2001, 2002, 2003] * 2,
        "age": [0, 1, 0, 2, 3, 4],
        "replace": [0, 1, 0, 0, 0, 1],
    }
)
ROLES = {"unit": "bus", "period": "year", "state": "age", "choice": "replace"}
WIDE = LONG.pivot(index="bus", columns="year")
WIDE = WIDE.set_axis([f"{name}_{year}" for name, year in WIDE.columns], axis=1).reset_index()
ALTERNATIVES = pd.concat(
    [LONG.assign(taken=(LONG["replace"] == each).astype(int), replace=each) for each in (0, 1)]
).sort_values(["bus", "year"])
INDICATORS = LONG.assign(d_keep=1 - LONG["replace"], d_new=LONG["replace"]).drop(columns="replace")
SHAPES = {
    "wide": (WIDE, {"wide": True, "period": None}, "wide=True"),
    "alternatives": (ALTERNATIVES, {"chosen": "taken"}, "chosen='taken'"),
    "no unit": (LONG.drop(columns="bus"), {"unit": None}, "unit=None"),
    "indicators": (INDICATORS, {"choice": {"keep": "d_keep", "new": "d_new"}}, "choice={'keep': 'd_keep'"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_one_option_reads_the_shape_and_without_it_the_error_names_it(shape, tmp_path):
    frame, option, advice = SHAPES[shape]
    frame.to_csv(path := tmp_path / "panel.csv", index=False)
    panel = dj.read_panel(path, **ROLES | option)
    assert panel.n_units == 2 and panel.state.tolist() == LONG["age"].tolist()
    assert panel.choice_codes(("keep", "new")).tolist() == LONG["replace"].tolist()
    with pytest.raises(dj.InputError) as error:
        dj.read_panel(path, **ROLES)
    assert advice in str(error.value)


@pytest.mark.parametrize(
    ("shape", "column", "message"), [("alternatives", "taken", "taken"), ("indicators", "d_keep", "d_keep")]
)
def test_an_occasion_with_two_choices_is_refused(shape, column, message):
    frame, option, _ = SHAPES[shape]
    with pytest.raises(dj.InputError, match=message):
        dj.read_panel(frame.assign(**{column: 1}), **ROLES | option)
