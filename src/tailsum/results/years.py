"""A sample of simulated years."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import special

from tailsum.core.checks import move
from tailsum.core.levels import Level
from tailsum.core.public import public
from tailsum.core.risk import Risk
from tailsum.core.values import part, static
from tailsum.distributions.counts.panjer_class import Binomial
from tailsum.distributions.severities.empirical import Empirical
from tailsum.models.treaties.reinsured import Side
from tailsum.results.stored import Stored
from tailsum_backends import Array, host, pytrees

#: The chance that the truth lies outside a stated error.
MISS = 0.01
SCORE = float(special.ndtri(1 - MISS / 2))


class Replay(Protocol):
    """A run, which can draw its years again block by block, here or on a cluster."""

    years: int
    split: bool

    def row_of(self, risk: Risk) -> int:
        """The number that names this risk's lines."""

    def map(self, function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
        """`function(block, *arguments)` for each block, in order."""

    def total(
        self, function: Callable[..., Array], *arguments: Any, merge: Any = np.add, start: Any = 0.0
    ) -> Any:
        """The same arrays, brought to the host and merged in order. A checkpoint keeps the sum."""

    def gather(self, what: str | int) -> Array:
        """Every year's "counts", its "lines 0" and so on, or this row of its figures."""


class Years(Stored):
    """Simulated years, from `simulate`.

    Its methods are those of the sample's own distribution, except that a moment which the model
    lacks is `inf`.

    Attributes
    ----------
    values : array
        Each year's total, in the order drawn, on the backend. Years that were not kept, or are on a
        cluster, are gathered at each use.
    model, seed
        What replays these years.
    backend, device, kernel : str
        Where they were drawn, and whether by the "fused" or the "portable" sampler.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> years = ts.simulate(model, 1000, seed=1)
    >>> len(years), years.seed, years.values.shape
    (1000, 1, (1000,))
    """

    on_whole_line: ClassVar[bool] = True
    model: Risk = part(Risk)
    seed: int = static()
    backend: str = static()
    device: str = static()
    kernel: str = static()
    _run: Replay = static()

    @property
    @abstractmethod
    @public
    def values(self) -> Array: ...

    @property
    @public
    def counts(self) -> Array:
        """Each year's number of claims. They are drawn again at each use, not stored."""
        if self.model.line_names and not isinstance(self.model, Side):
            raise TypeError("a portfolio draws each line's total, so it has no counts; use .lines")
        return self._run.gather("counts")

    @property
    @public
    def lines(self) -> dict[str, Array]:
        """Each line of a portfolio in each year. They are drawn again at each use, not stored."""
        if not self.model.line_names:
            raise TypeError(
                "only the years of a Portfolio, or of a treaty on one, have lines; use .values"
            )
        lines = self._run.gather(f"lines {self._run.row_of(self.model)}")
        return {name: lines[i, :] for i, name in enumerate(self.model.line_names)}

    @property
    def run(self) -> Replay:
        return self._run

    def __len__(self) -> int:
        return self._run.years

    def __repr__(self) -> str:
        return (
            f"<{len(self):,} years of {self.model!r}, seed {self.seed}, "
            f"{'split, ' * self._run.split}{self.kernel} kernel, {self.backend} on {self.device}>"
        )

    def comparable(self) -> tuple[Any, ...]:
        plain = Years, self.model, self.seed, len(self), self.backend, self.kernel
        return (*plain, "split") if self._run.split else plain

    @abstractmethod
    def at_ranks(self, ranks: Array) -> Array:
        """The values with these ranks from 0, which are on the host."""

    @abstractmethod
    def excess_moments(self, x: Array) -> tuple[Array, Array]:
        """For amounts on the host, a unit and the first three moments of max(S − x, 0) in it."""

    def unless_infinite(self, order: int, value: Array) -> Array:
        return self.xp.where(self.model.has_moment(order), value, math.inf)

    def tvar_at(self, p: Array) -> Array:
        return self.unless_infinite(1, super().tvar_at(p))

    def quantile_error(self, p: Array) -> Array:
        """The farther end of the interval between order statistics, which needs no density."""
        backend, xp, size = self.bound_to, self.xp, len(self)
        # The number of years below the true quantile is binomial.
        below, miss = move(p, host), MISS / 2
        low, high = (np.asarray(Binomial(size, x).quantile(miss)) for x in (below, 1 - below))
        ends = []
        for rank, limit in zip((low, size + 1 - high), self.model.support(), strict=True):
            seen = backend.asarray((rank >= 1) & (rank <= size), xp.bool)
            ends.append(xp.where(seen, self.at_ranks(np.clip(rank - 1, 0, size - 1)), limit))
        value = self.quantile_at(p)
        return xp.maximum(value - ends[0], ends[1] - value)

    def tvar_error(self, p: Array, unseen: Array) -> Array:
        """A normal interval for the mean excess, widened for skew and by what is `unseen`."""
        backend, xp, size = self.bound_to, self.xp, len(self)
        unit, moments = self.excess_moments(move(self.quantile_at(p), host))
        error = (backend.asarray(unit * error_of_mean(moments, size)) + unseen) / (1 - p)
        # With too few years to bound the quantile, nothing bounds the mean beyond it.
        thin = backend.asarray(move(p, host) ** size > MISS / 2, xp.bool)
        return xp.where(thin, self.quantile_error(p), error)


def error_of_mean(moments: Array, size: int) -> Array:
    """From the first three raw moments. The second term is Cornish and Fisher's, for skew."""
    first, second, third = moments
    variance = second - first**2
    # Where all the terms are equal, only rounding is left of the variance.
    varies = variance > 1e-13 * second
    variance = np.where(varies, variance, 0.0)
    skew = np.abs(third - 3 * first * second + 2 * first**3) / np.where(varies, variance, math.inf)
    return SCORE * np.sqrt(variance / size) + skew * (2 * SCORE**2 + 1) / (6 * size)


class KeptYears(Years):
    """Years that are all in memory."""

    _values: Array

    @property
    @public
    def values(self) -> Array:
        return self._values

    @property
    def _sample(self) -> Empirical:
        fields = {"values": self.values, "weights": None, "_bound_to": self.bound_to}
        sample: Empirical = self.__dict__.setdefault("_kept", pytrees.rebuild(Empirical, fields))
        return sample

    def cumulant(self, order: int) -> Array:
        return self.unless_infinite(order, self._sample.cumulant(order))

    def log_mgf(self, t: Array) -> Array:
        return self.xp.where(self.has_mgf(t), self._sample.log_mgf(t), math.inf)

    def cdf_at(self, x: Array) -> Array:
        return self._sample.cdf_at(x)

    def sf_at(self, x: Array) -> Array:
        return self._sample.sf_at(x)

    def pmf_at(self, x: Array) -> Array:
        return self._sample.pmf_at(x)

    def quantile_at(self, p: Array) -> Array:
        return self._sample.quantile_at(p)

    def invert(self, level: Level) -> Array:
        return self._sample.invert(level)

    def support(self) -> tuple[Array, Array]:
        return self._sample.support()

    def limited_mean_at(self, x: Array) -> Array:
        return self._sample.limited_mean_at(x)

    def stop_loss_at(self, x: Array) -> Array:
        return self.unless_infinite(1, self._sample.stop_loss_at(x))

    def at_ranks(self, ranks: Array) -> Array:
        index = self.bound_to.asarray(ranks, self.xp.int64)
        return self.bound_to.take(self._sample.in_order()[0], index)

    def excess_moments(self, x: Array) -> tuple[Array, Array]:
        backend, xp, size = self.bound_to, self.xp, len(self)
        starts, index = np.unique(x, return_inverse=True)
        if not starts.size:
            return 1.0, np.zeros((3, *x.shape))
        # One pass sums each year's excess over the nearest amount below it. Few lengths, as JAX
        # compiles each.
        top = size - int(self._sample.rank_of(backend.asarray(starts[0])))
        tail = self._sample.in_order()[0][max(size - 2 ** top.bit_length(), 0) :]
        placed, unit = (
            backend.asarray(np.append(starts[0], starts)),
            float(tail[-1]) - float(starts[0]),
        )
        groups, unit = xp.searchsorted(placed[1:], tail), unit if unit > 0 else 1.0
        excess = (tail - backend.take(placed, groups)) / unit
        terms = (backend.segment_sum(excess**k, groups, starts.size + 1) for k in range(4))
        sums = np.transpose([backend.to_numpy(term)[1:] for term in terms])
        for i in range(starts.size - 2, -1, -1):
            # Years past the next amount count too, with that much more excess.
            gap, (count, first, second, third) = (starts[i + 1] - starts[i]) / unit, sums[i + 1]
            sums[i] += (
                count,
                first + gap * count,
                second + gap * (2 * first + gap * count),
                third + gap * (3 * second + gap * (3 * first + gap * count)),
            )
        return unit, np.reshape(sums[index.ravel(), 1:].T / size, (3, *x.shape))
