"""Each way of saving a panel gives the panel, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ddcjax as dj
from ddcjax.data import limits, read_table, read_text
from ddcjax.data.readers import files
from ddcjax.data.readers.formats import delimited
from tests.data.samples import ACTIONS, CSV, FRAME, assert_same, read, saved

pytestmark = pytest.mark.filterwarnings("error::ddcjax.errors.DataWarning")
HEADER, *LINES = CSV.splitlines()


def text(*lines):
    return "\n".join(lines) + "\n"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


FORMS = {
    "clean": CSV,
    "tabs": CSV.replace(",", "\t"),
    "semicolons": CSV.replace(",", ";"),
    "bars": CSV.replace(",", "|"),
    "single spaces": CSV.replace(",", " "),
    "aligned": FRAME.to_string(index=False),
    "aligned with tabs": CSV.replace(",", "\t\t"),
    "space after comma": CSV.replace(",", ", "),
    "space before quotes": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "decimal commas, tabs": FRAME.to_csv(index=False, sep="\t", decimal=","),
    "decimal commas, spaces": FRAME.to_csv(index=False, sep=" ", decimal=","),
    "decimal commas, quoted": FRAME.to_csv(index=False, decimal=","),
    "thousands points": FRAME.to_csv(index=False, sep=";", decimal=",").replace("5297", "5.297"),
    "thousands commas": CSV.replace("5297", '"5,297"'),
    "thousands spaces": CSV.replace("5297", "5\u00a0297"),
    "full-width digits": CSV.replace("5297", "５２９７", 1),
    "utf-8 mark": CSV.encode("utf-8-sig"),
    **{name: CSV.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows line ends": CSV.replace("\n", "\r\n"),
    "mac line ends": CSV.replace("\n", "\r"),
    "dos end of file": CSV + "\x1a",
    "no final line end": CSV.rstrip(),
    "title": "Bus month and state, by action\nExported,2024\n\n" + CSV,
    "padded title": "Buses,,,,\n,,,,\n" + CSV,
    "excel's sep line": "sep=;\n" + CSV.replace(",", ";"),
    "numpy's header": "# " + CSV.replace(",", " "),
    "comments": text("# buses", HEADER, *LINES[:4], "# checked", *LINES[4:]),
    "code fence": f"```csv\n{CSV}```\n",
    "empty rows": text(HEADER, "", *LINES[:4], "", ",,,,", *LINES[4:], ",,,,", ""),
    "rows of spaces": text(HEADER, *LINES[:4], "   ", *LINES[4:]),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "trailing delimiter below the header": text(HEADER, *(line + "," for line in LINES)),
    "case and spaces": CSV.replace(HEADER, " BUS,Month ,STATE, Action,W").replace("keep", " Keep ", 5),
    "write.csv": FRAME.set_axis(FRAME.index + 1).to_csv(quoting=2),
    "write.table": FRAME.set_axis(FRAME.index + 1).to_csv(sep=" ", quoting=2, index_label=False),
    "3.0 for 3": FRAME.astype({"bus": float, "month": float, "state": float}).to_csv(index=False),
    "exponents": FRAME.astype({"bus": float, "state": float}).to_csv(index=False, float_format="%.6e"),
    "unsorted": FRAME.sample(frac=1, random_state=0).to_csv(index=False),
    "positions": CSV.replace("keep", "0").replace("replace", "1"),
    "true and false": CSV.replace("keep", "FALSE").replace("replace", "TRUE"),
    "cell of two lines": FRAME.assign(note='a, "b"\nc').to_csv(index=False),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode("utf-16")),
    "zstandard": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "zip": zipped(**{"a/panel.csv": CSV, "__MACOSX/._panel.csv": "x"}),
    "parquet": FRAME.to_parquet(),
    "compressed parquet": gzip.compress(FRAME.to_parquet()),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_reads_as_the_clean_one(tmp_path, form):
    path = saved(tmp_path, FORMS[form])
    assert_same(read(path))
    table = read_table(path).rename(columns=str.lower)
    assert sorted(table["w"]) == sorted(FRAME["w"])


FRAMES = {
    "pandas": lambda: FRAME,
    "indexed": lambda: FRAME.set_index(["bus", "month"]),
    "categories": lambda: FRAME.astype("category"),
    "nullable": lambda: FRAME.convert_dtypes(),
    "arrow-backed": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda: FRAME.astype(object),
    "text": lambda: FRAME.astype(str),
    "booleans": lambda: FRAME.assign(action=FRAME["action"] == "replace"),
    "polars": lambda: pl.from_pandas(FRAME),
    "polars categories": lambda: pl.from_pandas(FRAME).cast({"action": pl.Categorical}),
    "polars lazy": lambda: pl.from_pandas(FRAME).lazy(),
    "arrow": lambda: pa.Table.from_pandas(FRAME),
    "arrow batch": lambda: pa.RecordBatch.from_pandas(FRAME),
    "records": lambda: FRAME.to_records(),
    "dict": lambda: FRAME.to_dict("list"),
    "open file": lambda: io.StringIO(CSV),
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_frame_reads_as_the_clean_file(form):
    assert_same(read(FRAMES[form]()))


def test_a_panel_does_not_change_with_its_frame():
    frame = FRAME.copy()
    panel = read(frame)
    frame.loc[0, "state"] = 2
    assert_same(panel)


def test_feather(tmp_path):
    FRAME.to_feather(tmp_path / "panel")
    assert_same(read(tmp_path / "panel"))


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_with_value_labels_and_monthly_dates(tmp_path, version):
    frame = FRAME.assign(
        action=np.where(FRAME["action"] == "keep", 5, 2),
        month=pd.date_range("1985", periods=16, freq="MS")[FRAME["month"]],
    )
    labels = {"action": {5: "Keep", 2: "Replace"}, "state": {0: "new", 3: "worn"}}
    frame.to_stata(tmp_path / "p.dta", version=version, value_labels=labels, convert_dates={"month": "tm"})
    panel = read(tmp_path / "p.dta")
    assert_same(panel)
    assert panel.state_labels == ("new", "1", "2", "worn")


def test_stata_labels_that_name_no_action_are_reported(tmp_path):
    frame = FRAME.assign(action=(FRAME["action"] == "replace").astype(int))
    frame.to_stata(tmp_path / "p.dta", value_labels={"action": {0: "no", 1: "yes"}})
    with pytest.warns(dj.DataWarning, match="'no' is 'keep', 'yes' is 'replace'"):
        assert_same(read(tmp_path / "p.dta"))
    assert_same(read(tmp_path / "p.dta", choices={"No": "keep", 1: "replace"}))


def test_excel_with_a_title_a_margin_and_a_sheet_of_notes(tmp_path):
    frame = FRAME.assign(month=pd.date_range("1985", periods=16, freq="MS")[FRAME["month"]])
    with pd.ExcelWriter(tmp_path / "p.xlsx") as writer:
        pd.DataFrame({"about": ["buses"]}).to_excel(writer, sheet_name="Notes")
        frame.to_excel(writer, sheet_name="Data", startrow=3, startcol=1, index=False)
        writer.sheets["Data"]["A1"] = "Buses"
    assert_same(read(tmp_path / "p.xlsx"))
    book = openpyxl.load_workbook(tmp_path / "p.xlsx")
    book.copy_worksheet(book["Data"])["D7"] = "#DIV/0!"
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(dj.InputError, match="Set sheet"):
        read(tmp_path / "p.xlsx")
    assert_same(read(tmp_path / "p.xlsx", sheet="data"))
    with pytest.raises(dj.InputError, match="'state' has a missing value in row 7 of p.xlsx"):
        read(tmp_path / "p.xlsx", sheet="Data Copy")


def test_the_names_of_the_columns_tell_the_code_page(tmp_path):
    assert_same(read(saved(tmp_path, CSV.replace("bus", "автобус").encode("cp1251")), unit="автобус"))
    assert_same(read(saved(tmp_path, CSV.replace("bus", "車両").encode("cp932")), unit="車両"))


def test_a_guessed_code_page_is_reported(tmp_path):
    path = saved(tmp_path, CSV.replace("replace", "réparer").encode("cp1252"))
    with pytest.warns(dj.DataWarning, match="Windows-1252.*réparer.*line 3.*encoding"):
        assert read(path).choice_labels == ("keep", "réparer")
    assert read(path, encoding="cp1251").choice_labels == ("keep", "rйparer")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text(tmp_path, encoding):
    assert read_text(saved(tmp_path, 'name = "β"\r\n'.encode(encoding))) == 'name = "β"\n'


def test_a_mark_that_may_be_decimals_or_thousands_is_not_guessed(tmp_path):
    for content in (
        "bus;month;state;action;w\n1;1;0;0;1.250\n",
        'bus,month,state,action,w\n1,1,0,0,"1,250"\n',
    ):
        with pytest.raises(dj.InputError, match="'w' holds '1.250' in line 2.*decimal="):
            read(saved(tmp_path, content))
        assert sorted(read(saved(tmp_path, content), decimal=mark).weight[0] for mark in ".,") == [1.25, 1250]


def test_identifiers_are_not_merged(tmp_path):
    for names in (["1.1", "1.10"], ["01", "1"], ["9007199254740992", "9007199254740993"], ["NA", "US"]):
        path = saved(tmp_path, text(HEADER, f"{names[0]},0,0,keep,1", "", f"{names[1]},1,0,keep,1"))
        assert list(map(str, read(path).unit_labels)) == names


def test_a_stray_word_among_numbered_units_is_reported(tmp_path):
    with pytest.warns(dj.DataWarning, match="'about 7' in line 2"):
        read(saved(tmp_path, CSV.replace("\n7,", "\nabout 7,", 1)))


def test_a_fault_far_below_the_sniffed_lines_is_located(tmp_path):
    lines = [f"1,{month},0,keep,1" for month in range(1000)]
    assert read(saved(tmp_path, text(HEADER, *lines, "1,1000,2.0,keep,1.5"))).weight[-1] == 1.5
    assert read(saved(tmp_path, text(HEADER, *lines, f"1,{2**40},0,keep,1"))).period[-1] == 2**40
    with pytest.raises(dj.InputError, match="'state' holds 'two' in line 1003 of panel.csv"):
        read(saved(tmp_path, text(HEADER, "", *lines, "1,1000,two,keep,1")))


@pytest.mark.parametrize("form", ["clean", "empty rows", "all quoted", "cell of two lines"])
def test_a_file_that_is_parsed_in_pieces(tmp_path, monkeypatch, form):
    monkeypatch.setattr(delimited, "_PIECE", 40)
    assert_same(read(saved(tmp_path, FORMS[form])))


FAULTS = {
    "empty": ("", "is empty"),
    "header only": (HEADER, "no rows of data"),
    "no such column": (CSV.replace("state", "states"), "no column 'state'.*Did you mean 'states'"),
    "column twice": (FRAME.assign(x=1).to_csv(index=False).replace(",x", ",state"), "fits both"),
    "short line": (text(HEADER, *LINES[:5], "7,5,1", *LINES[6:]), "Line 7 .* 3 cells where 5"),
    "long line": (text(HEADER, *LINES[:5], "7,5,1,keep,1,5", *LINES[6:]), "Line 7 .* 6 cells where 5"),
    "open quote": (text(HEADER, *LINES[:5], '7,5,1,keep,"1', *LINES[6:]), "Line 7 .* quotation mark"),
    "footnote": (CSV + "Source: Madison Metro\n", "missing value in line 34"),
    "fraction": (text(HEADER, "1,1,0.5,keep,1"), "'state' holds 0.5 in line 2.*bins="),
    "infinite": (text(HEADER, "1,1,0,keep,1.5", "1,2,0,keep,inf"), "'w' holds 'inf' in line 3"),
    "negative weight": (text(HEADER, "1,1,0,keep,-1"), "'w' holds -1 in line 2"),
    "two marks": (text(HEADER, "1,1,0,keep,1.5", '1,2,0,keep,"1,5"'), "other decimal mark"),
    "cut gzip": (gzip.compress(CSV.encode())[:50], "Cannot decompress"),
    "cut parquet": (FRAME.to_parquet()[:200], "Cannot read panel.csv as a Parquet"),
    "cut stata": (b"<stata_dta><header>", "Cannot read panel.csv as a Stata"),
    "two files": (zipped(a=CSV, b=CSV), "holds 2 files"),
    "old excel": (b"\xd0\xcf\x11\xe0" + bytes(99), "Cannot read panel.csv as a workbook"),
    "web page": ("<!DOCTYPE html><html>", "web page"),
    "binary": (bytes(range(256)), "neither text"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, fault):
    content, message = FAULTS[fault]
    with pytest.raises(dj.InputError, match=message):
        read(saved(tmp_path, content))


def test_a_wrong_path_gets_the_nearest_name(tmp_path):
    saved(tmp_path, CSV)
    with pytest.raises(dj.InputError, match="Did you mean 'panel.csv'"):
        read(tmp_path / "pannel.csv")
    with pytest.raises(dj.InputError, match="is a folder"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("name", "most", "content"),
    [
        ("FILE_SIZE", 100, CSV),
        ("DECOMPRESSED_SIZE", 400, FORMS["gzip"]),
        ("DECOMPRESSED_SIZE", 400, FORMS["zip"]),
        ("DECOMPRESSED_SIZE", 400, FORMS["parquet"]),
        ("LINE_LENGTH", 10, CSV),
        ("STATES", 3, CSV),
    ],
    ids=["file", "gzip", "zip", "parquet", "line", "states"],
)
def test_a_limit_is_named(tmp_path, monkeypatch, name, most, content):
    monkeypatch.setattr(getattr(limits, name), "most", most)
    with pytest.raises(dj.InputError, match=re.escape(f"limits.{name}")):
        read(saved(tmp_path, content))


def test_the_limits_as_they_stand_refuse_before_the_memory_is_spent(tmp_path):
    with pytest.raises(dj.InputError, match="COMPRESSION_RATIO"):
        read(saved(tmp_path, gzip.compress(b"0" * 2**24) * 1000))
    with pytest.raises(dj.InputError, match="TEXT_SIZE"):
        read_text(saved(tmp_path, gzip.compress(b"0" * 2**25)))
    with pytest.raises(dj.InputError, match="line 2.*limits.STATES"):
        read(saved(tmp_path, text(HEADER, f"1,1,{10**15},keep,1")))
    with pytest.raises(dj.InputError, match="TABLE_CELLS.*sparse"):
        read(FRAME).transition_counts(100_000, ACTIONS)
    book = openpyxl.Workbook()
    book.active["XFD1"], book.active["A1000000"] = 1, 1
    book.save(tmp_path / "corners.xlsx")
    with pytest.raises(dj.InputError, match="SHEET_CELLS"):
        read(tmp_path / "corners.xlsx")


@pytest.mark.parametrize("size", [99, 100, 101, 1000, 1001])
@pytest.mark.parametrize("short_reads", [False, True])
def test_a_file_read_in_parts_is_whole(tmp_path, monkeypatch, size, short_reads):
    monkeypatch.setattr(files, "_PART", 100)
    if short_reads:
        monkeypatch.setattr(files.os, "preadv", lambda *_: 0)
    content = np.random.default_rng(size).bytes(size)
    (tmp_path / "data").write_bytes(content)
    assert files.read_bytes(tmp_path / "data") == content
