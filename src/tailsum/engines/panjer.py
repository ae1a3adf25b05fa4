"""The total on a lattice by Panjer's recursion, or by plain convolution where that fails.

Every term is a product of probabilities, so unlike the FFT it keeps the digits of tiny masses.
Work goes in blocks, so that nearly all of it is in matrix products.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.risk import Risk, as_risk
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import BinomialFamily
from tailsum.distributions.counts.tabulated import CountMixture
from tailsum.engines.choice import model_for
from tailsum.engines.limits import on_host
from tailsum.engines.own_lattice import Lattice, Part, grid_on
from tailsum.results.grid import Grid
from tailsum_backends import Array, Backend

_LARGEST_SIZE = 2**18
# Smaller factors count as zero: their products would be subnormal, which is slow.
_NEGLIGIBLE = 1e-150


@on_own_device
@watched("solving by recursion")
def panjer(
    model: Risk,
    *,
    step: float,
    size: int,
    discretization: str = "mean-preserving",
    interpolate: bool | None = None,
    backend: str | Backend | None = None,
) -> Grid:
    """The distribution of a year's total on a lattice, by Panjer's recursion.

    Parameters
    ----------
    model : Risk
        Any that need not be simulated.
    step, size
        The lattice: `size` points, `step` apart, from zero. The time grows as size².
    discretization, interpolate, backend : optional
        As for `fft`.

    Returns
    -------
    Grid
        It has every method of a distribution.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(2), ts.Fixed(1))
    >>> print(ts.panjer(model, step=1, size=32).pmf([0, 1]).round(4))
    [0.1353 0.2707]
    """
    risk = as_risk(model, "panjer")
    total = model_for(risk, "panjer")
    plain = on_host(total, "panjer", step)
    lattice = Lattice.checked(risk, step, size, _LARGEST_SIZE, discretization, interpolate, backend)
    counts = [compound.frequency for compound in plain.compounds()]
    return grid_on(lattice, risk, total, functools.partial(_solve, lattice.backend, counts))


def _solve(backend: Backend, counts: list[Count], parts: Sequence[Part]) -> tuple[Array, Array]:
    xp, masses, log_mass, log_zero = backend.xp, None, 0.0, 0.0
    for count, (_, tails, missing) in zip(counts, parts, strict=True):
        claims = xp.concat([backend.zeros(1), xp.clip(tails[:-1] - tails[1:], min=0.0)])
        positive = min(float(missing + tails[0]), 1.0)
        own = _masses(backend, count, claims, positive)
        masses = own if masses is None else _convolve(backend, masses, own)
        log_mass += float(count.log_pgf(np.asarray(-float(missing))))
        log_zero += float(count.log_pgf(np.asarray(-positive)))
    assert masses is not None
    above_zero = -math.exp(log_mass) * math.expm1(log_zero - log_mass) if log_mass > -700 else 0.0
    return above_zero - xp.cumulative_sum(masses[1:], include_initial=True), masses


def _masses(backend: Backend, count: Count, claims: Array, positive: float) -> Array:
    """The total's masses. `claims` has none at zero, where the chance is 1 − `positive`."""
    xp, change = backend.xp, np.asarray(-positive)
    zero = backend.asarray([math.exp(count.log_pgf(change))])
    factor, plain = count.unmodified()
    ratios = plain.ratios()
    if backend.certainly(claims == 0) or not plain.cumulant(1) > 0:
        masses = claims * 0
    elif isinstance(plain, CountMixture):
        each = zip(plain.shares(), plain.components, strict=True)
        masses = sum(float(w) * _masses(backend, inner, claims, positive) for w, inner in each)
    elif (
        isinstance(plain, BinomialFamily)
        and (p := float(plain.standard_form()[1])) * positive > 0.25
    ):
        # Here the recursion's negative terms would make rounding errors grow.
        one = xp.concat([backend.asarray([1 - p * positive]), p * claims[1:]])
        masses = _power(backend, one, int(plain.standard_form()[0]))
    elif ratios is not None and np.isfinite(ratios).all():
        a, b = (float(ratio / (1 - ratios[0] * (1 - positive))) for ratio in ratios)
        masses = _recursion(backend, claims, a, b, float(plain.log_slope(change)))
    else:
        masses = _polynomial(backend, plain, claims, positive)
    return xp.concat([zero, float(factor) * masses[1:]])


def _windows(backend: Backend, values: Array, block: int) -> Array:
    """Row m holds values[(m − 1) × block : (m + 1) × block], with zeros outside."""
    xp = backend.xp
    values = xp.where(xp.abs(values) > _NEGLIGIBLE, values, 0.0)
    padded = xp.concat([backend.zeros(block), values, backend.zeros(-values.shape[0] % block)])
    rows = xp.reshape(padded, (-1, block))
    return xp.concat([rows[:-1, :], rows[1:, :]], axis=1)


def _spread(backend: Backend, values: Array, index: Array) -> Array:
    """The matrix that convolves a block of values with a row of `_windows`."""
    xp, zeros = backend.xp, backend.zeros(values.shape[0])
    values = xp.where(xp.abs(values) > _NEGLIGIBLE, values, 0.0)
    return backend.take(xp.concat([zeros, values, zeros]), index)


def _spread_index(backend: Backend, block: int) -> Array:
    lags = np.arange(block) - np.arange(2 * block)[:, None]
    return backend.asarray(2 * block + lags, backend.xp.int64)


def _rows_needed(left: int, rows: int) -> int:
    """At least the rows that are left, in few sizes, as JAX compiles each."""
    unit = max(-(-rows // 8), 32)
    return min(-(-left // unit) * unit, rows)


def _recursion(backend: Backend, claims: Array, a: float, b: float, log_first: float) -> Array:
    """Solve k g(k) = Σ (a k + b j) f(j) g(k − j) + k f(k) exp(log_first), with g(0) taken as 0.

    The last term is the years with one positive claim, which serves both classes. Masses are kept
    over a running scale, so it does not matter that they start far below the least float.
    """
    xp, size = backend.xp, claims.shape[0]
    weighted = claims * backend.arange(0, size)
    # Within a block, masses can grow by this factor at each step, and must not overflow.
    growth = (abs(a) + abs(b)) * float(xp.sum(weighted))
    block = 64 if growth < 3e4 else 8
    windows = [_windows(backend, (a + b) * weighted, block)]
    if a:
        windows.append(_windows(backend, a * claims, block))
    rows, index = windows[0].shape[0], _spread_index(backend, block)
    lags = backend.asarray(block + np.arange(block)[:, None] - np.arange(block), xp.int64)
    inside = xp.stack([backend.take(window[0, :], lags) for window in windows])
    table, pending = xp.concat(windows, axis=1), _windows(backend, weighted, block)[:, block:]
    found, exponents = [], []
    for row in range(rows):
        kept = _rows_needed(rows - row, rows)
        k = backend.arange(row * block, (row + 1) * block)
        masses, exponent, pending = backend.run(
            _advance, (), table[:kept, :], inside, index, pending[:kept, :], k
        )
        found.append(masses)
        exponents.append(exponent)
    scales = log_first + math.log(2) * xp.cumulative_sum(
        backend.assemble(exponents, rows, xp.float64)
    )
    joined = xp.reshape(backend.assemble(found, rows * block, xp.float64), (rows, block))
    return xp.reshape(xp.clip(joined, min=0.0) * xp.exp(scales)[:, None], (-1,))[:size]


def _advance(
    backend: Backend, table: Array, inside: Array, index: Array, pending: Array, k: Array
) -> tuple[Array, Array, Array]:
    """One block's masses, the power of two that they were divided by, and the sums for the rest."""
    xp, both = backend.xp, inside.shape[0] > 1
    diagonal = xp.where(k[:, None] == k, xp.maximum(k, 1.0), 0.0)
    terms = inside[0, ...] + inside[1, ...] * k if both else inside[0, ...]
    masses = backend.solve_lower(diagonal - terms, pending[0, :])
    exponent = xp.ceil(xp.log2(xp.maximum(xp.max(masses, keepdims=True), 1.0)))
    shrink = 2.0**-exponent
    masses = masses * shrink
    spread = _spread(backend, masses, index)
    if both:
        spread = xp.concat([spread, _spread(backend, k * masses, index)])
    later = pending[1:, :] * shrink + xp.matmul(table[1:, :], spread)
    return masses, exponent, xp.concat([later, xp.zeros_like(pending[:1, :])])


def _convolve(backend: Backend, first: Array, second: Array) -> Array:
    xp, size, block = backend.xp, first.shape[0], 128
    table, index = _windows(backend, first, block), _spread_index(backend, block)
    blocks = xp.unstack(_windows(backend, second, block)[:, block:])
    pending, found = xp.zeros_like(table[:, block:]), []
    for row, values in enumerate(blocks):
        kept = _rows_needed(len(blocks) - row, len(blocks))
        done, pending = backend.run(
            _add_block, (), table[:kept, :], index, pending[:kept, :], values
        )
        found.append(done)
    return backend.assemble(found, len(blocks) * block, xp.float64)[:size]


def _add_block(
    backend: Backend, table: Array, index: Array, pending: Array, values: Array
) -> tuple[Array, Array]:
    xp = backend.xp
    pending = pending + xp.matmul(table, _spread(backend, values, index))
    return pending[0, :], xp.concat([pending[1:, :], xp.zeros_like(pending[:1, :])])


def _power(backend: Backend, masses: Array, exponent: int) -> Array:
    result = masses
    for bit in f"{exponent:b}"[1:]:
        result = _convolve(backend, result, result)
        result = _convolve(backend, result, masses) if bit == "1" else result
    return result


def _polynomial(backend: Backend, count: Count, claims: Array, positive: float) -> Array:
    """Σ P(n positive claims) × their n-fold convolution, in 2√n convolutions."""
    xp, size = backend.xp, claims.shape[0]
    count = count.with_share_kept(np.asarray(positive)) if positive < 1 else count
    most = min(int(count.isf_at(np.asarray(1e-20))), size - 1)
    block = math.isqrt(most) + 1
    chances = count.pmf_at(np.arange(block * -(-(most + 1) // block), dtype=float)).reshape(
        -1, block
    )
    powers = [xp.concat([backend.asarray([1.0]), backend.zeros(size - 1)]), claims / positive]
    while len(powers) <= block:
        powers.append(_convolve(backend, powers[-1], powers[1]))
    *groups, total = xp.unstack(xp.matmul(backend.asarray(chances), xp.stack(powers[:-1])))
    for group in reversed(groups):
        total = group + _convolve(backend, total, powers[-1])
    return total
