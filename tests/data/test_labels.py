"""A matrix with labels is matched by them, read by position with a warning, or refused."""

import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from ddcjax.data import read_matrix
from ddcjax.data.readers.columns import Format
from ddcjax.data.readers.matrices import read_moves
from tests.data.samples import saved

pytestmark = pytest.mark.filterwarnings("error::ddcjax.errors.DataWarning")
MOVES = np.array([[0.7, 0.2, 0.1], [0.05, 0.6, 0.35], [0.0, 0.25, 0.75]])
WEIGHT = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, 0.2], [0.5, 0.2, 2.0]])
LEVELS, BINS = ["low", "mid", "high"], ["[0, 500)", "[500, 1000)", "[1000, 1500]"]


def shuffled(labels, values=MOVES, rows=(2, 0, 1), columns=(1, 2, 0)):
    return pd.DataFrame(values, labels, labels).iloc[list(rows), list(columns)]


ALIKE = shuffled(LEVELS, columns=(2, 0, 1))
FILES = {
    "both axes": (LEVELS, shuffled(LEVELS).to_csv()),
    "a corner": (LEVELS, shuffled(LEVELS).to_csv(index_label="from/to")),
    "write.table": (LEVELS, shuffled(LEVELS).to_csv(sep=" ", index_label=False)),
    "columns only": (LEVELS, ALIKE.to_csv(index=False)),
    "rows only": (LEVELS, ALIKE.to_csv(header=False)),
    "numbered rows": (LEVELS, ALIKE.set_axis([1, 2, 3]).to_csv()),
    "numbered columns": (LEVELS, ALIKE.set_axis(["V1", "V2", "V3"], axis=1).to_csv()),
    "case and prefixes": (LEVELS, shuffled(LEVELS).rename(str.upper).add_prefix("to_").to_csv()),
    "positions": (LEVELS, shuffled(["s1", "s2", "s3"]).to_csv()),
    "numbers": ([5, 10, 20], shuffled([5.0, 10.0, 20.0]).to_csv()),
    "falling levels": ([2, 1, 0], shuffled([2, 1, 0], rows=(2, 1, 0), columns=(2, 1, 0)).to_csv()),
    "bins": (BINS, shuffled(BINS).to_csv()),
    "ranges": (BINS, shuffled(["0-500", "500-1000", "1000-1500"]).to_csv()),
}


@pytest.mark.parametrize(("names", "text"), FILES.values(), ids=FILES)
def test_a_file_is_put_in_the_order_of_the_names(tmp_path, names, text):
    assert read_matrix(saved(tmp_path, text), rows=names, columns=names).tolist() == MOVES.tolist()


@pytest.mark.parametrize(
    ("names", "labels", "message"),
    [
        (LEVELS, ["huge", "low", "mid"], "'huge', which names nothing"),
        (LEVELS, ["H", "L", "M"], "'H', which names nothing"),
        (LEVELS, ["hi", "lo", "med"], "'hi', which names nothing"),
        (BINS, ["1000+", "0+", "500+"], "not in the order"),
        (LEVELS, ["low", "low", "high"], "repeats a label"),
        ([10, 20, 30], [20, 30, 40], "'40', which names nothing"),
    ],
)
def test_labels_that_show_another_order_are_refused(tmp_path, names, labels, message):
    with pytest.raises(dj.InputError, match=message):
        read_matrix(saved(tmp_path, pd.DataFrame(MOVES, labels, labels).to_csv()), rows=names, columns=names)


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (LEVELS, ["L", "M", "H"]),
        (LEVELS, ["low", "mid", "huge"]),
        (LEVELS, ["slack", "normal", "boom"]),
        (["bad", "average", "good"], ["A", "B", "C"]),
        (BINS, ["new", "under 1000", "old"]),
    ],
)
def test_labels_that_name_nothing_are_read_by_position(tmp_path, names, labels):
    path = saved(tmp_path, shuffled(labels, rows=range(3)).to_csv())
    with pytest.warns(dj.DataWarning, match=f"taken in their order: '{labels[0]}' is"):
        assert read_matrix(path, rows=names, columns=names).tolist() == MOVES.tolist()


def test_without_names_columns_follow_rows_and_matrices_the_first(tmp_path):
    text = shuffled(LEVELS, rows=range(3)).to_csv()
    assert read_matrix(saved(tmp_path, text)).tolist() == MOVES.tolist()
    stacked = saved(tmp_path, text + shuffled(LEVELS).to_csv(header=False))
    assert read_matrix(stacked, (2, 3, 3)).tolist() == [MOVES.tolist()] * 2


@pytest.mark.parametrize("header", ["to,prob,from", "next_state,p,state", "j,value,i"])
def test_a_list_of_moves_follows_its_header(tmp_path, header):
    path = saved(tmp_path, f"{header}\n1,0.25,0\n0,0.75,0\n1,1.0,1\n")
    assert read_moves(path, Format()).tolist() == [[0, 1, 0.25], [0, 0, 0.75], [1, 1, 1]]


def model_of(transitions):
    return dj.Model(lambda p: p["a"] * np.eye(3, 2), transitions, ("keep", "sell"), detect_structure=False)


def test_a_model_orders_data_frames():
    models = [model_of([shuffled(range(3)), shuffled(range(3), rows=(1, 0, 2))])]
    with pytest.warns(dj.DataWarning, match="'low' is 0, 'mid' is 1"):
        models.append(model_of([shuffled(LEVELS, rows=range(3)), shuffled(LEVELS)]))
    for model in models:
        assert [each.as_matrix().tolist() for each in model.operators({})] == [MOVES.tolist()] * 2


def test_weights_and_covariances_of_moments(tmp_path):
    def moments(p):
        return p["a"] - np.arange(3)

    frame = shuffled(["mean", "sd", "skew"], WEIGHT, rows=range(3))
    for weight in (frame, saved(tmp_path, frame.to_csv()), shuffled(range(3), WEIGHT)):
        assert dj.GMM(moments, weight).weight.tolist() == WEIGHT.tolist()
    assert dj.GMM(moments, pd.Series([3.0, 1.0, 2.0], [2, 0, 1])).weight.diagonal().tolist() == [1, 2, 3]
    with pytest.raises(dj.InputError, match="different orders"):
        dj.GMM(moments, frame, covariance=frame[::-1])


def test_jacobians_are_matched_to_the_parameters_and_to_one_another():
    moments = ["mean", "sd", "skew"]
    G, D = pd.DataFrame(MOVES[:, :2], moments, ["b", "a"]), pd.Series([1.0, 2.0, 4.0], moments)
    found = dj.calibration.sensitivity_from_matrices(
        G, D[::-1], shuffled(moments, WEIGHT), params={"a": 1.0, "b": 2.0}, fixed={"r": 0.1}
    )
    slopes = G[["a", "b"]].to_numpy()
    expected = -np.linalg.solve(slopes.T @ WEIGHT @ slopes, slopes.T @ WEIGHT @ D.to_numpy())
    np.testing.assert_allclose([found.derivative[name]["r"] for name in "ab"], expected, rtol=1e-10)


def test_probabilities_shocks_and_starting_shares():
    model, shares = model_of(np.stack([MOVES] * 2)), pd.DataFrame({"sell": [0.1, 0.2, 0.3]})
    shares = shares.assign(keep=1 - shares["sell"])[::-1]
    problem = dj.CCP(model, np.ones((3, 2)), first_stage=shares)
    assert problem.first_stage.probabilities[1].tolist() == [0.1, 0.2, 0.3]
    assert dj.shocks.Normal(shuffled(range(3), WEIGHT)).covariance.tolist() == WEIGHT.tolist()
    start = pd.Series([1.0, 0, 0], [2, 0, 1])
    assert set(dj.simulate(model, {"a": 1.0, "beta": 0.5}, units=4, periods=1, initial=start).state) == {2}


def test_counts():
    choices = pd.DataFrame({"sell": [1, 2, 3], "keep": [7, 8, 9]})[::-1]
    problem = dj.NFXP(model_of(np.stack([MOVES] * 2)), dj.Counts(choices))
    assert problem.counts.tolist() == [[7, 1], [8, 2], [9, 3]]
    assert dj.Counts(pd.Series([3, 3, 3, 1, 1, 2]).value_counts()).total.tolist() == [0, 2, 1, 3]
    assert dj.Counts([shuffled(range(3))] * 2).total.tolist() == [MOVES.tolist()] * 2
    with pytest.raises(dj.InputError, match="by_unit and squared"):
        dj.Counts(choices, squared=choices)
    with pytest.raises(dj.InputError, match="'scrap', which names nothing"):
        dj.NFXP(problem.model, dj.Counts(choices.rename(columns={"sell": "scrap"})))
