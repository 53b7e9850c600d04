"""Files of SPSS, SAS, R, MATLAB and other spreadsheets. R and Octave wrote those in files/, by its scripts."""

import io
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt

import ddcjax as dj
from ddcjax.data import read_matrix, read_table
from tests.data.samples import FRAME, assert_same, read, saved

FILES = Path(__file__).parent / "files"
PANELS = [
    *(
        "frame.rds",
        "tibble.rds",
        "table.rds",
        "workspace.RData",
        "labels.sav",
        "panel.xpt",
        "panel.sas7bdat.gz",
    ),
    *("vectors.mat", "struct.mat", "records.mat"),
]


@pytest.mark.parametrize("name", PANELS)
def test_each_program_s_file_gives_the_panel(name):
    assert_same(read(FILES / name))
    assert read_table(FILES / name)["w"].tolist() == FRAME["w"].tolist()


@pytest.mark.parametrize("name", PANELS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    data = (FILES / name).read_bytes()
    with pytest.raises(dj.InputError, match="Cannot (read|decompress)"):
        read(saved(tmp_path, data[: len(data) // 3]))


def test_a_matrix_has_numbered_columns():
    columns = dict(zip(["unit", "period", "state", "choice", "weight"], range(1, 6), strict=True))
    assert_same(read(FILES / "matrix.mat", **{role: f"column {i}" for role, i in columns.items()}))


def test_missing_values_are_missing_and_not_codes():
    with pytest.raises(dj.InputError, match="'action' has a missing value in observation 3"):
        read(FILES / "declared_missing.zsav")
    with pytest.raises(dj.InputError, match="'action' has a missing value in row 3 .*2 incomplete rows"):
        read(FILES / "two.RData", sheet="gaps")


def test_of_two_tables_one_must_be_named():
    with pytest.raises(dj.InputError, match=r"\['panel', 'gaps'\]. Set sheet"):
        read(FILES / "two.RData")
    assert_same(read(FILES / "two.RData", sheet="Panel"))
    with pytest.raises(dj.InputError, match="Did you mean 'panel'"):
        read(FILES / "two.RData", sheet="pannel")


def test_matrices_keep_their_orientation_and_follow_their_labels():
    loads = ["light", "heavy"]
    found = read_matrix(FILES / "workspace.RData", rows=loads, columns=loads, sheet="moves")
    assert found.tolist() == [[0.7, 0.3], [0.1, 0.9]]
    assert read_matrix(FILES / "struct.mat", sheet="moves").tolist() == [[0.9, 0.1], [0, 1]]
    for name in ("workspace.RData", "struct.mat"):
        assert read_matrix(FILES / name, (3, 2, 2), sheet="pages")[1].tolist() == [[5, 7], [6, 8]]
        with pytest.raises(dj.InputError, match="more than one matrix"):
            read_matrix(FILES / name)


def test_matlab_s_hdf5_files_have_their_axes_reversed(tmp_path):
    path, moves = tmp_path / "new.mat", np.array([[0.9, 0.1], [0.0, 1.0]])
    numbers = FRAME.assign(action=(FRAME["action"] == "replace") * 1)
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"moves": moves.T, **{f"data/{n}": [numbers[n] * 1.0] for n in numbers}}.items():
            file.create_dataset(name, data=np.array(values)).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_same(read(path))
    assert read_matrix(path).tolist() == moves.tolist()


def test_a_portable_file(tmp_path):
    pyreadstat.write_por(FRAME, tmp_path / "panel.por")
    assert_same(read(tmp_path / "panel.por"))


def test_old_and_open_workbooks_below_a_title_and_beside_notes(tmp_path):
    dated = FRAME.assign(month=[pd.Timestamp(1985 + m // 12, m % 12 + 1, 1) for m in FRAME["month"]])
    with pd.ExcelWriter(tmp_path / "panel.ods", engine="odf") as book:
        pd.DataFrame({"Notes": ["From the depot"]}).to_excel(book, sheet_name="Notes")
        dated.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    book = xlwt.Workbook()
    book.add_sheet("Notes").write(0, 0, "From the depot")
    sheet, as_date = book.add_sheet("Data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for i, row in enumerate([list(dated), *dated.to_numpy(object).tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i + 2, j + 1, cell, *[as_date] * isinstance(cell, pd.Timestamp))
    book.save(tmp_path / "panel.xls")
    for name in ("panel.ods", "panel.xls"):
        panel = read(tmp_path / name)
        assert_same(panel)
        assert panel.locate(0) == f"row 4 of {name}"


def test_a_sheet_of_repeated_cells_is_refused_before_it_fills_the_memory(tmp_path):
    pd.DataFrame({"a": [7]}).to_excel(tmp_path / "small.ods", index=False, engine="odf")
    with (
        zipfile.ZipFile(tmp_path / "small.ods") as small,
        zipfile.ZipFile(vast := io.BytesIO(), "w") as archive,
    ):
        for name in small.namelist():
            text = small.read(name).replace(
                b"<table:table-row", b'<table:table-row table:number-rows-repeated="500000"'
            )
            archive.writestr(
                name,
                text.replace(
                    b"<table:table-cell ", b'<table:table-cell table:number-columns-repeated="16000" '
                ),
            )
    with pytest.raises(dj.InputError, match="(?i)cell"):
        read_table(saved(tmp_path, vast.getvalue()))


@pytest.mark.parametrize(("name", "module"), [("frame.rds", "rdata"), ("labels.sav", "pyreadstat")])
def test_a_reader_that_is_not_installed_is_named(monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dj.InputError, match=rf"needs the package {module}.*\[formats\]"):
        read(FILES / name)
