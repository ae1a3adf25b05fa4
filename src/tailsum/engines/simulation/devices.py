"""Which devices draw a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tailsum.core.checks import brief, whole_number
from tailsum_backends import Backend, Request, get_backend


def chosen_devices(devices: Any, request: Request) -> list[Backend]:
    """The backends that `devices=` names. Under "auto" they are GPUs, if there are any."""
    backend = get_backend(request)
    every = backend.on_every_device()
    if isinstance(devices, str) and devices == "all":
        return every
    if isinstance(devices, str | bytes) or not isinstance(devices, Sequence) or not devices:
        raise ValueError(
            f'devices must be "all" or a list of numbers, such as [0, 1], got {brief(devices)}'
        )
    numbers = [whole_number("each of devices", number, 0, 2**31) for number in devices]
    if len(set(numbers)) < len(numbers) or max(numbers) >= len(every):
        raise ValueError(
            f"devices must be different numbers below {len(every)}, as {backend.name} has "
            f'{", ".join(own.device_name for own in every)} here, got {numbers}; or use "all"'
        )
    return [every[number] for number in numbers]
