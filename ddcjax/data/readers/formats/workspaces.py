"""The files of R and MATLAB, which hold named objects. The option `sheet` names the one to read."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ddcjax.data import limits
from ddcjax.data.labels import Labelled
from ddcjax.data.names import find
from ddcjax.data.readers.columns import Format, Table
from ddcjax.data.readers.files import optional_reader, parsing
from ddcjax.data.readers.formats.arrow import read_frame
from ddcjax.data.readers.sniffing import names_found
from ddcjax.errors import InputError, suggestion

_R, _MATLAB = rb"RD[XAB][23]\r?\n|[XB]\n\x00\x00\x00[\x02\x03]", rb"(?s)MATLAB \d.{118}(IM|MI)"
_ONLY, _VECTORS = "data", "vectors"
_OPAQUE = (
    "MATLAB's tables, strings, dates and categories can be read only by MATLAB: save them with writetable, or as "
    "plain arrays."
)


def recognises(data: bytes) -> bool:
    return bool(re.match(_R, data) or re.match(_MATLAB, data))


def read(data: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    """A data frame, a matrix, a list or struct of vectors, or the file's own vectors of one length."""
    objects = _objects(data, name, form)
    frames = {key: frame for key, each in objects.items() if (frame := _as_frame(each)) is not None}
    if (vectors := _as_frame(objects)) is not None and vectors.shape[1] > 1:
        frames = {key: each for key, each in frames.items() if key not in vectors} | {_VECTORS: vectors}
    # A square matrix beside the data holds transitions or weights.
    scores = {
        key: 2 * names_found(list(map(str, each)), wanted) + (len(each) != each.shape[1])
        for key, each in frames.items()
    }
    frame = frames[_chosen(scores, name, form.sheet, "table", data)]
    return replace(read_frame(frame, name, form, wanted), first_row=1)


def read_array(data: bytes, name: str, form: Format) -> Labelled:
    """An array of numbers. One with three axes holds a matrix on each page, along its last axis."""
    arrays = {key: each for key, each in _objects(data, name, form).items() if _is_numeric(each)}
    found = arrays[
        _chosen({key: np.size(each) > 1 for key, each in arrays.items()}, name, form.sheet, "matrix", data)
    ]
    if isinstance(found, pd.DataFrame):
        rows = () if found.index.dtype.kind in "iu" else tuple(map(str, found.index))
        return Labelled(
            found.to_numpy(np.float64, na_value=np.nan), name, rows, tuple(map(str, found.columns))
        )
    values = np.ma.filled(found.astype(np.float64), np.nan)
    return Labelled(np.moveaxis(values, -1, 0) if values.ndim == 3 else values, name)


def _chosen(scores: Mapping[str, int], name: str, given: str | None, kind: str, data: bytes) -> str:
    names = list(scores)
    if not names:
        raise InputError(
            f"{name} holds no {kind}. {_OPAQUE if re.match(_MATLAB, data) else 'Save one in it.'}"
        )
    if given is not None:
        if (position := find(given, names)) is None:
            raise InputError(f"There is no {kind} {given!r} in {name}. {suggestion(given, names)}")
        return names[position]
    best = [key for key in names if scores[key] == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"{name} holds more than one {kind}: {best}. Set sheet to the name of one.")
    return best[0]


def _is_numeric(found: Any) -> bool:
    if isinstance(found, pd.DataFrame):
        return all(each.kind in "biuf" for each in found.dtypes)
    return isinstance(found, np.ndarray) and found.dtype.kind in "biuf"


def _as_frame(found: Any) -> pd.DataFrame | None:
    if isinstance(found, pd.DataFrame):
        return found.reset_index(drop=True)
    if isinstance(found, Mapping):
        vectors = {key: each for key, each in found.items() if _is_vector(each)}
        if not vectors:
            return None
        length = Counter(sorted(map(len, vectors.values()), reverse=True)).most_common(1)[0][0]
        return pd.DataFrame({key: each for key, each in vectors.items() if len(each) == length})
    if isinstance(found, np.ndarray) and found.ndim in (1, 2) and found.size > 1:
        return pd.DataFrame(found).rename(columns=lambda i: f"column {int(i) + 1}")
    return None


def _is_vector(found: Any) -> bool:
    return isinstance(found, np.ndarray | pd.Categorical) and found.ndim == 1 and len(found) > 1


def _objects(data: bytes, name: str, form: Format) -> dict[str, Any]:
    if re.match(_R, data):
        return _r_objects(data, name, form)
    with parsing(name, "a MATLAB file"):
        if data[512:516] == b"\x89HDF":
            import h5py

            with h5py.File(io.BytesIO(data)) as file:
                return _from_hdf5(file, name)
        from scipy.io import loadmat

        loaded = loadmat(io.BytesIO(data), simplify_cells=True)
        return _from_matlab({key: each for key, each in loaded.items() if not key.startswith("__")}, name)


def _from_matlab(found: Any, name: str) -> Any:
    from scipy.sparse import issparse

    if isinstance(found, dict):
        return {key: _from_matlab(each, name) for key, each in found.items()}
    if isinstance(found, list) and all(isinstance(each, dict) for each in found):  # An array of structs.
        return pd.DataFrame(found).map(_cell)
    if issparse(found):
        limits.TABLE_CELLS.check(found.shape[0] * found.shape[1], name)
        return found.toarray()
    if isinstance(found, np.ndarray) and found.dtype.names:
        return None
    return (
        np.frompyfunc(_cell, 1, 1)(found)
        if isinstance(found, np.ndarray) and found.dtype == object
        else found
    )


def _cell(cell: Any) -> Any:
    """MATLAB's empty array stands for a missing value."""
    return None if isinstance(cell, np.ndarray) and not cell.size else cell


def _from_hdf5(node: Any, name: str) -> Any:
    """Version 7.3 stores arrays with their axes reversed. Of its objects, numbers and structs are read."""
    import h5py

    kind = node.attrs.get("MATLAB_class", b"struct")
    if isinstance(node, h5py.Group):
        # Links could lead to other files.
        own = (
            key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink) and key[0] != "#"
        )
        return {key: _from_hdf5(node[key], name) for key in own} if kind == b"struct" else None
    is_numeric = re.fullmatch(rb"double|single|logical|u?int\d+", kind) and node.dtype.kind in "biuf"
    if not is_numeric or "MATLAB_empty" in node.attrs or node.external or node.is_virtual:
        return None
    limits.DECOMPRESSED_SIZE.check(node.nbytes, name)
    return np.squeeze(node[()].T)


def _r_objects(data: bytes, name: str, form: Format) -> dict[str, Any]:
    rdata, is_single = optional_reader("rdata", name, "an R file"), not data.startswith(b"RD")
    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda days, _: _times(days, 86_400).to_numpy(),
        "POSIXct": _r_times,
        "factor": lambda codes, about: _factor(codes, about, False),
        "ordered": lambda codes, about: _factor(codes, about, True),
        "integer64": _integer64,
    }
    with parsing(name, "an R file"), warnings.catch_warnings():
        # A tibble or a data.table is read as the data frame that it is.
        warnings.filterwarnings("ignore", "Missing constructor")
        parsed = rdata.parser.parse_data(data, extension=".rds" if is_single else ".rda")
        encoding = form.encoding or parsed.extra.encoding or "utf-8"
        found = rdata.conversion.convert(parsed, constructors, default_encoding=encoding)
    return {str(key): _without_xarray(each) for key, each in ({_ONLY: found} if is_single else found).items()}


def _without_xarray(array: Any) -> Any:
    """A matrix with names as a data frame."""
    from xarray import DataArray

    if not isinstance(array, DataArray):
        return array
    return array.to_pandas() if array.ndim == 2 else array.to_numpy()


def _times(counts: Any, seconds: int) -> pd.DatetimeIndex:
    return pd.to_datetime(np.ma.filled(counts.astype(np.float64), np.nan) * seconds, unit="s")


def _r_times(seconds: Any, about: Mapping[str, Any]) -> Any:
    return _times(seconds, 1).tz_localize("UTC").tz_convert(str(about.get("tzone", [""])[0]) or "UTC").array


def _factor(codes: Any, about: Mapping[str, Any], ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, list(map(str, about["levels"])), ordered)


def _integer64(bits: np.ndarray, _: Mapping[str, Any]) -> Any:
    """The package bit64 keeps whole numbers in the bits of doubles, with the lowest for a missing one."""
    values = np.ascontiguousarray(np.ma.getdata(bits), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)
