"""Delimited text. Arrow parses a regular file; one with irregular lines is taken line by line."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ddcjax.data import limits
from ddcjax.data.arrays import in_threads, zeros
from ddcjax.data.readers import sniffing
from ddcjax.data.readers.columns import Format, Table, find_columns
from ddcjax.data.readers.files import as_utf8
from ddcjax.data.readers.numerals import Notation, decimal_mark, is_number
from ddcjax.data.readers.sniffing import Row
from ddcjax.errors import InputError

_TEXT = pa.dictionary(pa.int32(), pa.string())
_PIECE = 2**20
_Coded = tuple[np.ndarray, pa.Array]  # Codes, and the texts that they index.


def prepared(data: bytes, name: str, form: Format, wanted: Sequence[str] = ()) -> tuple[bytes, str]:
    """The text as UTF-8 and its delimiter. Runs of white space that delimit become single spaces."""
    data = as_utf8(data, name, form.encoding, wanted)
    lines = sniffing.first_lines(data, name)
    delimiter = form.delimiter or sniffing.choose_delimiter(lines, wanted, form.decimal)
    if delimiter == " ":
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
        data = data.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")
    return data, delimiter


def numbered_rows(data: bytes, name: str, delimiter: str, skip: int = 0) -> Iterator[tuple[int, Row]]:
    """Each row that is not blank, with the number of its first line."""
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    for _ in range(skip):
        text.readline()
    reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=True), skip + 1
    unclosed = "opens a quotation mark that it does not close. Close or remove it."
    try:
        for row in reader:
            following = skip + reader.line_num + 1
            # A cell may span lines, but one that holds whole rows has swallowed them.
            inner = (part for cell in row for part in cell.split("\n")[1:]) if following > line + 1 else ()
            if any(part.count(delimiter) >= max(len(row) - 1, 1) for part in inner):
                raise InputError(f"Line {line} of {name} {unclosed}")
            if "".join(row).strip():
                yield line, row
            line = following
    except csv.Error:
        raise InputError(f"Line {line} of {name} has a huge cell, or {unclosed}") from None


def ragged(line: int, name: str, row: Row, width: int, delimiter: str) -> InputError:
    return InputError(
        f"Line {line} of {name} has {len(row)} cells where {width} are expected: "
        f"{delimiter.join(row)[:60]!r}. Correct the line, or set delimiter if it is not {delimiter!r}."
    )


def read_delimited(data: bytes, name: str, form: Format, wanted: Sequence[str], text: Sequence[str]) -> Table:
    """The `wanted` columns, or all. Those in `text` are identifiers, where 1.10 is not 1.1."""
    data, delimiter = prepared(data, name, form, wanted)
    lines = sniffing.first_lines(data, name)
    rows = [sniffing.split(line, delimiter) for line in lines]
    header = sniffing.find_header(rows, name, wanted, form.header_line)
    body = [row for row in rows[header + 1 :] if any(row)]
    heads = sniffing.names_at(rows, header)
    names = _column_names(heads, body, name, header + 1)
    kept = find_columns(names, wanted, name)
    body = [row for row in body if len(row) == len(names)]
    samples = [[row[i] for row in body if row[i]] for i in range(len(names))]
    numeric = (sample for sample in samples if all(map(is_number, sample)))
    notation = Notation(form.decimal, decimal_mark(cell for sample in numeric for cell in sample), delimiter)

    identifiers = find_columns(names, text, name).values() if text else ()
    types = {i: _likely_type(samples[i], notation, i in identifiers) for i in kept.values()}
    padded_quotes = delimiter != " " and any(f'{delimiter} "' in line for line in lines)
    start = 0
    for _ in range(header + 1):
        start = data.find(b"\n", start) + 1 or len(data)
    parsed = None if padded_quotes else _parse_regular(data, start, delimiter, len(names), types)
    if parsed is not None:
        columns = {key: parsed[i] for key, i in kept.items()}
        return Table(name, "line", columns, first_row=header + 2, notation=notation, names=names)

    numbers, cells = [], {i: list[str]() for i in kept.values()}
    for line, row in numbered_rows(data, name, delimiter, header + 1):
        if len(row) != len(names):
            if sniffing.is_comment(row):
                continue
            # A lone cell is a footnote: it becomes a row of missing values, which the user may drop.
            if len(row) > 1 and (len(row) < len(heads) or "".join(row[len(names) :]).strip()):
                raise ragged(line, name, row, len(names), delimiter)
            row += [""] * (len(names) - len(row))
        numbers.append(line)
        for i, column in cells.items():
            column.append(row[i])
    columns = {key: pd.Series(cells[i], dtype=object) for key, i in kept.items()}
    return Table(name, "line", columns, rows=np.array(numbers, np.int64), notation=notation, names=names)


def _column_names(header: Row, body: list[Row], name: str, line: int) -> Row:
    """One name per cell of a data row."""
    width = sniffing.usual_width(body) or len(header)
    if header[:1] != ["#"] or len(header) != width:
        header = sniffing.uncommented(header)
    regular = [row for row in body if len(row) == width]
    if len(header) >= width:
        return header if any(header[width:]) else header[:width]
    trailing = not any(cell for row in regular for cell in row[len(header) :])
    firsts = [row[0] for row in regular]
    # R's write.table leaves out the name of the column of row names.
    row_names = len(header) == width - 1 and len(set(firsts)) == len(firsts)
    if row_names and not trailing:
        return ["", *header]
    is_numbered = len(firsts) > 1 and firsts == [str(i + 1) for i in range(len(firsts))]
    if trailing and not (row_names and is_numbered):
        return header + [""] * (width - len(header))
    raise InputError(
        f"The header in line {line} of {name} has {len(header)} names, but the rows have {width} cells. "
        "Name every column, or set header_line or delimiter."
    )


def _likely_type(sample: list[str], notation: Notation, identifier: bool) -> pa.DataType:
    if all(re.fullmatch("-?(0|[1-9][0-9]*)", cell) for cell in sample):
        return pa.int64() if identifier else pa.int32()
    plain = all(map(is_number, sample)) and (notation.stated or decimal_mark(sample)) == "."
    return pa.float64() if plain and not identifier else _TEXT


def _parse_regular(
    data: bytes, start: int, delimiter: str, width: int, types: dict[int, pa.DataType]
) -> dict[int, pd.Series] | None:
    """One row per line, blank lines included, or None if the file is not that regular."""
    end = len(data)
    while end > start and data[end - 1] in b"\n ":
        end -= 1
    # Arrow is quicker when it need not look for quotation marks.
    parsing = pyarrow.csv.ParseOptions(
        delimiter=delimiter, ignore_empty_lines=False, quote_char=data.find(b'"', start) >= 0 and '"'
    )
    texts = []
    while start < end:
        stop = data.find(b"\n", start + _PIECE, end) + 1 or end
        texts.append(memoryview(data)[start:stop])
        start = stop
    firsts = [0, *accumulate(in_threads(_count_lines, texts))]
    pieces = [(text, slice(*rows)) for text, rows in zip(texts, pairwise(firsts), strict=True)]
    wider = {i: pa.int64() if kind == pa.int32() else kind for i, kind in types.items()}
    for attempt in (types, wider, dict.fromkeys(types, _TEXT)) if pieces else ():
        try:
            return _parse_pieces(pieces, parsing, width, attempt)
        except pa.ArrowInvalid as error:
            if "conversion error" not in str(error):
                break
    return None


def _count_lines(text: memoryview) -> int:
    """A last line counts with or without its line end."""
    return int(np.count_nonzero(np.frombuffer(text[:-1], np.uint8) == ord("\n"))) + 1


def _parse_pieces(
    pieces: list[tuple[memoryview, slice]],
    parsing: pyarrow.csv.ParseOptions,
    width: int,
    types: dict[int, pa.DataType],
) -> dict[int, pd.Series]:
    """Parse on all cores, straight into the final arrays, so that no column is held twice."""
    reading = pyarrow.csv.ReadOptions(
        column_names=list(map(str, range(width))), use_threads=False, block_size=2 * limits.LINE_LENGTH.most
    )
    converting = pyarrow.csv.ConvertOptions(
        column_types={str(i): kind for i, kind in types.items()},
        include_columns=list(map(str, types)),
        null_values=[""],
        check_utf8=False,  # as_utf8 has.
    )
    length = pieces[-1][1].stop
    numbers = {i: zeros(length, kind.to_pandas_dtype()) for i, kind in types.items() if kind != _TEXT}
    nulls: dict[int, np.ndarray] = {}

    def parse(piece: memoryview, rows: slice) -> dict[int, _Coded]:
        table, coded = pyarrow.csv.read_csv(pa.BufferReader(piece), reading, parsing, converting), {}
        if table.num_rows != rows.stop - rows.start:
            raise pa.ArrowInvalid("A cell spans lines.")
        for i, chunked in zip(types, table.columns, strict=True):
            column = chunked.chunk(0) if chunked.num_chunks == 1 else chunked.combine_chunks()
            if types[i] == _TEXT:
                texts = column.dictionary
                coded[i] = column.indices.to_numpy().astype(_code_type(len(texts))), texts
                continue
            if column.null_count:
                nulls.setdefault(i, zeros(length, bool))[rows] = column.is_null()
                column = column.fill_null(0)
            numbers[i][rows] = column.to_numpy()
        return coded

    coded = in_threads(lambda each: parse(*each), pieces)
    columns = {}
    for i in types:
        column: Any = numbers.get(i)
        if column is None:
            column = _categories([each[i] for each in coded], [rows for _, rows in pieces])
        elif i in nulls and column.dtype.kind == "i":
            column = pd.arrays.IntegerArray(column, nulls[i])
        elif i in nulls:
            column[nulls[i]] = np.nan
        columns[i] = pd.Series(column, copy=False)
    return columns


def _code_type(count: int) -> np.dtype:
    """The narrowest type for codes of `count` texts. pandas would copy any other into it."""
    return np.min_scalar_type(-count - 2)


def _categories(coded: list[_Coded], pieces: list[slice]) -> pd.Categorical:
    """One coding for a column whose pieces each index their own texts."""
    merged = pa.concat_arrays([texts.cast(pa.large_string()) for _, texts in coded]).dictionary_encode()
    codes = zeros(pieces[-1].stop, _code_type(len(merged.dictionary)))
    ends = np.cumsum([len(texts) for _, texts in coded])
    recodings = np.split(merged.indices.to_numpy().astype(codes.dtype), ends[:-1])
    in_threads(lambda i: np.copyto(codes[pieces[i]], recodings[i].take(coded[i][0])), range(len(pieces)))
    return pd.Categorical.from_codes(codes, pd.Index(merged.dictionary.to_pandas()), validate=False)
