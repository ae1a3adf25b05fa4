"""A quantile that lies on a corner: where claims crowd against their ends, or a gap begins.

Rounding every claim up can only raise the total, and rounding down can only lower it. On a mesh
that closes in on the claims' kinks, both roundings leave few amounts, so their years can be counted
exactly. That can prove a quantile to be within a hair of a sum of kinks.
"""

from __future__ import annotations

import numpy as np

from tailsum.core.levels import Level
from tailsum.distributions.severities.empirical import Empirical
from tailsum.engines.fft.lattices.few import Pairs
from tailsum.engines.fft.lattices.table import sums_of
from tailsum.engines.fft.lattices.total import Total
from tailsum.models.compound import Compound
from tailsum_backends import Array, host

# So many corners are tried, on meshes whose distances from a kink grow by these ratios.
_MOST_CORNERS, _RATIOS = 4, (10.0, 2.5)
# The nearest points leave room for so many claims' roundings, within the hair.
_ROOM = 32
_LONGEST, _SHORTEST = 2**16, 2**14
# Where the total's density vanishes at the corner, only a wider bracket can be proved from below.
_WIDER = 1, 30, 1000


def at_corner(total: Total, level: float, low: float, high: float, rtol: float) -> Array | None:
    """For a total of one part: a lower bound, the quantile and an upper bound; or None."""
    corners = np.unique(sums_of(total.pooled.breaks, high * (1 + rtol)))
    reached = Level.from_above(np.asarray(level)).most_sf + 2.0**-53
    for ratio in _RATIOS:
        for corner in corners[corners >= low * (1 - rtol)][:_MOST_CORNERS]:
            hair = corner * rtol / 2
            if _bound(total, corner + hair, hair, ratio, True) > reached:
                continue
            for gap in hair * np.array(_WIDER):
                if gap < corner - low and _bound(total, corner - gap, gap, ratio, False) > reached:
                    return np.array([corner - gap, corner, corner + hair])
            break
    return None


def _bound(total: Total, x: float, hair: float, ratio: float, upper: bool) -> float:
    """On the chance of a total above x."""
    law, count, kinks = total.pooled.severity, total.counts[0], np.append(total.pooled.breaks, 0.0)
    steps = hair / _ROOM * ratio ** np.arange(np.log(_ROOM * x / hair) / np.log(ratio))
    mesh = np.add.outer(np.unique(kinks[kinks <= 2 * x]), np.concatenate([-steps, [0], steps]))
    mesh = np.unique(np.append(mesh[(mesh >= 0) & (mesh < 2 * x)], [0.0, 2 * x]))
    chances = law.chance_between(np.append(-np.inf, mesh), np.append(mesh, np.inf))
    amounts = np.append(mesh, 2 * x) if upper else np.append(0.0, mesh)
    rounded = law.make_bound(Empirical, values=amounts, weights=np.maximum(chances, 0.0))
    if not (positive := float(rounded.sf_at(np.asarray(0.0)))):
        return 0.0
    own = Total(law.make_bound(Compound, frequency=count, severity=rounded), host, None)
    pairs, at = Pairs.of(own, x * (1 + 1e-12), _LONGEST, _SHORTEST), np.array([x])
    chance = float((pairs.survival(at) + own.singles[0] * rounded.sf_at(at))[0])
    more = count.with_share_kept(np.asarray(positive)) if positive < 1 else count
    return chance + (float(more.sf_at(np.asarray(float(pairs.most)))) if upper else 0.0)
