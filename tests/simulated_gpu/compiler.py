"""In place of NVRTC, g++ builds each kernel for the host. Builds are kept in the user's cache."""

import ctypes
import fcntl
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path

import cupy
from scipy.special import cython_special

from simulated_gpu import capsules, counts
from simulated_gpu.driver import machine

_HERE = Path(__file__).parent
_HEADER, _THREADS = _HERE / "include" / "device.h", _HERE / "threads.cpp"
# Like NVRTC, g++ then fuses a product and a sum. CuPy's source needs its leniency.
_FLAGS = (
    *("-std=c++17", "-O1", "-fexpensive-optimizations", "-mfma", "-fPIC", "-pipe", "-w"),
    *("-fpermissive", "-fno-strict-aliasing", "-fno-exceptions", "-fno-rtti"),
    f"-I{_HEADER.parent}",
    f"-I{Path(cupy.__file__).parent / '_core' / 'include'}",
)
_LINK = ("-shared", "-nostdlib", "-Wl,-Bsymbolic", "-lm")
#: CUDA's functions that the C library lacks, and SciPy's names for them.
_FROM_SCIPY = ("ndtr", "ndtri", "erfcx", "erfinv")


def _digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def _folder():
    """One for each compiler and set of headers, so that nothing in it can be stale."""
    version = subprocess.check_output(["g++", "--version"])
    flags = [flag for flag in _FLAGS if not flag.startswith("-I")]
    name = _digest(version, cupy.__version__, flags, _HEADER.read_text(), _THREADS.read_text())
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    (folder := cache / "tailsum" / "simulated-gpu" / name).mkdir(parents=True, exist_ok=True)
    return folder


def _built(name, text, language, *flags):
    """Of several processes that want one file, one builds it, and it appears only when whole."""
    path = _folder() / name
    if not path.exists():
        with open(f"{path}.cpp", "a") as source:
            fcntl.flock(source, fcntl.LOCK_EX)
            if not path.exists():
                Path(source.name).write_text(text)
                command = ["g++", *_FLAGS, "-x", language, source.name, *flags]
                done = subprocess.run(
                    [*command, "-o", f"{path}.part"], text=True, capture_output=True
                )
                if done.returncode:
                    raise RuntimeError(f"g++ could not build a kernel: {done.stderr[:2000]}")
                os.replace(f"{path}.part", path)
    return path


@functools.cache
def _threads():
    # PyDLL holds Python's lock during a launch, which keeps threadIdx and the rest to one kernel.
    path = _built("threads.so", _THREADS.read_text(), "c++", "-O2", "-shared")
    library = ctypes.PyDLL(str(path), ctypes.RTLD_GLOBAL)
    for name in _FROM_SCIPY:
        address = capsules.real_function(cython_special, name)
        ctypes.c_void_p.in_dll(library, f"scipy_{name}").value = address
    return library


def _runner(source):
    """The cheapest way to run a kernel's threads that gives the same result."""
    if "__sync" in source or "__shfl" in source:
        return _threads().run_together
    if "CUPY_FOR" in source and not re.search("threadIdx|no_thread_divergence", source):
        return _threads().run_as_one
    return _threads().run_in_turn


def _for_the_host(source, options):
    defined = (option[2:].replace("=", " ", 1) for option in options if option.startswith("-D"))
    # device.h has these headers ready, and reading them is most of a build.
    text = re.sub(
        r"#include <cupy/(complex\.cuh|carray\.cuh|atomics\.cuh|math_constants\.h)>", "", source
    )
    text = re.sub(r"extern __shared__ (.*?) (\w+)\[\];", r"\1* \2 = (\1*)shared_memory;", text)
    entries = (f"ENTRY({name})" for name in re.findall(r"__global__\s+void\s+(\w+)", source))
    return "\n".join([*(f"#define {line}" for line in defined), text, *entries])


def _compile(source, options=(), **_):
    text, run = _for_the_host(source, options), _runner(source)
    header = _built("device.h.gch", _HEADER.read_text(), "c++-header").with_suffix("")
    unfused = ["-ffp-contract=off"] * ("--fmad=false" in options)
    name = f"{_digest(text, unfused)}.so"
    path = _built(name, text, "c++", "-include", header, *unfused, *_LINK)
    library = ctypes.CDLL(str(path), os.RTLD_LAZY)

    def find(name):
        entry = getattr(library, f"enter_{name}")
        return lambda blocks, size, arguments: run(entry, ctypes.c_void_p(arguments), blocks, size)

    counts.add(compilations=1)
    module = cupy.cuda.function.Module()
    module.load(str(machine.add_module(find)).encode())
    return module


def install():
    cupy.cuda.compiler._compile_module_with_cache = _compile
