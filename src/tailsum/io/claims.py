"""The one reader of claims files, for the library, model files and the command line."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tailsum.core.checks import ClaimsWarning, NotPlainNumbers, one_of, warn
from tailsum.core.progress import watched
from tailsum_backends import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Claims:
    """Claims from a file. Functions that take amounts take this too.

    Attributes
    ----------
    amounts, lines
        Each claim, and the line of the file that it is on.
    years
        Each claim's year, or None if the file has no dates.
    dates
        Each claim's day, or the first of its month. It is None if the file gives only years, or
        leaves open which number is the month.
    column, date_column
        The names of the columns of amounts and of dates.
    others
        Any other columns that were asked for, by name.
    weights
        How many claims each row stands for, or None if each is one.
    band_tops
        For claims that are known only by band, each band's upper end, and otherwise None. The
        `amounts` are then the lower ends. `fit` and `rank_fits` take such claims as they are.
    left_out
        The lines that were not taken as claims, by reason.
    """

    amounts: Array
    lines: Array
    years: Array | None
    column: str
    others: dict[str, Array]
    left_out: dict[str, list[int]]
    dates: Array | None = None
    date_column: str | None = None
    weights: Array | None = None
    band_tops: Array | None = None
    #: If `where` left rows out: the first and the last year of all the file's rows.
    file_years: tuple[int, int] | None = None

    def __len__(self) -> int:
        return len(self.amounts)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.weights is not None:
            what = "weights" if self.band_tops is None else "bands"
            raise NotPlainNumbers(
                f"these claims have {what}, which this function would ignore; use ts.fit or "
                "ts.rank_fits, or pass their .amounts and .weights yourself"
            )
        return np.array(self.amounts, dtype=dtype, copy=copy)

    @property
    def size(self) -> float:
        """The number of claims."""
        return len(self) if self.weights is None else float(self.weights.sum())

    def rows(self, which: Array) -> Claims:
        """Only these rows."""
        own = {name: rows[which] for name, rows in vars(self).items() if hasattr(rows, "shape")}
        others = {name: column[which] for name, column in self.others.items()}
        return dataclasses.replace(self, **own, others=others)

    def __repr__(self) -> str:
        span = ""
        if self.years is not None:
            span = f", {self.years.min()} to {self.years.max()} by {self.date_column!r}"
        kind = "claims" if self.band_tops is None else "claims in bands"
        return f"<{self.size:,.0f} {kind} from column {self.column!r}{span}>"


@watched("reading claims")
def read_claims(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    date_column: str | bool = True,
    others: Sequence[str] | Mapping[str, float | None] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    sheet: str | None = None,
    keep_zeros: bool = False,
    skip_invalid: bool = False,
    where: Mapping[str, Any] | None = None,
    repeats: str | None = None,
    id_column: str | None = None,
    valuation_column: str | None = None,
    weight_column: str | None = None,
) -> Claims:
    r"""Read claims from a CSV, TSV, spreadsheet or Parquet file of up to 2 GiB, compressed or not.

    Blank amounts, zeros and rows of totals are left out. Rows that are left out, and guesses that
    were made, each give a `ClaimsWarning`. Where a file leaves its format open, an error names the
    argument that settles it.

    Parameters
    ----------
    path : str or path
        The file.
    column : str, optional
        The column of amounts, where the file has more than one that could be.
    date_column : str or bool
        Likewise, the column of dates or years. False reads no dates.
    others : list of str, or dict
        More columns of numbers to read, such as deductibles or a flag for censoring. A dict gives
        the number that a blank cell of each stands for: `{"limit": math.inf}`.
    decimal : {".", ","}, optional
        The decimal mark.
    delimiter, encoding : str, optional
        The character between the columns of a text file, and the file's encoding.
    date_format : str, optional
        How the dates are written, such as "%d/%m/%Y".
    sheet : str, optional
        The name of the sheet in a workbook.
    keep_zeros : bool
        Whether to keep claims of zero.
    skip_invalid : bool
        Whether to leave out an amount that is negative or not a number. Otherwise it is an error.
    where : dict, optional
        Keeps only the rows that have this value, or one of these values, in each named column:
        `{"currency": "EUR", "line": ["Motor", "Fire"]}`.
    repeats : {"latest", "sum", "keep"}, optional
        For a claim that is on several rows: whether to take its latest valuation, add up its
        payments, or keep each row as a claim. Without it, a repeated claim id is an error.
    id_column, valuation_column : str, optional
        The columns of claim ids, and of the valuations' dates or ages, if their titles do not
        show them. With no column of valuations, a claim's last row is its latest.
    weight_column : str, optional
        The column that says how many claims each row stands for. Beside bands such as 1000-2500,
        it is found by its title.

    Returns
    -------
    tailsum.io.claims.Claims
        The `amounts` and their `years`. Functions that take amounts take this too.

    Examples
    --------
    >>> with open("claims.csv", "w") as file:
    ...     print("year,amount", "2023,1200", "2024,560", sep="\n", file=file)
    >>> claims = ts.read_claims("claims.csv")
    >>> claims.amounts.tolist(), claims.years.tolist()
    ([1200.0, 560.0], [2023, 2024])
    """
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    # Arrow is slow to import, and only a reader needs it.
    from tailsum.io.listings import files, reading, rows

    if repeats is not None:
        one_of("repeats", repeats, rows.REPEATS)
    if valuation_column is not None and repeats != "latest":
        raise ValueError("valuation_column is for repeats='latest'; give that too, or leave it out")
    wanted = reading.Wanted(
        column,
        date_column,
        dict(others) if isinstance(others, Mapping) else dict.fromkeys(others),
        rows.choices_in(where),
        repeats,
        id_column,
        valuation_column,
        weight_column,
    )
    notes: list[str] = []
    try:
        table = files.open_table(Path(path), notes, encoding, delimiter, sheet)
        listing = reading.Listing(table, wanted, notes, decimal, date_format)
        claims = Claims(**listing.claims(keep_zeros, skip_invalid))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    # Rows that the user chose to leave out are no news.
    unasked = (item for item in claims.left_out.items() if item[0] not in listing.asked)
    notes += [f"left out {rows.listed(lines)}: {reason}" for reason, lines in unasked]
    for note in notes:
        warn(f"{path}: {note}", ClaimsWarning)
    return claims
