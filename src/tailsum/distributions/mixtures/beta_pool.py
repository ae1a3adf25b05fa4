"""Polynomials for a mixture of very many betas, on the host.

A beta's density costs a twentieth of its survival function. So the pooled density of the gentle
betas is fitted first, by Chebyshev pieces in t = log(x/(top − x)), and then integrated. Betas that
are narrow, or that end abruptly, go the way of any other mixture.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.mixtures.groups import Stack
from tailsum.distributions.mixtures.interpolated import fit_mixture
from tailsum.distributions.mixtures.pieces import Axis, Outline, Pieces, fit_pieces
from tailsum.distributions.numerics.ragged import members
from tailsum.distributions.severities.light_tailed import Beta
from tailsum_backends import Array, host
from tailsum_backends.primitives import sums_from

#: That of each piece. The whole is good to ten times as much.
TOLERANCE = 1e-10
_DEGREE = 20
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_TERMS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_GAUSS = np.polynomial.legendre.leggauss(10)
# A gentle beta has at least this b and this coefficient of variation, and fewer are not worth it.
_LEAST_B, _LEAST_SPREAD, _FEWEST = 3.0, 0.003, 16
# Logs of the density: below the first it counts for nothing, and no piece spans more than the next.
_NOTHING, _WIDEST_FALL = -720.0, 300.0
_MOST_OPEN, _BLOCK = 1000, 2048


class Pool(NamedTuple):
    weights: Array
    a: Array
    b: Array
    scale: Array

    def rows(self, which: Array) -> Pool:
        return Pool(*(column[which] for column in self))

    @property
    def stack(self) -> Stack:
        fields = {"a": self.a, "b": self.b, "scale": self.scale}
        return Stack(self.weights, Beta(1, 1).on(host).with_fields(**fields))

    def mixture(self) -> Mixture:
        one = Beta(1, 1).on(host)
        laws = tuple(
            one.make_bound(Beta, a=a, b=b, scale=scale)
            for _, a, b, scale in np.transpose(self).tolist()
        )
        return one.make_bound(Mixture, components=laws, weights=self.weights / self.weights.sum())

    @property
    def means(self) -> Array:
        return self.scale * self.a / (self.a + self.b)

    @property
    def spreads(self) -> Array:
        return np.sqrt(self.b / (self.a * (self.a + self.b + 1)))


class _Gentle:
    """The integral of the fitted density. It raises `FloatingPointError` if the fit fails."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool = pool.rows(np.argsort(pool.scale))
        self._axis = Axis(0.0, top := float(pool.scale[-1]))
        self._ends = pool.scale / top
        self._logs = np.log(pool.weights) - host.special.betaln(pool.a, pool.b)
        self._logs -= pool.a * np.log(self._ends)
        starts, ends, self._terms = self._fitted()
        self._middles, self._halves = (starts + ends) / 2, (ends - starts) / 2
        self.edges = self._axis.amount(ends)
        values = np.maximum(chebyshev.chebval(_NODES, self._terms), _NOTHING)
        parts = np.ceil(np.abs(np.diff(values)).sum(axis=1) / 2 + 4).astype(np.intp)
        self._piece, place = members(parts)
        t = starts[self._piece] + 2 * self._halves[self._piece] * place / parts[self._piece]
        self._t = np.append(t, ends[-1])
        masses = self._mass(np.arange(t.size), t, self._t[1:])
        first = np.sum(np.exp(self._logs + pool.a * starts[0]) / pool.a)
        self._before, self._after = first + np.append(0, np.cumsum(masses)), sums_from(np, masses)
        if not abs(self._before[-1] / pool.weights.sum() - 1) < 5 * TOLERANCE:
            raise FloatingPointError("the fitted density has lost some mass")

    def _log_density(self, t: Array) -> Array:
        """In t, at one piece's nodes."""
        x: Array = special.expit(t)
        rest: Array = special.expit(-t)
        log_x = special.log_expit(t)
        first = min(np.searchsorted(self._ends, x[0], "right"), self._ends.size - 1)
        first, found = min(first, np.searchsorted(self._ends, 1.0)), np.full(t.size, -np.inf)
        for own in (slice(i, i + _BLOCK) for i in range(first, self._ends.size, _BLOCK)):
            ends = self._ends[own]
            if t[0] < 0:
                logs = np.log1p(np.maximum(np.outer(x, -1 / ends), -1))
            else:
                logs = np.log(np.maximum(ends - 1 + rest[:, None], 0) / ends)
            logs *= self._pool.b[own] - 1
            logs += np.outer(log_x, self._pool.a[own])
            logs += self._logs[own]
            top = np.maximum(logs.max(axis=1), -1e300)
            logs -= top[:, None]
            # Underflow is slow, and such terms are lost in the sum anyway.
            terms = np.exp(np.maximum(logs, -50, out=logs), out=logs)
            found = np.logaddexp(found, top + np.log(terms.sum(axis=1)))
        return found + np.log(rest)

    def _fitted(self) -> tuple[Array, Array, Array]:
        # No beta may fall between two nodes.
        at, reach = self._axis.place(self._pool.means), 20 * np.minimum(self._pool.spreads, 0.1)
        edges = [np.array([0.0, -760, 250]), at.min() - 3.0 ** np.arange(6), 3.0 ** np.arange(5)]
        for step in np.unique(steps := 2 ** np.floor(np.log2(reach))):
            edges.append(step * (np.unique(at[steps == step] // step) + np.c_[0:2]).ravel())
        points = np.unique(np.clip(np.concatenate(edges), -760, 250))
        starts, ends, kept = points[:-1], points[1:], []
        while starts.size:
            if starts.size > _MOST_OPEN + points.size:
                raise FloatingPointError("the density is too rough")
            nodes = starts[:, None] + np.outer(ends - starts, (_NODES + 1) / 2)
            logs = np.array(list(map(self._log_density, nodes))).T
            most, least = logs.max(axis=0), logs.min(axis=0)
            terms = _TO_TERMS @ np.maximum(logs, _NOTHING - 2 * _WIDEST_FALL)
            # An error that swings within a piece mostly cancels in its integral.
            allowed = 5 * TOLERANCE * np.exp(np.clip(-(most + 30) / 5, 0, 14))
            good = (np.abs(terms[-3:]).max(axis=0) < allowed) & (most - least < _WIDEST_FALL)
            flat = (most < _NOTHING) | (ends - starts < 1e-11)
            terms[:, flat] = np.outer(np.arange(_DEGREE + 1) == 0, np.maximum(least[flat], -1e3))
            kept.append(np.vstack([starts, ends, terms])[:, good | flat])
            starts, ends = starts[~good & ~flat], ends[~good & ~flat]
            middles = (starts + ends) / 2
            starts, ends = np.append(starts, middles), np.append(middles, ends)
        rows = np.hstack(kept)
        rows = rows[:, np.argsort(rows[0])]
        return rows[0], rows[1], rows[2:]

    def _mass(self, panel: Array, start: Array, end: Array) -> Array:
        piece, t = self._piece[panel], start + (end - start) * (_GAUSS[0][:, None] + 1) / 2
        u = (t - self._middles[piece]) / self._halves[piece]
        logs = chebyshev.chebval(u, self._terms[:, None, piece], tensor=False)
        return _GAUSS[1] @ np.exp(logs) * (end - start) / 2

    def tail_at(self, x: Array, upper: bool) -> Array:
        t = self._axis.place(np.clip(np.ravel(x), 0.0, self._axis.top))
        i = np.searchsorted(self._t[1:-1], t := np.clip(t, self._t[0], self._t[-1]), "right")
        if upper:
            found = self._mass(i, t, self._t[i + 1]) + self._after[i + 1]
        else:
            found = self._before[i] + self._mass(i, self._t[i], t)
        return np.where(x > 0, np.reshape(found / self._before[-1], np.shape(x)), float(upper))


def pieces_of(pool: Pool) -> Pieces | None:
    """None if no polynomials could be found that the betas' own formulas confirm."""
    gentle = (pool.b >= _LEAST_B) & (pool.spreads >= _LEAST_SPREAD)
    for which in [gentle] * bool(gentle.sum() >= _FEWEST) + [np.zeros(gentle.size, bool)]:
        try:
            with np.errstate(all="ignore"):
                pieces = _joined(pool, which)
                x = pieces.amount_at(np.array([0.5, 1 - 1e-6]), np.array([0.5, 1e-6]))
                exact, rounded = (pool.stack.tail(x * near, True) for near in (1, 1 - 1e-14))
        except FloatingPointError:
            continue
        if np.all(
            np.abs(pieces.tail_at(x, True) - exact) <= 10 * TOLERANCE * exact + rounded - exact
        ):
            return pieces
    return None


def _joined(pool: Pool, gentle: Array) -> Pieces:
    if not gentle.any():
        whole: Pieces = fit_mixture(pool.mixture(), TOLERANCE)
        return whole
    parts: list[tuple[float, Any]] = [(pool.weights[gentle].sum(), _Gentle(pool.rows(gentle)))]
    if not gentle.all():
        rough = pool.rows(~gentle)
        parts.append((rough.weights.sum(), fit_mixture(rough.mixture(), TOLERANCE / 2)))

    def tail(x: Array, upper: bool) -> Array:
        return sum(weight * fit.tail_at(x, upper) for weight, fit in parts)

    kinks = np.unique(np.concatenate([fit.edges for _, fit in parts]))
    typical = float(np.exp(pool.weights @ np.log(pool.means)))
    outline = Outline(0.0, float(pool.scale.max()), typical, np.zeros(0), kinks)
    pieces = fit_pieces(tail, outline, TOLERANCE, np.inf)
    assert pieces is not None
    return pieces
