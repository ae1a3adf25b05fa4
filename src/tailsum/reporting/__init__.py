"""A report to hand over: one page, and the same tables as a workbook."""

from __future__ import annotations

import datetime
import functools
import html
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tailsum.core.checks import (
    as_levels,
    brief,
    noting_warnings,
    require,
    seed_or_fresh,
    tolerance,
    warn_accuracy,
    whole_number,
)
from tailsum.core.files import output_path, replacing, without_folders
from tailsum.core.progress import Step, watched, working
from tailsum.core.public import Facade, public
from tailsum.core.risk import Risk
from tailsum.engines.simulation import DEFAULT_YEARS
from tailsum.fitting.result import Fit
from tailsum.models.treaties.reinsured import Reinsured
from tailsum.pricing.capital.variants import compare_programs
from tailsum.pricing.exceedance import as_periods
from tailsum.reporting.checks import checks_of
from tailsum.reporting.document import Document, Section, Table
from tailsum.reporting.figures import Figures, Settings
from tailsum.reporting.layout.page import as_page
from tailsum.reporting.layout.workbook import write_workbook
from tailsum.reporting.opening import Opened, opened
from tailsum.reporting.sections import capital, closing, fits, losses, reinsurance, summary
from tailsum_backends import Backend, host, requested

FORMATS = ".html", ".htm", ".xlsx"
_MOST_LEVELS = 100
PathName = str | os.PathLike[str]


class Report(Facade):
    """What `report` returns. In a notebook, it shows as its page.

    Examples
    --------
    >>> made = ts.report(ts.Compound(ts.Poisson(3), ts.Gamma(2, 1)), seed=1)
    >>> made.tables["Summary"].to_frame()["Total"].round(1).tolist()
    [6.0, 20.4, 22.9]
    """

    def __init__(self, document: Document) -> None:
        self._document = document

    @property
    @public
    def tables(self) -> dict[str, Table]:
        """Its tables by title. Each has `to_frame()`."""
        return self._document.tables()

    @property
    @public
    def warnings(self) -> list[str]:
        """Those that it lists, from the fit and from its own work."""
        return list(self._document.warnings)

    @property
    def headline(self) -> list[str]:
        return [own for own in self._document.sections[0].blocks if isinstance(own, str)]

    @functools.cached_property
    def _page(self) -> str:
        return as_page(self._document)

    @public
    @watched("writing the report")
    def write(self, path: PathName) -> None:
        """Write the page, or the workbook of its tables.

        Parameters
        ----------
        path : str or path
            A name that ends in .html or .xlsx. The file is replaced whole or not at all.

        Examples
        --------
        >>> ts.report(ts.Gamma(2, 1)).write("report.xlsx")
        """
        with replacing(path := checked_output("path", path)) as file:
            if path.suffix.lower() == ".xlsx":
                write_workbook(self._document, file)
            else:
                file.write(self._page.encode())

    def __repr__(self) -> str:
        return f"<report {self._document.title!r}, with {len(self._document.sections)} sections>"

    def _repr_html_(self) -> str:
        """In a frame, so that its styles and the notebook's stay apart."""
        size = "width: 100%; height: 48em; border: 0; background: white"
        return f'<iframe sandbox style="{size}" srcdoc="{html.escape(self._page)}"></iframe>'


def checked_output(name: str, given: Any) -> Path:
    if not isinstance(given, (str, os.PathLike)) or Path(given).suffix.lower() not in FORMATS:
        raise ValueError(
            f"{name} must end in .html or .xlsx, got {brief(given)}; for a PDF, print the page"
        )
    return output_path(name, given)


@watched("report")
def report(
    model: PathName | Risk | Reinsured,
    output: PathName | list[PathName] | None = None,
    *,
    levels: Any = None,
    return_periods: Any = None,
    title: str | None = None,
    unit: str | None = None,
    fit: Fit | None = None,
    predictive: bool = False,
    intervals: bool = True,
    rtol: float | None = None,
    years: int = DEFAULT_YEARS,
    seed: int | None = None,
    backend: str | Backend | None = None,
) -> Report:
    """Make a report on a model: one page that needs no network, or a workbook of its tables.

    It has the figures that you ask for, the assumptions, plots, any fit against its claims, each
    layer's price, gross against net, capital by line, the warnings, and how to repeat it all.

    Parameters
    ----------
    model : str, path, Risk or Reinsured
        A model file, or a model.
    output : str or path, or a list of them, optional
        The files to write, whose names end in .html or .xlsx.
    levels : float or list, optional
        Those of the VaR and TVaR that it leads with. It is 0.995 if no return periods are given.
    return_periods : float or list, optional
        Those, in years, whose AEP and OEP it leads with.
    title : str, optional
        The heading.
    unit : str, optional
        What the amounts are in, such as "EUR millions". It is only a label.
    fit : Fit, optional
        The fit of a model's severity, to show against its claims. A file from `tailsum fit` has its
        own.
    predictive, intervals : bool
        For such a file: whether to put the fit's uncertainty inside the figures, and otherwise
        whether to show it beside them.
    rtol : float, optional
        The relative error allowed in the FFT. By default it is 1e-4, or 1e-3 for a total that has
        to be tabulated, such as the net of a layer with reinstatements.
    years, seed : int, optional
        For what is simulated. Without a seed, a fresh one is drawn, and the report states it.
    backend : str or Backend, optional
        Where to compute; see `get_backend`.

    Returns
    -------
    Report
        It has the `tables` and the `warnings`, and can `write` more files.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Lomax(3, 10))
    >>> made = ts.report(ts.Reinsured(model, ts.XL(30, 20)), "report.html", seed=1)
    >>> list(made.tables)[:5]
    ['Summary', 'Assumptions', 'Return periods', 'Prices', 'Gross against net']
    """
    given = output if isinstance(output, (list, tuple)) else [] if output is None else [output]
    paths = [checked_output("output", own) for own in given]
    for name, text in (("title", title), ("unit", unit)):
        if text is not None and not isinstance(text, str):
            raise TypeError(f"{name} must be text, got {brief(text)}")
    settings = _settings(levels, return_periods, rtol, years, seed, backend)
    flags = ["--predictive"] * predictive + ["--no-intervals"] * (not intervals)
    for flag, text in (("--title", title), ("--unit", unit)):
        flags += [] if not text else [f"{flag}={text}"] if text[0] == "-" else [flag, text]
    with noting_warnings(pass_on=True) as said:
        source = opened(model, fit, predictive, intervals, flags)
        if clash := {own.resolve() for own in paths} & source.files:
            raise ValueError(
                f"output would overwrite {clash.pop().name!r}, which the model reads; name "
                "another file"
            )
        sections, warnings = _sections(source, settings, said)
    today = datetime.date.today()
    subtitle = (
        f"Yearly losses under the model {source.origin.name}" if source.files else "Yearly losses"
    )
    subtitle += f", in {unit}" * bool(unit) + f". {today.day} {today:%B %Y}."
    made = Report(Document(title or "Aggregate loss report", subtitle, sections, warnings))
    for path in paths:
        made.write(path)
    return made


def _settings(
    levels: Any, periods: Any, rtol: float | None, years: int, seed: int | None, backend: Any
) -> Settings:
    periods = [] if periods is None else as_periods(periods).ravel().tolist()
    p = np.ravel(as_levels(host, "levels", [] if levels is None else levels))
    require(host, (p > 0) & (p < 1), p, "levels must be above 0 and below 1")
    if p.size + len(periods) > _MOST_LEVELS:
        raise ValueError(
            f"a report takes {_MOST_LEVELS} levels and return periods at most, got "
            f"{p.size + len(periods):,}; for more, use ts.quantile"
        )
    requested(backend)
    return Settings(
        list(dict.fromkeys(float(f"{x:.15g}") for x in p)) or [0.995] * (not periods),
        list(dict.fromkeys(periods)),
        None if rtol is None else tolerance(rtol),
        whole_number("years", years, 1, 2**53),
        seed_or_fresh(seed),
        backend,
    )


def _sections(
    source: Opened, settings: Settings, said: Callable[[], list[str]]
) -> tuple[list[Section], list[str]]:
    figures, records = Figures(source.subject, source.draws, settings), source.origin.records
    first, assumed = summary.summary(figures, records), summary.assumptions(figures)
    programs = None
    if source.programs:
        run = {"years": settings.years, "seed": settings.seed, "backend": settings.backend}
        programs = compare_programs(*source.programs, figures.asked[0], **run)
    found = [
        first,
        assumed,
        losses.losses(figures),
        *(fits.fit(place, record) for place, record in records.items()),
        reinsurance.prices(figures),
        reinsurance.gross_and_net(figures, programs),
        capital.capital(figures),
    ]
    with working(Step("checking")):
        checks = list(checks_of(figures))
    for check in checks:
        if check.passed is False:
            warn_accuracy(f"this check failed: {check.what}")
    from_fits = [
        f"when the claims were fitted: {x}" for own in records.values() for x in own.warnings
    ]
    warnings = [without_folders(own, source.paths) for own in (*from_fits, *said())]
    found += [closing.warned(warnings), closing.repeat(figures, source.origin, checks)]
    return list(filter(None, found)), warnings
