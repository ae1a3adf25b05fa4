"""Intervals from the fit, and the predictive distribution."""

import json

import numpy as np
import pytest
from scipy import integrate, special, stats

import tailsum as ts
from helpers import close
from tailsum.modeling import intervals

CLAIMS = stats.expon(scale=100).ppf((np.arange(30) + 0.5) / 30)
LAYER = '\n[reinsurance]\nfamily = "xl"\nlimit = 200\nattachment = 150\n'
# Under Jeffreys' priors, with 30 claims in three years, both posteriors are known.
RATE, SCALE = stats.gamma(30.5, scale=1 / 3), stats.invgamma(30, scale=CLAIMS.sum())


@pytest.fixture(scope="module")
def year():
    return ts.predictive_model(ts.fit_counts(ts.Poisson, [10] * 3), ts.fit(ts.Exponential, CLAIMS))


def true_range(figure):
    rng = np.random.default_rng(1)
    return np.quantile(figure(RATE.rvs(10**5, rng), SCALE.rvs(10**5, rng)), [0.025, 0.975])


def test_an_interval_is_that_of_the_known_posterior(year):
    close(np.array(year.interval(lambda risk: risk.mean())), true_range(np.multiply), 0.05)


def test_the_predictive_year_is_the_known_mixture(year):
    n = np.arange(1, 80)
    counts = stats.nbinom(30.5, 3 / 4).pmf(n)
    x = ts.quantile(year, 0.99, rtol=1e-3).value
    beyond = integrate.quad(lambda s: SCALE.pdf(s) * counts @ special.gammaincc(n, x / s), 20, 600)
    close(beyond[0], 0.01, 0.1)
    close(year.mean(), RATE.mean() * SCALE.mean(), 0.02)


def test_a_layer_of_the_predictive_year_sees_each_claim(year):
    losses = [
        d.frequency.rate * d.severity.scale * np.exp(-150 / d.severity.scale) for d in year.draws
    ]
    close(ts.price(year, ts.XL(None, 150)).expected_loss, np.mean(losses), 1e-4)


@pytest.fixture
def fitted(run, tmp_path):
    def fitted(amounts, *flags, more=""):
        rows = (f"{2021 + i % 3},{amount}" for i, amount in enumerate(amounts))
        (claims := tmp_path / "claims.csv").write_text("\n".join(["year,amount", *rows]))
        model = tmp_path / "model.toml"
        assert run("fit", str(claims), *flags, "--output", str(model))[0] == 0
        model.write_text(model.read_text() + more)
        return str(model)

    return fitted


def report(run, *arguments):
    status, out, err = run(*arguments, "--json")
    assert status == 0, err
    return json.loads(out)


def ends(figure):
    return np.array([figure["interval"]["low"], figure["interval"]["high"]], float)


def test_run_and_price_show_the_known_intervals(run, fitted):
    path = fitted(CLAIMS, "--family", "exponential", more=LAYER)
    close(ends(report(run, "run", path)["uncertainty"]["mean"]), true_range(np.multiply), 0.05)
    priced = report(run, "price", path)
    loss = true_range(lambda rate, s: rate * s * (np.exp(-150 / s) - np.exp(-350 / s)))
    close(ends(priced["layers"][0]["expected_loss"]), loss, 0.15)
    for side in ("gross", "ceded", "net"):
        figure = priced[side]["figures"][0]["tvar"]
        assert ends(figure)[0] < figure["value"] < ends(figure)[1]
    assert "interval" not in str(report(run, "price", path, "--no-intervals"))


def test_a_spliced_model_has_intervals_and_reads_as_the_best_fit(run, fitted, tmp_path):
    amounts = stats.lomax(3, scale=50).ppf((np.arange(300) + 0.5) / 300)
    path = fitted(np.random.default_rng(0).permutation(amounts), "--threshold", "40")
    status, out, _ = run("run", path, "--levels", "0.995")
    assert (status, out.count("95% from the fit")) == (0, 3)
    assert isinstance(ts.read_model(path), ts.Compound)
    year = ts.read_model(path, predictive=True)
    low, high = year.interval(lambda risk: risk.severity.sf(40))
    share = np.mean(amounts > 40)
    close((high - low) / 2, 1.96 * np.sqrt(share * (1 - share) / 300), 0.25)
    ts.write_model(year, tmp_path / "again.toml")
    assert ts.read_model(tmp_path / "again.toml") == year


def test_an_edited_severity_loses_its_uncertainty(run, fitted, tmp_path):
    path = tmp_path / "model.toml"
    fitted(CLAIMS, "--family", "exponential")
    path.write_text(path.read_text().replace("scale = ", "scale = 1", 1))
    status, out, err = run("run", str(path))
    assert (status, "from the fit" in out) == (0, False)
    assert "uncertainty" in err


def test_the_command_line_gives_the_predictive_year(run, fitted):
    path = fitted(CLAIMS, "--family", "exponential")
    found = report(run, "run", path, "--predictive")
    close(found["mean"], RATE.mean() * SCALE.mean(), 0.02)
    assert "uncertainty" not in found


@pytest.mark.parametrize("noise", [0.0, 0.3, 100.0])
def test_guided_ends_are_those_of_all_the_draws(noise):
    rng = np.random.default_rng(2)
    figures = np.exp(rng.standard_normal((100, 1)) + 0.01 * rng.standard_normal((100, 2)))
    guides = np.log(figures[:, 0]) + noise * rng.standard_normal((2, 100))
    close(intervals.guided_ends(figures.__getitem__, guides), np.sort(figures, 0)[[2, -3]].T, 0.01)
