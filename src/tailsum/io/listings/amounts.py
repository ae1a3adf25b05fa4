"""Numbers as people write them: with thousands separators, decimal commas and currency signs."""

from __future__ import annotations

import decimal
import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tailsum.io.listings.table import Column, as_bytes, as_numpy, distinct
from tailsum_backends import Array

#: What stands for a workbook's formula that has no stored value.
UNCALCULATED = "=?"
#: Gives the first line and cell of a shape.
Example = Callable[[int], tuple[int, str]]
# What R, SQL, pandas and SAS write for nothing.
_BLANKS = {"", "NA", "NULL", "null", "NaN", "nan", "None", "<NA>", "\\N", "."}
_POWERS = {"k": 3, "tsd": 3, "m": 6, "mm": 6, "mn": 6, "mio": 6, "b": 9, "bn": 9, "mrd": 9}
_LONGEST = 100
CURRENCY_CODES = (
    "AUD|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|HUF|INR|JPY|KRW|MXN|NOK|NZD|PLN|RUB|SEK|SGD|TRY"
    "|USD|ZAR"
)
_CURRENCY = re.compile(
    rf"(?i:{CURRENCY_CODES}|euros?|d?kr\.?|s?fr\.?|zł|kč|ft|R)(?![^\W\d])(?!\$)|[A-Z]{{0,2}}[$¢-¥₠-⃀]"
)
_SAME_CURRENCY = {"EUR": "€", "EURO": "€", "EUROS": "€", "GBP": "£", "USD": "$", "US$": "$"}


def _pattern(point: str, separators: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{separators}]\d{{2,3}})*[{separators}]\d{{3}}"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?"


_FORMS = {
    ".": re.compile(_pattern(".", ",' "), re.ASCII),
    ",": re.compile(_pattern(",", ".' "), re.ASCII),
}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
_PLAIN = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUP_LIKE = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def _cleaned(text: str) -> tuple[str, str, int]:
    """The number alone, its currency, and the power of ten that a letter such as K stands for."""
    if _FORMS["."].fullmatch(text) or _FORMS[","].fullmatch(text):
        return text, "", 0
    if len(text) > _LONGEST:
        return "", "", 0
    # Compatibility forms cover no-break spaces and wide digits, but would make 10³ into 103.
    if not any(unicodedata.category(c) == "No" for c in text):
        text = unicodedata.normalize("NFKC", text)
    text = text.replace("’", "'").replace("−", "-").replace("\u200b", "").strip()
    text = re.sub(r"""^="(.*)"$|^'(.*)$""", r"\1\2", text)  # spreadsheets' ways to keep text
    signs = _CURRENCY.findall(text)
    if len(signs) == 1 and not re.search(rf"\d\s*{re.escape(signs[0])}\s*\d", text):
        text = text.replace(signs[0], "").strip()
    text = "0" if re.fullmatch("[-–—]+", text) else text  # as accountants write it
    text = re.sub(r"[.,][-–]+$", "", text)  # 100.- is a round amount
    if negative := re.fullmatch(r"\((.*)\)|(.*\d)-|-\s+(.*)", text):
        text = "-" + "".join(negative.groups("")).strip()
    sign = signs[0].upper().rstrip(".") if signs else ""
    short = re.fullmatch(rf"(?ia)(.*\d) ?({'|'.join(_POWERS)})\.?", text)
    text, power = (short[1], _POWERS[short[2].casefold()]) if short else (text, 0)
    return text, _SAME_CURRENCY.get(sign, sign), power


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, (int, float, decimal.Decimal)) and not isinstance(cell, bool)
    text = _cleaned(cell.strip())[0]
    return cell == UNCALCULATED or any(form.fullmatch(text) for form in _FORMS.values())


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.strip() in _BLANKS


class _Reading(NamedTuple):
    """A cell with a decimal point and with a decimal comma. NaN stands for no number."""

    point: float
    comma: float
    currency: str


def _read(cell: str) -> _Reading:
    text, currency, power = _cleaned(cell.strip())
    point, comma = (
        _scaled(text.translate(_TO_PYTHON[mark]), power) if form.fullmatch(text) else math.nan
        for mark, form in _FORMS.items()
    )
    return _Reading(point, comma, currency)


def _scaled(text: str, power: int) -> float:
    return (
        float(f"{text}e{power}") if power and "e" not in text.lower() else float(text) * 10**power
    )


class Numbers(NamedTuple):
    """NaN stands for a cell that is not a number, and for a blank one."""

    values: Array
    blank: Array


def read_numbers(
    column: Column, lines: Array, mark: str | None, delimiter: str | None, notes: list[str]
) -> Numbers:
    """Millions of cells have few *shapes*, which are the cells with ones for their digits. Each
    shape is parsed once, and Arrow then converts the digits of all its cells.
    """
    if not column.is_text:
        values = as_numpy(column.cells.cast(pa.float64(), safe=False))
        return Numbers(np.where(np.isfinite(values), values, np.nan), np.isnan(values))
    texts = column.texts
    shapes, places = distinct(_shapes(texts))
    written = np.ones(len(texts), bool) if column.stored is None else ~column.stored
    readings = [_read(shape) for shape in shapes]
    counts = np.bincount(places[written], minlength=len(shapes))

    def example(shape: int) -> tuple[int, str]:
        row = int(np.argmax((places == shape) & written))
        return int(lines[row]), texts[row].as_py().strip()

    used = {i: reading for i, reading in enumerate(readings) if counts[i]}
    _require_one_currency(used, example)
    mark = mark or _decimal_mark(used, counts, example, delimiter, notes)
    values = _converted(texts, shapes, places, mark)
    if mark != "." and not written.all():
        values = np.where(written, values, _converted(texts, shapes, places, "."))
    blank = np.array([shape.strip() in _BLANKS for shape in shapes], bool)[places]
    return Numbers(np.where(np.isfinite(values), values, np.nan), blank)


def _texts(starts: Array, data: Array) -> Any:
    buffers = map(pa.py_buffer, (starts, data))
    return pa.LargeStringArray.from_buffers(starts.size - 1, *buffers)


def _shapes(texts: Any) -> Any:
    """A zero that starts a run of digits stays, since 0,123 has no thousands."""
    starts, data = as_bytes(texts)
    digits = data - np.uint8(ord("0")) < 10
    within = np.append(False, digits)
    within[starts] = False
    changed = digits & (within[:-1] | (data != ord("0")))
    return _texts(starts, np.where(changed, np.uint8(ord("1")), data))


def _converted(texts: Any, shapes: list[str], places: Array, mark: str) -> Array:
    """Arrow takes a cell as it is, or with only its digits and mark. Python takes the rest."""
    wanted = np.array([_read(shape)[mark == ","] for shape in shapes])
    kept = f"0123456789{mark}"
    bare = ["".join(c for c in shape if c in kept).replace(",", ".") for shape in shapes]
    plain = np.array([mark == "." and bool(_PLAIN.fullmatch(shape)) for shape in shapes], bool)
    same = (_PLAIN.fullmatch(b) and float(b) == abs(w) for b, w in zip(bare, wanted, strict=True))
    stripped = np.fromiter(map(bool, same), bool) & np.array([_is_simple(s) for s in shapes], bool)
    values = np.full(len(texts), np.nan)

    def cells(which: Array) -> tuple[Array, Any]:
        rows = which[places]
        return rows, texts if rows.all() else texts.filter(rows)

    if plain.any():
        rows, own = cells(plain)
        values[rows] = as_numpy(own.cast(pa.float64()))
    if (stripped := stripped & ~plain).any():
        rows, own = cells(stripped)
        data = as_bytes(own)[1].tobytes()
        others = bytes(set(range(256)) - set(kept.encode()))
        digits = np.frombuffer(data.translate(bytes.maketrans(b",", b"."), others), np.uint8)
        starts = np.append(0, np.cumsum(np.array(list(map(len, bare)))[places[rows]]))
        sizes = as_numpy(_texts(starts, digits).cast(pa.float64()))
        values[rows] = np.copysign(sizes, wanted[places[rows]])
    if (rest := ~plain & ~stripped & ~np.isnan(wanted)).any():
        rows, own = cells(rest)
        found, index = distinct(own)
        values[rows] = np.array([_read(cell)[mark == ","] for cell in found])[index]
    return values


def _is_simple(shape: str) -> bool:
    """Whether its value is that of its ASCII digits, whatever they are."""
    text, _, power = _cleaned(shape.strip())
    return not power and "e" not in text.lower() and not re.search(r"(?![0-9])\d", shape)


def _require_one_currency(readings: dict[int, _Reading], example: Example) -> None:
    firsts: dict[str, int] = {}
    for shape, (point, comma, currency) in readings.items():
        if currency and not (math.isnan(point) and math.isnan(comma)):
            firsts.setdefault(currency, shape)
    if len(firsts) > 1:
        found = " and ".join(f"{sign} on line {example(i)[0]}" for sign, i in firsts.items())
        raise ValueError(f"it mixes currencies: {found}; convert them to one")


def _decimal_mark(
    readings: dict[int, _Reading],
    counts: Array,
    example: Example,
    delimiter: str | None,
    notes: list[str],
) -> str:
    """The one that most cells can be read with. Any cell at all may settle it."""
    votes, doubts = {".": 0, ",": 0}, []
    for shape, (point, comma, _) in readings.items():
        if math.isnan(point) != math.isnan(comma):
            votes["." if math.isnan(comma) else ","] += counts[shape]
        elif point != comma and not math.isnan(point):
            doubts.append(shape)
    if not doubts or bool(votes["."]) != bool(votes[","]):
        return max(votes, key=votes.__getitem__)
    line, cell = example(doubts[0])
    text, currency, power = _cleaned(cell)
    problem = f"{text} on line {line} could have decimals or a thousands separator"
    fix = "decimal (--decimal) settles it: give '.' or ','"
    if not votes["."] and delimiter == "," and _GROUP_LIKE.fullmatch(text):
        notes.append(
            f"{problem}. As commas part the columns, the point was taken as decimal; {fix}"
        )
        return "."
    alike = len({readings[i].point > readings[i].comma for i in doubts}) == 1
    if votes["."] or not currency or power or not alike:
        raise ValueError(f"{problem}; {fix}")
    if (currency, "," in text) not in (("$", True), ("£", True)):
        notes.append(f"{problem}. As money has at most two decimals, it was taken as whole; {fix}")
    return "." if "," in text else ","
