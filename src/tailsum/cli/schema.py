"""Print the JSON Schema of model files, with which an editor can complete and check them."""

from __future__ import annotations

import argparse
import json
from typing import Any

from tailsum.io.model_schema import schema


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none."""


def act(options: argparse.Namespace) -> dict[str, Any]:
    found = schema()
    return {"text": json.dumps(found, indent=1).splitlines(), "schema": found}
