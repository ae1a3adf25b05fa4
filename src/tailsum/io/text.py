"""Text files, as editors and spreadsheets save them."""

from __future__ import annotations

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def find_encoding(data: bytes, given: str | None, notes: list[str]) -> str:
    """An encoding that reads all of the data. A guess is added to the notes."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:1000]
    if not marked and 4 * head.count(0) > len(head):
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if given is not None and codecs.lookup(given).name == "utf-8":
            given = "utf-8-sig"
        if (encoding := given or marked or "utf-8") != "utf-8" or not data.isascii():
            data.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding must be a name such as 'cp1250', got {given!r}") from None
    except UnicodeDecodeError as error:
        if given or marked:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line} is not {given or marked} text; give the right encoding"
            ) from None
        # Digits are the same in every code page, so only names and currency signs can suffer.
        notes.append(
            "it is not UTF-8, so it was read as Windows Western; encoding (--encoding) names "
            "another"
        )
        encoding = "latin-1" if any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d") else "cp1252"
    if b"\0" in head and not encoding.lower().replace("_", "-").startswith(
        ("utf-16", "utf-32", "utf16")
    ):
        raise ValueError("it is not a text file, a workbook or a Parquet file")
    return encoding
