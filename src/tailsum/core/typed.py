"""Amounts, shares and layers as people type them: "1.5m", "20%" and "5m xs 5m"."""

from __future__ import annotations

import decimal
import re
from typing import Any

from tailsum.core.checks import brief, warn

_POWERS = {"": 0, "%": -2, "k": 3, "m": 6, "mm": 6, "mn": 6, "b": 9, "bn": 9}
# No comma, which is a decimal mark to half of the world.
NUMBER = r"([-+]?(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]{1,3})?) ?(%|k|m[mn]?|bn?)?"
_LONGEST = 100
_WORDS = {
    "unlimited": "for no limit, leave the key out",
    "free": 'a free reinstatement has the rate "0%"',
}
#: These keys are amounts, so a percentage in one is likely of something unknown to the file.
_MONEY = "limit", "attachment", "layer", "premium", "deductible", "retention", "franchise"


def number(name: str, text: str) -> float:
    plain = text.strip().lower()
    if not (found := re.fullmatch(NUMBER, plain) if len(text) < _LONGEST else None):
        hint = _WORDS.get(plain) or _about_marks(text)
        raise ValueError(
            f'{name} must be a number, such as 1500000, "1.5m", "250k" or "20%", got {brief(text)}'
            + f"; {hint}" * bool(hint)
        )
    # In decimals, so that "1.1m" is 1,100,000 to the last bit.
    value = float(decimal.Decimal(found[1].replace("_", "")).scaleb(_POWERS[found[2] or ""]))
    if found[2] == "%" and name.endswith(_MONEY):
        warn(
            f"{name} is an amount, so {text.strip()!r} means {value:g} in the unit of the claims, "
            "and not a share of a premium or a limit; write the amount itself",
            UserWarning,
        )
    return value


def _about_marks(text: str) -> str:
    marks = [
        name
        for name, own in (("commas", ","), ("currency signs", "[$€£¥]"))
        if re.search(own, text)
    ]
    return f"leave out the {' and '.join(marks)}" if marks else ""


def numbers(name: str, value: Any) -> Any:
    """The value with each text in it read as a number."""
    if isinstance(value, list):
        return [numbers(name, own) for own in value]
    return number(name, value) if isinstance(value, str) else value


def layer(name: str, text: Any) -> dict[str, float]:
    """Its attachment, and its limit if it has one."""
    short = isinstance(text, str) and len(text) < _LONGEST
    parts = re.split(r"xs|x/s|excess of", text.lower()) if short else []
    size, start = (own.strip() for own in parts) if len(parts) == 2 else ("", "")
    if not (re.fullmatch(f"{NUMBER}|unlimited", size) and (unit := re.fullmatch(NUMBER, start))):
        hint = 'put a share beside it, as in share = "80%"' if "% of" in str(text) else ""
        hint = hint or _about_marks(text if short else "")
        raise ValueError(
            f'{name} must be like "5m xs 5m" or "unlimited xs 5m", got {brief(text)}'
            + f"; {hint}" * bool(hint)
        )
    limit = {} if size == "unlimited" else {"limit": number(name, size)}
    if size[-1].isdigit() and _POWERS[unit[2] or ""] >= 6 and limit["limit"] < 1000:
        warn(
            f'{name} has a limit of only {size}; did you mean "{size}{unit[2]} xs {start}"?',
            UserWarning,
        )
    return limit | {"attachment": number(name, start)}
