"""A correlation matrix in full, by common factors or by blocks, and the checks on each form.

The last two never build the full matrix, so their work is in proportion to the number of lines.
Each form turns one independent normal score for each line into correlated ones.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from tailsum.core.checks import as_numbers, brief, move, require
from tailsum.models.copulas.base import MOST_LINES
from tailsum_backends import Array, host
from tailsum_backends.variates import BlockMix, FactorMix, Variates

_ROUNDING = 1e-10
# Setting up takes the square of the number of factors, for each line.
_MOST_FACTORS = 1000


class Full:
    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def entries(self, rows: Array, columns: Array) -> Array:
        """The correlations of some lines with others, as a matrix."""
        return self._matrix[np.ix_(rows, columns)]

    def mixed(self, variates: Variates, scores: Array) -> Array:
        return variates.mix(self._root, scores)

    @functools.cached_property
    def _root(self) -> Array:
        lower = _cholesky(self._matrix)
        return lower / np.linalg.norm(lower, axis=1, keepdims=True)


class Factors:
    """Off its diagonal, the matrix is the loadings times their transpose."""

    def __init__(self, loadings: Array) -> None:
        self._loadings = np.array(loadings.reshape(len(loadings), -1), order="C")

    def entries(self, rows: Array, columns: Array) -> Array:
        shared = np.clip(self._loadings[rows] @ self._loadings[columns].T, -1, 1)
        return np.where(rows[:, None] == columns, 1.0, shared)

    def mixed(self, variates: Variates, scores: Array) -> Array:
        return variates.mix_factors(self._root, scores)

    @functools.cached_property
    def _root(self) -> FactorMix:
        """Cholesky's factor of the full matrix, so that a seed gives the same years in both forms.

        Each line in turn tells something of the factors, as in a Kalman filter. `unknown` is a
        square root of the covariance that they have left, and Potter's update of it holds even
        for a line with no variance of its own.
        """
        loadings, unknown = self._loadings, np.eye(self._loadings.shape[1])
        diagonal, gains = np.zeros(len(loadings)), np.zeros(loadings.shape)
        for i, own in enumerate(np.maximum(1 - np.sum(loadings**2, axis=1), 0).tolist()):
            new = loadings[i] @ unknown
            if (variance := own + float(new @ new)) > _ROUNDING:
                diagonal[i] = deviation = math.sqrt(variance)
                gains[i] = gain = unknown @ new / deviation
                unknown -= gain[:, None] * (new / (deviation + math.sqrt(own)))
        return FactorMix(diagonal, loadings, gains)


class Blocks:
    """A line is its block's mean plus its gap from that mean, and the gaps are independent of the
    means. So only the means need mixing.
    """

    def __init__(self, matrix: Array, blocks: Sequence[int]) -> None:
        used, self._blocks, self._sizes = np.unique(blocks, return_inverse=True, return_counts=True)
        self._matrix = matrix[np.ix_(used, used)]
        self._own = 1 - np.diag(self._matrix)
        self._covariance_of_means = self._matrix + np.diag(self._own / self._sizes)

    def entries(self, rows: Array, columns: Array) -> Array:
        shared = self._matrix[np.ix_(self._blocks[rows], self._blocks[columns])]
        return np.where(rows[:, None] == columns, 1.0, shared)

    def mixed(self, variates: Variates, scores: Array) -> Array:
        return variates.mix_blocks(self._root, scores)

    def require_semidefinite(self) -> None:
        """The full matrix's eigenvalues are this small one's, and 1 less those within blocks."""
        small = self._covariance_of_means * np.sqrt(np.outer(self._sizes, self._sizes))
        _require_semidefinite(small, "correlation, with blocks of these sizes,", "all its entries")

    @functools.cached_property
    def _root(self) -> BlockMix:
        lower, gaps = _cholesky(self._covariance_of_means), np.sqrt(self._own)
        # As for a full matrix, each row is given the length that keeps the margins uniform.
        wanted = np.sqrt(np.maximum(np.diag(self._covariance_of_means), 0))
        lower *= (wanted / np.maximum(np.linalg.norm(lower, axis=1), _ROUNDING))[:, None]
        of_sums = lower / np.sqrt(self._sizes) - np.diag(gaps / self._sizes)
        members = np.argsort(self._blocks, kind="stable")
        starts = np.append(0, np.cumsum(self._sizes))
        return BlockMix(gaps[self._blocks], self._blocks, members, starts, of_sums)


def require_few_lines(name: str, given: Any) -> None:
    if isinstance(given, Sized) and getattr(given, "shape", None) != () and len(given) > MOST_LINES:
        raise ValueError(f"{name} must be of {MOST_LINES:,} lines at most, got {len(given):,}")


def checked_full(given: Any) -> Array:
    matrix = _correlations(given)
    matrix = _square(matrix if matrix.ndim else np.array([[1, matrix], [matrix, 1]]))
    diagonal = np.diag(matrix)
    require(host, diagonal > 1 - _ROUNDING, diagonal, "correlation must have 1 on its diagonal")
    _require_symmetric(matrix)
    _require_semidefinite(matrix, "correlation", "those off the diagonal")
    return _tidied(matrix)


def checked_loadings(given: Any) -> Array:
    loadings = np.array(move(as_numbers("loadings", given), host), order="C")
    if loadings.ndim not in (1, 2) or not loadings.size:
        raise ValueError(
            "loadings must have a row for each line and a column for each factor, or be a flat "
            f"list for one factor, got shape {loadings.shape}"
        )
    rows = loadings.reshape(len(loadings), -1)
    if rows.shape[1] > _MOST_FACTORS:
        raise ValueError(
            f"loadings must have {_MOST_FACTORS:,} columns at most, one for each factor, got shape "
            f"{loadings.shape}; if its columns are the lines, transpose it"
        )
    require(host, np.isfinite(loadings), loadings, "loadings must be finite")
    with np.errstate(over="ignore"):
        shares = np.sum(rows**2, axis=1)
    if shares[worst := int(np.argmax(shares))] > 1 + _ROUNDING:
        raise ValueError(
            "the squares of a line's loadings must add up to 1 or less, but those in row "
            f"{worst}, {brief(rows[worst].tolist())}, add up to {shares[worst]:.12g}; divide each "
            "line's loadings by its standard deviation"
        )
    loadings.flags.writeable = False
    return loadings


def checked_blocks(given: Any, blocks: Any) -> tuple[Array, tuple[int, ...]]:
    matrix = _correlations(given)
    matrix = _square(matrix if matrix.ndim else matrix.reshape(1, 1))
    _require_symmetric(matrix)
    try:
        numbers = move(as_numbers("blocks", blocks), host)
    except TypeError:
        raise TypeError(
            f"blocks must list the number of each line's block, got {brief(blocks)}; to use "
            "labels, give correlation as a pandas DataFrame that has them"
        ) from None
    if numbers.ndim != 1 or not numbers.size:
        raise ValueError(
            f"blocks must be a flat list with each line's block, got shape {numbers.shape}"
        )
    rule = (
        f"correlation needs a row for each block and has {len(matrix)}, so blocks must be whole "
        f"numbers from 0 to {len(matrix) - 1}"
    )
    require(host, np.isin(numbers, np.arange(len(matrix))), numbers, rule)
    matrix, whole = _tidied(matrix), tuple(numbers.astype(int).tolist())
    Blocks(matrix, whole).require_semidefinite()
    return matrix, whole


def _correlations(given: Any) -> Array:
    matrix = np.array(move(as_numbers("correlation", given), host))
    rule = "correlation must lie between -1 and 1 (if it is a covariance matrix, rescale it)"
    require(host, np.abs(matrix) <= 1 + _ROUNDING, matrix, rule)
    return matrix


def _square(matrix: Array) -> Array:
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(f"correlation must be a square matrix, got shape {matrix.shape}")
    return matrix


def _tidied(matrix: Array) -> Array:
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    matrix.flags.writeable = False
    return matrix


def _require_symmetric(matrix: Array) -> None:
    if (wrong := np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)).size:
        i, j = wrong[0]
        raise ValueError(
            f"correlation must be symmetric, but [{i}][{j}] is {matrix[i, j]:g} and [{j}][{i}] is "
            f"{matrix[j, i]:g}"
        )


def _require_semidefinite(matrix: Array, subject: str, scaled: str) -> None:
    if not _is_definite(matrix) and (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise ValueError(
            f"{subject} must be positive semidefinite, but it has the eigenvalue {least:.3g}: no "
            f"lines can have all these at once; scale {scaled} by {1 / (1 - least):.3g} or less"
        )


def _is_definite(matrix: Array) -> bool:
    """Several times quicker than finding eigenvalues, which matters for thousands of lines."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _cholesky(matrix: Array) -> Array:
    """Cholesky's factor, which libraries refuse where a line is a mix of earlier ones."""
    lower = np.zeros(matrix.shape)
    for j in range(len(matrix)):
        column = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
        if column[0] > _ROUNDING:
            lower[j:, j] = column / math.sqrt(column[0])
    return lower
