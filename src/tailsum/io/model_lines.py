"""The line of a model file that an error is about. TOML's parser keeps no places."""

from __future__ import annotations

import functools
import operator
import re
import tomllib
from typing import Any

from tailsum.core.typed import NUMBER

_SHOWN, _LONGEST_SEARCHED, _MOST_SKIPPED = 70, 2**17, 200


def _shown(lines: list[str], number: int) -> str:
    line = lines[number - 1].strip()
    return f" (line {number}: {line if len(line) <= _SHOWN else line[:_SHOWN] + '...'})"


def about_syntax(text: str, message: str) -> str:
    """What to add to TOML's own message."""
    lines, found = text.split("\n"), re.search(r"at line (\d+), column (\d+)", message)
    if not found or int(found[1]) > len(lines):
        return ""
    line = lines[int(found[1]) - 1][:1000]
    amount = f"(?:{NUMBER}|unlimited)"
    for bare in re.finditer(
        rf"(?<=[=\[,]) *({amount}(?: *xs *{NUMBER})?) *(?=[,\]}}#\r]|$)", line, re.I
    ):
        if bare.start() <= int(found[2]) <= bare.end() + 1 and re.search("[%kmbx]", bare[1], re.I):
            return f'; put it in quotes, as in "{bare[1].strip()}"{_shown(lines, int(found[1]))}'
    return _shown(lines, int(found[1]))


def about_value(text: str, message: str) -> str:
    """What to add to a message that names a place, such as `severity.mu` or `[severity]`."""
    if len(text) > _LONGEST_SEARCHED:
        return ""
    lines = text.split("\n")
    if not (path := _path(tomllib.loads(text), message)):
        return ""

    def parsed(count: int) -> tuple[int, bool]:
        """Where the first whole statement from this line ends, and whether the path is in."""
        for end in range(count, min(count + _MOST_SKIPPED, len(lines)) + 1):
            try:
                return end, _holds(tomllib.loads("\n".join(lines[:end]) + "\n"), path)
            except tomllib.TOMLDecodeError:
                continue
        return len(lines), True

    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if parsed(middle)[1] else (middle, high)
    # In a list that runs over several lines, the key may stand on only one of them.
    key, span = re.compile(rf"\b{re.escape(str(path[-1]))} *="), range(high, parsed(high)[0] + 1)
    own = [i for i in span if key.search(lines[i - 1])]
    items = [i for i in span[1:] if lines[i - 1].lstrip().startswith(("{", '"', "'"))]
    places = [(path[: i + 1], step) for i, step in enumerate(path) if isinstance(step, int)]
    for within, step in places if len(own) != 1 else ():
        listed = functools.reduce(operator.getitem, within[:-1], tomllib.loads(text))
        own = [items[step]] if len(listed) == len(items) else own  # it has an item on each line
    return _shown(lines, own[0] if len(own) == 1 else high)


def _holds(table: Any, path: list[Any]) -> bool:
    try:
        for key in path:
            table = table[key]
    except (LookupError, TypeError):
        return False
    return True


def _path(table: Any, message: str) -> list[Any]:
    """The keys of the place that the message names first, and of any key of it that it names."""
    inside = re.match(r"(?:in |unknown (?:key|family) .*? in )?\[", message)
    rest = message[inside.end() :] if inside else message
    path: list[Any] = []
    while True:
        if isinstance(table, list) and (index := re.match(r"\[(\d+)\]", rest)):
            key, size = int(index[1]) - 1, index.end()
        elif isinstance(table, dict) and (
            keys := [k for k in table if re.match(rf"\.?{re.escape(k)}(?!\w)", rest)]
        ):
            key = max(keys, key=len)
            size = len(key) + rest.startswith(".")
        else:
            break
        if not _holds(table, [key]):
            break
        table, rest, path = table[key], rest[size:], [*path, key]
    named = re.match(r"unknown (?:key '(.*?)'|(family|side))", message) or re.match(
        r"\], (\w+)", rest
    )
    name = named and next(filter(None, named.groups()), None)
    return [*path, name] if isinstance(table, dict) and name in table else path
