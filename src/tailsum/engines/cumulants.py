"""The moments of a risk that has no formula for them, such as a side of a treaty.

With a form they come from the FFT. Without one, a side may still be a sum of amounts that each
have a form. Its mean is then exact, and Minkowski's inequality brackets its deviation. Whatever is
left is simulated, and a warning says so.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from tailsum.core.checks import move, tolerance, warn_accuracy
from tailsum.core.moments import MOMENT_NAMES
from tailsum.core.progress import watched
from tailsum.core.risk import Risk, solved_cumulant
from tailsum.engines.choice import form_for, sound_form
from tailsum.engines.fft.moments import moment_from_parts, moment_of_form
from tailsum.engines.measures import inherited, tvar
from tailsum.engines.simulation import years_for
from tailsum.engines.simulation.unseen import unseen_square
from tailsum.engines.traced import Figures, no_years, through_jax, under_jax
from tailsum.models.drivers.driven import linked_cumulant
from tailsum.models.ramps import known
from tailsum.models.solved import tabulated
from tailsum.models.treaties.reinsured import Side
from tailsum.results.estimate import with_error
from tailsum.results.years import Years, error_of_mean
from tailsum_backends import Array, Backend, host

# The skewness and kurtosis are read off a grid, of which the manual promises this much.
_SHAPE_RTOL = 1e-4
# A table is made this much closer than a mean that is read off it, and again for a variance.
_TIGHTER = 4


@solved_cumulant.register
def _(risk: Risk, order: int) -> Array:
    backend, rtol = risk.bound_to, tolerance(None)
    if risk.shared_factors and backend.certainly(~risk.has_moment(order)):
        return backend.asarray(math.inf)
    with np.errstate(all="ignore"):
        if (exact := linked_cumulant(risk, order)) is not None:
            return backend.asarray(exact)
    if order <= 2:
        return moment(risk, order, rtol, lambda: years_for(risk.unbound(), backend))
    if backend.certainly(~risk.has_moment(order)):
        return backend.asarray(math.inf)
    if (form := form_for(risk, backend)) is None:
        years = years_for(risk.unbound(), backend)
        warn_accuracy(f"the {MOMENT_NAMES[order - 1]} is that of {len(years):,} simulated years")
        return years.on(backend).cumulant(order)
    if flat := form.flattened():
        return flat.total.cumulant(order)
    law, met, *_ = tabulated(risk.on(host), rtol)
    if not met <= _SHAPE_RTOL:
        warn_accuracy(
            f"the {MOMENT_NAMES[order - 1]} is that of a grid that is within only {met:.2g}"
        )
    return backend.asarray(law.cumulant(order))


@watched("finding a moment")
def moment(risk: Risk, order: int, rtol: float, sample: Callable[[], Years]) -> Array:
    """The mean or the variance of a bound risk. One that misses `rtol` comes with a warning."""
    if under_jax(risk.bound_to, risk):

        def solve(backend: Backend, risk: Risk) -> Figures:
            return [(moment(risk.on(backend), order, rtol, no_years), 0.0)]

        return through_jax(f"the {MOMENT_NAMES[order - 1]}", solve, [risk], [()])[0][0]
    backend, how = risk.bound_to, ""
    with np.errstate(all="ignore"):
        if backend.certainly(~risk.has_moment(order)):
            return backend.asarray(math.inf)
        # A mean adds up, and its parts need no table.
        is_whole = order > 1 or not _is_tangled(risk)
        form = (sound_form if is_whole else form_for)(risk, backend, rtol=rtol / _TIGHTER**order)
        if form is not None and is_whole:
            value, error = moment_of_form(form, order, rtol)
        else:
            value, error = moment_from_parts(risk, order, rtol)
            if form is not None and error == math.inf:
                value, error = moment_of_form(form, order, rtol)
            if not error <= rtol * known(value):
                drawn, spread = _of_sample(years := sample(), order)
                if spread < error:
                    value, error, how = drawn, spread, f", from {len(years):,} simulated years"
        # An amount that is all but certain, or all but never paid, is measured against its top.
        top = known(risk.support()[1])
        floor = (1e-15 * top, (rtol * top) ** 2)[order - 1] if top < math.inf and not how else 0.0
    if not error <= rtol * known(value) + floor:
        figure = with_error(known(value), error)
        warn_accuracy(f"rtol={rtol:g} was not met: the {MOMENT_NAMES[order - 1]} is {figure}{how}")
    return backend.asarray(value)


def _is_tangled(risk: Risk) -> bool:
    return isinstance(risk, Side) and risk.book.terms.ramps(risk.which) is None


def _of_sample(years: Years, order: int) -> tuple[float, float]:
    if order == 1:
        mean = tvar(years, 0.0)
        return float(mean.value), float(mean.error)
    values = move(years.values, host)
    unit = float(np.ptp(values)) or 1.0
    squares = ((values - values.mean()) / unit) ** 2
    spread = error_of_mean(np.array([np.mean(squares**k) for k in (1, 2, 3)]), values.size)
    variance = unit**2 * squares.mean()
    # By Minkowski, an error in a line's deviation moves the total's by no more.
    passed = inherited(years, _deviation_error)
    unseen = unseen_square(years.on(host), values.mean())
    return variance, unit**2 * spread + unseen + passed * (2 * variance**0.5 + passed)


def _deviation_error(line: Risk) -> float:
    if not isinstance(line, Years) or not line.has_moment(2):
        return 0.0
    variance, error = _of_sample(line, 2)
    return math.sqrt(variance + error) - math.sqrt(variance)
