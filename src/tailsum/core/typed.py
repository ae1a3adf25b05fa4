"""Amounts, shares and layers as people type them: "1.5m", "20%" and "5m xs 5m"."""

from __future__ import annotations

import decimal
import re
from typing import Any

from tailsum.core.checks import brief

_POWERS = {"": 0, "%": -2, "k": 3, "m": 6, "mm": 6, "mn": 6, "b": 9, "bn": 9}
# No comma, which is a decimal mark to half of the world.
NUMBER = r"([-+]?(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]{1,3})?) ?(%|k|m[mn]?|bn?)?"
_LONGEST = 100


def number(name: str, text: str) -> float:
    found = re.fullmatch(NUMBER, text.strip().lower()) if len(text) < _LONGEST else None
    if not found:
        raise ValueError(
            f'{name} must be a number, such as 1500000, "1.5m", "250k" or "20%", got {brief(text)}'
        )
    # In decimals, so that "1.1m" is 1,100,000 to the last bit.
    return float(decimal.Decimal(found[1].replace("_", "")).scaleb(_POWERS[found[2] or ""]))


def numbers(name: str, value: Any) -> Any:
    """The value with each text in it read as a number."""
    if isinstance(value, list):
        return [numbers(name, own) for own in value]
    return number(name, value) if isinstance(value, str) else value


def layer(name: str, text: Any) -> dict[str, float]:
    """Its attachment, and its limit if it has one."""
    short = isinstance(text, str) and len(text) < _LONGEST
    parts = re.split(r"xs|x/s|excess of", text.lower()) if short else []
    if len(parts) != 2:
        raise ValueError(f'{name} must be like "5m xs 5m" or "unlimited xs 5m", got {brief(text)}')
    limit = {} if parts[0].strip() == "unlimited" else {"limit": number(name, parts[0])}
    return limit | {"attachment": number(name, parts[1])}
