"""A model file or a model, made ready for a report."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

from tailsum.core.checks import brief
from tailsum.core.files import sha256_of
from tailsum.core.risk import Risk, as_risk
from tailsum.fitting.result import Fit
from tailsum.io.model_file import ModelFile
from tailsum.io.model_writer import model_text
from tailsum.modeling.record import FitRecord, record_of_fit
from tailsum.models.treaties.reinsured import Reinsured
from tailsum.reporting.sections.closing import Origin
from tailsum.reporting.subject import Subject
from tailsum_backends import host


class Opened(NamedTuple):
    subject: Subject
    #: The same in each draw of its fits.
    draws: list[Subject]
    origin: Origin
    #: The gross risk and the programs to compare on it, if there are any.
    programs: tuple[Risk, dict[str, Reinsured]] | None
    #: Those that were read, as they were named.
    paths: list[Path]

    @property
    def files(self) -> set[Path]:
        return {path.resolve() for path in self.paths}


def opened(model: Any, fit: Any, predictive: bool, intervals: bool, flags: list[str]) -> Opened:
    records: dict[str, FitRecord] = {}
    if fit is not None:
        if not isinstance(fit := getattr(fit, "best", fit), Fit) or fit.seen is None:
            raise TypeError(f"fit must be the Fit of a severity, got {brief(fit)}")
        records[""] = record_of_fit(fit)
    if isinstance(model, (str, os.PathLike)):
        return _of_file(Path(model), records, predictive, intervals, flags)
    if predictive:
        raise ValueError("predictive is for a model file; give ts.predictive_model(...) instead")
    model = model if isinstance(model, Reinsured) else as_risk(model, "report")
    model.require_single("report")
    model = model.on(host).unbound()
    try:
        data = (text := model_text(model)).encode()
    except ValueError:  # it holds a stored result
        data, text = b"", repr(model)
    origin = Origin("model.toml", data, text, {}, records, flags)
    return Opened(Subject.of(model), [], origin, None, [])


def _of_file(
    path: Path, records: dict[str, FitRecord], predictive: bool, intervals: bool, flags: list[str]
) -> Opened:
    file = ModelFile(path)
    model = file.model(predictive)
    subject = Subject.of(model, file.treaties, file.side)
    programs = file.programs(model) if file.has_programs else None
    drawn = file.draws_with_treaties() if intervals and not file.is_predictive else []
    hashes = {name: sha256_of(own) for name, own in file.data_files.items()}
    records = {place.removeprefix("lines."): own for place, own in file.records.items()} | records
    origin = Origin(path.name, file.data, file.text, hashes, records, flags)
    draws = [Subject.of(*own, file.side) for own in drawn]
    return Opened(subject, draws, origin, programs, [path, *file.data_files.values()])
