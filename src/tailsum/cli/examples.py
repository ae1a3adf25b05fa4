"""Copy the manual's example models and data into a folder."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from tailsum.core.files import replacing

_PACKAGE = Path(__file__).parents[1]
# A wheel has them inside the package, and a checkout beside its source.
_PLACES = _PACKAGE / "examples", _PACKAGE.parents[1] / "examples"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", default="examples", help="default: examples")


def act(options: argparse.Namespace) -> dict[str, Any]:
    source = _PLACES[0] if _PLACES[0].is_dir() else _PLACES[1]
    (folder := Path(options.folder)).mkdir(parents=True, exist_ok=True)
    names = sorted(own.name for own in source.iterdir() if own.is_file())
    new = [name for name in names if not (folder / name).exists()]
    for name in new:
        with replacing(folder / name) as file:
            file.write((source / name).read_bytes())
    text = [f"Wrote {len(new)} files to {folder}"]
    text += [f"Left {len(names) - len(new)} that were there already"] * (new != names)
    return {"text": text, "folder": str(folder), "files": new}
