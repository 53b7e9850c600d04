"""The files of Stata, SPSS and SAS, with their value labels."""

import io
import re
from collections.abc import Sequence

import pandas as pd

from ddcjax.data import limits
from ddcjax.data.readers.columns import Format, Table, as_text, find_columns
from ddcjax.data.readers.files import optional_reader, parsing
from ddcjax.data.readers.numerals import Notation
from ddcjax.errors import DataWarning, warn

_STATA = rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01"
# How a file starts, what it is, and its reader in pyreadstat.
_OTHERS = {
    rb"\$FL[23]@\(#\)": ("an SPSS file", "read_sav"),
    rb"(?s).{0,80}SPSS PORT FILE": ("an SPSS portable file", "read_por"),
    rb"\x00{12}\xc2\xea\x81\x60": ("a SAS file", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER": ("a SAS transport file", "read_xport"),
}


def recognises(data: bytes) -> bool:
    return any(re.match(start, data) for start in (_STATA, *_OTHERS))


def read(data: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    if re.match(_STATA, data):
        with parsing(name, "a Stata file"):
            return _read_stata(data, name, form, wanted)
    kind, function = next(each for start, each in _OTHERS.items() if re.match(start, data))
    reader = getattr(optional_reader("pyreadstat", name, kind), function)
    options = {"encoding": form.encoding} if form.encoding and function != "read_por" else {}
    with parsing(name, kind):
        about = reader(io.BytesIO(data), metadataonly=True, **options)[1]
        names = about.column_names
        found = {key: names[i] for key, i in find_columns(names, wanted, name).items()}
        limits.DECOMPRESSED_SIZE.check(8 * (about.number_rows or 0) * len(found), name)
        # Values that the file declares missing come as NaN.
        frame, about = reader(io.BytesIO(data), usecols=list(set(found.values())), **options)
    columns = {key: frame[column] for key, column in found.items()}
    value_labels = {
        key: {value: as_text(text) for value, text in about.variable_value_labels[column].items()}
        for key, column in found.items()
        if column in about.variable_value_labels and frame[column].dtype.kind in "iuf"
    }
    return Table(name, "observation", columns, 1, None, Notation(form.decimal), value_labels, names)


def _read_stata(data: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        names, labelled = list(reader.variable_labels()), bool(reader.value_labels())
    found = {key: names[i] for key, i in find_columns(names, wanted, name).items()}
    frame = pd.read_stata(io.BytesIO(data), columns=list(set(found.values())), convert_categoricals=False)
    value_labels = {}
    # pandas does not say which set of labels a column has, so each is read again with its labels.
    for key, column in found.items() if labelled and wanted else ():
        try:
            labels = pd.read_stata(io.BytesIO(data), columns=[column])[column]
        except ValueError:
            warn(
                f"Two values of {column!r} in {name} share a label, so its labels are not used.", DataWarning
            )
            continue
        if isinstance(labels.dtype, pd.CategoricalDtype):
            values = frame[column].dropna().drop_duplicates()
            value_labels[key] = dict(zip(values.tolist(), map(as_text, labels[values.index]), strict=True))
    columns = {key: frame[column] for key, column in found.items()}
    return Table(name, "observation", columns, 1, None, Notation(form.decimal), value_labels, names)
