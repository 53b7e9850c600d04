"""Data frames, and Parquet and Arrow files."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from ddcjax.data import limits
from ddcjax.data.readers.columns import Format, Table, find_columns
from ddcjax.data.readers.files import parsing
from ddcjax.data.readers.numerals import Notation


def recognises(data: bytes) -> bool:
    return bool(re.match(rb"PAR1[\x00-\x1f]|ARROW1\x00", data))


def read(data: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    with parsing(name, "a Parquet or Arrow file"):
        if data.startswith(b"PAR1"):
            return _read_parquet(data, name, form, wanted)
        return replace(read_frame(pa.ipc.open_file(data).read_all(), name, form, wanted), first_row=1)


def read_frame(source: Any, name: str, form: Format, wanted: Sequence[str]) -> Table:
    if isinstance(source, pd.DataFrame | Mapping):
        frame = pd.DataFrame(source)
        levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
        names, found = list(map(str, frame)), find_columns(list(frame.columns), wanted, name)
        columns = {key: frame.iloc[:, i].copy().rename(key) for key, i in found.items()}
        categorical = [key for key, series in columns.items() if series.dtype == "category"]
    else:
        arrow, columns, categorical = pa.table(source), {}, []
        names, described = arrow.column_names, (arrow.schema.pandas_metadata or {}).get("columns", ())
        from_pandas = {each["name"] for each in described if each["pandas_type"] == "categorical"}
        for key, i in find_columns(names, wanted, name).items():
            column = arrow.column(i)
            if pa.types.is_dictionary(column.type):
                # Any other dictionary is in the order of the rows, which means nothing.
                categorical += [key] * (column.type.ordered or names[i] in from_pandas)
                if column.type.value_type == pa.string_view():
                    column = column.cast(pa.dictionary(pa.int64(), pa.large_string(), column.type.ordered))
            columns[key] = column.to_pandas(integer_object_nulls=True, date_as_object=False).rename(key)
    return Table(name, "row", columns, notation=Notation(form.decimal), names=names, categorical=categorical)


def _read_parquet(data: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(data))
    names = file.schema_arrow.names
    kept = list({names[i]: None for i in find_columns(names, wanted, name).values()})
    limits.DECOMPRESSED_SIZE.check(8 * file.metadata.num_rows * len(kept), name)
    return replace(read_frame(file.read(kept), name, form, wanted), first_row=1, names=names)
