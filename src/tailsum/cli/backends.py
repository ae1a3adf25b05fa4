"""List the backends that can run here, and say why the rest cannot."""

from __future__ import annotations

import argparse
from typing import Any

from tailsum.core.text import aligned
from tailsum_backends import Backend, BackendError, get_backend, home_for, requested, survey


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def act(options: argparse.Namespace) -> dict[str, Any]:
    records = [_describe(name, found) for name, found in survey().items()]
    default, small = get_backend().name, home_for(requested()).name
    rows = []
    for record in records:
        if record["usable"]:
            kernel = "fused kernel" if record["fused"] else f"no fused kernel: {record['reason']}"
            several = f" of {record['devices']} devices" if record["devices"] > 1 else ""
            rows.append([record["name"], "usable", f"{record['device']}{several}, {kernel}"])
        else:
            rows.append([record["name"], "not usable", record["reason"]])
    rest = "" if small == default else f" for large jobs, and {small} for the rest"
    lines = [*aligned(rows), f"The default is {default}{rest}."]
    return {"text": lines, "default": default, "backends": records}


def _describe(name: str, found: Backend | BackendError) -> dict[str, Any]:
    if isinstance(found, BackendError):
        where = {"device": None, "devices": 0}
        return {"name": name, "usable": False, **where, "fused": False, "reason": str(found)}
    reason = found.why_not_fused()
    held = {"device": found.device_name, "devices": found.device_count()}
    return {"name": name, "usable": True, **held, "fused": not reason, "reason": reason}
