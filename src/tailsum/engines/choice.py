"""The one place that decides which engine serves a risk: an exact one if there is one.

A verb checks its risk with `as_risk`, asks here for a form, and solves that. If there is none, it
takes `simulation.years_for` the risk, and its result says "simulation".
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum.core.risk import Risk, as_risk
from tailsum.engines.limits import check_model
from tailsum.models.compound import Model
from tailsum.models.forms import Form, claims_model, exact_form, reduced, whole_model
from tailsum_backends import Backend


def form_for(risk: Risk, backend: Backend | None = None) -> Form | None:
    """What the FFT should solve; None if the risk must be simulated.

    It is bound to the backend, or by default to the one that holds the risk's parameters.
    """
    with np.errstate(all="ignore"):
        return exact_form(risk.bound() if backend is None else risk.on(backend))


def required_form(risk: Risk, verb: str, advice: str = "") -> Form:
    """For a verb that simulation cannot serve."""
    with np.errstate(all="ignore"):
        form = reduced(risk.bound())
    if form is None:
        advice = advice or "use ts.simulate(risk, years), which has every method of a distribution"
        raise ValueError(
            f"{verb} needs a risk that the FFT can solve, and {risk!r} is not one: it holds "
            "simulated years, lines under a copula, reinsured amounts that can be negative, or "
            f"what is left after a layer's aggregate terms; {advice}"
        )
    check_model(form.gross, verb)
    return form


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
