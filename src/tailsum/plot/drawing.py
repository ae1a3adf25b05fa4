"""What the plots share: their axes, styles and labels."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from tailsum.core.checks import import_extra
from tailsum.results.estimate import to_digits
from tailsum_backends import Array

_MOST_POINTS = 2000
DOTS = {"marker": ".", "linestyle": "none", "markersize": 4}
GUIDE = {"color": "0.5", "linewidth": 0.8}


def titled_axes(ax: Any, title: str, x: str, y: str) -> Any:
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.grid(alpha=0.25)
    with contextlib.suppress(AttributeError):  # the user's axes may have ticks of another kind
        ax.ticklabel_format(scilimits=(-4, 5))  # longer labels run into each other
    return ax


def shown_indices(size: int) -> Array:
    """Indices of few enough points to draw, with all of those near either end."""
    ends = np.geomspace(1, max(size, 1), _MOST_POINTS // 3).astype(int)
    even = np.linspace(1, size, _MOST_POINTS // 3).astype(int)
    return np.unique(np.concatenate([even, ends, size + 1 - ends])) - 1 if size else np.arange(0)


def log_if_wide(ax: Any, values: Array, *names: str) -> None:
    """Log scales, where the values span more than a linear one can show."""
    if values.size and values.min() > 0 and values.max() > 30 * values.min():
        ax.set(**{f"{name}scale": "log" for name in names})


def short_figure(amount: float) -> str:
    return to_digits(amount, 4)
