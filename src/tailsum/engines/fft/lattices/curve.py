"""The total's survival function over one window, with a band that holds the true one.

The curve is split by the kind of year:

    P(S > x) = P(one positive claim) P(X > x | X > 0) + steps(x) + smooth(x).

Only the last part depends on the step h. If its error is c h^r, then halving the step changes it by
(2^r − 1) times the error that is left, as in Richardson's extrapolation. The order r is 4 where the
total is smooth and less near a kink, so the band does not rely on it. It takes a multiple of the
whole change, and adds what halving cannot show: ripples, drift in the mean, rounding and wrapping.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import sys
from typing import Any, NamedTuple

import numpy as np

from tailsum.engines.fft.lattices.claims import NEAR, Tails
from tailsum.engines.fft.lattices.few import few_steps, with_many_claims
from tailsum.engines.fft.lattices.fine_structure import Ripple, common_unit
from tailsum.engines.fft.lattices.lattice import (
    BORDER,
    Pass,
    cap_in_cells,
    corrected,
    several_claims,
)
from tailsum.engines.fft.lattices.steps import Steps, exact_steps
from tailsum.engines.fft.lattices.table import SAFETY, Table, sums_of, widened
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import (
    BEST_ACCURACY,
    FEWEST_CELLS,
    OVERSHOOT,
    Window,
    choose_tilt,
)
from tailsum_backends import Array

# In points. A longer one would meet tighter tolerances, for more time and memory.
_LONGEST_TRANSFORM = 2**23
# The most points for exact steps: at all; in a thrifty curve of nothing but atoms; and in another.
_MOST_STEPS, _THRIFTY_STEPS, _THRIFTY_MIXED_STEPS = 2**21, 2**17, 2**13
# A total of atoms is spread over about this many cells to either side.
_STENCIL = 4
# An error of this share of the tolerance is not worth the time of a closer bound.
_SLIGHT = 0.05
# Failing those, the years of few claims are listed, in this many totals.
_FEW_TOTALS = 2**14
# Within this many cells of zero, two lattices can agree and both be wrong.
_FIRST_CELLS = 8
# Years that are all atoms need no exact steps if their chance is below this share of the level.
_NEGLIGIBLE_ATOMS = 1e-14
# In spans. The search for the atoms' common unit gives up here, far below any lattice's step.
_LEAST_UNIT = 1e-11
# Noise is kept this many times below the tolerance, or below the default one if that is tighter.
_LOOSEST_RTOL, _NOISE_MARGIN = 1e-6, 1000
# Ripples fade as totals grow, so they are sized early in a window, at this share of its span.
_RIPPLE_SHARE = 0.25
# A second attempt starts with this many times the fewest cells, where the first has twice.
_WARY_REFINEMENT = 8
# Quadrature holds four nodes for each cell, so it takes the memory of this much padding.
_CONTINUOUS_COST = 4
# The relative rounding from adding up the curve's parts.
_SUM_ROUNDING = 4 * sys.float_info.epsilon


class _Smooth(NamedTuple):
    survival: Table
    stop_loss: Table
    noise: float
    mass: float
    #: In each cell, the chance of the years that are all atoms but in no steps; None if none.
    rough: Array


class Curve:
    """The sum of three parts: years with one claim, which are exact; years whose claims are all
    atoms, which are exact steps if there are few enough; and the rest, which `refine` improves.
    """

    def __init__(
        self,
        total: Total,
        window: Window,
        survival: float,
        rtol: float,
        careful: bool,
        *,
        steps: Any = None,
    ) -> None:
        """For survival probabilities down to `survival`, and amounts within `rtol`.

        A `careful` curve has the least noise that float64 allows, and takes longer. It also finds
        exact steps that take long, unless the total is thrifty. A curve may be given its `steps`.
        """
        self.total, self.window, claims = total, window, total.pooled
        careful, thrifty = careful or total.wary, (total.thrifty or not careful) and not total.wary
        singles = zip(total.singles, total.claims, strict=True)
        self._singles = [(w, part.severity) for w, part in singles if w > 0 and not window.start]
        self._unit = 0.0
        self.steps: Steps | None = steps
        all_atoms = math.exp(total.log_pgf([-part.continuous for part in total.claims]))
        inside = claims.atoms[claims.atoms <= OVERSHOOT * window.span]
        self._has_atoms = bool(inside.size) and all_atoms > _NEGLIGIBLE_ATOMS * survival
        if self._has_atoms:
            self._unit = common_unit(inside, _LEAST_UNIT * window.span)
            self.steps = steps or self._best_steps(survival, thrifty)
        #: Whether the steps hold every year whose claims are all atoms.
        self.complete = self.steps is not None and self.steps.most is None
        #: Whether the steps are all there is.
        self.exact = self.complete and not claims.continuous
        #: If not 0, every total is a multiple of this, which the lattice is too coarse to see.
        self.grain = self._unit if steps is not None and not claims.continuous else 0.0
        self.cells = FEWEST_CELLS
        if self.exact:
            return
        accuracy = (
            BEST_ACCURACY
            if careful
            else max(min(rtol, _LOOSEST_RTOL) / _NOISE_MARGIN, BEST_ACCURACY)
        )
        self.tilt = choose_tilt(total, window, survival, accuracy)
        self._has_atoms = self._has_atoms and not self.complete
        most = self.steps and self.steps.most
        self._many = with_many_claims(total, most) if most else None
        self._whole_noise = 0.0
        #: The totals at which the density may jump or bend.
        self.corners = sums_of(claims.breaks, window.at(1)) if claims.continuous else inside[:0]
        if claims.continuous and not self.corners.size:  # a table has a slight kink at each point
            self.corners = sums_of(inside, window.at(1))
        ripple = functools.partial(Ripple, total, window.at(_RIPPLE_SHARE), rtol)
        self._ripple = ripple(0.0, 1) if claims.continuous or not self._has_atoms else None
        self._atoms_ripple = functools.cache(lambda: ripple(inside[-1], most or 1))
        self._rtol = rtol
        self._drift: float | None = None
        self._fine = self._smooth(self.cells)
        self.refine((_WARY_REFINEMENT if total.wary else 2) * self.cells)

    def _best_steps(self, survival: float, thrifty: bool) -> Steps | None:
        total, window, most = self.total, self.window, _MOST_STEPS
        if thrifty:
            most = _THRIFTY_MIXED_STEPS if total.pooled.continuous else _THRIFTY_STEPS
        steps = exact_steps(total, window, survival, self._unit, most)
        if steps is None and self._can_list_few:
            return few_steps(total, window.at(OVERSHOOT), _FEW_TOTALS, _NEGLIGIBLE_ATOMS * survival)
        return steps

    @property
    def _can_list_few(self) -> bool:
        """Whether it has jumps that no steps hold, of which the years of few claims could."""
        return self._has_atoms and len(self.total.counts) == 1 and not self.window.start

    @property
    def can_count(self) -> bool:
        """Whether counting years exactly could help, at those jumps or at a corner."""
        if self.exact or len(self.total.counts) > 1 or self.window.start:
            return False
        return self._has_atoms or bool(self.corners.size)

    def is_jumpy(self, x: Array) -> bool:
        """Whether jumps that it could list may make much of its error, at any of these amounts."""
        if not self._can_list_few:
            return False
        masses = dataclasses.replace(self._gap, values=widened(self._fine.rough))
        return bool(np.any(SAFETY * _STENCIL * masses.nearest(x) > self.lattice_error(x) / 10))

    @property
    def damped(self) -> bool:
        """Whether its noise is least at the start, so that a shorter window would have no less."""
        lattice = self.steps and self.steps.lattice
        return (self.exact or self.tilt.rate < 0) and (not lattice or lattice[2].rate < 0)

    @property
    def most_cells(self) -> int:
        if self.exact:
            return self.cells
        return _LONGEST_TRANSFORM // max(
            self.tilt.padding, _CONTINUOUS_COST if self.total.pooled.continuous else 2
        )

    def _smooth(self, cells: int) -> _Smooth:
        total, window = self.total, self.window
        step, cap = window.span / cells, cap_in_cells(cells)
        atoms = [claims.atoms_on_lattice(step, cap) for claims in total.claims]
        tails = [claims.on_lattice(step, cap, atoms[i]) for i, claims in enumerate(total.claims)]
        if self._drift != 0:  # a finer lattice does no worse
            parts = zip(total.counts, total.claims, tails, strict=True)
            self._drift = SAFETY * sum(
                float(n.cumulant(1)) * c.drift(own, step) for n, c, own in parts
            )
        found, rough = self._several(tails, atoms, cells)
        survival, stop_loss = corrected(np, found.survival, found.stop_loss, step)
        first = window.start + (1 - BORDER) * step
        tables = Table(first + step / 2, step, survival), Table(first, step, stop_loss)
        return _Smooth(*tables, found.noise, found.mass, rough)

    def _several(self, tails: list[Tails], atoms: list[Tails], cells: int) -> tuple[Pass, Array]:
        """The years that are left to the lattice, and the masses of those that are all atoms."""

        def years(total: Total, claims: list[Tails]) -> Pass:
            return several_claims(total, claims, self.window, cells, self.tilt)

        total, mixed = self.total, self.total.pooled.continuous > 0
        if self._many is not None:
            plain = atoms[0]._replace(values=total.backend.to_numpy(atoms[0].values))
            rough = years(self._many, [plain])
            if mixed:
                found = years(total, tails).without(years(total, atoms).without(rough))
            else:  # which was a difference, and has the noise of the whole at any step
                self._whole_noise = self._whole_noise or years(total, atoms).noise
                found = rough._replace(noise=rough.noise + 2 * self._whole_noise)
        elif self._has_atoms:
            found = years(total, tails)
            rough = years(total, atoms) if mixed else found
        else:
            found = years(total, tails)
            return found.without(years(total, atoms)) if self.complete else found, None
        return found, np.abs(np.diff(rough.survival))[1:]

    def refine(self, cells: int) -> None:
        coarse = self._fine if cells == 2 * self.cells else self._smooth(cells // 2)
        fine, self.cells, step = self._smooth(cells), cells, self.window.span / cells
        survival, apart = fine.survival.mended(coarse.survival, self.corners)
        stop_loss = fine.stop_loss.with_corners(survival.corners)
        self._fine = fine._replace(survival=survival, stop_loss=stop_loss)
        self._coarse_stop_loss = coarse.stop_loss
        self.__dict__.pop("_stop_loss_gap", None)
        x = survival.first + step * np.arange(survival.values.size)
        density = np.abs(np.gradient(survival.values, step))
        shifts, areas = self._ripple.hidden(step, x) if self._ripple else (0.0, 0.0)
        gap, self._hidden_area = density * (shifts + (self._drift or 0.0)), density * areas
        if self._has_atoms:
            # However they lie within their cells, those years can do no more than this.
            own, unit = widened(fine.rough) / step, min(self._unit, step)
            most, shifts, areas = _STENCIL * step * own, math.inf, math.inf
            if np.any((most > _SLIGHT * self._rtol * x * density)[int(_RIPPLE_SHARE * cells) :]):
                shifts, areas = self._atoms_ripple().hidden(step, x)
            self._hidden_area += np.fmin(density * areas, most * step) + own * unit**2 / 8
            if self.grain and step > 2 * unit:  # between two multiples, only its bend counts
                unit *= unit / step / 8
            gap += np.fmin(density * shifts, most) + np.minimum(own, density) * unit
        gap += apart.values
        if not self.window.start:
            first = slice(BORDER + _FIRST_CELLS)
            gap[first] += np.abs(self._fine.mass - survival.values[first]).max()
        self._gap = dataclasses.replace(apart, values=gap)

    @functools.cached_property
    def _stop_loss_gap(self) -> Table:
        gap = self._fine.stop_loss.apart_from(self._coarse_stop_loss)
        more = self._hidden_area + (self._drift or 0.0) * np.abs(self._fine.survival.values)
        if not self.window.start:
            more[: BORDER + _FIRST_CELLS] += _FIRST_CELLS * gap.step * self._gap.values[BORDER]
        return dataclasses.replace(gap, values=gap.values + np.append(more, more[-1]))

    def knots(self) -> Array:
        return np.linspace(self.window.start, self.window.at(1), self.cells + 1)

    def atoms(self) -> Array:
        """The amounts, in order, at which the curve may jump."""
        atoms = self.total.pooled.atoms if self._singles else np.zeros(0)
        if self.steps is None:
            return atoms
        merged = np.sort(np.append(atoms, self.steps.points), kind="stable")
        merged = merged[np.append(True, np.diff(merged) > NEAR * merged[1:])]
        # A claim's own amount is the better name for a total within rounding error of it.
        merged[np.searchsorted(merged, atoms, side="right") - 1] = atoms
        return merged

    def breaks(self) -> Array:
        """Amounts besides the knots, between which the curve is smooth."""
        marks = [claims.landmarks for claims in self.total.claims] if self._singles else []
        corners = [] if self.exact else [self._fine.survival.corners]
        return np.concatenate([self.atoms(), *marks, *corners])

    def survival(self, x: Array) -> Array:
        at = self.grain * (np.floor(x * (1 + NEAR / 4) / self.grain) + 0.5) if self.grain else x
        total = np.zeros(x.shape) if self.exact else self._fine.survival(at)
        for weight, severity in self._singles:
            total += weight * severity.sf_at(x)
        return total if self.steps is None else total + self.steps.survival(x)

    def stop_loss(self, x: Array) -> Array:
        total = np.zeros(x.shape) if self.exact else self._fine.stop_loss(x)
        for weight, severity in self._singles:
            total += weight * severity.stop_loss_at(x)
        return total if self.steps is None else total + self.steps.stop_loss(x)

    def noise(self, x: Array, survival: Array) -> Array:
        """The error in `survival` from rounding and wrapping, which no finer step removes."""
        total = _SUM_ROUNDING * np.abs(survival)
        if not self.exact:
            total = total + self.tilt.error(self._fine.noise, self.window.share(x), survival)
        return total if self.steps is None else total + self.steps.noise(x, survival)

    def lattice_error(self, x: Array) -> Array:
        """The error in `survival` that a finer step would reduce."""
        return np.zeros(x.shape) if self.exact else self._gap.nearest(x)

    def band(self, x: Array) -> tuple[Array, Array]:
        """`survival`, and its whole error."""
        survival = self.survival(x)
        return survival, self.lattice_error(x) + self.noise(x, survival)

    def stop_loss_error(self, x: Array) -> Array:
        noise = self.noise(x, self.survival(x)) * self.window.span
        return noise if self.exact else noise + self._stop_loss_gap.nearest(x)
