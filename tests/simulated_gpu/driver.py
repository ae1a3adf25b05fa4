"""CUDA's runtime and driver: devices, memory, copies and launches."""

import ctypes
import os
import threading

from cupy_backends.cuda.api import driver, runtime

from simulated_gpu import capsules, counts

DEVICES = 2
CAPACITY = 8 * 2**30
_ALIGNMENT = 512
_TO_DEVICE, _TO_HOST = 1, 2
# By CUDA's numbers: threads in a block, its shared memory, a warp, processors, and version 8.0.
_ATTRIBUTES = {1: 1024, 8: 49152, 10: 32, 16: 108, 75: 8, 76: 0}

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype = ctypes.c_void_p
_libc.aligned_alloc.argtypes = ctypes.c_size_t, ctypes.c_size_t
_libc.free.argtypes = (ctypes.c_void_p,)


class _Machine:
    def __init__(self):
        self._thread = threading.local()
        self._blocks, self._used = {}, [0] * DEVICES
        self._busy = set()
        # A handle is a place in one of these lists, and never 0.
        self._modules, self._kernels = [None], [None]

    def device(self):
        return getattr(self._thread, "device", 0)

    def set_device(self, number):
        self._thread.device = number

    def allocate(self, size):
        address, device = _allocate(size), self.device()
        self._blocks[address] = device, size
        self._used[device] += size
        counts.note_memory(device, size)
        return address

    def free(self, address):
        device, size = self._blocks.pop(address)
        self._used[device] -= size
        counts.note_memory(device, -size)
        _libc.free(address)

    def memory(self):
        return CAPACITY - self._used[self.device()], CAPACITY

    def copy(self, target, source, size, direction=None, stream=None):
        ctypes.memmove(target, source, size)
        self._busy.add(self.device())
        if direction == _TO_HOST:
            counts.add(downloaded_bytes=size)
            self.wait()
        counts.add(uploads=direction == _TO_DEVICE)

    def copy_between(self, target, target_device, source, source_device, size, stream=None):
        self.copy(target, source, size)

    def wait(self, stream=None):
        counts.add(waits=self.device() in self._busy)
        self._busy.discard(self.device())

    def add_module(self, find):
        """`find(name)` gives a function of the blocks, the threads in each, and the arguments."""
        self._modules.append(find)
        return len(self._modules) - 1

    def find_kernel(self, module, name):
        self._kernels.append((self._modules[module](name), self.device()))
        return len(self._kernels) - 1

    def launch(self, kernel, blocks, y, z, threads, height, depth, shared, stream, arguments, _):
        run, device = self._kernels[kernel]
        assert device == self.device(), "a kernel runs only on the device that loaded it"
        assert y == z == height == depth == 1, "only one dimension is simulated"
        self.note_launch()
        run(blocks, threads, arguments)

    def note_launch(self):
        self._busy.add(self.device())
        counts.add(launches=1)


machine = _Machine()


def _allocate(size, flags=None):
    return _libc.aligned_alloc(_ALIGNMENT, size + -size % _ALIGNMENT)


def _fill(address, byte, size, stream=None):
    ctypes.memset(address, byte, size)


def _always(value):
    return lambda *_: value


def install():
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is built into the wheel, for real devices
    functions = {
        "getDevice": machine.device,
        "setDevice": machine.set_device,
        "getDeviceCount": _always(DEVICES),
        "getDeviceProperties": _always({"name": b"simulated", "warpSize": 32}),
        "deviceGetAttribute": lambda attribute, device: _ATTRIBUTES.get(attribute, 0),
        # With no access to a peer, CuPy refuses arrays of another device than the current one.
        "deviceCanAccessPeer pointerGetMemoryType eventQuery streamIsCapturing": _always(0),
        "driverGetVersion runtimeGetVersion": _always(13000),
        "memGetInfo": machine.memory,
        "malloc": machine.allocate,
        "free": machine.free,
        "hostAlloc": _allocate,
        "freeHost": lambda address: _libc.free(address) and None,
        "memcpy memcpyAsync": machine.copy,
        "memcpyPeer memcpyPeerAsync": machine.copy_between,
        "memset memsetAsync": _fill,
        "deviceSynchronize streamSynchronize": machine.wait,
        "eventCreate eventCreateWithFlags": _always(1),
        "streamCreate streamCreateWithFlags streamCreateWithPriority": _always(3),
        # Waiting for an event leaves the device whatever work was queued after it.
        "eventRecord eventSynchronize eventDestroy streamDestroy": _always(None),
        "_ensure_context _deviceEnsurePeerAccess": _always(None),
    }
    for names, function in functions.items():
        for name in names.split():
            capsules.replace(runtime, name, function)
    for name, function in {
        "moduleLoadData": int,
        "moduleGetFunction": machine.find_kernel,
        "moduleUnload": _always(None),
        "launchKernel": machine.launch,
        "ctxGetCurrent": _always(1),
        "funcGetAttribute": _always(1024),
    }.items():
        capsules.replace(driver, name, function)
