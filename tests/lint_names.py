"""A leading underscore means that no other file uses the name. `make lint` runs this.

Ruff's own rule allows `self._name` from a base class in another file, and forbids `other._name`
within one file, so it does not say the same thing.
"""

import ast
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
#: Other libraries' names: those of named tuples, `sys`, SciPy, autograd and openpyxl.
THEIRS = {"_asdict", "_fields", "_replace", "_getframe", "_hbins", "_version"}
THEIRS |= {"_node", "_trace", "_value", "_worksheet_path"}


def borrowed(path):
    """Each line on which the file uses an underscored name that it does not define."""
    nodes, defined, used = list(ast.walk(ast.parse(path.read_text("utf-8")))), set(THEIRS), []
    for node in nodes:
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            stored = isinstance(node.ctx, ast.Store)
            defined.add(node.attr) if stored else used.append((node.lineno, node.attr))
        elif isinstance(node, ast.ImportFrom):
            used += [(node.lineno, alias.name) for alias in node.names]
    return [(n, name) for n, name in used if name[0] == "_" != name[1:2] and name not in defined]


if __name__ == "__main__":
    files = sorted(path for folder in ("src", "backends") for path in (ROOT / folder).rglob("*.py"))
    found = [
        f"{path.relative_to(ROOT)}:{line}: {name} belongs to another file; give it a plain name"
        for path in files
        for line, name in borrowed(path)
    ]
    sys.exit("\n".join(found) or None)
