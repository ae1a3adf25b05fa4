"""What a model has for a report to show."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from tailsum.core.risk import Multiple, Risk, Sum
from tailsum.models.compound import CompoundSum
from tailsum.models.portfolio import Portfolio
from tailsum.models.treaties.reinsured import Reinsured, Side


class Subject(NamedTuple):
    #: The yearly amounts to show, by name. The last is the one that the model stands for.
    sides: dict[str, Risk]
    #: The treaties on the whole, in the order in which they apply.
    program: list[Reinsured]
    #: Those on single parts or lines, with the name of each one's place.
    inner: list[tuple[str, Reinsured]]

    @classmethod
    def of(
        cls, model: Any, program: list[Reinsured] | None = None, side: str | None = None
    ) -> Subject:
        """A file says which treaties its model is a side of, as not every side remembers that."""
        if not (program and (side or isinstance(model, Reinsured))):
            program, side = _chain(model), model.label if isinstance(model, Side) else None
        if not program:
            return cls({"total": model}, [], list(_treaties_in(model, "")))
        gross = program[0].gross
        sides = {"gross": gross, "net": program[-1].net}
        if side not in (None, "net"):
            sides.pop(side, None)
            sides[side] = model
        return cls(sides, program, list(_treaties_in(gross, "")))

    @property
    def lead(self) -> str:
        return list(self.sides)[-1]

    @property
    def gross(self) -> Risk:
        return self.sides["gross" if self.program else "total"]

    def treaties(self) -> list[tuple[str, Reinsured]]:
        numbered = len(self.program) > 1
        names = (f"treaty {i + 1}" * numbered for i in range(len(self.program)))
        return [*self.inner, *zip(names, self.program, strict=True)]


def _chain(model: Any) -> list[Reinsured]:
    book = model.book if isinstance(model, Side) else model
    if not isinstance(book, Reinsured):
        return []
    follows = isinstance(book.gross, Side) and book.gross.which == "net"
    return [*(_chain(book.gross) if follows else []), book]


def parts_of(risk: Risk) -> dict[str, Risk]:
    """The lines of a portfolio or the parts of a sum, by name."""
    if isinstance(risk, Portfolio):
        return risk.lines
    parts = risk.parts if isinstance(risk, (Sum, CompoundSum)) else ()
    return {f"part {i}": own for i, own in enumerate(parts, 1)}


def _treaties_in(risk: Risk, place: str) -> Iterator[tuple[str, Reinsured]]:
    if isinstance(risk, Side):
        yield from _treaties_in(risk.book.gross, place)
        yield place, risk.book
    elif isinstance(risk, Multiple):
        yield from _treaties_in(risk.risk, place)
    for name, part in parts_of(risk).items():
        yield from _treaties_in(part, f"{place}, {name}" if place else name)
