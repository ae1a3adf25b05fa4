"""CUDA checks nothing of a raw kernel's arguments, so here each is held to its declaration."""

import re

import cupy

from simulated_gpu import counts
from simulated_gpu.driver import machine

_RawModule = cupy.RawModule
_DTYPES = {"u64": "u8", "u32": "u4", "i64": "i8", "int": "i4", "double": "f8", "Cubic": "f8"}


class CheckedModule:
    def __init__(self, *, code, options):
        self._module = _RawModule(code=code, options=options)
        self._declared = dict(re.findall(r"__global__ void (\w+)\((.*?)\)", code, re.DOTALL))

    def get_function(self, name):
        kernel = self._module.get_function(name)

        def launch(grid, block, arguments):
            assert 0 < grid[0] < 2**31
            assert 0 < block[0] <= 1024
            for declared, given in zip(self._declared[name].split(","), arguments, strict=True):
                _check(declared, given)
            counts.note_kernel(name, machine.device(), grid[0] * block[0])
            kernel(grid, block, arguments)

        return launch


def _check(declared, given):
    assert given.dtype == _DTYPES[re.search(r"(?:const )?(\w+)", declared)[1]], declared
    assert isinstance(given, cupy.ndarray) == ("*" in declared), declared
    if "*" in declared:
        assert given.flags.c_contiguous, declared
        assert given.device.id == machine.device(), declared


def install():
    cupy.RawModule = CheckedModule
