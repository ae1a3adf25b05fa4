"""The one place that decides which engine serves a risk: an exact one if there is one.

A verb checks its risk with `as_risk`, asks here for a form, and solves that. If there is none, it
takes `simulation.years_for` the risk, and its result says "simulation".
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum.core.checks import FailedCheck
from tailsum.core.risk import Risk, as_risk
from tailsum.engines.limits import check_model
from tailsum.models.compound import Model
from tailsum.models.forms import Form, claims_model, exact_form, reduced, whole_model
from tailsum.models.tabled import tables_in, with_tolerance
from tailsum.models.treaties import side_forms as side_forms  # it registers a side's form
from tailsum_backends import Backend


def form_for(risk: Risk, backend: Backend | None = None, rtol: float | None = None) -> Form | None:
    """What the FFT should solve; None if the risk must be simulated.

    It is bound to the backend, or by default to the one that holds the risk's parameters. Any
    tables in it are made for figures of this `rtol`.
    """
    with np.errstate(all="ignore"):
        form = exact_form(risk.bound() if backend is None else risk.on(backend))
    return with_tolerance(form, rtol) if form and rtol else form


def sound_form(risk: Risk, backend: Backend | None = None, *, rtol: float) -> Form | None:
    """As `form_for`, with its tables made now: one that fails a check leaves it to simulation."""
    form = form_for(risk, backend, rtol)
    try:
        for law in tables_in(form.gross) if form and not form.by_claim else ():
            law.table()
    except FailedCheck:
        return None
    return form


def required_form(risk: Risk, verb: str, advice: str = "", rtol: float | None = None) -> Form:
    """For a verb that simulation cannot serve."""
    with np.errstate(all="ignore"):
        form = reduced(risk.bound())
    if form is None:
        advice = advice or "use ts.simulate(risk, years), which has every method of a distribution"
        raise ValueError(
            f"{verb} needs a risk that the FFT can solve, and {risk!r} is not one: it holds "
            "simulated years, dependent lines, over two shared factors, reinsured amounts that can "
            f"be negative, or aggregate terms that are too tangled; {advice}"
        )
    check_model(form.gross, verb)
    return with_tolerance(form, rtol) if rtol else form


def model_for(risk: Risk, verb: str) -> Model:
    """The risk as a sum of compounds, for an engine that works on a lattice."""
    form = required_form(risk, verb)
    with np.errstate(all="ignore"):
        return risk if isinstance(risk, Model) else whole_model(risk.bound(), form)


def claims_for(source: Any, verb: str) -> Model:
    """The risk as a sum over its own claims, for a method that looks at the largest of them."""
    risk = as_risk(source, verb)
    with np.errstate(all="ignore"):
        model = risk if isinstance(risk, Model) else claims_model(risk.bound())
    if model is None:
        raise ValueError(
            f"{verb} works from single claims, but a year of {risk!r} is not a sum of its claims; "
            "use the model beneath it, or ts.quantile"
        )
    check_model(model, verb)
    return model
