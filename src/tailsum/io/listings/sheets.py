"""A table whose columns are found by their usual names: of events, of years or of bands."""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from tailsum.core.checks import ClaimsWarning, brief, one_of, warn
from tailsum.io.listings import columns, files, rows
from tailsum.io.listings.amounts import UNCALCULATED, is_number, read_numbers
from tailsum.io.listings.dates import read_dates
from tailsum.io.listings.table import Column, Table, as_numpy, distinct, filled
from tailsum_backends import Array

_TOTAL = r"(?i)^\s*(grand |sub-? ?)?(totals?|sum|summe|all)\b"
_SHARES = "rate", "loss_ratio", "weight", "chance"
_MONEY = {"mean", "sd", "independent_sd", "correlated_sd", "exposure", "premium", "expected_loss"}
_MONEY |= {"sum_insured", "total_sum_insured", "lower", "upper", "limit", "deductible"}
_UNITS = {
    1e9: r"[(\[].*\b(bn|billions?)\b",
    1e6: r"[(\[].*\b(m|mn|mm|mio|millions?|000,?000s?)\b",
    1e3: r"[(\[].*\b(k|000s?|thousands?|tsd)\b",
}


def _key(title: Any) -> str:
    """Without its case, its spaces, or a unit in brackets."""
    return re.sub(r"[(\[].*|[\W_]", "", columns.folded(title))


@contextlib.contextmanager
def opened(
    path: str | os.PathLike[str],
    roles: Mapping[str, str],
    given: Mapping[str, str] | None,
    where: Mapping[str, Any] | None,
    decimal: str | None,
    **style: str | None,
) -> Iterator[Sheet]:
    """`roles` has each kind of column's usual names, the best first. Errors name the file."""
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if not isinstance(given := {} if given is None else given, Mapping) or not all(
        isinstance(name, str) for name in given.values()
    ):
        example = f'{{"{next(iter(roles))}": "its title"}}'
        raise TypeError(f"columns must be like {example}, got {brief(given)}")
    for role in given:
        one_of("a key of columns", role, roles)
    notes: list[str] = []
    chosen = rows.choices_in(where)
    try:
        yield Sheet(
            files.open_table(Path(path), notes, **style), roles, given, chosen, decimal, notes
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in dict.fromkeys(notes):
        warn(f"{path}: {note}", ClaimsWarning)


class Sheet:
    def __init__(
        self,
        table: Table,
        roles: Mapping[str, str],
        given: Mapping[str, str],
        where: dict[str, list[str]],
        decimal: str | None,
        notes: list[str],
    ) -> None:
        self.notes, self._table, self._decimal = notes, table, decimal
        if not table.head:
            raise ValueError("it is empty")
        known = {*" ".join(roles.values()).split(), *map(_key, given.values())}
        scores = [sum(_key(cell) in known for cell in row) for _, row in table.head]
        place = scores.index(max(scores))
        (line, titles), rest = table.head[place], table.head[place + 1 :]
        if not rest:
            raise ValueError("it has a header but no rows")
        if place:
            notes.append(f"took line {line} as the header, and what is above it as titles")
        self.header = header = columns.with_row_names([str(own).strip() for own in titles], rest)
        self.places = {role: columns.named(header, name) for role, name in given.items()}
        for role, names in roles.items():
            if role not in given:
                self._find(role, names.split())
        chosen = {columns.named(header, name): values for name, values in where.items()}
        money = [i for i in range(len(header)) if columns.holds_currencies(header, rest, i)]
        labels = [0] * (not columns.mostly(is_number, rest, 0))
        needed = sorted({*self.places.values(), *chosen, *money, *labels})
        self._body = table.body(rest[0][0], len(header), needed)
        self._drop_other_rows()
        for index, values in chosen.items():
            self.keep(rows.matching(self._body.columns[index], header[index], values))
        self.chosen = {role for role, index in self.places.items() if index in chosen}
        for index in set(money) - chosen.keys():
            every = np.ones(self.lines.size, bool)
            rows.require_one_currency(self._body.columns[index], header[index], every)
        if hidden := self.lines[np.isin(self.lines, table.hidden)].tolist():
            notes.append(f"read {rows.listed(hidden)} too, which the sheet hides")

    @functools.cached_property
    def _units(self) -> dict[str, float]:
        """If the titles put the amounts in different units, those; otherwise none."""
        found = {}
        for role in _MONEY & self.places.keys():
            title = self.header[self.places[role]].lower()
            found[role] = next(
                (size for size, words in _UNITS.items() if re.search(words, title)), 1.0
            )
        if len(set(found.values())) < 2:
            return {}
        self.notes.append("its titles give different units, so all amounts were made plain ones")
        return found

    def _find(self, role: str, names: list[str]) -> None:
        """Names before a bar win outright. Of those after it, there must be only one."""
        free = {i: _key(own) for i, own in enumerate(self.header) if i not in self.places.values()}
        sure = names[: names.index("|")] if "|" in names else []
        found = next(filter(None, ([i for i in free if free[i] == name] for name in sure)), [])
        found = found or [i for i in free if free[i] in names]
        if len(found) > 1:
            titles = ", ".join(repr(self.header[i]) for i in found)
            raise ValueError(
                f"several columns could be the {role}: {titles}; name one with "
                f'columns={{"{role}": {self.header[found[0]]!r}}}'
            )
        self.places |= {role: found[0]} if found else {}

    def _drop_other_rows(self) -> None:
        own = self._body.columns
        blank = np.all([column.is_blank() for column in own.values()], axis=0)
        texts = {i: column for i, column in own.items() if column.is_text}
        again = np.all(
            [as_numpy(pc.equal(column.trimmed(), self.header[i])) for i, column in texts.items()],
            axis=0,
        ) & bool(texts)
        total = np.zeros(blank.size, bool)
        for column in texts.values():
            total |= as_numpy(pc.match_substring_regex(column.texts, _TOTAL + r"[\s:]*$"))
        for which, reason in ((again, "the header again"), (total, "a total")):
            if lines := self.lines[which & ~blank].tolist():
                self.notes.append(f"left out {rows.listed(lines)}: {reason}")
        self.keep(~(blank | again | total))

    @property
    def lines(self) -> Array:
        return self._body.lines

    def __contains__(self, role: str) -> bool:
        return role in self.places

    def title(self, role: str) -> str:
        return repr(self.header[self.places[role]])

    def require(self, role: str, what: str) -> None:
        if role not in self:
            raise ValueError(
                f"no column looks like {what} among {brief(filled(self.header))}; name it with "
                f'columns={{"{role}": "its title"}}'
            )

    def keep(self, which: Array) -> None:
        if not which.any():
            raise ValueError("it has no rows that can be used")
        self._body = self._body if which.all() else self._body.take(np.flatnonzero(which))

    def refuse(self, which: Array, fault: str) -> None:
        if which.any():
            raise ValueError(f"{rows.listed(self.lines[which].tolist())}: {fault}")

    def column(self, role: str) -> Column:
        return self._body.columns[self.places[role]]

    def numbers(self, role: str, blank: float | None = None) -> Array:
        """A blank cell stands for `blank`, if that is given. A share may be written as 60%."""
        column, title, is_share = self.column(role), self.header[self.places[role]], role in _SHARES
        shares = 100.0 if is_share and "%" in title else 1 / self._units.get(role, 1.0)
        if "%" in title and not is_share:
            raise ValueError(f"{title!r} must hold amounts, and not percentages; convert it")
        marked = pc.ends_with(column.trimmed(), "%") if is_share and column.is_text else None
        if marked is not None and pc.any(marked).as_py():
            column = Column(pc.utf8_rtrim(column.trimmed(), "% \xa0"), column.stored)
            shares = np.where(as_numpy(marked), 100.0, shares)  # type: ignore[assignment]
        found = read_numbers(column, self.lines, self._decimal, self._table.delimiter, self.notes)
        if (unread := np.isnan(found.values) & ~found.blank).any():
            formulas = as_numpy(pc.equal(column.texts, UNCALCULATED))
            fix = "open the workbook in a spreadsheet program, and save it again"
            self.refuse(formulas, f"{self.title(role)} is a formula with no stored value; {fix}")
            self.refuse(unread, f"{self.title(role)} is not a number; mend the file")
        if blank is None:
            self.refuse(found.blank, f"{self.title(role)} is blank; fill it in, or delete the row")
        return np.where(found.blank, blank or 0.0, found.values / shares)

    def amounts(self, role: str, blank: float | None = None) -> Array:
        self.refuse((found := self.numbers(role, blank)) < 0, f"{self.title(role)} is negative")
        return found

    def is_numeric(self, role: str) -> bool:
        return is_number(self.column(role).texts[0].as_py())

    def days(self, role: str) -> Array:
        found = read_dates(self.column(role), None, self._table.epoch, self.notes).days
        self.refuse(np.isnat(found), f"{self.title(role)} is no date that is like 2024-09-30")
        return found.astype(float)

    def labels(self, role: str) -> tuple[list[str], Array]:
        """The different ones, and each row's place among them."""
        self.refuse(self.column(role).is_blank(), f"{self.title(role)} is blank; fill it in")
        return distinct(self.column(role).trimmed())
