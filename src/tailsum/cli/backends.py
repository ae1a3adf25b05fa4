"""List the backends that can run here, and say why the rest cannot."""

from __future__ import annotations

import argparse
from typing import Any

from tailsum.core.text import aligned
from tailsum_backends import Backend, BackendError, get_backend, survey


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def act(options: argparse.Namespace) -> dict[str, Any]:
    records = [_describe(name, found) for name, found in survey().items()]
    default = get_backend().name
    rows = []
    for record in records:
        if record["usable"]:
            kernel = "fused kernel" if record["fused"] else f"no fused kernel: {record['reason']}"
            rows.append([record["name"], "usable", f"{record['device']}, {kernel}"])
        else:
            rows.append([record["name"], "not usable", record["reason"]])
    lines = [*aligned(rows), f"The default is {default}."]
    return {"text": lines, "default": default, "backends": records}


def _describe(name: str, found: Backend | BackendError) -> dict[str, Any]:
    if isinstance(found, BackendError):
        return {"name": name, "usable": False, "device": None, "fused": False, "reason": str(found)}
    reason = found.why_not_fused()
    device = found.device_name
    return {"name": name, "usable": True, "device": device, "fused": not reason, "reason": reason}
