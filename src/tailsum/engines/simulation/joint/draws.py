"""What a chunk of joint years draws on the host, so that no backend can differ in it."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Binomial, Poisson
from tailsum.distributions.severities.light_tailed import Gamma
from tailsum.engines.simulation.lines import lookup_for, reader
from tailsum.models.drivers.factor import Factor
from tailsum_backends import Array, Backend, host
from tailsum_backends.variates import as_levels

# Below this mean a count is found by adding up its masses, unless its level is this far out.
_SUMMED, _FAR = 30.0, 1e-9
# Without a compiled kernel, a copula's digits depend on the shape of its tile.
_TILE = 2**12


def seed_for(seed: int, *purpose: object) -> int:
    """Another seed, that depends only on this one and on what it is for."""
    text = "\0".join(map(str, (seed, *purpose)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little")


@dataclasses.dataclass
class Setting:
    seed: int
    years: int
    backend: Backend
    fused: bool
    variates: Any = dataclasses.field(default_factory=host.best_variates)


class Chunk:
    """So many years. Whatever is drawn for them is kept, as several amounts may need it."""

    def __init__(self, setting: Setting, first: int, size: int) -> None:
        self.setting, self.first, self.size = setting, first, size
        self.backend, self.xp = setting.backend, setting.backend.xp
        self._kept: dict[object, Any] = {}

    def once(self, key: object, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def keys(self, *purpose: object) -> Array:
        """Two rows of uniforms."""
        seed = seed_for(self.setting.seed, *purpose)
        return self.setting.variates.keys(seed, self.first, self.size, 1)

    def read(self, name: str, law: Any, keys: Array) -> Array:
        return reader(lookup_for(name, law), self.setting.variates)(keys)

    def product(self, factors: Sequence[Factor]) -> Array:
        """A factor's values depend on the seed and its name alone."""
        return math.prod((self._factor(own) for own in factors), start=np.ones(self.size))

    def _factor(self, factor: Factor) -> Array:
        def draw() -> Array:
            keys = self.once(("group", factor.group), lambda: self._joined(factor))
            return self.read(
                factor.name, factor.distribution, keys[factor.group.index(factor.name)]
            )

        return self.once(("factor", factor.name), draw)

    def _joined(self, factor: Factor) -> Array:
        variates, copula = self.setting.variates, factor.joining.on(host)
        seed, step = seed_for(self.setting.seed, "factor", *factor.group), _TILE
        start, step = (
            (self.first, self.size) if variates.any_tile else (self.first // step * step, step)
        )
        starts = range(start, self.first + self.size, step)
        tiles = [copula.draw_keys(variates, seed, own, step, len(factor.group)) for own in starts]
        return np.hstack(tiles)[:, self.first - start :][:, : self.size]


class DrivenCount:
    """A Poisson or negative binomial count, whose rate is multiplied by factors."""

    def __init__(self, count: Count, factors: Sequence[Factor], *purpose: object) -> None:
        self._rate, self._factors, self._purpose = float(count.cumulant(1)), factors, purpose
        a = float((count.ratios() or (0.0,))[0])
        shape = self._rate * (1 - a) / a if a else None
        self._mixing = None if shape is None else Gamma(shape, 1 / shape).on(host)

    def counts(self, chunk: Chunk) -> Array:
        keys, rates = chunk.keys("count", *self._purpose), self._rate * chunk.product(self._factors)
        if self._mixing is not None:
            rates = rates * chunk.read("a count's rate", self._mixing, keys[1])
        return inverted(keys[0], rates, None)


def inverted(keys: Array, sizes: Array, chance: float | None) -> Array:
    """Poisson counts with these rates; or with a `chance`, binomial ones of so many trials."""
    if chance is not None and chance > 0.5:
        return sizes.astype(np.int64) - inverted(-keys, sizes, 1 - chance)
    (below, above), p = as_levels(np, keys), chance or 0.0
    means = sizes if chance is None else sizes * p
    # Each mass is (a + b/k) times the one before.
    a, b = -p / (1 - p), sizes if chance is None else (sizes + 1) * p / (1 - p)
    k, mass = np.zeros(keys.size), np.exp(-sizes if chance is None else sizes * math.log1p(-p))
    spare = mass - below
    if (far := np.flatnonzero((means > _SUMMED) | ((above < _FAR) & (means > 1e-25)))).size:
        upper, size = keys[far] < 0, sizes[far]
        z = np.copysign(special.ndtri(np.abs(keys[far])), -keys[far])
        guess = means[far] + z * np.sqrt(means[far] * (1 - p)) + (z * z - 1) * (1 - 2 * p) / 6
        k[far] = guess = np.clip(np.rint(guess), 0, math.inf if chance is None else size)

        def law(rows: Any) -> Count:
            one = Poisson(1).on(host)
            if chance is None:
                return one.with_fields(rate=size[rows])
            return one.make_bound(Binomial, trials=size[rows], p=p)

        mass[far] = np.exp(law(slice(None)).log_mass(guess))
        spare[far[upper]] = above[far[upper]] - law(upper).tail_chance(guess[upper], True)
        spare[far[~upper]] = law(~upper).tail_chance(guess[~upper], False) - below[far[~upper]]
        while (far := far[(spare[far] >= mass[far]) & (k[far] > 0)]).size:
            spare[far] -= mass[far]
            mass[far] /= a + b[far] / k[far]
            k[far] -= 1
    short = np.flatnonzero(spare < 0)
    own, mass, spare, b = k[short], mass[short], spare[short], b[short]
    while short.size:
        # Those that are done stay as they are, until there are enough of them to drop.
        for _ in range(4):
            own += (more := (spare < 0) & (mass > 0))
            mass = mass * (a + b / own) * more
            spare += mass
        k[short], left = own, np.flatnonzero((spare < 0) & (mass > 0))
        short, own, mass, spare, b = (x[left] for x in (short, own, mass, spare, b))
    return (k if chance is None else np.minimum(k, sizes)).astype(np.int64)
