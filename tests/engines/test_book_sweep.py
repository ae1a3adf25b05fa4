"""Random books through every route to a figure, against oracles and against each other.

`pytest tests/engines/test_book_sweep.py -m slow -s` prints the figures in the manual.
"""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import stats

import oracles
import tailsum as ts
from books import Book, between, random_count
from tailsum import distortions
from tailsum.engines.simulation.lines import lookup_for, upper_quantiles
from tailsum_backends import host

RTOL = 1e-6
# Each route yields (name, value, its stated error, the truth, the truth's own error).


def stated(name, estimate, truth, doubt=0.0, rtol=RTOL):
    for value, error, exact in np.broadcast(estimate.value, estimate.error, truth):
        if rtol and not error <= rtol * value:
            warnings.warn(f"{name} has a wide error", _Unannounced, stacklevel=1)
        yield name, value, error, exact, doubt + 2e-10 * abs(exact)


def promised(name, values, truth, rtol=RTOL):
    """For figures that come with a tolerance and no error of their own."""
    for value, exact in np.broadcast(values, truth):
        yield name, value, rtol * abs(exact), exact, 2e-10 * abs(exact)


class _Unannounced(UserWarning):
    """A figure that missed its tolerance, which the library must itself have warned of."""


def levels(rng):
    return np.array([between(rng, 1e-4, 0.5), 0.5, 0.995, 1 - between(rng, 1e-9, 1e-2)])


def whole_grid(rng):
    book, p = Book(rng), levels(rng)
    grid, oracle = ts.fft(book.model), book.oracle
    truth = np.array([oracle.quantile(level) for level in p])
    tails = truth + np.array([oracle.stop_loss(x) for x in truth]) / (1 - p)
    yield from promised("quantile", grid.quantile(p), truth)
    yield from promised("tvar", grid.tvar(p), tails)
    yield from promised(
        "area", grid.limited_mean(truth[-1]), book.mean - oracle.stop_loss(truth[-1])
    )
    yield from stated("search", ts.quantile(book.model, p), truth)
    yield from stated("search for tvar", ts.tvar(book.model, p), tails)


def own_lattice(rng):
    book, p = Book(rng), levels(rng)[:3]
    truth, size = [book.oracle.quantile(level) for level in p], 2 ** rng.integers(12, 17)
    engine, step = ts.panjer if size == 2**12 else ts.fft, 4 * book.mean / size
    with warnings.catch_warnings():  # a step that is too coarse must still get an honest error
        warnings.filterwarnings("ignore", "step=.* is too coarse")
        grid = engine(book.model, step=step, size=size)
    yield from stated("own lattice", ts.quantile(grid, p), truth, rtol=None)
    yield from promised(
        "mean", grid.limited_mean(x := grid.points[-1]) + grid.stop_loss(x), book.mean
    )


def batch(rng):
    rates, shape, unit = (
        np.array([between(rng, 1e3, 3e5) for _ in range(3)]),
        between(rng, 0.3, 30),
        between(rng, 1, 1e9),
    )
    model, p = ts.Compound(ts.Poisson(rates), ts.Gamma(shape, unit)), 1 - between(rng, 1e-5, 0.5)
    each = [
        oracles.Bromwich(
            lambda logs, rate=rate: rate * np.expm1(logs),
            lambda w: -shape * oracles.log1p(-w * unit),
            rate * shape * unit,
            unit * np.sqrt(rate * shape * (shape + 1)),
            12 * unit,
        )
        for rate in rates
    ]
    yield from stated("batch", ts.quantile(model, p), [oracle.quantile(p) for oracle in each])
    yield from stated("batch tvar", ts.tvar(model, p), [oracle.tvar(p, None) for oracle in each])


def stop_loss(rng, book):
    """From below the mean to once in 1e8 years, and from paper thin to several deviations wide."""
    low = book.oracle.quantile(1 - between(rng, 1e-8, 0.99))
    return low, low + book.deviation * between(rng, 1e-4, 4)


def stop_loss_price(rng):
    book = Book(rng)
    (low, high), sf = stop_loss(rng, book), book.oracle.sf
    found, loss = (
        ts.price(book.model, ts.StopLoss(high - low, low)),
        oracles.integral(sf, low, high),
    )
    truths = {"expected_loss": loss, "attach_probability": sf(low), "exhaust_probability": sf(high)}
    for name, truth in truths.items():
        yield name, getattr(found, name), found.errors[name], truth, 1e-8 * truth + 1e-17
    yield "tolerance", found.expected_loss, RTOL * loss, loss, 1e-8 * loss
    square = oracles.integral(lambda x: 2 * (x - low) * sf(x), low, high)
    yield "variance", found.variance, RTOL * found.variance, square - loss**2, 1e-8 * square


def sides(rng):
    book, p = Book(rng), levels(rng)[1:]
    (low, high), oracle = stop_loss(rng, book), book.oracle
    treaty = ts.Reinsured(book.model, ts.StopLoss(high - low, low))
    gross = np.array([oracle.quantile(level) for level in p])
    ceded = np.clip(gross - low, 0, high - low)
    beyond = np.array([oracles.integral(oracle.sf, low + x, high, 6) for x in ceded]) / (1 - p)
    whole = np.array([oracle.stop_loss(x) for x in gross]) / (1 - p)
    slip = 1e-12 * book.mean
    yield from stated("ceded", ts.quantile(treaty.ceded, p), ceded, slip)
    yield from stated("net", ts.quantile(treaty.net, p), gross - ceded)
    yield from stated(
        "ceded tvar",
        ts.tvar(treaty.ceded, p),
        ceded + beyond,
        1e-8 * ceded.max() + 1e-8 * beyond.max(),
    )
    yield from stated("net tvar", ts.tvar(treaty.net, p), gross - ceded + whole - beyond)


def premiums(rng):
    book = Book(rng)
    (low, high), oracle, a = stop_loss(rng, book), book.oracle, rng.random()
    g, own = [
        (distortions.ProportionalHazard(1 + a / 2), lambda s: s ** (1 / (1 + a / 2))),
        (distortions.Wang(a), lambda s: stats.norm.cdf(stats.norm.ppf(s) + a)),
        (distortions.DualPower(1 + 5 * a), lambda s: -np.expm1((1 + 5 * a) * np.log1p(-s))),
    ][rng.integers(3)]

    def height(x):
        return own(np.clip(oracle.sf(x), 0, 1 - 1e-16))

    ceded, layer = (
        ts.Reinsured(book.model, ts.StopLoss(high - low, low)).ceded,
        oracles.integral(height, low, high),
    )
    start, end = oracle.quantile(1e-11), oracle.quantile(1 - 1e-13)
    whole = start + oracles.integral(height, start, end, 40)
    yield from stated(
        "net premium", ts.distortion_premium(book.model, distortions.Net()), book.mean
    )
    yield from stated("premium", ts.distortion_premium(book.model, g), whole, 1e-9 * whole)
    yield from stated(
        "tvar premium", ts.distortion_premium(book.model, distortions.TVaR(a)), oracle.tvar(a, None)
    )
    yield from stated("layer's premium", ts.distortion_premium(ceded, g), layer, 1e-8 * layer)
    priced = ts.price(book.model, ts.StopLoss(high - low, low))
    net = ts.distortion_premium(ceded, distortions.Net())
    yield from stated(
        "premium and price", net, priced.expected_loss, priced.errors["expected_loss"]
    )


def reinstated_layer(rng):
    rate, unit, sigma = between(rng, 1e3, 3e5), between(rng, 1, 1e9), rng.uniform(0.3, 2)
    (count, log_pgf, _), twin = random_count(rng, rate), stats.lognorm(sigma, scale=unit)
    attachment = twin.isf(between(rng, 0.02, 20) / rate)
    limit, rates = attachment * between(rng, 0.05, 3), rng.choice([0, 0.5, 1], rng.integers(7))
    eighths = rng.choice([0, rng.integers(1, 9)]) + 8 * np.arange(rates.size + 2)
    used = -np.diff(oracles.layer_stop_losses(log_pgf, twin.sf, limit, attachment, eighths))
    model = ts.Compound(count, ts.Lognormal(np.log(unit), sigma))
    contract = ts.XL(limit, attachment, rates, aggregate_deductible=eighths[0] / 8 * limit)
    found, loss = ts.price(model, contract), used.sum()
    slip = 1e-8 * loss + 1e-13 * limit
    for name, truth in (
        ("expected_loss", loss),
        ("premium", loss / (1 + rates @ used[:-1] / limit)),
    ):
        yield name, getattr(found, name), found.errors[name], truth, slip
    ceded = ts.Reinsured(model, contract).ceded
    yield from stated("layer's mean", ts.tvar(ceded, 0), loss, slip)
    yield from stated(
        "layer's premium", ts.distortion_premium(ceded, distortions.Net()), loss, slip
    )


def tabulated_line(rng):
    book, p = Book(rng), levels(rng)
    truth = np.array([book.oracle.quantile(level) for level in p])
    table = lookup_for("line", book.model.on(host))
    yield from promised("line", upper_quantiles(table, 1 - p[1:]), truth[1:], 1e-5)
    short = ts.quantile_table(book.model)
    yield from promised("table", short.quantile(p), truth, 1e-3)
    yield from stated(
        "table's low end",
        ts.quantile(short, 1e-6),
        book.oracle.quantile(1e-6),
        1e-8 * book.mean,
        None,
    )


def fixed_claims(rng):
    rate, unit, p = between(rng, 1e3, 3e5), between(rng, 1, 1e9), levels(rng)
    trials = round(rate / between(rng, 0.002, 0.5))
    count, twin = [
        (ts.Poisson(rate), stats.poisson(rate)),
        (ts.Binomial(trials, rate / trials), stats.binom(trials, rate / trials)),
    ][rng.integers(2)]
    model, truth = ts.Compound(count, ts.Fixed(unit)), unit * twin.isf(1 - p)
    yield from promised("grid", ts.fft(model).quantile(p), truth)
    yield from stated("search", ts.quantile(model, p), truth)
    low = np.floor(rate - 10 * rate**0.5)
    premium = unit * (low + np.sqrt(twin.sf(low + np.arange(25 * rate**0.5 // 1))).sum())
    yield from stated(
        "premium", ts.distortion_premium(model, distortions.ProportionalHazard(2)), premium
    )


def portfolio(rng):
    first = Book(rng)
    second, together = Book(rng, first.unit), rng.random() < 0.3
    copula = ts.ComonotoneCopula() if together else ts.IndependentCopula()
    years = ts.simulate(
        ts.Portfolio({"a": first.model, "b": second.model}, copula),
        50_000,
        seed=rng.integers(2**53),
    )
    table, alone = (
        ts.capital(years, 0.99),
        [book.oracle.tvar(0.99, None) for book in (first, second)],
    )
    if together:
        var, tvar = first.oracle.quantile(0.99) + second.oracle.quantile(0.99), sum(alone)
        yield from stated("share", table.allocation["a"], alone[0], rtol=None)
    else:
        oracle = first.plus(second)
        var, tvar = oracle.quantile(0.99), oracle.tvar(0.99, None)
    yield from stated("quantile", table.quantile, var, rtol=None)
    yield from stated("tvar", table.tvar, tvar, rtol=None)
    yield from stated("benefit", table.tvar_benefit, sum(alone) - tvar, rtol=None)


EXACT = (
    *(whole_grid, own_lattice, batch, stop_loss_price, sides, premiums),
    *(reinstated_layer, tabulated_line, fixed_claims),
)


def sweep(route, seeds):
    """The figures that were given, those that missed, and the models that warned."""
    figures, missed, warned, worst = 0, [], [], 0.0
    for seed in seeds:
        rng = np.random.default_rng([sum(route.__name__.encode()), seed])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = list(route(rng))
        kinds = {warning.category for warning in caught}
        assert kinds in (set(), {ts.AccuracyWarning}, {ts.AccuracyWarning, _Unannounced}), (
            seed,
            [str(warning.message) for warning in caught],
        )
        warned += [(seed, str(caught[0].message))] if caught else []
        for name, value, error, truth, doubt in found:
            figures, miss = figures + 1, abs(value - truth)
            worst = max(worst, miss and miss / (error + doubt))
            missed += [] if miss <= error + doubt else [(seed, name, value, error, truth)]
    print(
        f"{route.__name__}: {len(seeds)} models, {figures} figures, {len(missed)} missed, "
        f"{len(warned)} warned; the worst true error is {worst:.2g} of the stated one"
    )
    return figures, missed, warned


SIZES = [range(4), pytest.param(range(4, 224), marks=pytest.mark.slow)]


@pytest.mark.parametrize("seeds", SIZES, ids=["quick", "all"])
@pytest.mark.parametrize("route", EXACT)
def test_no_figure_is_silently_wrong(route, seeds):
    _, missed, warned = sweep(route, seeds)
    assert not missed
    assert len(warned) <= 0.01 * len(seeds), warned


@pytest.mark.parametrize("seeds", SIZES, ids=["quick", "all"])
def test_a_portfolios_errors_cover_the_truth(seeds):
    figures, missed, warned = sweep(portfolio, seeds)
    assert len(missed) <= stats.binom(figures, 0.01).isf(1e-3), missed
    assert not warned


@pytest.mark.slow
def test_the_quick_sweep_passes_without_wide_vectors_or_fused_multiplication():
    """Rounding differs there, and a fault that rests on noise may show on only one of the two."""
    features = np._core._multiarray_umath.__cpu_dispatch__
    settings = {"NPY_DISABLE_CPU_FEATURES": " ".join(features), "OPENBLAS_CORETYPE": "Nehalem"}
    settings["GLIBC_TUNABLES"] = "glibc.cpu.hwcaps=-AVX512F,-AVX2,-FMA,-FMA4"
    if os.uname().machine != "x86_64":
        pytest.skip("these switches are for x86 processors")
    tests = [__file__, __file__.replace("book_sweep", "real_books")]
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", *tests]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
