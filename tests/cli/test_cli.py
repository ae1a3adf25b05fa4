import json
import math
import os
import re
import signal
import subprocess
import sys

import pytest
from scipy import stats

from helpers import ROOT, close

EXAMPLE = str(ROOT / "examples/lognormal.toml")


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_danish_fire_by_both_engines(run, danish_file):
    _, out, _ = run(
        "run", str(ROOT / "examples/danish.toml"), "--years", "1e7", "--seed", "1", "--json"
    )
    report = strict_json(out)
    assert (report["simulation"]["years"], report["simulation"]["kernel"]) == (10**7, "fused")
    expected = {
        "quantile": [1067.9126, 1131.0385, 1265.7106],
        "tvar": [1155.4210, 1214.7004, 1345.6508],
    }
    for engine, rtol in (("fft", 1e-6), ("simulation", 3e-3)):
        for name, figures in expected.items():
            for row, figure in zip(report[engine]["figures"], figures, strict=True):
                assert abs(row[name]["value"] - figure) <= row[name]["error"] + 5e-5
                assert row[name]["error"] < rtol * figure


def test_the_table(run):
    status, out, err = run("run", EXAMPLE, "--levels", "0.5,0.9", "0.999")
    assert (status, err) == (0, "")
    row = re.search(r"^0\.999 +(\S+) ± \S+ +(\S+) ± \S+$", out, re.MULTILINE)
    close([float(own.replace(",", "")) for own in row.groups()], [5853.0601, 9470.7069], 1e-7)


def test_infinities_are_strict_json(run, tmp_path):
    path = tmp_path / "wild.toml"
    path.write_text(
        'format = 1\nfrequency = {family = "poisson", rate = 10}\n'
        'severity = {family = "pareto", alpha = 0.5, threshold = 1}'
    )
    _, out, err = run("run", str(path), "--json", "--years", "100")
    report = strict_json(out)
    assert report["mean"] == report["fft"]["figures"][0]["tvar"]["value"] == "Infinity"
    assert report["simulation"]["figures"][2]["quantile"]["error"] == "Infinity"
    assert report["warnings"][0] in err


def test_panjer_and_compare(run):
    lattice = "--engine", "panjer", "--step", "1", "--size", "8192", "--discretization", "rounding"
    report = strict_json(run("run", EXAMPLE, *lattice, "--compare", "--seed", "1", "--json")[1])
    assert report["panjer"]["figures"][2]["quantile"]["value"] == 5849
    methods = {row["name"]: row for row in report["comparison"]}
    close(methods["single loss"]["value"][2], math.exp(2 * stats.norm.isf(1e-5)), 1e-10)


@pytest.mark.slow
def test_from_a_claims_file_to_a_yearly_loss_in_two_commands(run, danish_file, tmp_path):
    model, page = str(tmp_path / "model.toml"), tmp_path / "fit.png"
    fitting = (
        "--truncation",
        "1",
        "--threshold",
        "10",
        "--output",
        model,
        "--plot",
        str(page),
        "--json",
    )
    report = strict_json(run("fit", str(danish_file), *fitting)[1])
    close(report["tail"]["params"]["xi"], 0.4970, 0, 5e-5)
    assert (report["counts"]["chosen"], sum(report["counts"]["counts"])) == (
        "NegativeBinomial",
        2167,
    )
    assert page.read_bytes().startswith(b"\x89PNG")
    assert (
        strict_json(run("run", model, "--json")[1])["fft"]["figures"][2]["quantile"]["value"]
        > 2036.8
    )
    run("fit", str(danish_file), "--threshold", "10", "--rate", "197", "--output", model)
    yearly = strict_json(run("run", model, "--json", "--plot", str(tmp_path / "year.svg"))[1])
    close(yearly["fft"]["figures"][2]["quantile"]["value"], 2036.799, 3e-4)  # there xi is rounded
    assert "VaR at 0.999" in (tmp_path / "year.svg").read_text()


def test_truncated_counts_and_severity_describe_the_same_claims(run, tmp_path):
    path, model = tmp_path / "$x^{$.csv", str(tmp_path / "model.toml")
    path.write_text("year,paid\n2019,50\n2020,150\n2020,300\n2022,500\n2022,250\n")
    page = str(tmp_path / "fit.pdf")
    status, out, err = run(
        "fit",
        str(path),
        "--truncation",
        "100",
        "--family",
        "exponential",
        "--output",
        model,
        "--plot",
        page,
    )
    assert status == 0
    assert "from 2019 to 2022: 0 2 0 2" in out
    assert "line 2" in err
    close(strict_json(run("run", model, "--json")[1])["mean"], 1200 / 4, 1e-6)
    assert "would overwrite" in run("fit", str(path), "--output", str(path))[2]


@pytest.mark.slow
def test_sensitivities(run):
    report = strict_json(run("run", EXAMPLE, "--levels", "0.999", "--sensitivities", "--json")[1])
    close(report["sensitivities"]["severity.sigma"]["quantile"], [23137.2], 1e-5)


def test_backends(run):
    rows = {row["name"]: row for row in strict_json(run("backends", "--json")[1])["backends"]}
    assert rows["numpy"]["fused"]
    assert rows["cupy"]["usable"] or "cupy" in rows["cupy"]["reason"]
    assert re.search(r"jax +usable", run("backends")[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required: COMMAND"),
        (["run", "absent\x1b[2J.toml"], r"absent\x1b[2J.toml: No such file"),
        (["run", EXAMPLE, "--levels", "99.5"], "--levels must be between 0 and 1, got 99.5"),
        (["run", EXAMPLE, "--years", "many"], "'many' is not a whole number"),
        (["run", EXAMPLE, "--years", "1e14"], "from 1 to 100,000,000,000"),
        (["run", EXAMPLE, "--seed", "1"], "--seed does nothing with the fft engine"),
        (["run", EXAMPLE, "--backend", "jaxx"], "did you mean 'jax'"),
    ],
)
def test_errors_are_one_line(run, arguments, message):
    status, out, err = run(*arguments)
    assert status
    assert not out
    assert message in err
    assert err.count("\n") == 1


def test_a_terminal_shows_progress_and_ctrl_c_stops_the_run(tmp_path):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    path = tmp_path / "long.toml"
    path.write_text((ROOT / "examples/lognormal.toml").read_text().replace("= 100", "= 1e6"))
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    # A job in the background inherits an ignored SIGINT, which a terminal's job does not.
    code = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "runpy.run_module('tailsum')"
    )
    command = [sys.executable, "-c", code, "run", path, "--years", "1e7"]  # hours of work
    with subprocess.Popen(command, stderr=theirs) as process:
        os.close(theirs)
        try:
            shown = b""
            while shown.count(b"years/s") < 3:
                shown += os.read(ours, 1000)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
            os.close(ours)


def test_the_examples_are_copied_over_nothing(run, tmp_path):
    (tmp_path / "lognormal.toml").write_text("mine")
    assert "Left 1 that" in run("examples", str(tmp_path))[1]
    assert (tmp_path / "lognormal.toml").read_text() == "mine"
    assert run("price", str(tmp_path / "per_risk.toml"), "--rtol", "1e-3")[0] == 0
