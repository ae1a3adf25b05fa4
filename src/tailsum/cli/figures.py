"""Pages of plots, written to a file."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tailsum._checks import import_extra
from tailsum.io.text import write_atomically

_FORMATS = ("png", "pdf", "svg")


def check_output(flag: str, name: str | None, *inputs: str | None) -> None:
    """Refuse at once what could only fail, or do harm, after the work."""
    if name is None:
        return
    path = Path(name)
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise ValueError(f"{flag} must be a file in a folder that exists, got {name!r}")
    if any(other and Path(other).resolve() == path.resolve() for other in inputs):
        raise ValueError(
            f"{flag} would overwrite {name!r}, which this command uses; name another file"
        )
    if flag == "--plot":
        if path.suffix.lower()[1:] not in _FORMATS:
            raise ValueError(f"--plot must end in .png, .pdf or .svg, got {name!r}")
        import_extra("matplotlib", "plot")


def write_page(name: str, title: str, panels: Sequence[Callable[[Any], Any]]) -> None:
    """Each panel draws on the axes that it is given, or raises a ValueError to say why not."""
    columns = min(len(panels), 3) if len(panels) != 4 else 2
    rows = -(-len(panels) // columns)
    figure = import_extra("matplotlib.figure", "plot").Figure(
        (5 * columns, 3.8 * rows), layout="constrained"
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
    data = io.BytesIO()
    figure.savefig(data, format=Path(name).suffix.lower()[1:], dpi=110)
    write_atomically(Path(name), data.getvalue())
