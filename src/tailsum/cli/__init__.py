"""The command line."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from tailsum._version import __version__
from tailsum.cli import backends, compare, examples, fit, price, report, run, schema
from tailsum.cli.output import say, say_json
from tailsum.core.checks import noting_warnings
from tailsum.core.progress import Step, working


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"tailsum: error: {message}; see `{self.prog} --help`", sys.stderr)
        sys.exit(2)


def _act(options: argparse.Namespace) -> None:
    """A command gives its JSON record, with the lines to print instead under "text"."""
    with noting_warnings(pass_on=False) as said, working(Step("")):
        options.warnings = said
        record = options.act(options)
    lines, record["warnings"] = record.pop("text"), said()
    if options.json:
        say_json(record)
    else:
        for line in lines:
            say(line)
    for message in record["warnings"]:
        say(f"tailsum: warning: {message}", sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    # No abbreviations: a later flag could make one ambiguous, and break a script.
    parser = _Parser(
        prog="tailsum", description="Aggregate loss distributions, with errors.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"tailsum {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in (fit, report, run, price, compare, examples, schema, backends):
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print strict JSON")
        command.set_defaults(act=module.act)
    options = parser.parse_args(arguments)
    options.arguments = list(sys.argv[1:] if arguments is None else arguments)
    # This process is ours, so unlike the library it may choose JAX's settings.
    os.environ["JAX_ENABLE_X64"] = "1"
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(cache, "tailsum", "jax"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    try:
        _act(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("tailsum: interrupted", sys.stderr)
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        say(f"tailsum: error: {place}{error.strerror or error}", sys.stderr)
        return 1
    except (ValueError, ImportError, MemoryError) as error:
        say(f"tailsum: error: {str(error) or 'out of memory'}", sys.stderr)
        return 1
    return 0
