"""Numbers as people write them: with thousands separators, decimal commas and currency signs."""

from __future__ import annotations

import decimal
import math
import re
import unicodedata
from typing import Any

import numpy as np

from tailsum_backends import Array

_CODES = (
    "AUD|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|HUF|INR|JPY|KRW|MXN|NOK|NZD|PLN|RUB|SEK|SGD|TRY"
    "|USD|ZAR"
)
_CURRENCY = re.compile(
    rf"(?i:{_CODES}|euros?|d?kr\.?|s?fr\.?|zł|kč|ft|R)(?![^\W\d])(?!\$)|[A-Z]{{0,2}}[$¢-¥₠-⃀]"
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
_GROUP_LIKE = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def _cleaned(text: str) -> tuple[str, str]:
    """The number alone, and its currency."""
    if _FORMS["."].fullmatch(text) or _FORMS[","].fullmatch(text):
        return text, ""
    # Compatibility forms cover no-break spaces and wide digits, but would make 10³ into 103.
    if not any(unicodedata.category(c) == "No" for c in text):
        text = unicodedata.normalize("NFKC", text)
    text = text.replace("’", "'").replace("−", "-").replace("\u200b", "").strip()
    text = re.sub(r"""^="(.*)"$|^'(.*)$""", r"\1\2", text)  # spreadsheets' ways to keep text
    signs = _CURRENCY.findall(text)
    if len(signs) == 1 and not re.search(rf"\d\s*{re.escape(signs[0])}\s*\d", text):
        text = text.replace(signs[0], "").strip()
    text = re.sub(r"[.,][-–]+$", "", text)  # 100.- is a round amount
    if negative := re.fullmatch(r"\((.*)\)|(.*\d)-|-\s+(.*)", text):
        text = "-" + "".join(negative.groups("")).strip()
    sign = signs[0].upper().rstrip(".") if signs else ""
    return text, _SAME_CURRENCY.get(sign, sign)


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, (int, float, decimal.Decimal))
    text = _cleaned(cell.strip())[0]
    return any(form.fullmatch(text) for form in _FORMS.values())


class NumberColumn:
    """Reads a column in pieces, both ways, since any later cell may show which mark is decimal."""

    def __init__(self) -> None:
        self._read: dict[str, list[Array]] = {".": [], ",": []}
        self._votes = {".": 0, ",": 0}
        #: The first cell that the two ways read differently, and the first in each currency.
        self._doubt: tuple[int, str] | None = None
        self._currencies: dict[str, int] = {}

    def add(self, lines: list[int], cells: list[Any], mark: str | None) -> None:
        both = self._quickly(cells, mark)
        if both is None:
            pairs = [self._one(line, cell) for line, cell in zip(lines, cells, strict=True)]
            both = np.array(pairs).reshape(-1, 2).T
        for pieces, column in zip(self._read.values(), both, strict=True):
            pieces.append(column)

    def _quickly(self, cells: list[Any], mark: str | None) -> Array:
        """Plain numbers need no look at each cell, once the decimal mark is known."""
        try:
            if set(map(type, cells)) <= {float, int}:
                return [np.array(cells, dtype=float)] * 2
            text = "\n".join(cells)
            if text.isascii() and text.replace("\n", "").isdigit():
                return [np.array(cells, dtype=float)] * 2
            seen = [mark] if mark else [known for known, votes in self._votes.items() if votes]
            if len(seen) == 1 and re.fullmatch(rf"[0-9{seen[0]}eE+\-\n]*", text):
                values = np.array(text.replace(",", ".").split("\n"), dtype=float).reshape(
                    len(cells)
                )
                self._votes[seen[0]] += text.count(seen[0])
                other = np.where([seen[0] in cell for cell in cells], np.nan, values)
                return (values, other) if seen[0] == "." else (other, values)
        except (TypeError, ValueError):
            pass
        return None

    def _one(self, line: int, cell: Any) -> tuple[float, float]:
        if not isinstance(cell, str):
            value = float(cell) if is_number(cell) else math.nan
            return value, value
        text, currency = _cleaned(cell.strip())
        if currency:
            self._currencies.setdefault(currency, line)
        point, comma = (
            float(text.translate(_TO_PYTHON[mark])) if form.fullmatch(text) else math.nan
            for mark, form in _FORMS.items()
        )
        if math.isnan(point) != math.isnan(comma):
            self._votes["." if math.isnan(comma) else ","] += 1
        elif point != comma and not math.isnan(point):
            self._doubt = self._doubt or (line, text)
        return point, comma

    def values(self, mark: str | None, delimiter: str | None, notes: list[str]) -> Array:
        """NaN stands for a cell that is not a number."""
        if len(self._currencies) > 1:
            found = " and ".join(
                f"{sign} on line {line}" for sign, line in self._currencies.items()
            )
            raise ValueError(f"it mixes currencies: {found}; convert them to one")
        if mark is None and self._doubt and bool(self._votes["."]) == bool(self._votes[","]):
            line, text = self._doubt
            problem = f"{text} on line {line} could have decimals or a thousands separator"
            fix = "decimal (--decimal) settles it: give '.' or ','"
            if delimiter != "," or self._votes["."] or not _GROUP_LIKE.fullmatch(text):
                raise ValueError(f"{problem}; {fix}")
            notes.append(
                f"{problem}. As commas part the columns, the point was taken as decimal; {fix}"
            )
        values = np.concatenate(self._read[mark or max(self._votes, key=self._votes.__getitem__)])
        return np.where(np.isfinite(values), values, np.nan)
