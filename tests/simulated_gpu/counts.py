"""What the devices have been asked to do."""

import collections
import contextlib
import dataclasses

_open = []


@dataclasses.dataclass(eq=False)
class Counts:
    #: Kernels, and calls of NVIDIA's libraries.
    launches: int = 0
    #: Modules that this process had not loaded on that device, even if a cache on disk held them.
    compilations: int = 0
    #: Times that the host stood still until a device had finished all its work.
    waits: int = 0
    uploads: int = 0
    downloaded_bytes: int = 0
    #: The most that a device had handed out at once, over what it had before. CuPy's pool holds
    #: on to what it has freed, so that counts too.
    peak_bytes: int = 0
    held_bytes: dict = dataclasses.field(default_factory=collections.Counter)
    #: For each of our kernels, the device and the number of threads of each launch.
    kernels: dict = dataclasses.field(default_factory=lambda: collections.defaultdict(list))


@contextlib.contextmanager
def counting():
    """Gives the `Counts` of the block, in all threads."""
    _open.append(counts := Counts())
    try:
        yield counts
    finally:
        _open.remove(counts)


def add(**amounts):
    for counts in _open:
        for name, amount in amounts.items():
            setattr(counts, name, getattr(counts, name) + amount)


def note_memory(device, change):
    for counts in _open:
        counts.held_bytes[device] += change
        counts.peak_bytes = max(counts.peak_bytes, counts.held_bytes[device])


def note_kernel(name, device, threads):
    for counts in _open:
        counts.kernels[name].append((device, threads))
