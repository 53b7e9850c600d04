import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.data import arrays
from ddcjax.data.counts import count_cells
from tests.data.samples import ACTIONS, FRAME, read


@pytest.fixture(scope="module", autouse=True, params=[5, arrays.CHUNK_ROWS], ids=["many chunks", "one chunk"])
def chunk_rows(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "CHUNK_ROWS", request.param)
        yield


@given(seed=st.integers(0, 10**6), weighted=st.booleans(), spread=st.sampled_from([1, 10**17]))
def test_counts_agree_with_a_loop_over_rows(seed, weighted, spread):
    random = np.random.default_rng(seed)
    keys = [(unit * spread, period) for unit in range(-2, 4) for period in range(7)]
    unit, period = random.permutation(keys)[: random.integers(1, len(keys))].T
    state, choice = random.integers(0, 4, len(unit)), random.integers(0, 2, len(unit))
    weight = random.uniform(0.5, 2, len(unit)) if weighted else np.ones(len(unit))
    panel = dj.Panel(
        unit=unit, period=period, state=state, choice=choice, weight=weight if weighted else None
    )

    units, states = sorted(set(unit)), dict(zip(zip(unit, period, strict=True), state, strict=True))
    choices, later, squares = np.zeros((3, len(units), 4, 2))
    moves = np.zeros((len(units), 2, 4, 4))
    for u, t, x, a, w in zip(unit, period, state, choice, weight, strict=True):
        i = units.index(u)
        choices[i, x, a] += w
        squares[i, x, a] += w**2
        later[i, x, a] += w * (t > period[unit == u].min())
        if (u, t + 1) in states:
            moves[i, a, x, states[u, t + 1]] += w

    assert panel.unit_labels.tolist() == units
    for counts, expected in [
        (panel.choice_counts(4, ACTIONS), choices),
        (panel.choice_counts(4, ACTIONS, skip_first=True), later),
        (panel.transition_counts(4, ACTIONS), moves),
    ]:
        np.testing.assert_allclose(counts.total, expected.sum(0))
        np.testing.assert_allclose(counts.by_unit.toarray(), expected.reshape(len(units), -1))
        assert counts.total.dtype == np.float64 and (counts.squared is None) != weighted
    sparse = [matrix.toarray() for matrix in panel.sparse_transition_counts(4, ACTIONS)]
    np.testing.assert_allclose(sparse, moves.sum(0))
    if weighted:
        np.testing.assert_allclose(panel.choice_counts(4, ACTIONS).squared, squares.sum(0))


@pytest.mark.parametrize("weighted", [False, True])
def test_counts_over_many_blocks_of_units(weighted):
    random, rows = np.random.default_rng(1), 6 * arrays.CHUNK_ROWS + 3
    unit = np.sort(np.where(random.random(rows) < 0.5, 40, random.integers(0, 100, rows)))
    cell, weight = random.integers(-1, 6, rows), random.random(rows) if weighted else None
    panel = dj.Panel(unit=unit, period=np.arange(rows), state=0 * unit, choice=0 * unit, weight=weight)
    expected = np.bincount(unit * 7 + cell + 1, weight, 700).reshape(100, 7)[np.unique(unit), 1:]
    np.testing.assert_allclose(panel.tabulate(cell, (2, 3)).by_unit.toarray(), expected)
    assert (panel.has_next[:-1] == (np.diff(unit) == 0)).all()


def test_a_block_that_fails_does_not_leave_the_others_waiting():
    def cells(rows):
        if rows.start == 0:
            raise MemoryError("the first block")
        return np.zeros(rows.stop - rows.start, int)

    with pytest.raises(MemoryError, match="the first block"):
        count_cells(cells, np.arange(6) * arrays.CHUNK_ROWS, None, (1,))


def test_sparse_counts_of_a_large_state_space():
    moves = history([99_999, 70_000, 5], [1, 0, 0]).sparse_transition_counts(100_000, ACTIONS)
    assert (moves[1][99_999, 70_000], moves[0][70_000, 5], sum(moves).sum()) == (1, 1, 2)


def history(state, choice):
    return dj.Panel(unit=np.zeros(len(state), int), period=np.arange(len(state)), state=state, choice=choice)


def test_increments_after_a_reset():
    panel = history([0, 2, 3, 0, 0], ["keep", "keep", "replace", "keep", "keep"])
    assert panel.increment_counts(ACTIONS, ["replace"]).total.tolist() == [2, 1, 1]
    assert panel.increment_counts(ACTIONS, ["replace"], reset_from=-1).total.tolist() == [1, 2, 1]
    assert panel.increment_counts(ACTIONS, ["replace"], reset_from=None).total.tolist() == [1, 1, 1]
    with pytest.raises(dj.InputError, match=r"falls from 3 to 0 after row 2 \(unit 0, period 2\).*reset"):
        panel.increment_counts(ACTIONS)
    with pytest.raises(dj.InputError, match="Did you mean 'replace'"):
        panel.increment_counts(ACTIONS, ["replce"])
    with pytest.raises(dj.InputError, match="no increment to count"):
        history([0], [0]).increment_counts(ACTIONS)


def test_steps_cut_short_by_the_last_state_do_not_bias_the_increments():
    steps = np.random.default_rng(0).choice(3, (4000, 12), p=[0.3, 0.5, 0.2])
    state = np.minimum(steps.cumsum(1), 7).ravel()
    unit, period = np.divmod(np.arange(state.size), 12)
    panel = dj.Panel(unit=unit, period=period, state=state, choice=0 * state)
    naive, sound = (panel.increment_counts(ACTIONS, n_states=n).total for n in (None, 8))
    assert naive[0] / naive.sum() > 0.5
    np.testing.assert_allclose(sound / sound.sum(), [0.3, 0.5, 0.2], atol=0.01)


def test_sorted_arrays_are_frozen_copies():
    state = np.array([0, 1, 2])
    panel = history(state, [0, 0, 1])
    assert not np.shares_memory(panel.state, state) and state.flags.writeable
    with pytest.raises(ValueError, match="read-only"):
        panel.state[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        panel.state = state


def test_a_panel_survives_its_frame_and_replacement_of_a_field():
    panel = read(FRAME)
    assert dj.Panel(**panel.to_frame()).to_frame().equals(panel.to_frame())
    assert dataclasses.replace(panel, weight=None).to_frame().equals(panel.to_frame().drop(columns="weight"))


def test_description():
    facts = read(FRAME).describe(6, ACTIONS)
    sizes = [facts[key] for key in ("Rows", "Units", "Rows per unit", "Transitions", "Gaps in time")]
    assert sizes == ["32", "3", "7 to 15", "28", "1"]
    assert facts["States never visited"] == "2 (4; 5)"
    assert facts["Choices"] == "keep: {keep}, replace: {replace}".format(**FRAME["action"].value_counts())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state": [0]}, "one length"),
        ({"state": [0, -1]}, "-1 in row 1"),
        ({"state": [0, np.nan]}, "nan in row 1"),
        ({"period": [3, 3]}, "same period twice, in row 0 and row 1"),
        ({"unit": ["a", None]}, "'unit' holds None in row 1"),
        ({"weight": [0, 0]}, "Every weight is zero"),
        ({"choice_labels": ["keep"]}, "'choice' holds 1 in row 1"),
        ({"unit": [], "period": [], "state": [], "choice": []}, "no rows"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Panel(**{"unit": [1, 1], "period": [0, 1], "state": [0, 1], "choice": [0, 1]} | change)


def test_bad_cells_and_counts():
    with pytest.raises(dj.InputError, match="Cell 6 in row 1"):
        history([0, 1], [0, 0]).tabulate([0, 6], (2, 3))
    with pytest.raises(dj.InputError, match=r"cell \(1, 0\) holds -1"):
        dj.Counts([[1, 2], [-1, 0]])
    assert dj.Counts([[1, 2]]).total.dtype == np.float64
