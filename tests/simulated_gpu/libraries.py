"""NumPy and SciPy in place of the parts of cuFFT, cuBLAS and Thrust that tailsum reaches."""

import ctypes
import math
import sys
import types

import cupy
import numpy as np
import scipy.linalg
from cupy.cuda import thrust
from cupy_backends.cuda import libs

from simulated_gpu.driver import machine

_FFT = {"C2C": 0x29, "R2C": 0x2A, "C2R": 0x2C, "Z2Z": 0x69, "D2Z": 0x6A, "Z2D": 0x6C}
_BLAS = {
    **{"OP_N": 0, "OP_T": 1, "OP_C": 2, "FILL_MODE_LOWER": 0, "FILL_MODE_UPPER": 1},
    **{"DIAG_NON_UNIT": 0, "DIAG_UNIT": 1, "SIDE_LEFT": 0},
    **{"GEMM_DEFAULT": -1, "GEMM_DEFAULT_TENSOR_OP": 99},
    **{"COMPUTE_32F": 68, "COMPUTE_32F_PEDANTIC": 69, "COMPUTE_32F_FAST_TF32": 77},
    **{"COMPUTE_64F": 70, "COMPUTE_64F_PEDANTIC": 71},
}
#: CUDA's numbers for float64 and complex128.
_DTYPES = {1: np.dtype("f8"), 5: np.dtype("c16")}


def _view(address, shape, dtype):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.ndarray(shape, dtype, (ctypes.c_char * size).from_address(address))


def _matrix(address, rows, columns, pitch, dtype=_DTYPES[1]):
    """BLAS keeps a matrix by columns, whose starts are `pitch` elements apart."""
    strides = dtype.itemsize, dtype.itemsize * pitch
    return np.lib.stride_tricks.as_strided(_view(address, (1,), dtype), (rows, columns), strides)


def _multiply(dtype, turn_a, turn_b, m, n, k, a, pitch_a, b, pitch_b, c, pitch_c):
    left = _matrix(a, k, m, pitch_a, dtype).T if turn_a else _matrix(a, m, k, pitch_a, dtype)
    right = _matrix(b, n, k, pitch_b, dtype).T if turn_b else _matrix(b, k, n, pitch_b, dtype)
    with np.errstate(all="ignore"):
        _matrix(c, m, n, pitch_c, dtype)[...] = left @ right


def _gemm(handle, turn_a, turn_b, m, n, k, one, a, kind, pitch_a, b, _, pitch_b, zero, c, *rest):
    machine.note_launch()
    _multiply(_DTYPES[kind], turn_a, turn_b, m, n, k, a, pitch_a, b, pitch_b, c, rest[1])


def _gemm_strided(handle, turn_a, turn_b, m, n, k, one, *rest):
    a, kind, pitch_a, step_a, b, _, pitch_b, step_b, _, c, _, pitch_c, step_c, count, *_ = rest
    machine.note_launch()
    dtype = _DTYPES[kind]
    for i in range(0, count * dtype.itemsize, dtype.itemsize):
        places = a + i * step_a, pitch_a, b + i * step_b, pitch_b, c + i * step_c, pitch_c
        _multiply(dtype, turn_a, turn_b, m, n, k, *places)


def _gemm_listed(dtype):
    def gemm(handle, turn_a, turn_b, m, n, k, one, a, pitch_a, b, pitch_b, zero, c, pitch_c, count):
        machine.note_launch()
        lists = (_view(addresses, (count,), "i8").tolist() for addresses in (a, b, c))
        for x, y, z in zip(*lists, strict=True):
            _multiply(dtype, turn_a, turn_b, m, n, k, x, pitch_a, y, pitch_b, z, pitch_c)

    return gemm


def _solve_triangular(handle, side, upper, turn, unit, m, n, one, a, pitch_a, b, pitch_b):
    machine.note_launch()
    matrix, known = _matrix(a, m, m, pitch_a), _matrix(b, m, n, pitch_b)
    known[...] = scipy.linalg.blas.dtrsm(1, matrix, known, lower=not upper, trans_a=turn, diag=unit)


class _Plan:
    """Transforms of real doubles along the last axis. Like cuFFT's, they are not scaled."""

    gpus = work_area = None

    def __init__(self, size, fft_type, batch, devices=None):
        assert fft_type in (_FFT["D2Z"], _FFT["Z2D"])
        self.nx, self.fft_type, self.batch = size, fft_type, batch
        self._forward, self._device = fft_type == _FFT["D2Z"], machine.device()

    def get_output_array(self, array):
        size, dtype = (self.nx // 2 + 1, "c16") if self._forward else (self.nx, "f8")
        return cupy.empty((*array.shape[:-1], size), dtype)

    def fft(self, array, out, direction):
        assert self._device == machine.device() == array.device.id
        machine.note_launch()
        x, y = (_view(a.data.ptr, a.shape, a.dtype) for a in (array, out))
        with np.errstate(all="ignore"):
            y[...] = np.fft.rfft(x) if self._forward else np.fft.irfft(x, self.nx, norm="forward")


def _sort(dtype, address, keys, shape):
    machine.note_launch()
    values = _view(address, shape, dtype)
    room = cupy.empty(shape, dtype)  # Thrust's radix sort borrows as much again from the pool
    values.sort(kind="stable")
    del room


def _argsort(dtype, order, address, keys, shape):
    machine.note_launch()
    _view(order, shape, "i8")[...] = _view(address, shape, dtype).argsort(kind="stable")


def _nothing(*_):
    return None


def _module(name, members):
    sys.modules[name] = module = types.ModuleType(name)
    vars(module).update(members)
    return module


def _cufft():
    members = {f"CUFFT_{name}": n for name, n in {**_FFT, "FORWARD": -1, "INVERSE": 1}.items()}
    members |= {"Plan1d": _Plan, "PlanNd": type("PlanNd", (), {}), "get_current_plan": _nothing}
    return _module("cupy.cuda.cufft", members)


def _cublas():
    members = {f"CUBLAS_{name}": number for name, number in _BLAS.items()}
    members |= {"create": lambda: 1, "destroy": _nothing, "setStream": _nothing}
    members |= {"gemmEx": _gemm, "gemmStridedBatchedEx": _gemm_strided, "dtrsm": _solve_triangular}
    members |= {"dgemmBatched": _gemm_listed(_DTYPES[1]), "zgemmBatched": _gemm_listed(_DTYPES[5])}
    return _module("cupy_backends.cuda.libs.cublas", members)


def _no_nvrtc(*_, **__):
    raise RuntimeError('Failure finding "libnvrtc.so": No such file')


def install(missing):
    thrust.sort, thrust.argsort = _sort, _argsort
    # A module of None does not import, even on a machine that has the real library.
    if "cufft" in missing:
        sys.modules["cupy.cuda.cufft"] = None
    else:
        cupy.cuda.cufft = _cufft()
    if "cublas" in missing:
        sys.modules["cupy_backends.cuda.libs.cublas"] = None
    else:
        cupy.cuda.cublas = libs.cublas = _cublas()
    if "nvrtc" in missing:
        libs.nvrtc.getVersion = cupy.cuda.compiler._compile_module_with_cache = _no_nvrtc
