"""Checks that what a user wrote is a survival function, or a generating function."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from tailsum.distributions.custom.outline import LEAST, MOST, Outline, Panels
from tailsum.distributions.numerics.quadrature import Function
from tailsum_backends import Array

# No sound formula errs by more than this.
_ROUNDING = 1e-9
# A tail that stops at a larger chance was cut short, as 1 − cdf is at 1e-16.
_CUT_SHORT = 1e-20
# A cdf that is nearly the same at these two multiples of the least claim has jumped there.
_JUST_PAST, _SAME = 1 + np.array([1e-14, 1e-10]), 0.99
_AMOUNTS = np.geomspace(1e-30, 1e30, 241)
_SHARES = np.linspace(0, 1, 129)
_ATOMS = "for an atom use ts.ZeroInflated, ts.Layer, or a ts.Mixture with ts.Fixed"


def _tried(what: str, function: Function, x: Array) -> Array:
    try:
        values = np.asarray(function(x))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} failed on an array of {x.dtype} ({error}); write it with the functions of "
            "self.xp, and with self.xp.where in place of `if`"
        ) from error
    if values.shape != x.shape or values.dtype.kind != x.dtype.kind:
        raise TypeError(f"{what} must return one {x.dtype} for each element of its argument")
    return values


def vet_arrays(name: str, sf: Function) -> None:
    """Raise unless the function takes and gives arrays."""
    _tried(f"sf_at of {name}", sf, _AMOUNTS)


def vet_survival(name: str, sf: Function, outline: Outline, panels: Callable[[], Panels]) -> None:
    """Raise unless the function falls from 1 to 0, with no jump, over the positive amounts."""

    def refuse(flaw: str, fix: str) -> ValueError:
        return ValueError(f"sf_at of {name} must give P(X > x), but {flaw}; {fix}")

    bulk = outline.median + outline.spread * 8 * (_SHARES - 0.5)
    x = np.unique(np.concatenate([_AMOUNTS, bulk[bulk > 0]]))
    values = sf(x)
    # A formula may overflow where its value has long been 0 or 1.
    unused = (x > outline.last) & (outline.cliff < _CUT_SHORT) & (outline.high == math.inf)
    unused |= (x < outline.first) & (outline.low == 0)
    x, values = (each[~(unused & np.isnan(values))] for each in (x, values))
    if (wrong := ~((values >= -_ROUNDING) & (values <= 1 + _ROUNDING))).any():
        at = np.flatnonzero(wrong)[np.argmin(np.abs(np.log(x[wrong])))]
        raise refuse(
            f"it is {values[at]:g} at x = {x[at]:g}",
            "if claims start or end somewhere, hold it at 1 or 0 beyond with self.xp.clip",
        )
    if (rises := np.diff(values) > _ROUNDING).any():
        raise refuse(
            f"it rises after x = {x[np.argmax(rises)]:g}",
            "write the survival function, and not the cdf or the density",
        )
    if outline.faint <= LEAST:
        raise refuse(f"it starts from {values[0]:g}, and not from 1", _ATOMS)
    if outline.last == math.inf and not outline.median + outline.spread < MOST / 2:
        raise refuse("it does not fall to 0", "check the formula")
    if outline.high == math.inf and outline.cliff > _CUT_SHORT:
        if outline.last == math.inf:
            if sf(np.asarray(math.sqrt(MOST))) > 2 * outline.cliff:
                return
            raise refuse(f"it falls only to {outline.cliff:g}, and not to 0", "check the formula")
        raise refuse(
            f"it drops from {outline.cliff:.2g} straight to 0 at x = {outline.last:g}",
            _ATOMS if outline.cliff > _ROUNDING else "give the tail its own formula, not 1 − cdf",
        )
    heights = sf(panels().edges)
    if (wrong := ~(np.diff(heights) <= _ROUNDING)).any():
        at = panels().edges[np.argmax(wrong)]
        raise refuse(f"it rises, or is NaN, after x = {at:g}", "check the formula")
    if panels().jumps.size:
        raise refuse(f"it jumps at x = {panels().jumps[0]:g}", _ATOMS)
    near, further = 1 - sf(outline.first * _JUST_PAST)
    if near > _SAME * further > _ROUNDING:
        raise refuse(f"it jumps at x = {outline.first:g}", _ATOMS)


def vet_generating(name: str, log_pgf: Function) -> None:
    """Raise unless the function could be log E[(1 + change)^N], for real and complex changes."""
    what = f"log_pgf of {name}"
    real = _tried(what, log_pgf, _SHARES[1:] - 1)
    circle = _tried(what, log_pgf, np.expm1(3j * _SHARES))
    if not abs(real[-1]) < _ROUNDING:
        raise ValueError(
            f"{what} must be 0 at change = 0, got {real[-1]:g}; write the logarithm of E[z^N], "
            "with z = 1 + change"
        )
    if not (np.all(np.diff(np.exp(real)) > -_ROUNDING) and np.all(circle.real < _ROUNDING)):
        raise ValueError(
            f"{what} is no generating function, which rises with z and is at most 1 in size where "
            "|z| = 1; check its signs, with z = 1 + change"
        )
