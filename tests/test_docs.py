"""The examples in the README and the docs run, and print what they claim."""

import doctest
import os
import re
import shlex

import pytest

import tailsum as ts
from helpers import ROOT
from tailsum.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    for page in PAGES:
        found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        if found:
            yield pytest.param(found, id=page.name)


@pytest.mark.parametrize("found", list(blocks("pycon")))
def test_python(found, monkeypatch):
    monkeypatch.chdir(ROOT)
    test = doctest.DocTestParser().get_doctest("\n".join(found), {}, "page", None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(optionflags=flags).run(test).failed


@pytest.mark.parametrize("found", list(blocks("console")))
def test_commands(found, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    for block in found:
        command, _, shown = block.partition("\n")
        assert main(shlex.split(command.removeprefix("$ tailsum "))) == 0
        printed = capsys.readouterr().out
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert doctest.OutputChecker().check_output(shown, printed, flags), printed


@pytest.mark.parametrize("found", list(blocks("toml")))
def test_model_files(found, tmp_path):
    (tmp_path / "claims.csv").write_text("date,loss\n2024-01-05,1.5\n")
    for block in found:
        (tmp_path / "model.toml").write_text(block)
        model = ts.read_model(tmp_path / "model.toml")
        assert getattr(model, "gross", model).mean() > 0


def test_links_and_public_names():
    text = ""
    for page in PAGES:
        text += page.read_text("utf-8")
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), (page.name, link)
    assert [name for name in ts.__all__ if name not in text and name != "__version__"] == []
