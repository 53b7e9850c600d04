"""Properties of the sniffer: any mixture of habits reads back exactly, and damage never crashes it."""

import contextlib
import csv
import gzip
import io
import warnings

import numpy as np
from hypothesis import assume, given, note, settings
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.data import read_matrix, read_table
from tests.data.samples import ACTIONS, CSV, assert_same, read, sample_frame

TITLES = [
    "Buses",
    "Table 2: state, by month; bus data",
    "Exported 2024-01-31",
    "# from Stata",
    "Année 1985",
    "",
]


@st.composite
def writers(draw):
    """A function from rows of cells to a file, with one mixture of habits."""
    delimiter, decimal = draw(st.sampled_from(",;\t| ")), draw(st.sampled_from(".,"))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]))
    titles, blanks = (
        draw(st.lists(st.sampled_from(TITLES), max_size=3)),
        draw(st.sets(st.integers(0, 9), max_size=3)),
    )
    pack = draw(st.sampled_from([bytes, gzip.compress]))

    def write(rows):
        text = io.StringIO(newline="")
        text.writelines(title + ending for title in titles)
        writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
        for i, row in enumerate(rows):
            writer.writerow(
                str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row
            )
            text.write(ending * (i in blanks))
        note(repr(text.getvalue()[:300]))
        return pack(text.getvalue().encode(encoding))

    return write


@settings(max_examples=120)
@given(
    write=writers(),
    seed=st.integers(0, 99),
    remark=st.sampled_from(["", "New York", "a;b", "x, y", 'the "old" one', "3|4", "é"]),
    order=st.permutations(range(6)),
    row_names=st.booleans(),
    spell=st.sampled_from([str, str.upper, str.title]),
)
def test_any_mixture_of_habits_gives_the_same_panel(write, seed, remark, order, row_names, spell):
    frame = sample_frame(seed)
    shuffled = frame.assign(note=remark or "none").sample(frac=1, random_state=seed).iloc[:, order]
    rows = [[f"r{i}"] * row_names + row for i, row in enumerate(shuffled.astype(object).to_numpy().tolist())]
    content = write([list(map(spell, shuffled)), *rows])
    assert_same(read(io.BytesIO(content)), frame)
    table = read_table(io.BytesIO(content))
    assert table[spell("w")].tolist() == shuffled["w"].tolist()
    assert table[spell("note")].tolist() == shuffled["note"].tolist()


@settings(max_examples=150)
@given(
    write=writers(),
    seed=st.integers(0, 99),
    shape=st.tuples(st.integers(3, 7), st.integers(1, 7)),
    header=st.booleans(),
    row_names=st.booleans(),
)
def test_any_mixture_of_habits_gives_the_same_matrix(write, seed, shape, header, row_names):
    # Above a named vector, a title such as "Année 1985" cannot be told from one more row.
    assume(header or not row_names or shape[1] > 1)
    random = np.random.default_rng(seed)
    matrix = random.normal(size=shape) * 10.0 ** random.integers(-8, 8, shape)
    rows = [[f"row{i}"] * row_names + row for i, row in enumerate(matrix.tolist())]
    names = [["name"] * row_names + [f"V{j}" for j in range(shape[1])]] * header
    assert read_matrix(io.BytesIO(write(names + rows)), shape).tolist() == matrix.tolist()


@settings(max_examples=200)
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, len(CSV)) | st.integers(0, 40),
            st.sampled_from([0, 1, 5, 1000]),
            st.sampled_from([b'"', b",", b"\n", b";", b"#", b" ", b"-", b"e99", b"9" * 20])
            | st.binary(max_size=4),
        ),
        min_size=1,
        max_size=4,
    )
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(edits):
    content = CSV.encode()
    for start, length, replacement in edits:
        content = content[:start] + replacement + content[start + length :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dj.DataWarning)
        for reader in (read_table, read_matrix):
            with contextlib.suppress(dj.InputError):
                assert reader(io.BytesIO(content)).ndim == 2
        with contextlib.suppress(dj.InputError):
            panel = read(io.BytesIO(content), weight=None)
            assert panel.choice_counts(4, ACTIONS).total.sum() == len(panel)
