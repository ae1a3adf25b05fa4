"""What the last digits of simulated years depend on, so that unlike years are never mixed."""

from __future__ import annotations

import hashlib
import importlib
import platform
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from tailsum.results.streamed import Marks

_PILOT_YEARS = 2**18
# Vector instructions for which NumPy, the C library or LLVM have other code. NumPy has two names
# for some, of which a release may know only one.
_INSTRUCTIONS = {
    "AVX2": ("AVX2", "X86_V3"),
    "FMA": ("FMA3", "X86_V3"),
    "AVX-512": ("AVX512_SKX", "X86_V4"),
    "SVE": ("SVE",),
}


class Arithmetic(NamedTuple):
    """The `digest` is of a few thousand of the first years."""

    backend: str
    kernel: str
    processor: str
    libraries: str
    digest: str

    def difference(self, other: Arithmetic) -> tuple[str, str] | None:
        """Each one's side of what sets them apart. Versions count only if they move a digit."""
        if (self.backend, self.kernel) != (other.backend, other.kernel):
            first, second = (f"{x.backend}'s {x.kernel} kernel" for x in (self, other))
        elif self.processor != other.processor:
            first, second = (f"a processor of the kind {x.processor}" for x in (self, other))
        elif self.digest != other.digest:
            first, second = self.libraries, f"{other.libraries}, and gets other last digits"
        else:
            return None
        return first, second


def pilot_size(task: Any) -> int:
    """How many years are drawn first. They place the edges, and show the arithmetic."""
    return int(min(task.years, task.block_rows, _PILOT_YEARS))


def first_look(block: Any, rows: int) -> tuple[Arithmetic, list[Marks]]:
    """For the block of the first years, wherever it is drawn."""
    backend, kernel = block.task.place
    marks = [Marks.of(block, row) for row in range(rows)]
    compiler = ["numba"] if (backend.name, kernel) == ("numpy", "fused") else []
    names = dict.fromkeys(["tailsum", "numpy", "scipy", backend.name, *compiler])
    libraries = ", ".join(f"{name} {sys.modules[name].__version__}" for name in names)
    return Arithmetic(backend.name, kernel, _processor(), libraries, digest_of(marks)), marks


def digest_of(marks: Sequence[Marks]) -> str:
    return hashlib.sha256(b"".join(m.edges.astype("<f8").tobytes() for m in marks)).hexdigest()


def _processor() -> str:
    """That of the host, which builds the tables of every backend."""
    has = importlib.import_module("numpy._core._multiarray_umath").__cpu_features__
    found = [
        name
        for name, flags in _INSTRUCTIONS.items()
        if has.get(flags[0]) and all(has.get(flag, True) for flag in flags)
    ]
    return " ".join([platform.machine(), *found])
