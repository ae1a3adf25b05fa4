"""Which devices draw a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tailsum.core.checks import brief, whole_number
from tailsum_backends import Backend, Request, get_backend


def chosen_devices(devices: Any, request: Request) -> list[Backend]:
    """The backends that `devices=` names. Under "auto" they are GPUs, if there are any."""
    backend = get_backend(request)
    count = backend.device_count()
    if isinstance(devices, str) and devices == "all":
        devices = range(count)
    if isinstance(devices, str | bytes) or not isinstance(devices, Sequence) or not devices:
        raise ValueError(
            f'devices must be "all" or a list of numbers, such as [0, 1], got {brief(devices)}'
        )
    numbers = [whole_number("each of devices", number, 0, 2**31) for number in devices]
    if len(set(numbers)) < len(numbers) or max(numbers) >= count:
        raise ValueError(
            f"devices must be different numbers below {count}, which is how many {backend.name} "
            f'has here, got {numbers}; or use "all"'
        )
    return list(map(backend.on_device, numbers))
