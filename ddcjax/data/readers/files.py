"""Bytes from files: the one place that opens, decompresses and decodes."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from ddcjax.data import limits
from ddcjax.data.arrays import in_threads
from ddcjax.data.names import fold
from ddcjax.errors import DataWarning, InputError, suggestion, warn

FilePath = str | PathLike[str]

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "koi8_r"),
)
# Below this size any compression ratio is harmless, and a matrix of zeros reaches a high one.
_HARMLESS_SIZE = 2**27
_PART = 2**23


def read_text(path: FilePath, *, encoding: str | None = None) -> str:
    """The text of a file, whatever its byte-order mark and line ends.

    Without `encoding`, a file that is not Unicode is read as Windows-1252, with a DataWarning.
    """
    name = Path(path).name
    return as_utf8(read_bytes(path, limits.TEXT_SIZE), name, encoding).decode()


def read_bytes(path: FilePath, limit: limits.Limit = limits.FILE_SIZE) -> bytes:
    """The content of a file, decompressed."""
    path = Path(path)
    try:
        path = path.expanduser()
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        limit.check(path.stat().st_size, str(path))
        with path.open("rb") as file:
            data = _whole(file) if path.is_file() else _drained(file, path.name, limit)
    except FileNotFoundError:
        beside = sorted(each.name for each in path.parent.glob("*"))
        hint = suggestion(path.name, beside) if beside else "Check the folder."
        raise InputError(f"There is no file {path}. {hint}") from None
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    return decompressed(data, path.name, limits.DECOMPRESSED_SIZE if limit is limits.FILE_SIZE else limit)


def _whole(file: BinaryIO) -> bytes:
    """`file.read()` on several cores, because most of its time goes to touching fresh memory."""
    size = os.fstat(file.fileno()).st_size
    if size <= _PART or not hasattr(os, "preadv"):
        return file.read()
    content = io.BytesIO(bytes(size))

    def read(start: int) -> int:
        return os.preadv(file.fileno(), [content.getbuffer()[start : start + _PART]], start)

    counts = in_threads(read, range(0, size, _PART))
    # A short read, or a file whose length has changed, is left to the plain way.
    return content.getvalue() if sum(counts) == size == os.fstat(file.fileno()).st_size else file.read()


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Libraries raise all manner of exceptions on a damaged file. Each becomes an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(f"Cannot read {name} as {kind}: {reason}. Save it again.") from error


def optional_reader(module: str, name: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is {kind}, which needs the package {module.replace('_', '-')}. Install it, or ddcjax with "
            "its extra [formats], or save the file as CSV."
        ) from None


def is_open_document(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"META-INF/manifest.xml" in data and b"content.xml" in data


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook." in data


def decompressed(data: bytes, name: str, limit: limits.Limit = limits.DECOMPRESSED_SIZE) -> bytes:
    """Undo gzip, bzip2, xz, Zstandard or zip, which are known by their first bytes and not by name."""
    stream: Any
    packed = io.BytesIO(data)
    try:
        if data.startswith(b"\x1f\x8b"):
            stream = gzip.open(packed)  # noqa: SIM115
        elif re.match(rb"BZh[1-9]1AY&SY", data):
            stream = bz2.open(packed)  # noqa: SIM115
        elif data.startswith(b"\xfd7zXZ\x00"):
            stream = lzma.open(packed)  # noqa: SIM115
        elif data.startswith(b"\x28\xb5\x2f\xfd"):
            import pyarrow as pa

            stream = pa.CompressedInputStream(packed, "zstd")
        elif data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(packed)
            _check_expansion(sum(member.file_size for member in archive.infolist()), len(data), name, limit)
            if is_workbook(data) or is_open_document(data):
                return data
            stream = archive.open(_only_member(archive, name))
        else:
            return data
        with stream:
            return _drained(stream, name, limit, packed)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot decompress {name}: {error}. Copy or save the file again.") from None


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    members = [each for each in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", each)]
    if len(members) != 1:
        raise InputError(
            f"{name} holds {len(members)} files ({', '.join(members[:5])}). Extract the one to read."
        )
    return members[0]


def _check_expansion(size: int, packed: int | None, name: str, limit: limits.Limit) -> None:
    limit.check(size, name)
    if packed and size > _HARMLESS_SIZE:
        limits.COMPRESSION_RATIO.check(size / packed, name)


def _drained(stream: Any, name: str, limit: limits.Limit, packed: io.BytesIO | None = None) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(2**22):
        content.write(chunk)
        _check_expansion(content.tell(), None if packed is None else packed.tell(), name, limit)
    return content.getvalue()


def as_utf8(data: bytes, name: str, encoding: str | None = None, expected: Sequence[str] = ()) -> bytes:
    """Text as UTF-8 with plain line ends. The words in `expected` help to tell code pages apart."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    if encoding is not None:
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'cp1251'.") from None
        except UnicodeError as error:
            raise InputError(f"{name} is not valid {encoding}: {error}. Save it again as UTF-8.") from None
    # Old DOS programs end a file with Ctrl-Z.
    data = data.rstrip(b"\x1a\x00")
    if b"\x00" in data:
        raise InputError(f"{name} is neither text nor a format that can be read here. Save it as UTF-8 text.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            data = _from_code_page(data, name, expected, error.start).encode()
    return data


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(data: bytes, name: str, expected: Sequence[str], offset: int) -> str:
    telling = [fold(word) for word in expected if not word.isascii()]
    for page in _CODE_PAGES if telling else ():
        if all(word in fold(data[: 2**16].decode(page, "replace")) for word in telling):
            try:
                return data.decode(page)
            except UnicodeDecodeError:
                continue
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    line, before = data.count(b"\n", 0, offset) + 1, text[max(offset - 10, 0) : offset]
    word = before.rpartition("\n")[2] + text[offset : offset + 10].partition("\n")[0]
    warn(
        f"{name} is not Unicode and was read as Windows-1252, which gives {word!r} in line {line}. If that "
        "is wrong, set encoding (such as 'cp1250' or 'cp1251') or save the file as UTF-8.",
        DataWarning,
    )
    return text
