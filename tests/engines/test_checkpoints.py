"""Runs that are stopped, in any pass, and taken up again."""

import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import tailsum as ts
from helpers import ROOT, close
from long_runs import MODEL, PORTFOLIO, small_blocks
from tailsum.core.files import read_archive, write_archive
from tailsum.engines.simulation.streaming import checkpoints

YEARS = 10 * 2**10


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def stop_after(saves, patch):
    """Ctrl-C comes after this many blocks, each of which is saved."""
    left = iter(range(saves - 1))

    def write(*arguments):
        write_archive(*arguments)
        if next(left, None) is None:
            raise KeyboardInterrupt

    patch.setattr(checkpoints.Checkpoint, "is_due", lambda *_: True)
    patch.setattr(checkpoints, "write_archive", write)


@pytest.mark.skipif(os.name != "posix", reason="it needs SIGKILL")
def test_a_killed_run_resumes_to_the_same_result(path):
    size = 3 * 10**7
    code = (
        "import sys, tailsum as ts, tailsum.engines.simulation.streaming.checkpoints as c\n"
        "c.Checkpoint.is_due = lambda *_: True\n"
        f"ts.simulate(ts.Compound(ts.Poisson(3), ts.Lognormal(0, 2)), {size}, seed=5, threads=1, "
        "checkpoint=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", code, path]) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.005)
        time.sleep(0.1)
        child.send_signal(signal.SIGKILL)
    assert 0 < read_archive(path, "checkpoint")["done"] < size
    resumed = ts.simulate(MODEL, size, checkpoint=path)
    unbroken = ts.simulate(MODEL, size, seed=5, keep=False)
    assert (resumed.seed, resumed.var()) == (5, unbroken.var())
    assert resumed.tvar(0.999) == unbroken.tvar(0.999)
    for model, years, seed in ((PORTFOLIO, size, 5), (MODEL, 10, 5), (MODEL, size, 6)):
        with pytest.raises(ValueError, match="name another file"):
            ts.simulate(model, years, seed=seed, checkpoint=path)


def test_a_checkpoint_never_replaces_another_file(path):
    path.write_text("mine")
    with pytest.raises(ValueError, match="not a tailsum checkpoint"):
        ts.simulate(MODEL, 10, checkpoint=path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "at"), [("tvar", [0.5, 0.99]), ("cdf", [1, 50]), ("limited_mean", 9), ("mgf", -0.1)]
)
def test_a_later_pass_resumes_and_a_finished_one_is_not_repeated(name, at, path, monkeypatch):
    drawn = small_blocks(monkeypatch)
    expected = getattr(ts.simulate(MODEL, YEARS, seed=1, keep=False), name)(at)
    years = ts.simulate(MODEL, YEARS, seed=1, checkpoint=path)
    years.sf(3.0)
    with monkeypatch.context() as patch:
        stop_after(7, patch)
        with pytest.raises(KeyboardInterrupt):
            getattr(years, name)(at)
    for blocks in ([7, 8, 9], []):
        again = ts.simulate(MODEL, YEARS, checkpoint=path)
        drawn.clear()
        assert again.sf(3.0) == years.sf(3.0)
        assert np.array_equal(getattr(again, name)(at), expected)
        assert sorted(drawn) == [2**10 * block for block in blocks]


def test_questions_and_sides_are_not_confused_and_the_file_stays_small(path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_MOST_PASSES", 3)
    book = ts.Reinsured(MODEL, ts.XL(20, 10))
    years, kept = ts.simulate(book, 2000, seed=1, checkpoint=path), ts.simulate(book, 2000, seed=1)
    many = np.linspace(0, 50, 3000)
    for side in ("gross", "net"):
        for x in (many, np.where(many == many[1500], 0.0, many)):
            close(getattr(years, side).cdf(x), getattr(kept, side).cdf(x), 1e-14)
    assert len(read_archive(path, "checkpoint")["passes"]) == 3


@pytest.mark.parametrize("fate", ["deleted", "reused"])
def test_a_late_question_leaves_a_file_that_is_no_longer_its_own(fate, path, caplog):
    years = ts.simulate(MODEL, 1000, seed=1, checkpoint=path)
    path.unlink()
    if fate == "reused":
        ts.simulate(MODEL, 1000, seed=2, checkpoint=path)
    assert years.cdf(5) == ts.simulate(MODEL, 1000, seed=1).cdf(5)
    assert "no longer saved" in caplog.text
    assert read_archive(path, "checkpoint")["seed"] == 2 if fate == "reused" else not path.exists()


def _last_digit(state):
    state["marks"][0]["edges"][500] = np.nextafter(state["marks"][0]["edges"][500], np.inf)
    state["libraries"] = "numpy 0.9"


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda state: state.update(processor="s390x"), {}, "processor of the kind s390x"),
        (_last_digit, {}, "numpy 0.9, but this run has tailsum .* other last digits"),
        (lambda _: None, {"kernel": "portable"}, "numpy's fused kernel, .* numpy's portable"),
    ],
    ids=["processor", "digits", "kernel"],
)
def test_other_arithmetic_is_refused_at_once(change, options, said, finished, path, monkeypatch):
    drawn = small_blocks(monkeypatch)
    with monkeypatch.context() as patch:
        stop_after(10 if finished else 3, patch)
        with pytest.raises(KeyboardInterrupt):
            ts.simulate(MODEL, YEARS, seed=1, checkpoint=path)
    change(state := read_archive(path, "checkpoint"))
    write_archive(path, "checkpoint", state)
    before = path.read_bytes()
    drawn.clear()
    with pytest.raises(ValueError, match=f"{said}.*seed=1"):
        ts.simulate(MODEL, YEARS, checkpoint=path, **options)
    assert (drawn, path.read_bytes()) == ([0], before)


def test_versions_that_move_no_digit_do_not_matter(path):
    years = ts.simulate(MODEL, 1000, seed=1, checkpoint=path)
    state = read_archive(path, "checkpoint")
    assert f"numpy {np.__version__}" in state["libraries"]
    write_archive(path, "checkpoint", state | {"libraries": "numpy 0.9"})
    assert ts.simulate(MODEL, 1000, checkpoint=path).var() == years.var()


@pytest.mark.slow
def test_a_process_with_fewer_vector_instructions_is_refused(path):
    found = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    ts.simulate(MODEL, 10**4, seed=1, checkpoint=path)
    if "AVX2" not in read_archive(path, "checkpoint")["processor"]:
        pytest.skip("this processor has no AVX2 to turn off")
    ts.write_model(MODEL, path.with_name("model.toml"))
    flags = ["run", path.with_name("model.toml"), "--years=1e4", "--checkpoint", path]
    environment = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(found)}
    done = subprocess.run(
        [sys.executable, "-m", "tailsum", *flags], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "was made with a processor of the kind x86_64 AVX2" in done.stderr


@pytest.mark.parametrize("name", ["compound", pytest.param("portfolio", marks=pytest.mark.slow)])
def test_a_checkpoint_of_the_first_release_resumes(name, path, monkeypatch, caplog):
    """Each was stopped after its first block. A line's table has since changed by 1e-6."""
    copula = ts.StudentTCopula([[1, 0.3], [0.3, 1]], 4)
    model = MODEL if name == "compound" else ts.Portfolio({"a": MODEL, "b": ts.Lomax(3, 5)}, copula)
    shutil.copy(ROOT / f"tests/formats/1-{name}.checkpoint", path)
    drawn = small_blocks(monkeypatch, 2**20)
    years = ts.simulate(model, 2_500_000, checkpoint=path)
    # The first years are drawn once in any case, to compare them.
    assert drawn.count(0) == (1 if name == "compound" else 2)
    assert ("drawing them again" in caplog.text) == (name == "portfolio")
    kept, levels = ts.simulate(model, 2_500_000, seed=3), np.linspace(0, 1, 41)
    assert np.array_equal(years.quantile(levels), kept.quantile(levels))
    close([years.var(), years.tvar(0.999)], [kept.var(), kept.tvar(0.999)], 1e-12)
    assert ts.simulate(model, 2_500_000, checkpoint=path).var() == years.var()
