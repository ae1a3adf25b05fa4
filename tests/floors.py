"""Prints each dependency at the oldest version that pyproject.toml allows, for `make test-floors`.

The CUDA extras are left out, as they need a GPU.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = [own for name, own in project["optional-dependencies"].items() if "cuda" not in name]
for requirement in (each for group in (project["dependencies"], *extras) for each in group):
    if not (floor := re.fullmatch(r"([\w.-]+)>=([\d.]+)", requirement)):
        raise SystemExit(f"{requirement!r} in pyproject.toml must have the form name>=version")
    print(f"{floor[1]}=={floor[2]}")
