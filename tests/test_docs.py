"""The examples in the README and the docs run, and print what they claim."""

import doctest
import re
import runpy
import shlex
import shutil

import numpy as np
import pytest

import tailsum as ts
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, run, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    (tmp_path / "claims.csv").write_text("date,loss\n2024-01-05,1.5\n")
    for block in blocks(page, "(?:console|toml)"):
        first, _, shown = block.partition("\n")
        if first.startswith("$ tailsum "):
            status, printed, _ = run(*shlex.split(first.removeprefix("$ tailsum ")))
            assert status == 0
            assert doctest.OutputChecker().check_output(shown, printed, flags), printed
            continue
        named = re.fullmatch(r"# (Save as|Add to the end of) (\S+)", first)
        with open(
            name := named[2] if named else "model.toml", "a" if "# Add" in first else "w"
        ) as f:
            f.write(block)
        ts.write_model(model := ts.read_model(name), "again.toml")
        assert ts.read_model("again.toml") == model
    test = doctest.DocTestParser().get_doctest("\n".join(blocks(page, "pycon")), {}, "", None, 0)
    assert not doctest.DocTestRunner(optionflags=flags).run(test).failed


def test_the_study_runs():
    study = runpy.run_path(str(ROOT / "examples/multiplier_study.py"))
    found = [study["estimates"]((5, 0.6), 100, seed, 10**4)[0] for seed in range(3)]
    mard, variation = study["judge"]((5, 0.6), 100, np.array(found))
    assert mard.shape == (12, 5)
    assert np.all(mard[0] < 0.5)
    assert np.all(variation > 0)


@pytest.mark.slow
def test_optax_recovers_a_model_from_its_prices():
    example = runpy.run_path(str(ROOT / "examples/calibrate_with_optax.py"))
    model = ts.Compound(ts.Poisson(5), ts.Pareto(1.7, 500_000))
    quotes = [ts.price(model, ts.XL(*layer, [1])).premium for layer in example["LAYERS"].tolist()]
    assert np.exp(example["calibrate"](np.array(quotes))) == pytest.approx([5, 1.7], rel=1e-3)


def test_links_and_public_names():
    text = ""
    for page in PAGES:
        text += page.read_text("utf-8")
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), (page.name, link)
    assert [name for name in ts.__all__ if name not in text and name != "__version__"] == []
