"""Every public name explains its arguments and its result, with an example that runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
import sys

import numpy as np
import pytest

import tailsum as ts
import tailsum_backends

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
WAITS_FOR_JAX = re.compile(r"\b(calibrate|sensitivities)\(")


def modules():
    """The modules of both packages, but for those whose optional library is not installed."""
    for package in (ts, tailsum_backends):
        yield package
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if found.name.endswith("__main__"):
                continue
            try:
                yield importlib.import_module(found.name)
            except ModuleNotFoundError as error:
                if error.name.startswith("tailsum"):
                    raise


def examples():
    for module in modules():
        for test in doctest.DocTestFinder().find(module, globs={}):
            if test.examples:
                slow = any(WAITS_FOR_JAX.search(each.source) for each in test.examples)
                yield pytest.param(test, id=test.name, marks=[pytest.mark.slow] if slow else [])


def public_names():
    for module in (ts, ts.approx, ts.evt, ts.targets, ts.distortions, ts.plot):
        for name in module.__all__:
            if callable(member := getattr(module, name)):
                yield pytest.param(member, id=f"{module.__name__}.{name}")


def sections(member):
    """The text under each heading of a docstring. An inherited docstring does not count."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(member.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(section):
    """The names that a section lists, as in `low, high : float` or `**options`."""
    heads = (line.split(":")[0] for line in section.splitlines() if line[:1].strip())
    return {name.strip(" *\\") for head in heads for name in head.split(",")}


def arguments(member):
    if inspect.isclass(member) and issubclass(member, BaseException):
        return set()
    return {name for name in inspect.signature(member).parameters if not name.startswith("_")}


@pytest.fixture
def figures(monkeypatch):
    """Figures are drawn without a screen, and closed afterwards."""
    monkeypatch.setenv("MPLBACKEND", "Agg")
    if "matplotlib" in sys.modules:
        sys.modules["matplotlib"].use("Agg")
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("figures")
@pytest.mark.parametrize("test", list(examples()))
def test_an_example_prints_what_it_shows(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test.globs = {"ts": ts, "np": np, "__name__": "__main__"}
    report = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=FLAGS).run(test, out=report.append)
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("member", list(public_names()))
def test_a_public_name_is_explained(member):
    found = sections(member)
    assert ">>>" in found.get("Examples", ""), "There is no example."
    listed = entries(found.get("Parameters", ""))
    if inspect.isclass(member):
        listed |= entries(found.get("Attributes", ""))
    elif inspect.signature(member).return_annotation not in (None, "None"):
        assert found.get("Returns", "").strip(), "There is no Returns section."
    missing = arguments(member) - listed
    assert not missing, f"These arguments are not explained: {sorted(missing)}."
