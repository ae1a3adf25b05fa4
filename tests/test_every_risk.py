"""Every verb on every kind of risk, against years that NumPy draws with no help from tailsum."""

import functools
import warnings

import numpy as np
import pytest
from scipy import special, stats

import tailsum as ts
from tailsum.models.predictive import Predictive
from tailsum.models.uncertainty import Uncertainty

YEARS, P = 400_000, 0.95
C = ts.Compound
MODEL, OTHER = C(ts.Poisson(3), ts.Gamma(2, 1)), ts.Gamma(3, 2)
LAYER, TANGLED, STOP = ts.XL(2, 2), ts.XL(2, 2, [1]), ts.StopLoss(4, 7)
NET = ts.Reinsured(MODEL, LAYER).net
STOPPED = ts.Reinsured(MODEL, STOP).net
JOINED = ts.Portfolio({"a": OTHER, "b": ts.Gamma(2, 1)}, ts.GaussianCopula([[1, 0.6], [0.6, 1]]))


def total(rng, claim=lambda x: x, rate=3, size=YEARS):
    counts = rng.poisson(rate, size)
    claims = claim(rng.gamma(2, 1, counts.sum()))
    return np.array(
        [np.bincount(np.repeat(np.arange(size), counts), c, size) for c in np.atleast_2d(claims)]
    ).squeeze()


def layer(x, limit, attachment):
    return np.clip(x - attachment, 0, limit)


def net(rng):
    return total(rng, lambda x: x - layer(x, 2, 2))


def kept(x):
    return x - layer(x, 4, 7)


def tangled(rng):
    gross, inside = total(rng, lambda x: [x, layer(x, 2, 2)])
    return gross - np.minimum(inside, 4)


def joined(rng):
    a, b = special.ndtr(rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], YEARS)).T
    return stats.gamma.ppf(a, 3, scale=2) + stats.gamma.ppf(b, 2)


def other(rng):
    return rng.gamma(3, 2, YEARS)


def storms(rng):
    counts = rng.poisson(2, YEARS)
    return np.bincount(np.repeat(np.arange(YEARS), counts), total(rng, size=counts.sum()), YEARS)


def unsure():
    draws = Uncertainty(MODEL.severity, [ts.Gamma(2, 0.5), ts.Gamma(2, 1.5)], rate=[1, 2])
    return Predictive(MODEL, draws)


def unsure_years(rng):
    return np.where(rng.random(YEARS) < 0.5, 0.5 * total(rng), 1.5 * total(rng, rate=6))


EVENTS = ts.EventTable([2, 0.7, 0.3, 0.5], [1, 3, 6, 2], [0.5, 2, 2, 0], [5, 20, 30, 2])
TABLE = ts.YearTable(np.arange(3000) % 997 + 1, np.random.default_rng(5).gamma(2, 1, 3000), 1200)


def events(rng):
    shapes = (3, 12, 5, 2), (1.7625, 9.9875, 20, 0.7), (7, 28, 30, 0.3)
    found = 2 * rng.poisson(0.5, YEARS).astype(float)
    for a, b, top, rate in shapes:
        year = np.repeat(np.arange(YEARS), rng.poisson(rate, YEARS))
        found += np.bincount(year, top * rng.beta(a, b, year.size), YEARS)
    return found


def tabled(rng):
    return rng.choice(np.bincount(TABLE.year.astype(int) - 1, TABLE.loss, 1200), YEARS)


def surplus_net():
    profile = ts.exposure_model([ts.MBBEFD(1, 5, 3), ts.MBBEFD(1, 5, 12)], [6, 4])
    return ts.Reinsured(profile, ts.Surplus(3, 9)).net


def kept_lines(rng):
    # At b = 1 the survival function is 1/(1 + 4x), and every risk is cut to a line of 3.
    year = np.repeat(np.arange(YEARS), rng.poisson((6 / 3 + 4 / 12) * 4 / np.log(5), YEARS))
    return np.bincount(year, 3 * np.minimum((1 / rng.random(year.size) - 1) / 4, 1), YEARS)


WAGES, CYCLE = ts.Factor("wages", ts.Lognormal(0, 0.2)), ts.Factor("cycle", ts.Gamma(10, 0.1))
DRIVEN = ts.Driven(MODEL, CYCLE, WAGES)
LINES = ts.Portfolio({"a": MODEL, "b": ts.Driven(MODEL, severity=WAGES), "c": DRIVEN})


def driven(rng, claim=lambda x: x, wages=None):
    wages = rng.lognormal(0, 0.2, YEARS) if wages is None else wages
    owners = np.repeat(np.arange(YEARS), rng.poisson(3 * rng.gamma(10, 0.1, YEARS)))
    return np.bincount(owners, claim(wages[owners] * rng.gamma(2, 1, owners.size)), YEARS)


def inflated(rng):
    owners = np.repeat(np.arange(YEARS), rng.poisson(3, YEARS))
    claims = rng.lognormal(0, 0.2, YEARS)[owners] * rng.gamma(2, 1, owners.size)
    return np.bincount(owners, claims - layer(claims, 2, 2), YEARS)


def sharing(rng):
    wages = rng.lognormal(0, 0.2, YEARS)
    return driven(rng, wages=wages) + wages * other(rng)


def covered(rng):
    wages = rng.lognormal(0, 0.2, YEARS)
    return kept(total(rng) + driven(rng, wages=wages)) + wages * total(rng)


@functools.cache
def years():
    return ts.simulate(MODEL, 200_000, seed=1)


#: How to make each kind, how NumPy draws it, and whether the FFT can solve it.
KINDS = {
    "severity": (lambda: OTHER, other, True),
    "scipy": (lambda: stats.gamma(3, scale=2), other, True),
    "count": (lambda: ts.Poisson(9), lambda rng: rng.poisson(9, YEARS), True),
    "compound": (lambda: MODEL, total, True),
    "compounds": (lambda: sum([MODEL, MODEL]), lambda rng: total(rng, rate=6), True),
    "sum": (lambda: MODEL + OTHER, lambda rng: total(rng) + other(rng), True),
    "multiple": (lambda: 1.05 * MODEL, lambda rng: 1.05 * total(rng), True),
    "net": (lambda: NET, net, True),
    "net of a stop-loss": (lambda: STOPPED, lambda rng: kept(total(rng)), True),
    "stop-loss": (
        lambda: ts.Reinsured(MODEL, ts.StopLoss(None, 7)).ceded,
        lambda rng: layer(total(rng), np.inf, 7),
        True,
    ),
    "multiple of a side": (lambda: STOPPED / 2, lambda rng: kept(total(rng)) / 2, True),
    "sum of sides": (lambda: NET + STOPPED, lambda rng: net(rng) + kept(total(rng)), True),
    "reinsured again": (lambda: ts.Reinsured(NET, STOP).net, lambda rng: kept(net(rng)), True),
    "layer on a net": (
        lambda: ts.Reinsured(NET, ts.XL(1, 1.5)).net,
        lambda rng: total(rng, lambda x: (y := x - layer(x, 2, 2)) - layer(y, 1, 1.5)),
        True,
    ),
    "loss and expense": (
        lambda: C(ts.Poisson(3), ts.Exponential(1) + ts.Exponential(1)),
        total,
        True,
    ),
    "storms": (lambda: C(ts.Poisson(2), MODEL), storms, True),
    "predictive": (unsure, unsure_years, True),
    "event table": (lambda: EVENTS, events, True),
    "year table": (lambda: TABLE, tabled, True),
    "surplus net": (surplus_net, kept_lines, True),
    "grid": (lambda: ts.fft(MODEL), total, True),
    "independent lines": (
        lambda: ts.Portfolio({"a": NET, "b": OTHER}),
        lambda rng: net(rng) + other(rng),
        True,
    ),
    "years": (years, total, False),
    "reinsured years": (lambda: ts.Reinsured(years(), LAYER).net, net, False),
    "years and more": (lambda: years() + OTHER, lambda rng: total(rng) + other(rng), False),
    "tangled net": (lambda: ts.Reinsured(MODEL, TANGLED).net, tangled, True),
    "driven": (lambda: DRIVEN, driven, True),
    "shared factor": (lambda: DRIVEN + ts.Driven(OTHER, severity=WAGES), sharing, True),
    "driven net": (
        lambda: ts.Reinsured(ts.Driven(MODEL, severity=WAGES), LAYER).net,
        inflated,
        True,
    ),
    "cover on some lines": (
        lambda: ts.Reinsured(LINES, STOP, lines=["a", "c"]).net,
        covered,
        False,
    ),
    "portfolio": (lambda: JOINED, joined, False),
    "reinsured portfolio": (
        lambda: ts.Reinsured(JOINED, STOP).net,
        lambda rng: kept(joined(rng)),
        False,
    ),
    "with noise": (
        lambda: MODEL + ts.Normal(20, 2),
        lambda rng: total(rng) + rng.normal(20, 2, YEARS),
        False,
    ),
}


def mean_is(value, terms, error=0.0):
    assert abs(value - terms.mean()) <= 4.5 * terms.std() / terms.size**0.5 + 2 * error + 1e-9


def quantile_is(value, x, error=0.0):
    low, high = np.quantile(x, [P - 0.0016, P + 0.0016])
    assert low - 2 * error - 1e-5 <= value <= high + 2 * error + 1e-5


def own_tolerance(risk):
    return 1e-4 * isinstance(risk, Predictive)


def moments(risk, x, exact, _):
    with warnings.catch_warnings():
        if not exact:
            warnings.filterwarnings("ignore", ".* simulated years", ts.AccuracyWarning)
        mean_is(risk.mean(), x, 0.015 * (not exact))
        mean_is(risk.var(), (x - x.mean()) ** 2, 0.15 * (not exact))


def measures(risk, x, exact, _):
    found, tail = ts.quantile(risk, P), ts.tvar(risk, P)
    assert (found.method != "simulation") == (tail.method != "simulation") == exact
    assert found.error <= (2e-6 + own_tolerance(risk) if exact else 0.02) * found.value
    quantile_is(found.value, x, found.error)
    mean_is(tail.value, found.value + layer(x, np.inf, found.value) / (1 - P), tail.error)


def grids(risk, x, *_):
    grid = ts.fft(risk, rtol=1e-4)
    quantile_is(grid.quantile(P), x)
    mean_is(grid.mean(), x)
    mean_is(grid.stop_loss(3), layer(x, np.inf, 3))
    assert ts.quantile(grid, P).error <= (1e-4 + own_tolerance(risk)) * grid.quantile(P)


def lattices(risk, x, *_):
    for engine in (ts.fft, ts.panjer):
        quantile_is(engine(risk, step=1 / 64, size=4096).quantile(P), x, 0.01)


def simulation(risk, x, *_):
    whole = ts.simulate(risk, 100_000, seed=3)
    found = ts.quantile(whole, P)
    quantile_is(found.value, x, found.error)
    pieces = ts.simulate(risk, 100_000, seed=3, chunk_size=7001, threads=2, keep=False)
    assert np.array_equal(whole.values, pieces.values)


def prices(risk, x, exact, _):
    found = ts.price(risk, ts.StopLoss(3, 2))
    assert found.method == ("exact" if risk is TABLE else "fft" if exact else "simulation")
    mean_is(found.expected_loss, layer(x, 3, 2), found.errors["expected_loss"])
    mean_is(found.exhaust_probability, x >= 5, found.errors["exhaust_probability"])


def broken_lines(risk, x, exact, _):
    found = ts.expected(risk, [2, 6, 6, 9], [1, 3, -1, 0], rtol=1e-3 if exact else None)
    terms = np.where(x <= 6, np.interp(x, [2, 6], [1, 3]), np.interp(x, [6, 9], [-1, 0]))
    mean_is(found.value, terms, found.error)


def return_periods(risk, x, *_):
    settings = {} if "years of" in repr(risk) else {"seed": 1, "years": 100_000}
    found = ts.exceedance(risk, 1 / (1 - P), **settings)
    quantile_is(found.aep.value, x, found.aep.error)


def report(risk, x, _, folder):
    made = ts.report(risk, folder / "report.html", levels=P, years=100_000, seed=1)
    found = made.tables["Summary"].to_frame().iloc[:, -2:].to_numpy()
    mean_is(found[0, 0], x, found[0, 1])
    quantile_is(*found[1, :1], x, found[1, 1])
    assert "FAILED" not in made.tables["Checks"].to_frame()["Result"].tolist()


def premiums(risk, x, *_):
    found = ts.distortion_premium(risk, ts.distortions.DualPower(2))
    mean_is(found.value, np.maximum(x[::2], x[1::2]), found.error)


def slopes(risk, *_):
    table = ts.sensitivities(risk, P)
    assert all(np.isfinite([row.quantile, row.tvar]).all() for row in table.values())
    assert any(row.tvar > 0 for row in table.values())


def plots(risk, x, *_):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    for draw in (ts.plot.distribution, ts.plot.exceedance):
        marks = {
            line.get_label()[:3]: line for line in draw(risk, P, ax=figure.add_subplot()).lines
        }
        quantile_is(marks["VaR"].get_xdata()[0], x, 0.05)


def tables(risk, x, *_):
    quantile_is(ts.quantile_table(risk).quantile(P), x, 0.05)


def saving(risk, _, __, folder):
    ts.save(risk, folder / "risk.tailsum")
    assert ts.load(folder / "risk.tailsum") == risk


def model_file(risk, _, __, folder):
    ts.write_model(risk, folder / "risk.toml")
    assert ts.read_model(folder / "risk.toml") == risk


def as_a_line(risk, x, *_):
    both = ts.Portfolio({"one": risk, "same": risk}, ts.ComonotoneCopula())
    found = ts.quantile(ts.simulate(both, 50_000, seed=2), P)
    quantile_is(found.value / 2, x, found.error / 2)


VERBS = (
    *(moments, measures, grids, lattices, simulation, prices, premiums, slopes, plots, tables),
    *(saving, model_file, as_a_line, broken_lines, return_periods, report),
)
# The FFT needs a form, and a derivative cannot pass through a risk that was tabulated as a claim.
NO_FORM = "needs a risk that the FFT can solve.*; (use|take)|claims of zero or more.*; use"
REFUSED = {
    ("year table", slopes): "no continuous parameter",
    **{
        (kind, as_a_line): "shares the factor .* cannot be under a copula too; join"
        for kind in ("driven", "shared factor", "driven net", "cover on some lines")
    },
    **{
        (kind, verb): NO_FORM
        for kind, (*_, exact) in KINDS.items()
        for verb in (grids, lattices, slopes)
        if not exact
    },
    **{
        (kind, slopes): "is tabulated first, and has no derivative; take differences"
        for kind in ("sum of sides", "loss and expense", "storms", "predictive")
    },
    **{
        (kind, slopes): "is tabulated first, and has no derivative; take differences"
        for kind in ("tangled net", "driven", "shared factor", "driven net")
    },
    **{
        (kind, model_file): "a model file cannot hold.*; write it with ts.save"
        for kind in ("grid", "years", "reinsured years", "years and more")
    },
}
# SciPy's object has its own methods, and comes back from a file as one of ours.
OWN_METHODS = {("scipy", verb) for verb in (moments, slopes, saving, model_file)}
QUICK = {
    slopes: ("sum", "net of a stop-loss", "storms", "portfolio"),
    report: ("count", "event table", "year table", "reinsured years", "with noise"),
}


@functools.cache
def made(kind):
    make, draw, exact = KINDS[kind]
    return make(), draw(np.random.default_rng(1)), exact


@pytest.mark.parametrize(
    ("kind", "verb"),
    [
        pytest.param(
            kind,
            verb,
            id=f"{kind}-{verb.__name__}",
            marks=[pytest.mark.slow] * (kind not in QUICK.get(verb, KINDS)),
        )
        for kind in KINDS
        for verb in VERBS
        if (kind, verb) not in OWN_METHODS
    ],
)
def test_every_verb_takes_every_risk(kind, verb, tmp_path):
    if (kind, verb) in REFUSED:
        with pytest.raises((TypeError, ValueError), match=REFUSED[kind, verb]):
            verb(*made(kind), tmp_path)
    else:
        verb(*made(kind), tmp_path)


@pytest.mark.slow_with("jax", "cupy")
@pytest.mark.parametrize(
    "kind", ["sum", "multiple of a side", "storms", "reinsured portfolio", "years and more"]
)
def test_every_backend_gives_the_same(kind, backend):
    risk, _, exact = made(kind)
    years, same = (ts.simulate(risk, 2000, seed=1, backend=b).values for b in (backend, "numpy"))
    assert backend.to_numpy(years) == pytest.approx(same, rel=1e-8)
    if exact:
        found, same = (ts.tvar(risk, P, backend=b).value for b in (backend, "numpy"))
        assert float(found) == pytest.approx(same, rel=2e-6)
