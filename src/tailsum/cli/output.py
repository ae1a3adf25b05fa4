"""Text for a terminal, and strict JSON."""

from __future__ import annotations

import json
import math
import sys
from typing import Any, TextIO

from tailsum.core.text import visible


def say(line: str = "", stream: TextIO | None = None) -> None:
    """Print one line. Control characters from a user's file are shown, never obeyed."""
    stream = stream or sys.stdout
    line = visible(line)
    encoding = stream.encoding or "utf-8"
    if not "±".encode(encoding, "ignore"):
        line = line.replace("±", "+/-")
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def say_json(record: Any) -> None:
    print(json.dumps(_strict(record), indent=2, allow_nan=False))


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN. The text "Infinity" is what most languages parse as one."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
