"""Event tables and year tables, and their losses by return period."""

import json

import numpy as np
import pytest
from scipy import special, stats

import tailsum as ts
from helpers import ROOT, agrees, close

PERIODS = [10, 100, 250]


@pytest.mark.slow_with("jax")
def test_the_example_of_eltr(backend):
    with pytest.warns(ts.ClaimsWarning, match="held 1 of 10 events.*row 4"):
        events = ts.EventTable(
            [0.1, 0.1, 0.2, 0.1, 0.2, 0.25, 0.01, 0.12, 0.14, 0],
            [500, 200, 300, 100, 500, 200, 1000, 250, 1000, 10_000],
            [700, 500, 600, 800, 300, 700, 1100, 400, 700, 1500],
            1000 * np.array([100, 5, 40, 4, 2, 50, 100, 5, 6, 1000]),
        )
    close([events.mean(), events.var() ** 0.5], [470, 807.403245], 1e-9)
    found = ts.exceedance(events, PERIODS, backend=backend)
    agrees(found.oep, ["1175.89610", "2974.39988", "3832.03579"])
    agrees(found.aep, ["1437.0012", "3639.0303", "4645.3197"])
    priced = ts.price(events, ts.XL(2000, 1000, [1]), backend=backend)
    close([float(priced.expected_loss), float(priced.premium)], [92.5988556, 88.5538303], 1e-8)
    ours = ts.simulate(events, 200, seed=1, backend="numpy").values
    for kernel in ("auto", "portable"):
        close(ts.simulate(events, 200, seed=1, backend=backend, kernel=kernel).values, ours, 1e-7)


def test_the_hurricanes(real):
    fixed = ts.read_events(real("us_hurricane.csv.gz"))
    close([fixed.mean(), fixed.var() ** 0.5], [6_309_377.061, 5_116_657.730], 1e-9)
    rate, mean, ids = fixed.columns.values()
    events = ts.EventTable(rate, mean, mean * (0.3 + 0.1 * (np.array(ids) % 10)), 20 * mean)
    found = ts.exceedance(events, PERIODS)
    agrees(found.oep, ["8396212.8", "23760208.6", "31588317.1"])
    agrees(found.aep, ["13713136", "31478798", "39916783"])


@pytest.mark.parametrize(
    ("a", "b", "unit"),
    [((0.01, 3), (20, 1e6), 1e9), ((1, 5), (0.3, 8), 1), ((100, 1e6), (100, 1e6), 1e-4)],
)
def test_the_pooled_curve_is_the_sum_of_the_betas(a, b, unit):
    rng = np.random.default_rng(1)
    a, b = (np.exp(rng.uniform(*np.log(ends), 60)) for ends in (a, b))
    rate, top = rng.lognormal(0, 2, 60), unit * rng.lognormal(0, 2, 60)
    each = stats.beta(a, b, scale=top)
    law = ts.EventTable(rate, each.mean(), each.std(), top).severity
    x = law.isf(np.geomspace(1e-7, 0.99, 200))
    exact = special.betaincc(a, b, np.minimum(x[:, None] / top, 1)) @ rate / rate.sum()
    close(law.sf(x), exact, 2e-9, 1e-12)


def test_the_oep_of_a_clustered_count_and_its_tvar():
    # P(largest ≤ x) = 1/(1 + 2 exp(−x)), a logistic law, whose stop-loss is log(1 + 2 exp(−x)).
    found = ts.exceedance(ts.Compound(ts.Geometric(2), ts.Exponential(1)), PERIODS)
    periods = np.array(PERIODS)
    x = np.log(2 * (periods - 1))
    close(found.oep.value, x, 1e-11)
    close(found.oep_tvar.value, x + periods * np.log1p(1 / (periods - 1)), 1e-10)
    wild = ts.exceedance(ts.Compound(ts.Poisson(2), ts.Pareto(0.9, 1)), 100)
    assert wild.oep_tvar.value == wild.aep_tvar.value == np.inf


def test_the_net_oep_follows_the_order_of_events():
    # The first loss of 100 leaves 20, and any later one is not covered.
    events = ts.EventTable([0.2, 30], [100, 1])
    found = ts.exceedance(
        ts.Reinsured(events, ts.XL(80, 20, [])).net, [10, 100], seed=1, years=10**5
    )
    assert (found.oep.value.tolist(), found.oep.method) == ([20, 100], "simulation")
    truth = 20 + 80 * 10 * stats.poisson(0.2).sf(1)
    assert abs(found.oep_tvar.value[0] - truth) <= found.oep_tvar.error[0] < 3
    assert ts.exceedance(ts.Reinsured(events, ts.XL(80, 20)).net, 100).oep.value == 20


def test_a_risk_with_no_occurrences_has_only_an_aep():
    found = ts.exceedance(
        ts.Portfolio(dict.fromkeys("ab", ts.Exponential(1)), ts.ComonotoneCopula()), 10, seed=1
    )
    assert abs(found.aep.value - 2 * np.log(10)) <= found.aep.error
    with pytest.raises(ValueError, match=r"not a sum of occurrences.*use \.aep"):
        _ = found.oep


def test_tables_combine_event_by_event():
    north = ts.EventTable([0.1, 0.2], [10, 20], [5, 7], 100, ids=[1, 2], independent_sd=[1, 3])
    south = ts.EventTable([0.2, 0.3], [5, 8], [6, 2], 50, ids=["2", "x"], independent_sd=[4, 0])
    both = (north + south).columns
    assert both["ids"] == (1, 2, "x")
    close(
        [both[name] for name in ("mean", "sd", "exposure")],
        [[10, 25, 8], [5, 4 + 2 + 5, 2], [100, 150, 50]],
        1e-14,
    )
    other = ts.Compound(ts.Poisson(1), ts.Fixed(1))
    close((north + other + 2 * south).var(), (north + 2 * south).var() + 1, 1e-12)
    close(
        (north + north).var(),
        4 * north.var() - 0.1 * (100 - (8 + 2**0.5) ** 2) - 0.2 * (196 - (8 + 18**0.5) ** 2),
        1e-12,
    )
    with pytest.raises(ValueError, match=r"event 2 has the rate 0\.2 in one table and 0\.5"):
        north + ts.EventTable([0.5], [1], ids=[2])
    with pytest.warns(UserWarning, match="share event ids"):
        ts.Reinsured(north, ts.XL(5, 5)).net + south


def test_year_tables_combine_year_by_year():
    first = ts.YearTable([1, 1, 3], [5, 7, 2], 4, ids=[8, 8, 9])
    both = first + ts.YearTable([1, 2], [1, 6], 4, ids=[8, 3])
    assert (both.totals.tolist(), both.largest.tolist()) == ([13, 6, 2, 0], [7, 6, 2, 0])


def test_the_sides_of_a_year_table_add_up_again():
    table = ts.YearTable([1, 1, 4], [30, 80, 50], 4, ids=[1, 2, 3], time=[2, 1, 5])
    book = ts.Reinsured(table, ts.XL(20, 20, []))
    assert (book.net + book.ceded).loss.tolist() == [30, 80, 50]
    assert (table + 0.5 * table).totals.tolist() == [165, 0, 0, 75]
    with pytest.warns(UserWarning, match="share event ids"):
        ts.Portfolio({"a": table, "b": table})


def test_tied_top_years_leave_the_tvar_unsure():
    table = ts.YearTable(np.arange(1, 1001), [100] * 21 + [50] * 979, 1000)
    assert 10 < ts.exceedance(table, 50).aep_tvar.error < 25


def test_the_drivers_of_a_return_period():
    events = ts.EventTable([1, 0.006, 0.002, 0.012], [1, 90, 200, 50], ids=list("abcd"))
    found = ts.exceedance(events, 100).drivers(100)
    assert (found.loss, found.ids) == (50, ["d", "b", "c"])
    close(found.share, [0.6, 0.3, 0.1], 1e-12)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (([0.1, -0.1], [1, 2]), "row 2: rate must be zero or more"),
        (([0.1, 0.1], [1, 9], [1, 1], [5, 5]), "row 2: mean must not exceed exposure"),
        (([0.1, 0.1], [1, 2], [1, 1]), "sd needs exposure"),
        (([0.1, 0.1, 0.2], [1, 2]), "mean must have one number for each of the 3"),
    ],
)
def test_bad_tables(columns, message):
    with pytest.raises(ValueError, match=message):
        ts.EventTable(*columns)


def test_the_command_line(run, tmp_path):
    path = str(ROOT / "examples/catastrophe.toml")
    status, out, _ = run("run", path, "--return-periods", "10,200", "--years", "1e4", "--json")
    report = json.loads(out)["exceedance"]
    assert (status, sorted(report)) == (0, ["drivers", "gross", "net"])
    _, rate, mean, sd, top = np.loadtxt(
        ROOT / "examples/windstorm_events.csv", delimiter=",", skiprows=1
    ).T
    both, x = mean * (top - mean) / sd**2 - 1, report["gross"]["figures"][1]["oep"]["value"]
    above = rate @ stats.beta(both * mean / top, both * (1 - mean / top), scale=top).sf(x)
    close(1 - (1 + above / 6) ** -6, 1 / 200, 1e-8)
    assert "does nothing with" in run("run", path, "--return-periods", "--levels", "0.9")[2]
