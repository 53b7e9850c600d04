import io

import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from ddcjax.data import read_matrix
from tests.data.samples import saved

MATRIX = np.array([[0.5, -1.25, 3.0], [1200.0, 0.0, 1e-7], [7.0, 8.5, 9.0]])
NAMED = pd.DataFrame(MATRIX, ["low", "mid 2", "high"], ["a", "b c", "d"])
AGES = pd.DataFrame(MATRIX, [16, 17, 18], [16, 17, 18])
PLAIN = NAMED.to_csv(header=False, index=False)


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


FORMS = {
    "commas": PLAIN,
    "savetxt": written(np.savetxt, MATRIX, header="made by NumPy"),
    "aligned": NAMED.to_string(header=False, index=False),
    "tabs, utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas, spaces": PLAIN.replace(",", " ").replace(".", ","),
    "fortran": PLAIN.replace("1e-07", "1.0D-07"),
    "typeset minus": PLAIN.replace("-1.25", "−1.25"),
    "trailing commas": PLAIN.replace("\n", ",\n\n"),
    "header": NAMED.to_csv(index=False),
    "row names": NAMED.to_csv(header=False),
    "title and names": "Table 3: transitions in 1987\n\n" + NAMED.to_csv(),
    "title, spaces": "Table 3 of the paper\n" + PLAIN.replace(",", " "),
    "write.table": NAMED.set_axis([1, 2, 3]).to_csv(sep=" ", quoting=2, index_label=False),
    "ages": AGES.to_csv(),
    "ages with a corner": AGES.to_csv(index_label="age"),
    "ages without a corner": AGES.to_string(),
    "age groups": AGES.set_axis(["<20", "20-64", "65+"], axis=1).to_csv(index=False),
    "excel": written(NAMED.to_excel, startrow=2, startcol=1),
    "excel ages": written(AGES.to_excel),
    "npy": written(np.save, MATRIX),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [None, (3, 3)])
def test_a_matrix_in_any_form(tmp_path, form, shape):
    assert read_matrix(saved(tmp_path, FORMS[form]), shape).tolist() == MATRIX.tolist()


def test_the_shape_settles_what_is_ambiguous(tmp_path):
    path = saved(tmp_path, "age,men,women\n16,5,6\n17,7,8\n")
    assert read_matrix(path).shape == (2, 3)
    assert read_matrix(path, (None, 2)).tolist() == [[5, 6], [7, 8]]
    assert read_matrix(saved(tmp_path, AGES.to_csv(index=False)), (3, 3)).tolist() == MATRIX.tolist()
    path = saved(tmp_path, "1,5\n2,25\n")
    assert read_matrix(path).tolist() == [[1, 5], [2, 25]]
    assert read_matrix(path, (None,)).tolist() == [1.5, 2.25]
    assert read_matrix(saved(tmp_path, "1 2 3"), (3,)).tolist() == [1, 2, 3]
    assert read_matrix(saved(tmp_path, PLAIN + "\n" + PLAIN), (2, 3, 3))[1].tolist() == MATRIX.tolist()
    with pytest.raises(dj.InputError, match="3 x 3 numbers where 2 x 3 are expected"):
        read_matrix(saved(tmp_path, PLAIN), (2, 3))


def test_the_margins_of_a_table_of_matches_are_left_out(tmp_path):
    table = AGES.assign(Total=AGES.sum(axis=1))
    table.loc["Total"] = table.sum()
    with pytest.warns(dj.DataWarning, match="last column and row"):
        assert read_matrix(saved(tmp_path, table.to_csv())).tolist() == MATRIX.tolist()


def test_whole_numbers_with_a_comma_are_two_columns(tmp_path):
    assert read_matrix(saved(tmp_path, "1,0\n0,1\n")).tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("0.5", "", 1), "Column 1 holds '' in line 1"),
        (PLAIN.replace("0.5", "n/a", 1), "Column 1 holds 'n/a' in line 1"),
        (PLAIN.replace("0.5", "half", 1), "Column 1 holds 'half' in line 1"),
        (PLAIN.replace("8.5", "inf"), "Column 2 holds 'inf' in line 3"),
        ("NaN\n1.5\n2.5\n", "'NaN' in line 1"),
        ("about 0.5\n1.5\n2.5\n", "line 1|Line 1"),
        ("1 2 3\n4 5\n6 7 8\n", "Line 2 .* 2 cells where 3"),
        ("a,b\n1.5,\n2.5,\n", "Column 2 holds '' in line 2"),
        ("1/3 2/3\n0.5 0.5\n", "'1/3' in line 1"),
        ("#N/A,1\n2,3\n4,5\n", "'#N/A' in line 1"),
        ("a,b\n", "no numbers"),
        (written(np.save, np.array([{}]), allow_pickle=True), "Cannot read"),
        (written(np.save, np.array([1, np.nan])), r"nan at \(1,\)"),
    ],
    ids=range(13),
)
def test_a_faulty_cell_is_never_skipped(tmp_path, content, message):
    with pytest.raises(dj.InputError, match=message):
        read_matrix(saved(tmp_path, content))


def test_the_public_matrices_agree_with_numpy(public_data):
    paths = sorted(public_data.glob("*/*.txt"))
    assert paths
    for path in paths:
        # The club stores' table of moves has labels in its first row and column.
        labels = int(path.name == "ptrans.txt")
        text = io.StringIO(path.read_text().replace(",", " "))
        expected = np.loadtxt(text, skiprows=labels, ndmin=2)[:, labels:]
        assert read_matrix(path).tolist() == expected.tolist()
