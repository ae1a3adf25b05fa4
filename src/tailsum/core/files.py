"""Writing that never leaves half a file, and the archive that holds results and checkpoints.

docs/reference/formats.md specifies the archive.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tailsum._version import __version__

FORMAT = 1
_MANIFEST, _DIGITS = "manifest.json", 64
_TYPES = ("<f8", "<i8", "|b1")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the path's place only once it is whole."""
    target = path.resolve()  # through a link, not over it
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    scratch = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with scratch.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)


def output_path(name: str, given: str | os.PathLike[str]) -> Path:
    """Refuse at once what could only fail after the work."""
    if (path := Path(given)).is_dir() or not path.resolve().parent.is_dir():
        raise ValueError(f"{name} must be a file in a folder that exists, got {str(given)!r}")
    return path


def without_folders(text: str, files: Iterable[str | Path]) -> str:
    """With these files by their names alone, for text that other people will read."""
    for file in files:
        text = text.replace(str(file), Path(file).name)
    return text


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_archive(path: Path, kind: str, content: Any) -> None:
    """`content` is what JSON can hold, with NumPy arrays and any floats."""
    arrays: list[Any] = []

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(value) for key, value in item.items()}
        if isinstance(item, (list, tuple)):
            return list(map(plain, item))
        if isinstance(item, np.ndarray):
            arrays.append(item)
            return {"$array": len(arrays) - 1}
        item = item.item() if isinstance(item, np.generic) else item
        return {"$float": repr(item)} if type(item) is float and not math.isfinite(item) else item

    manifest = {"format": FORMAT, "tailsum": __version__, "kind": kind, "content": plain(content)}
    with replacing(path) as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False))
            for i, array in enumerate(arrays):
                with archive.open(zipfile.ZipInfo(f"{i}.npy"), "w", force_zip64=True) as member:
                    kept = array.astype(
                        {"f": "<f8", "b": "|b1"}.get(array.dtype.kind, "<i8"), copy=False
                    )
                    np.lib.format.write_array(member, kept, (1, 0), allow_pickle=False)
            archive.comment = b"0" * _DIGITS
        file.write(_digest(file))


def read_archive(path: Path, kind: str) -> Any:
    damaged = f"{path} is cut off or altered, or is not a tailsum {kind}; use another copy"
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            if any(member.compress_type for member in archive.infolist()):
                raise ValueError
            manifest = json.loads(archive.read(_MANIFEST))
            version, writer = manifest["format"], manifest["tailsum"]
            if version <= FORMAT:
                if _digest(file) != file.read() or manifest["kind"] != kind or version < 1:
                    raise ValueError
                return _restored(manifest["content"], archive)
        except Exception:  # a damaged zip or array can fail in a dozen ways
            raise ValueError(damaged) from None
    raise ValueError(
        f"{path} has format {version}, from tailsum {writer!s:.20}, and this one reads up to "
        f"format {FORMAT}; upgrade tailsum"
    )


def _restored(item: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(item, list):
        return [_restored(value, archive) for value in item]
    if not isinstance(item, dict):
        return item
    if "$float" in item:
        return float(item["$float"])
    if "$array" not in item:
        return {key: _restored(value, archive) for key, value in item.items()}
    with archive.open(f"{item['$array']}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
    if array.dtype.str not in _TYPES:
        raise ValueError
    return array


def _digest(file: BinaryIO) -> bytes:
    """SHA-256 of all but the file's last bytes, where it belongs, and at which the file is left."""
    digest, left = hashlib.sha256(), file.seek(0, os.SEEK_END) - _DIGITS
    file.seek(0)
    while left > 0 and (piece := file.read(min(left, 2**20))):
        digest.update(piece)
        left -= len(piece)
    file.seek(-_DIGITS, os.SEEK_END)
    return digest.hexdigest().encode()
