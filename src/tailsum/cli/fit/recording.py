"""The record of a fit, which goes into the model file for `tailsum report`."""

from __future__ import annotations

import argparse
import dataclasses
import shlex
from pathlib import Path

from tailsum.cli.fit.counting import Counted
from tailsum.cli.fit.flags import table_files
from tailsum.cli.fit.listing import Listing
from tailsum.core.files import sha256_of, without_folders
from tailsum.core.text import visible
from tailsum.fitting.result import Fit
from tailsum.fitting.selection import Ranking
from tailsum.modeling.choosing import Choice
from tailsum.modeling.record import FitRecord, count_columns, record_of_fit
from tailsum.models.predictive import Predictive


def recorded(
    drawn: Predictive,
    choice: Choice,
    others: list[Fit],
    ranking: Ranking,
    listing: Listing,
    count: Counted,
    options: argparse.Namespace,
) -> FitRecord:
    """It names files without their folders, since a report is for other people."""
    fit, checks, path = choice.verdict.fit, choice.verdict.checks, Path(options.claims)
    record = record_of_fit(fit, drawn)
    files = list(
        filter(None, [options.claims, options.output, options.plot, *table_files(options)])
    )

    def shown(text: str) -> str:
        return visible(without_folders(text, files))

    period = f" from {listing.period}" if listing.period else ""
    notes = [
        f"The model was fitted to {listing.claims.size:,.0f} claims{period}, in the column "
        f"{listing.claims.column!r} of {path.name}.",
        *(
            f"Rows left out as {reason}: {len(rows):,}."
            for reason, rows in listing.claims.left_out.items()
        ),
        *listing.money_lines(),
        *count.notes,
        f"The size of a claim is modeled as {fit.name}.",
        *[f"Why it was chosen: {choice.why}."] * (not options.family and options.threshold is None),
    ]
    if others:
        notes.append(
            "The claims do not rule out some other families, so the intervals allow for those too."
        )
    seen, filled = fit.seen, ""
    if listing.claims.band_tops is not None or (seen and not seen.exact.all()):
        filled = " (with each banded or censored claim placed where the model would put it)"
    sound = [own for own in ranking if not own.message]
    return dataclasses.replace(
        record,
        file=shown(path.name),
        # A pipe cannot be read twice.
        sha256=sha256_of(path) if path.is_file() else record.sha256,
        command=shlex.join(["tailsum", *map(shown, options.arguments)]),
        notes=list(map(shown, notes)),
        warnings=list(map(shown, options.warnings())),
        passed=[f"{own}{filled}" for own in checks if own.margin >= 1],
        failed=[f"{own}{filled}" for own in checks if not own.margin >= 1],
        families=[own.name for own in sound],
        aic=[round(own.aic, 1) for own in sound],
        **(count_columns(count.frequency) if count.frequency else {}),
    )
