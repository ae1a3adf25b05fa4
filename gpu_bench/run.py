"""Time every usable backend. Each speed is a ratio within this run."""

from __future__ import annotations

import argparse
import itertools
import os

import derivatives
import lattices
import simulation
import tailsum as ts
from tailsum_backends import survey
from tailsum_backends.sampler import usable_cores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", required=True, help="a Python that has `aggregate`")
    options = parser.parse_args()
    os.environ["JAX_ENABLE_X64"] = "1"
    backends = []
    print(f"tailsum {ts.__version__} on {usable_cores()} cores")
    for name, found in survey().items():
        if isinstance(found, ts.Backend):
            backends.append(name)
        else:
            print(f"not measured: {found}")
    for row in itertools.chain(
        simulation.rows(backends),
        lattices.rows(backends, options.peer_python),
        lattices.panjer_rows(),
        derivatives.rows(backends),
    ):
        print(
            f"{row.work}\n    {row.figure:.3g} {row.unit}  {row.verdict}  ({row.detail})",
            flush=True,
        )


if __name__ == "__main__":
    main()
