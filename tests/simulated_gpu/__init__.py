"""The real CuPy wheel on two devices that are really host memory. It is not a run on a GPU.

Only the driver and NVIDIA's libraries are replaced. CuPy's dispatch, type rules, checks of devices,
memory pool and kernels all run, and so do ours. Nothing is asynchronous, so it gives results and
counts, and never times. In a script, call `install()` before anything imports CuPy.
"""

import importlib.util
import platform
import shutil
import sys
from pathlib import Path

from simulated_gpu.counts import counting

__all__ = ["counting", "install", "why_not"]


def why_not():
    """Why it cannot or need not be installed, or None."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64") or not shutil.which("g++"):
        return "the simulated GPU needs x86-64 Linux and g++"
    if "fma" not in Path("/proc/cpuinfo").read_text().split():
        return "the simulated GPU needs a processor with fused multiply-add"
    if importlib.util.find_spec("cupy") is None:
        return "the simulated GPU needs the CuPy wheel"
    from cupy_backends.cuda.api import runtime

    try:
        return "this machine has a real GPU" if runtime.getDeviceCount() else None
    except runtime.CUDARuntimeError:
        return None


def install(missing=()):
    """`missing` names those of "nvrtc", "cufft" and "cublas" to leave out."""
    from simulated_gpu import driver

    driver.install()  # CuPy looks these functions up once, as it is imported

    from simulated_gpu import compiler, libraries, signatures

    compiler.install()
    signatures.install()
    libraries.install(missing)
