"""The mean and the variance of a form, or of a sum of forms, each with its error."""

from __future__ import annotations

import math

import numpy as np

from tailsum.core.risk import Risk
from tailsum.engines.fft import sides
from tailsum.engines.fft.amounts import Amounts
from tailsum.models.forms import Form
from tailsum.models.ramps import known
from tailsum.models.tabled import lone_table, tables_in
from tailsum.models.treaties.reinsured import Side
from tailsum.models.treaties.side_forms import decompositions
from tailsum_backends import Array, host


def moment_of_form(form: Form, order: int, rtol: float) -> tuple[Array, float]:
    # Only a form with no table may be traced, and so unable to move to the host.
    is_table = tables_in(form.gross) and lone_table(form.gross.on(host))
    if (flat := form.flattened()) and not is_table:
        value, tables = flat.total.cumulant(order), tables_in(flat.gross)
        return value, order * max(law.precision for law in tables) * known(value) if tables else 0.0
    figure = sides.expected if order == 1 else sides.variance
    return figure(Amounts(form.capped_total, rtol, form.year), form.year)


def moment_from_parts(risk: Risk, order: int, rtol: float) -> tuple[Array, float]:
    """An infinite error if the risk is no sum of forms."""
    low, high = 0.0, math.inf
    for added, taken in decompositions(risk) if isinstance(risk, Side) else ():
        if order == 1:
            means = [moment_of_form(form, 1, rtol / 4) for form in added + taken]
            signed = (value if i < len(added) else -value for i, (value, _) in enumerate(means))
            return sum(signed, 0.0), sum(error for _, error in means)
        found = [moment_of_form(form, 2, rtol / 4) for form in added + taken]
        least, most = np.sqrt([[max(known(v) + sign * e, 0) for v, e in found] for sign in (-1, 1)])
        # Rising functions of the same claims never vary against each other.
        floor, rest = np.linalg.norm(least[: len(added)]), most[len(added) :].sum()
        low, high = max(low, floor - rest), min(high, most.sum())
    return ((low**2 + high**2) / 2 if high < math.inf else 0.0), abs(high**2 - low**2) / 2
