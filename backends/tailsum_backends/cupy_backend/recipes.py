"""A `Recipe` as a kernel of its own, in which a year's steps all stay in registers."""

from __future__ import annotations

from tailsum_backends.recipes import Recipe

NAME = "follow"
#: Each product is rounded, as on the host, so that what should cancel leaves exactly zero.
OPTIONS = ("-std=c++17", "--fmad=false")

_SOURCE = """
typedef long long i64;

__device__ __forceinline__ double step(const double* __restrict__ n, double a, double b) {{
    return fmin(fmax(n[0] * a + n[1] * b - n[2], n[3]), n[4]);
}}

extern "C" __global__ void {name}(
    i64 size, const double* __restrict__ numbers, const double* __restrict__ rows,
    double* __restrict__ found
) {{
    const i64 i = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= size) return;
    {body}
}}
"""


def source(recipe: Recipe, inputs: int) -> str:
    """The numbers are an argument, so other limits and attachments need no new kernel."""
    width = recipe.numbers.shape[1]
    body = [f"const double r{row} = rows[{row} * size + i];" for row in range(inputs)]
    for number, (a, b) in enumerate(recipe.sources):
        body.append(
            f"const double r{inputs + number} = step(numbers + {width * number}, r{a}, r{b});"
        )
    body += [f"found[{place} * size + i] = r{row};" for place, row in enumerate(recipe.results)]
    return _SOURCE.format(name=NAME, body="\n    ".join(body))
