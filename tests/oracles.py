"""Distributions of a year's total by methods that share nothing with the library."""

import numpy as np
from scipy import optimize, special, stats


def count_masses(mean, variance, ratio, zero=None):
    """A count's masses above zero, from the `ratio` of each to the one before.

    `zero` replaces the mass at zero.
    """
    reach = 14 * variance**0.5
    n = np.arange(max(int(mean - reach), 0), int(mean + reach + 60 * max(variance / mean, 1)))
    masses = np.append(1, np.cumprod(ratio(n[1:].astype(np.longdouble))))
    masses = masses / masses.sum() if zero is None else masses * (1 - zero) / masses[n > 0].sum()
    kept = (n > 0) & (masses > 1e-40)
    return n[kept], masses[kept].astype(float)


def log1p(z):
    """NumPy's own loses the digits of a small complex number."""
    return np.log1p(z.real * (2 + z.real) + z.imag**2) / 2 + 1j * np.arctan2(z.imag, 1 + z.real)


class Oracle:
    """Subclasses give `sf` and, where they can, `stop_loss`."""

    #: Its own relative error.
    error = 2e-12

    def quantile(self, p, near):
        s = 1 - p
        if not near:
            return 0.0 if self.sf(0.0) <= s else np.inf
        return near * optimize.brentq(lambda r: self.sf(r * near) / s - 1, 0.9, 1.1, xtol=1e-15)

    def tvar(self, p, near):
        q = self.quantile(p, near)
        return q + self.stop_loss(q) / (1 - p)


class GammaSeries(Oracle):
    """Totals that are a shift plus a gamma, in a mixture. A shape of 0 is an atom."""

    def __init__(self, masses, shapes, scale, shifts=0.0):
        self.masses, self.shapes, self.scale, self.shifts = masses, shapes, scale, shifts

    def _above(self, shapes, x):
        y = (x - self.shifts) / self.scale
        return np.where(
            y < 0, 1, np.where(shapes > 0, special.gammaincc(shapes + 1e-300, abs(y)), 0)
        )

    def sf(self, x):
        return self.masses @ self._above(self.shapes, x)

    def stop_loss(self, x):
        first = self.shapes * self.scale * self._above(self.shapes + 1, x)
        return self.masses @ (first - (x - self.shifts) * self._above(self.shapes, x))


class LevySeries(Oracle):
    """n Lévy(c) claims add up to a Lévy(n²c)."""

    def __init__(self, n, masses, scale):
        self.n, self.masses, self.scale = n, masses, scale

    def sf(self, x):
        return self.masses @ special.erf(self.n * np.sqrt(self.scale / (2 * max(x, 1e-300))))

    def stop_loss(self, x):
        return np.inf


class Atoms(Oracle):
    def __init__(self, points, masses):
        order = np.argsort(points)
        self.points, self.masses = points[order], masses[order]

    @classmethod
    def by_convolution(cls, n, masses, chances, unit):
        total, power = np.zeros(n[-1] * len(chances)), np.ones(1)
        for k in range(1, n[-1] + 1):
            power = np.convolve(power, chances)
            total[: power.size] += masses[n == k].sum() * power
        return cls(unit * np.arange(total.size), total)

    def quantile(self, p, near):
        from_here = np.cumsum(self.masses[::-1])[::-1]
        return self.points[from_here > 1 - p].max(initial=0.0)

    def stop_loss(self, x):
        return self.masses @ np.maximum(self.points - x, 0)


class LaplaceInversion(Oracle):
    """Abate and Whitt's Euler method, for a claim's survival function that is analytic."""

    error = 2e-8

    def __init__(self, log_pgf, claim_sf, mean):
        self.log_pgf, self.claim_sf, self.mean = log_pgf, claim_sf, mean

    def _invert(self, x, power):
        damping, k = 21.0, np.arange(91)
        s = (damping + 2j * np.pi * k) / (2 * x)
        y = np.exp(np.arange(-600, 64) / 16)
        change = -self.claim_sf(y / s[:, None]) @ (y * np.exp(-y) / 16)
        transform = -special.expm1(self.log_pgf(change)) / s
        if power:
            transform = (self.mean - transform) / s
        sums = np.cumsum(transform.real * (-1.0) ** k * np.where(k, 1, 0.5))
        return np.exp(damping / 2) / x * (sums[-21:] @ stats.binom(20, 0.5).pmf(np.arange(21)))

    def sf(self, x):
        return self._invert(x, 0) if x else -np.expm1(self.log_pgf(-1.0))

    def stop_loss(self, x):
        return self._invert(x, 1) if x and np.isfinite(self.mean) else self.mean


class Bromwich(Oracle):
    """A total of many claims, by the trapezoid rule on a line to either side of zero.

    `changes(w)` is E[exp(wX)] − 1 for a claim that is at most `cap`.
    """

    error = 2e-10

    def __init__(self, log_pgf, changes, mean, deviation, cap):
        self.mean, self.deviation = mean, deviation
        self.period, self.lines = 60 * deviation + 3 * cap, {}
        pace = 2 * np.pi / self.period
        for side in (1, -1):
            tilt, size = side * min(3 / deviation, 6 / cap), int(10 / deviation / pace)
            while True:
                w = tilt + 1j * pace * np.arange(size)
                logs = log_pgf(changes(w)) - w * mean
                if (logs[-1] - logs[0]).real < -42:
                    break
                size *= 2
            self.lines[side] = w, np.exp(logs) * np.where(w.imag, 2, 1) / self.period

    def _invert(self, x, power):
        side = 1 if x > self.mean else -1
        w, terms = self.lines[side]
        found = (np.exp(-w * (x - self.mean)) @ (terms / w**power)).real
        # What the rule's period brings in from the other side, where the answer is known.
        ratio, gap = 1 / np.expm1(abs(w[0].real) * self.period), self.mean - x
        if power == 1:
            return found - ratio if side > 0 else 1 + found + ratio
        return found - ratio * (side * gap + self.period * (1 + ratio)) + (side < 0) * gap

    def sf(self, x):
        return 1.0 if x < self.mean - 12 * self.deviation else self._invert(x, 1)

    def stop_loss(self, x):
        return self.mean - x if x < self.mean - 12 * self.deviation else self._invert(x, 2)

    def quantile(self, p, near=None):
        low, high = self.mean - 10 * self.deviation, self.mean + self.period / 2
        return optimize.brentq(lambda x: self.sf(x) - (1 - p), low, high, xtol=1e-300)


def integral(function, low, high, panels=24):
    nodes, weights = np.polynomial.legendre.leggauss(8)
    width = (high - low) / panels
    x = low + width * (np.arange(panels)[:, None] + (nodes + 1) / 2)
    return width / 2 * np.sum(np.vectorize(function)(x) @ weights)


def layer_stop_losses(log_pgf, claim_sf, limit, attachment, eighths):
    """E[max(S − k × limit/8, 0)] for a year's total in a layer, from two lattices extrapolated."""
    found = []
    for cells in (256, 512):
        nodes, weights = np.polynomial.legendre.leggauss(6)
        x = attachment + limit * (np.arange(cells)[:, None] + (nodes + 1) / 2) / cells
        tails, length = claim_sf(x) @ weights / 2, 128 * cells
        z = np.exp(-2j * np.pi * np.arange(1, length // 2 + 1) / length)
        spectrum = special.expm1(log_pgf((z - 1) * np.fft.rfft(tails, length)[1:])) / (z - 1)
        survival = np.fft.irfft(np.append(0, spectrum), length)
        survival -= survival[-cells:].mean()  # no year reaches the lattice's end
        sums = np.cumsum(survival[::-1])[::-1] * limit / cells
        found.append(sums[np.asarray(eighths) * cells // 8])
    return (4 * found[1] - found[0]) / 3
