"""Each line's mean in the simulated years that make the total's TVaR."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from scipy import special

from tailsum.engines.simulation.lines import total
from tailsum.engines.simulation.runs import Block
from tailsum.engines.simulation.unseen import unseen_by_line
from tailsum.engines.simulation.weighted import TIE, Figure
from tailsum.results.estimate import Estimate
from tailsum.results.years import MISS, Years, error_of_mean
from tailsum_backends import Array, host


def _sums(block: Block, amounts: Array, reaches: Array, unit: float, row: int) -> Array:
    """By level and line: powers 0 to 3 beyond the quantile, to 2 on it, and to 1 near it."""
    drawer = block.task.drawer
    of_chunk = functools.partial(_chunk_sums, drawer, amounts, reaches, unit, row)
    return sum(drawer.chunks.map(of_chunk, block.first, block.size))


def _chunk_sums(
    drawer: Any, amounts: Array, reaches: Array, unit: float, row: int, first: int, size: int
) -> Array:
    backend, xp, sums = drawer.backend, drawer.backend.xp, 0.0
    for lines in drawer.tiles(first, size, row):
        totals = backend.to_numpy(total(lines))
        rows = np.flatnonzero(totals >= np.min(amounts - reaches))
        # Few lengths, as JAX compiles each.
        index = np.pad(rows, (0, 2 ** rows.size.bit_length() - rows.size))
        picked = xp.stack([xp.take(line, backend.asarray(index, xp.int64)) for line in lines])
        x, found = backend.to_numpy(picked)[:, : rows.size] / unit, []
        for amount, reach in zip(amounts, reaches, strict=True):
            gap, tie = totals[rows] - amount, TIE * abs(amount)
            groups = (gap > tie, 4), (np.abs(gap) <= tie, 3), (np.abs(gap) <= reach, 2)
            found.append([(x[:, own] ** k).sum(axis=1) for own, n in groups for k in range(n)])
        sums = sums + np.array(found)
    return sums


def tvar_shares(years: Years, p: Array, var: Estimate) -> Figure:
    """By line and level."""
    amounts, size, plain = np.ravel(var.value), len(years), years.on(host)
    reaches = np.maximum(np.ravel(var.error), 1e-6 * np.abs(amounts))
    unit = float(np.abs(plain.support()).max()) or 1.0
    sums = np.transpose(
        years.run.total(_sums, amounts, reaches, unit, years.run.row_of(years.model)), (1, 2, 0)
    )
    count, first, second, third, ties, tied, tied_square, near, close = sums
    typical = close / near
    on_quantile = np.where(ties > 0, tied / ties, typical)
    values = unit * (first + (size * (1 - p) - count) * on_quantile) / (size * (1 - p))
    # Moving the quantile adds years like those near it, so only departures from them are noise.
    moments = [
        first - count * typical,
        second - 2 * typical * first + count * typical**2,
        third - 3 * typical * second + 3 * typical**2 * first - count * typical**3,
    ]
    unseen = unseen_by_line(plain)[:, None]
    errors = (unit * error_of_mean(np.array(moments) / size, size) + unseen) / (1 - p)
    # Years on an atom count in part, and their mean is a sample's too.
    spread = np.sqrt(np.abs(tied_square / ties - on_quantile**2) / (ties - 1))
    part, score = 1 - count / (size * (1 - p)), special.stdtrit(ties - 1, 1 - MISS / 2)
    errors = errors + np.where(ties > 1, unit * score * spread * part, 0)
    errors = np.where(np.isfinite(reaches), errors, math.inf)
    lines = (years.model.line_named(name).on(host) for name in years.model.line_names)
    finite = np.array([[bool(line.has_moment(1))] for line in lines])
    return Figure(np.where(finite, values, math.inf), np.where(finite, errors, 0.0))
