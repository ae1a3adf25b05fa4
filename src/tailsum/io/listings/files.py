"""Which kind of file it is, told from its content, and what is inside a compressed one."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa

from tailsum.core.checks import brief
from tailsum.io.listings import delimited, parquet, workbooks
from tailsum.io.listings.table import Table

LARGEST_FILE = 2**31
_TOO_LARGE = "and the limit is 2 GiB; keep fewer columns, or use Parquet"
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(pa.PythonFile(file), "zstd"),
}
_ZIP, _PARQUET, _XLS = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"
# What shows that a zip file is a workbook.
_WORKBOOKS = {"xl/workbook.bin": "xlsb", "[Content_Types].xml": "xlsx", "content.xml": "ods"}


def open_table(
    path: Path, notes: list[str], encoding: str | None, delimiter: str | None, sheet: str | None
) -> Table:
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise ValueError(f"it is {size / 1e9:.1f} GB, {_TOO_LARGE}")
    data = _unpacked(path.read_bytes())
    kind = _kind(data)
    for name, value, home, fits in (
        ("encoding", encoding, "text files", kind == "text"),
        ("delimiter", delimiter, "text files", kind == "text"),
        ("sheet", sheet, "workbooks", kind not in ("text", "Parquet")),
    ):
        if value is not None and not fits:
            raise ValueError(f"{name} is for {home}, and this is {kind}; leave it out")
    if kind == "text":
        return delimited.table(data, encoding, delimiter, notes)
    return parquet.table(data) if kind == "Parquet" else workbooks.table(data, kind, sheet, notes)


def _kind(data: bytes) -> str:
    if not data.startswith(_ZIP):
        return {_PARQUET: "Parquet", _XLS: "xls"}.get(data[:4], "text")
    archive = _archive(data)
    if sum(item.file_size for item in archive.infolist()) > LARGEST_FILE:
        raise ValueError(f"it unpacks to more than 2 GiB, {_TOO_LARGE}")
    return next((kind for name, kind in _WORKBOOKS.items() if name in archive.NameToInfo), "zip")


def _archive(data: bytes) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(data))
    except Exception as error:  # a damaged one raises errors of many kinds
        raise ValueError(f"it is not a readable workbook or zip file ({error})") from None


def _unpacked(data: bytes) -> bytes:
    unpack = next((own for mark, own in _UNPACKERS.items() if data.startswith(mark)), None)
    if unpack is None and _kind(data) == "zip":
        archive = _archive(data)
        names = [name for name in archive.namelist() if not _is_clutter(name)]
        if len(names) != 1:
            raise ValueError(f"it holds {len(names)} files, {brief(names)}; unpack the one to read")
        unpack = lambda _: archive.open(names[0])  # noqa: E731
    if unpack is None:
        return data
    whole = io.BytesIO()
    try:
        with unpack(io.BytesIO(data)) as file:
            while whole.tell() <= LARGEST_FILE and (piece := file.read(2**24)):
                whole.write(piece)
    except Exception as error:  # each format has errors of its own
        raise ValueError(f"it is compressed, and damaged or locked ({error})") from None
    if whole.tell() > LARGEST_FILE:
        raise ValueError(f"it unpacks to more than 2 GiB, {_TOO_LARGE}")
    if _kind(data := whole.getvalue()) == "zip" or data.startswith(tuple(_UNPACKERS)):
        raise ValueError("it is compressed twice over; unpack it first")
    return data


def _is_clutter(name: str) -> bool:
    return name.endswith("/") or any(part.startswith((".", "__MACOSX")) for part in name.split("/"))
