"""Pages of plots, written to a file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tailsum.core.checks import import_extra
from tailsum.core.files import replacing


def write_page(name: str, title: str, panels: Sequence[Callable[[Any], Any]]) -> None:
    """Each panel draws on the axes that it is given, or raises a ValueError to say why not."""
    columns = min(len(panels), 3) if len(panels) != 4 else 2
    rows = -(-len(panels) // columns)
    figure = import_extra("matplotlib.figure", "plot").Figure(
        (5 * columns, 3.8 * rows) if len(panels) > 1 else (7.5, 4.5), layout="constrained"
    )
    figure.suptitle("".join(c if c.isprintable() else "?" for c in title), parse_math=False)
    for place, panel in enumerate(panels, 1):
        ax = figure.add_subplot(rows, columns, place)
        try:
            panel(ax)
        except ValueError as refusal:
            ax.text(
                0.5, 0.5, str(refusal)[:60], ha="center", transform=ax.transAxes, parse_math=False
            )
    with replacing(Path(name)) as file:
        figure.savefig(file, format=Path(name).suffix.lower()[1:], dpi=110)
