"""What every copula answers, and the three that have no parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tailsum.core.checks import check_memory, seed_or_fresh, whole_number
from tailsum.core.progress import watched
from tailsum.core.public import public
from tailsum.core.values import Value, part, static
from tailsum_backends import Array, Backend, home_for, host, requested, worker_for
from tailsum_backends.chunks import Chunks
from tailsum_backends.variates import Variates, as_levels

MOST_LINES = 10_000
# What a tile holds at once, for Frank's copula, which needs the most.
_SHARED_ARRAYS, _ARRAYS_A_LINE = 8, 13


class Given(NamedTuple):
    """For each year, one line and its key; and random numbers for any draws that are rejected."""

    line: Array
    key: Array
    rng: np.random.Generator


class Copula(Value, ABC):
    """How the good and bad years of several lines coincide, whatever their amounts.

    Its private methods run on a copy that is bound to the host, and work in keys.
    """

    @abstractmethod
    @public
    def kendall_tau(self) -> Array:
        """Kendall's rank correlation between the lines.

        Returns
        -------
        float or matrix
            One number that holds for any pair of lines or, for a Gaussian or t copula, a matrix.

        Examples
        --------
        >>> float(ts.GumbelCopula(2).kendall_tau())
        0.5
        """

    @public
    def survival(self) -> Copula:
        """The survival copula, that of 1 − u, in which the two tails change places.

        Returns
        -------
        copula
            A copula with the same Kendall's tau.

        Examples
        --------
        >>> float(ts.ClaytonCopula(2).survival().kendall_tau())
        0.5
        """
        return SurvivalCopula(self)

    @public
    @watched("sampling")
    def sample(
        self, size: int, *, seed: int | None = None, backend: str | Backend | None = None
    ) -> Array:
        """Draw dependent uniforms: the same that a portfolio draws from this seed.

        Parameters
        ----------
        size : int
            The number of years.
        seed : int, optional
            The seed of the random numbers. Without one, a fresh seed is drawn.
        backend : str or Backend, optional
            Where the work is done; see `get_backend`.

        Returns
        -------
        array
            A row for each year and a column for each line. A copula that suits any number of lines
            gives two columns.

        Examples
        --------
        >>> ts.GumbelCopula(2, dim=3).sample(1000, seed=1).shape
        (1000, 3)
        """
        size, key = whole_number("size", size, 1, 2**53), seed_or_fresh(seed)
        request, lines, plain = requested(backend), self.dimension or 2, self.on(host)
        home, chosen = home_for(request), worker_for(request, size * lines)
        check_memory(home, 16 * size * lines, f"size={size:,}", "draw fewer")
        variates = chosen.best_variates()
        plan = tiles_for(variates, lines)

        def tile(first: int, rows: int) -> Array:
            keys = plain.draw_keys(variates, key, first, max(rows, plan.step), lines)
            return home.fetched(as_levels(chosen.xp, keys[:, :rows])[0], chosen)

        with home.active():
            levels = home.assemble(plan.map(tile, 0, size), size, home.xp.float64, (lines,))
            return home.xp.matrix_transpose(levels)

    def __post_init__(self) -> None:
        if (dim := getattr(self, "dim", None)) is not None:
            self.__dict__["dim"] = whole_number("dim", dim, 1, MOST_LINES)
        super().__post_init__()
        self.require_single(type(self).__name__)

    @property
    def dimension(self) -> int | None:
        """The number of lines, or None if any will do."""
        dim: int | None = vars(self)["dim"]
        return dim

    def for_lines(self, names: Sequence[str]) -> Copula:
        """With its rows in the order of these lines, if it knows its own lines by name."""
        return self

    def draw_keys(self, variates: Variates, seed: int, first: int, size: int, lines: int) -> Array:
        keys = variates.keys(seed, first, size, 1 + (lines + 1) // 2)
        with np.errstate(all="ignore"):
            return self.join(variates, keys[0, :], keys[1, :], keys[2 : 2 + lines, :])

    @abstractmethod
    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        """Dependent keys, from two that a year's lines share and one of each line's own.

        Fused variates may overwrite `own`.
        """

    @abstractmethod
    def join_given(
        self, variates: Variates, first: Array, second: Array, own: Array, given: Given
    ) -> Array:
        """The same on the host, where one line's key is known. That line's own result is unused."""


def tiles_for(variates: Variates, lines: int) -> Chunks:
    """Each line's lookup is a call, so a tile has thousands of rows even if it has many lines."""
    least = min(4096, 2**23 >> lines.bit_length())
    rows = min(max(variates.tile_values >> lines.bit_length(), least), variates.tile_values >> 4)
    row_bytes = 8 * (_SHARED_ARRAYS + _ARRAYS_A_LINE * lines)
    return Chunks(variates.backend, rows, row_bytes, 1 if variates.any_tile else rows)


class IndependentCopula(Copula):
    """The copula of lines that have no dependence.

    Parameters
    ----------
    dim : int, optional
        The number of lines. Without it, the copula suits any number.

    Examples
    --------
    >>> ts.IndependentCopula().kendall_tau()
    0.0
    """

    name_in_files: ClassVar[str] = "independent"
    dim: int | None = static(default=None)

    @public
    def kendall_tau(self) -> Array:
        return 0.0

    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        return own

    def join_given(
        self, variates: Variates, first: Array, second: Array, own: Array, given: Given
    ) -> Array:
        return own


class ComonotoneCopula(Copula):
    """The copula of full dependence: every line is at the same level, so their VaRs add up.

    Parameters
    ----------
    dim : int, optional
        The number of lines. Without it, the copula suits any number.

    Examples
    --------
    >>> first, second = ts.ComonotoneCopula().sample(5, seed=1).T
    >>> bool(np.all(first == second))
    True
    """

    name_in_files: ClassVar[str] = "comonotone"
    dim: int | None = static(default=None)

    @public
    def kendall_tau(self) -> Array:
        return 1.0

    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        return variates.backend.xp.broadcast_to(own[:1, :], own.shape)

    def join_given(
        self, variates: Variates, first: Array, second: Array, own: Array, given: Given
    ) -> Array:
        return np.broadcast_to(given.key, own.shape)


class SurvivalCopula(Copula):
    """What `copula.survival()` gives."""

    name_in_files: ClassVar[str] = "survival"
    copula: Copula = part(Copula)

    @public
    def kendall_tau(self) -> Array:
        return self.copula.kendall_tau()

    @property
    def dimension(self) -> int | None:
        return self.copula.dimension

    def for_lines(self, names: Sequence[str]) -> Copula:
        return SurvivalCopula(self.copula.for_lines(names))

    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        return -self.copula.join(variates, first, second, own)

    def join_given(
        self, variates: Variates, first: Array, second: Array, own: Array, given: Given
    ) -> Array:
        return -self.copula.join_given(variates, first, second, own, given._replace(key=-given.key))


def inverse_gamma(shape: float) -> Any:
    # Tables reach farther in the upper tail, and it is a small gamma that makes an extreme year.
    return lambda below, above: 1 / host.special.gamma_quantile(np.asarray(shape), above, below)
