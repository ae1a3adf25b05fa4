"""Elementwise root finding that runs, and differentiates, on every backend."""

from __future__ import annotations

from collections.abc import Callable

from tailsum_backends.library import Array, Library

TINY, HUGE = 1e-305, 1e305
_WIDTH = 1e-15
_MOST_STEPS = 200


def positive_root(
    backend: Library, rising: Callable[[Array], Array], low: Array, high: Array, noise: float = 0.0
) -> Array:
    """Where `rising` crosses zero between `low` and `high`; the nearer end if it does not.

    Values within `noise` of zero count as zero.
    """
    xp = backend.xp
    low, high = xp.clip(low, TINY, HUGE), xp.clip(high, TINY, HUGE)
    return backend.implicit(rising, lambda: _chandrupatla(backend, rising, low, high, noise), low)


def _chandrupatla(
    backend: Library, rising: Callable[[Array], Array], low: Array, high: Array, noise: float
) -> Array:
    # Chandrupatla's method on log x. The root lies between a, the newest point, and b.
    xp = backend.xp

    def span(start: Array, end: Array) -> Array:
        exact = xp.log(end / start)  # the ratio may overflow
        return backend.select(
            xp.abs(exact) < 700, lambda: exact, lambda: xp.log(end) - xp.log(start)
        )

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        a, fa, b, fb, share, done, steps = state
        half = xp.exp(share * span(a, b) / 2)
        # Finished elements stay put, so no result depends on its neighbors.
        x = xp.where(done, a, a * half * half)
        fx = rising(x)
        kept = (fx < 0) == (fa < 0)
        c, fc = xp.where(kept, a, b), xp.where(kept, fa, fb)
        b, fb = xp.where(kept, b, a), xp.where(kept, fb, fa)
        width, reach = span(x, b), span(x, c)
        xi, phi = width / (width - reach), (fx - fb) / (fc - fb)
        quadratic = (fx * fc / (fb - fx) - reach / width * fx * fb / (fc - fx)) / (fb - fc)
        share = xp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), quadratic, 0.5)
        least = _WIDTH / xp.abs(width)
        done = done | (least > 0.5) | (xp.abs(fx) < _WIDTH / 4 + noise)
        return x, fx, b, fb, xp.minimum(xp.maximum(share, least), 1 - least), done, steps + 1

    f_low, f_high = xp.unstack(rising(xp.stack([low, high])))
    outside = (f_low >= 0) | (f_high <= 0)
    start = xp.where(f_high <= 0, high, low)
    state = (start, f_low, high, f_high, xp.full_like(low, 0.5), outside, backend.asarray(0))
    return backend.while_loop(lambda s: ~xp.all(s[5]) & (s[6] < _MOST_STEPS), step, state)[0]
