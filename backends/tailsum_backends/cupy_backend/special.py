"""Special functions in one launch each, with no wait for the host.

CuPy's `betainc` stops after 300 iterations, so that it is wrong from shapes of about 1e6. The
others here would be right as `Special` writes them, at dozens of launches and several waits.
"""

from __future__ import annotations

import functools
from importlib import resources
from typing import Any

import cupy

from tailsum_backends import incomplete
from tailsum_backends.library import Array
from tailsum_backends.roots import HUGE, TINY
from tailsum_backends.special import SMALL_SHAPE, Special

_GAMMA, _BETA = "float64 a, float64 x", "float64 a, float64 b, float64 x, float64 rest"
#: Each kernel's arguments, and its value in CUDA C.
KERNELS = {
    "betaln": ("float64 a, float64 b", "log_beta(a, b)"),
    "log_gamma_kernel": (_GAMMA, "log_gamma_kernel(a, x)"),
    "log_beta_kernel": (_BETA, "log_beta_kernel(a, b, x, rest)"),
    "gamma_tail": (f"{_GAMMA}, bool upper", "tail_of(gamma_side(a, x), upper)"),
    "log_gamma_tail": (f"{_GAMMA}, bool upper", "log_tail_of(gamma_side(a, x), upper)"),
    "betainc": (_BETA, "tail_of(beta_side(a, b, x, rest), false)"),
    "log_betainc": (_BETA, "log_tail_of(beta_side(a, b, x, rest), false)"),
    "gamma_quantile": ("float64 a, float64 p, float64 q", "gamma_quantile(a, p, q)"),
}


def source() -> str:
    numbers = {
        "NODE_COUNT": incomplete.NODES.size,
        "TINY_SHAPE": incomplete.TINY_SHAPE,
        "STIRLING_FROM": incomplete.STIRLING_FROM,
        "STIRLING_TERMS": len(incomplete.STIRLING),
        "UPPER_FROM": incomplete.UPPER_FROM,
        "SMALL_SHAPE": SMALL_SHAPE,
        "TINY_ROOT": TINY,
        "HUGE_ROOT": HUGE,
    }
    lines = [f"#define {name} {value!r}" for name, value in numbers.items()]
    for name in ("NODES", "WEIGHTS", "STIRLING"):
        values = ", ".join(repr(float(value)) for value in getattr(incomplete, name))
        lines.append(f"__constant__ double {name}[] = {{{values}}};")
    return "\n".join(
        [*lines, resources.files(__package__).joinpath("special.cu").read_text("utf-8")]
    )


@functools.cache
def _kernel(name: str) -> Any:
    arguments, value = KERNELS[name]
    operation = f"value = {value}"
    return cupy.ElementwiseKernel(
        arguments, "float64 value", operation, f"tailsum_{name}", preamble=source()
    )


class CupySpecial(Special):
    def betaln(self, a: Array, b: Array) -> Array:
        return _kernel("betaln")(a, b)

    def log_gamma_kernel(self, a: Array, x: Array) -> Array:
        return _kernel("log_gamma_kernel")(a, x)

    def log_beta_kernel(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        return _kernel("log_beta_kernel")(a, b, x, rest)

    def gamma_tail(self, a: Array, x: Array, upper: Array) -> Array:
        return _kernel("gamma_tail")(a, x, upper)

    def log_gamma_tail(self, a: Array, x: Array, upper: bool) -> Array:
        return _kernel("log_gamma_tail")(a, x, upper)

    def betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        return _kernel("betainc")(a, b, x, rest)

    def log_betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        return _kernel("log_betainc")(a, b, x, rest)

    def gamma_quantile(self, a: Array, below: Array, above: Array) -> Array:
        return _kernel("gamma_quantile")(a, below, above)
