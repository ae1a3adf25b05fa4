"""Newton's method for a likelihood in which each row has a linear predictor and shared shapes.

A row's term depends on the coefficients only through its predictor. So differences are taken in
the predictor, for all rows at once, and in the few shapes, and the chain rule gives the rest. A
turn costs 3, 7 or 13 passes over the rows for 0, 1 or 2 shapes, however many coefficients it has.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailsum.fitting.regression.design import Design
from tailsum.fitting.search.optimizer import FLAT
from tailsum_backends import Array

#: Gives each row's log-likelihood, from the rows' predictors and the shapes' coordinates.
RowLogliks = Callable[[Array, Array], Array]

# Differences are taken over this share of the distance in which a typical row's term bends by 1.
_STEP = 3e-4
# No turn moves a row's predictor, or a shape's coordinate, further than this.
_LONGEST_MOVE = 3.0
_MOST_TURNS, _MOST_HALVINGS, _MOST_SHRINKS = 100, 25, 4
# It has settled when a step is this share of a standard error, and moves no row by more than this.
_SETTLED, _STILL = 1e-3, 1e-4
# A ridge is left when it promises to gain this little.
_SPENT = 1e-5
# Differences cannot tell the curvature of a coordinate that one row would leave this uncertain.
_FLAT_FOR_ONE = 3e4
# The relative error of a sum of log-likelihoods.
_ROUNDING = 1e-13


class Maximum(NamedTuple):
    #: The design's point, and then the shapes' coordinates.
    point: Array
    loglik: float
    #: Its columns are steps of one standard error; None unless the maximum is a proper one.
    basis: Array | None
    #: The direction in which the likelihood is flat, if the search ended on a ridge.
    ridge: Array | None = None


def maximize(logliks: RowLogliks, design: Design, weights: Array, point: Array) -> Maximum:
    """From a point at which the likelihood is not zero."""
    count, size = len(design.names), float(weights.sum())
    flat_from = min(FLAT, _FLAT_FOR_ONE / math.sqrt(size))

    def place(point: Array) -> tuple[Array, Array]:
        return design.offset + design.times(point[:count]), point[count:]

    terms, ridge = logliks(*place(point)), None
    if not point.size:
        return Maximum(point, float(weights @ terms), np.zeros((0, 0)))
    steps, shrinks = _STEP * np.eye(1 + point.size - count), 0
    for _ in range(_MOST_TURNS):
        loglik = float(weights @ terms)
        gradient, hessian, bends = _derivatives(
            logliks, design, weights, *place(point), terms, steps
        )
        if not np.isfinite(hessian).all():  # a step went past the end of the law's range
            if (shrinks := shrinks + 1) > _MOST_SHRINKS:
                break
            steps = steps / 30
            continue
        used, steps = steps, _steps_for(bends / size)
        move, basis, proper = _newton_step(gradient, hessian)
        promise, spreads = float(gradient @ move), np.abs(basis).max(axis=0)
        reach = max(np.abs(design.times(move[:count])).max(), np.abs(move[count:]).max(initial=0))
        ridge = basis[:, spreads.argmax()] if spreads.max() > flat_from else None
        if ridge is not None and promise < _SPENT:
            break
        noise = _ROUNDING * float(weights @ np.abs(terms))
        if ridge is None and proper and promise < _SETTLED**2 + noise and reach < _STILL:
            if np.abs(np.linalg.solve(steps, used)).max() > 10:  # too long to trust the curvature
                continue
            last = float(weights @ logliks(*place(point + move)))
            if math.isfinite(last):
                return Maximum(point + move, last, basis)
        move = move * min(1.0, _LONGEST_MOVE / reach) if reach else move
        for _ in range(_MOST_HALVINGS):
            tried = logliks(*place(point + move))
            if loglik - noise <= weights @ tried < math.inf:
                point, terms = point + move, tried
                break
            move = move / 2
        else:
            break
    return Maximum(point, float(weights @ terms), None, ridge)


def _derivatives(
    logliks: RowLogliks,
    design: Design,
    weights: Array,
    predictor: Array,
    shapes: Array,
    terms: Array,
    steps: Array,
) -> tuple[Array, Array, Array]:
    """The gradient and minus the Hessian; and minus that in the shapes and a shift of all rows.

    The columns of `steps` are moves in the predictor and the shapes. It is upper triangular, so
    the first moves the predictor alone.
    """

    def differences(step: Array) -> tuple[Array, Array]:
        ahead, behind = (logliks(predictor + s[0], shapes + s[1:]) - terms for s in (step, -step))
        return weights * (ahead - behind) / 2, -weights * (ahead + behind)

    slopes, own = map(np.array, zip(*map(differences, steps.T), strict=True))
    bends, with_first = np.diag(own.sum(axis=1)), [own[0]]
    for i, j in itertools.combinations(range(len(steps)), 2):
        cross = (differences(steps[:, i] + steps[:, j])[1] - own[i] - own[j]) / 2
        bends[i, j] = bends[j, i] = cross.sum()
        with_first += [cross] * (i == 0)
    back = np.linalg.inv(steps)
    slopes, bends = back.T @ slopes, back.T @ bends @ back
    with_predictor = back[0, 0] * back.T @ np.array(with_first)
    mixed = design.summed(with_predictor[1:].T)
    hessian = np.block([[design.gram(with_predictor[0]), mixed], [mixed.T, bends[1:, 1:]]])
    return np.append(design.summed(slopes[0]), slopes[1:].sum(axis=1)), hessian, bends


def _steps_for(bends: Array) -> Array:
    """Steps over which a row bends alike and independently, so a narrow valley keeps its digits."""
    curvatures, axes = np.linalg.eigh(bends)
    # The triangle of QR is Cholesky's factor, found without squaring the condition number.
    factor = np.linalg.qr(np.sqrt(np.maximum(np.abs(curvatures), 0.1))[:, None] * axes.T, mode="r")
    return _STEP * np.triu(np.linalg.inv(factor))


def _newton_step(gradient: Array, hessian: Array) -> tuple[Array, Array, bool]:
    """An uphill move, steps of one standard error, and whether the likelihood is concave here."""
    curvatures, axes = np.linalg.eigh(hessian)
    sizes = np.maximum(np.abs(curvatures), 1e-16 * np.abs(curvatures).max() + 1e-300)
    # Each axis is held back by itself, or a flat one would leave no move for the others.
    moves = np.clip(gradient @ axes / sizes, -_LONGEST_MOVE, _LONGEST_MOVE)
    return axes @ moves, axes / np.sqrt(sizes), bool(curvatures[0] > 0)
