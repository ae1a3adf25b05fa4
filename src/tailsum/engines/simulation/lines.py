"""A portfolio's years: a copula's levels, each looked up in its line's quantiles."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import numpy as np

from tailsum.core.checks import warn_accuracy
from tailsum.core.levels import Level
from tailsum.core.risk import Risk
from tailsum.distributions.count import Count
from tailsum.distributions.distribution import Distribution
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum.engines.choice import form_for, model_for, required_form
from tailsum.engines.fft.automatic import best_distribution
from tailsum.engines.simulation.claims import count_table, term_table
from tailsum.models.copulas.base import Copula, tiles_for
from tailsum.models.forms import claims_behind
from tailsum.models.predictive import Predictive
from tailsum.models.ramps import Ramp
from tailsum.results.grid import Grid
from tailsum.results.years import KeptYears, Years
from tailsum_backends import Array, Backend, host, pytrees, stream
from tailsum_backends.tables import LARGEST_VALUE, CubicTable
from tailsum_backends.variates import Variates, as_levels

# Far below the sampling error of a billion years. Observed claims make a finer one slow.
RTOL = 1e-5
Lookup = CubicTable | Distribution


@dataclasses.dataclass(frozen=True)
class Lines:
    """All that a worker needs of a portfolio."""

    copula: Copula
    lookups: list[Lookup]


class LineDrawer:
    #: Each line's lookup is a launch, so a device needs large tiles.
    usual_bytes = 2**28

    def __init__(self, lines: Lines, seed: int, backend: Backend, fused: bool) -> None:
        self.backend, self._seed, self._copula = backend, seed, lines.copula.on(host)
        self._variates = backend.fused_variates() if fused else Variates(backend)
        self.readers = [reader(law, self._variates) for law in lines.lookups]
        self.chunks = tiles_for(self._variates, len(self.readers))

    def tiles(self, first: int, size: int, row: int = 0) -> Iterator[list[Array]]:
        """Each line's amounts."""
        return map(list, self._tiles(first, size))

    def _tiles(self, first: int, size: int) -> Iterator[Iterator[Array]]:
        """Tiles whose shape could change a digit have fixed places."""
        rows = size if self._variates.any_tile else self.chunks.step
        for start in range(first - first % self.chunks.step, first + size, rows):
            keys = self._copula.draw_keys(
                self._variates, self._seed, start, rows, len(self.readers)
            )
            part = slice(max(first - start, 0), min(first + size - start, rows))
            yield self._read(keys, part)

    def _read(self, keys: Array, part: slice) -> Iterator[Array]:
        return (read(keys[i, :])[part] for i, read in enumerate(self.readers))

    def lines(self, first: int, size: int, row: int = 0) -> Array:
        xp = self.backend.xp
        return xp.concat(list(map(xp.stack, self.tiles(first, size))), axis=1)

    def figures(self, first: int, size: int) -> Array:
        return self.backend.xp.concat(list(map(total, self._tiles(first, size))))[None, :]


def reader(law: Lookup, variates: Variates) -> Callable[[Array], Array]:
    """A line's amounts from its keys. Reading a table never waits for the host."""
    backend, xp = variates.backend, variates.backend.xp
    if isinstance(law, CubicTable):
        return functools.partial(variates.evaluate, law)
    if isinstance(law, Count) and (table := count_table(law.on(host))) is not None:
        thresholds, values = backend.asarray(table.thresholds), backend.asarray(table.values)
        return lambda keys: backend.take(values, xp.searchsorted(thresholds, keys))
    placed = law.on(cast(Backend, backend))
    return lambda keys: placed.invert(Level(*as_levels(xp, keys)))


def total(lines: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, lines)


def upper_quantiles(law: Lookup, chances: Array) -> Array:
    """The amounts that a line exceeds with these chances, on the host."""
    if isinstance(law, CubicTable):
        return Variates(host).evaluate(law, -chances)
    return law.on(host).invert(Level(1 - chances, chances))


def lookup_for(name: str, line: Any) -> Lookup:
    """For a line that is bound to the host. The work is kept with the line."""
    if "_lookup_table" not in vars(line):
        try:
            with np.errstate(all="ignore"):
                vars(line)["_lookup_table"] = _lookup(line)
        except ValueError as error:
            raise ValueError(f"line {name!r}: {error}") from None
    found: Lookup = vars(line)["_lookup_table"]
    return found


def _lookup(line: Any) -> Lookup:
    if isinstance(line, KeptYears):
        fields = {"values": np.sort(line.values), "weights": None}
        sample: Empirical = pytrees.rebuild(Empirical, fields)
        return sample
    if isinstance(line, Years):
        raise ValueError("these years are not held here; use ts.quantile_table(years) as the line")
    if isinstance(line, (Count, Empirical)):
        return line
    rate, severity = claims_behind(line)
    rarest = np.array([stream.LEAST_LEVEL / max(rate, 1), 1.0])
    if not np.abs(severity.invert(Level(rarest, rarest[::-1]))).max() < LARGEST_VALUE:
        raise ValueError(f"it can give amounts above {LARGEST_VALUE:g}; limit its claims")
    if isinstance(line, Severity):
        return term_table(line.outline() if isinstance(line, Predictive) else line)
    if isinstance(line, Grid):
        return _table(line.model, Ramp(), line)
    if isinstance(line, Distribution):
        return line
    form = required_form(line, "a portfolio's FFT", rtol=RTOL)
    return _table(form.capped_total, form.year, None)


def _table(model: Risk, ramp: Ramp, grid: Grid | None) -> CubicTable:
    rtol = RTOL / 2
    if not ramp.linear:
        # What is left of a large book above an attachment is on the scale of its deviation.
        narrowness = 10 * np.sqrt(model.cumulant(2)) / model.cumulant(1)
        rtol *= max(narrowness, 0.01) if narrowness < 1 else 1
    points, survival = _polyline(model, grid, rtol)
    beyond = continuation(model, points, survival)

    def inverse(_: Array, above: Array) -> Array:
        x = host.interpolate(-survival, points, -above)
        far = above < survival[-1]
        x[far] = beyond(above[far])
        return ramp(np, x)

    # A gap or an atom is a pair of points that share a height or an amount.
    pairs = np.flatnonzero((np.diff(points) == 0) | (np.diff(survival) == 0))
    edges = np.array([edge for band in ramp.plain() for edge in band[:2] if edge < points[-1]])
    breaks = np.concatenate(
        [
            survival[pairs],
            survival[pairs + 1],
            survival[-1:],
            host.interpolate(points, survival, edges),
        ]
    )
    return CubicTable.build(inverse, (1 - breaks, breaks), RTOL / 2)


def _polyline(model: Risk, grid: Grid | None, rtol: float) -> tuple[Array, Array]:
    """A grid's points and heights, and where it stops short, those of the model's own."""
    if grid is None:
        total = model_for(model, "a portfolio's FFT")
        points, survival, _, met = best_distribution(total, host, rtol, blurred=True)
        if not met <= rtol:
            warn_accuracy(
                f"a line or a part is drawn from a table that may be out by {met:.2g} of an "
                "amount, which the errors of these years leave out"
            )
        return points, survival
    sure = grid.survival >= grid.noise_floor
    points, survival = grid.points[sure], grid.survival[sure]
    if survival[-1] < 1e-11 or form_for(grid) is None:
        return points, survival
    more, heights = _polyline(model, None, rtol)
    far = heights < survival[-1]
    return np.append(points, np.maximum(more[far], points[-1])), np.append(survival, heights[far])


def continuation(model: Risk, points: Array, survival: Array) -> Any:
    """Quantiles past the last, which grow with the largest claim, or as steadily as before."""
    (rate, severity), end, last = claims_behind(model), points[-1], survival[-1]
    if not last > 0:
        return np.zeros_like
    pace, top = end - host.interpolate(-survival, points, -last * math.e), model.support()[1]
    heavy = severity.decay().index > 0

    def beyond(s: Array) -> Array:
        single = severity.isf_at(np.minimum(np.append(last, s) / rate, 1.0))
        steady = 0.0 if heavy and end < 2 * single[0] else pace * np.log(last / s)
        return np.minimum(end + np.maximum(single[1:] - single[0], steady), top)

    return beyond
