"""Fits with covariates, against R, statsmodels, SciPy and closed forms."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats

import tailsum as ts
from helpers import ROOT
from tailsum.core.public import USERS_CLASSES

# From R 4.5.3 and survival 3.8.12, with survreg.control(rel.tolerance=1e-13, maxiter=200). Each has
# c(coef(f), f$scale), then sqrt(diag(vcov(f))), whose last is for log(scale), then f$loglik[2].
# f <- survreg(Surv(x, 1 - censored) ~ year + kind + cover, dist=d), on the claims of `generated`
SURVREG = {
    "lognormal": (
        [-69.13533657, 0.03787249218, 0.0586720919, 0.5147154946, 2.135391919e-10, 0.9006662502],
        [23.82753, 0.01182399, 0.09037567, 0.09187559, 6.80529e-11, 0.03176094],
        -4621.192025,
    ),
    "weibull": (
        [-52.94330548, 0.03004650687, 0.08796641234, 0.4364482878, 2.071644919e-10, 0.7927030206],
        [23.13253, 0.01147673, 0.08303891, 0.08613892, 6.364188e-11, 0.03383101],
        -4647.248732,
    ),
    "loglogistic": (
        [-69.63851889, 0.03812708534, 0.07399614361, 0.5243577663, 2.045460822e-10, 0.517119696],
        [23.40796, 0.01161639, 0.09002936, 0.08985583, 6.684685e-11, 0.03641782],
        -4621.471204,
    ),
}
# f <- survreg(Surv(pmin(Claim, 1e5), Claim <= 1e5) ~ Year + EntityType + log(Deduct), dist=d)
SURVREG_WISCONSIN = {
    "lognormal": (
        [
            -46.40467762,
            0.0281812775,
            0.5831096203,
            0.5396605006,
            -0.1877974867,
            -0.1299179188,
            0.1399758586,
            -0.337715692,
            1.558485126,
        ],
        [
            28.29571,
            0.01409602,
            0.05804484,
            0.1531244,
            0.05353877,
            0.1615833,
            0.07552862,
            0.01224599,
            0.009090148,
        ],
        -57101.700541,
    ),
    "weibull": (
        [
            -62.17051749,
            0.03590225842,
            0.4375159265,
            0.9194519104,
            -0.1249396826,
            -0.1815143393,
            0.04386141705,
            -0.2049848244,
            1.72926875,
        ],
        [
            30.66895,
            0.01527796,
            0.06588708,
            0.1758839,
            0.05814967,
            0.1803729,
            0.08426816,
            0.01467844,
            0.009063705,
        ],
        -58189.981234,
    ),
    "loglogistic": (
        [
            -67.06095079,
            0.03852048135,
            0.5545556701,
            0.2639006536,
            -0.3221312244,
            -0.1922088111,
            0.0906935768,
            -0.3579129222,
            0.8606208619,
        ],
        [
            26.89595,
            0.01339866,
            0.05661054,
            0.1472789,
            0.05238344,
            0.1466704,
            0.0701558,
            0.01183668,
            0.01070859,
        ],
        -56988.044158,
    ),
}
FAMILIES = {"lognormal": ts.Lognormal, "weibull": ts.Weibull, "loglogistic": ts.LogLogistic}
KINDS = ["a", "a", "a", "b", "b", "b"]
AMOUNTS = [1.0, 2.0, 6.0, 4.0, 9.0, 14.0]


def generated(size=600):
    """The old generator's stream never changes, so R's figures stay right."""
    rng = np.random.RandomState(7)
    year, kind = rng.randint(2010, 2021, size), rng.choice(["farm", "home", "shop"], size)
    cover = rng.uniform(1e8, 2e9, size)
    scale = np.exp(7 + 0.05 * (year - 2015) + 0.6 * (kind == "shop") + 3e-10 * cover)
    x = scale * rng.lognormal(0, 0.9, size)
    limit = rng.choice([4e3, 1e4], size)
    return np.minimum(x, limit), x > limit, {"year": year, "kind": kind, "cover": cover}


def simple(size, seed=1):
    """Covariates of plain sizes, their dense matrix, and the generator."""
    rng = np.random.default_rng(seed)
    z, kind = rng.normal(size=size), rng.choice(["a", "b", "c"], size)
    matrix = np.column_stack([np.ones(size), z, kind == "b", kind == "c"])
    return {"z": z, "kind": kind}, matrix, rng


def listed(values):
    return np.array(list(values.values()))


@pytest.fixture(scope="module")
def wisconsin():
    if not (path := ROOT.parent / "shared" / "data" / "wisconsin.csv").exists():
        pytest.skip("the Wisconsin property claims are not in ../shared/data")
    return pd.read_csv(path)


@pytest.fixture(scope="module")
def sm():
    return pytest.importorskip("statsmodels.api")


def agrees_with_survreg(fit, figures):
    (*coefficients, scale), errors, loglik = figures
    last = scale if fit.family is ts.Lognormal else 1 / scale
    errors = np.append(errors[:-1], errors[-1] * last)
    assert np.abs((listed(fit.params) - [*coefficients, last]) / errors).max() < 1e-5
    assert listed(fit.stderr) == pytest.approx(errors, rel=1e-5, abs=0)
    assert fit.loglik == pytest.approx(loglik, abs=2e-6)
    assert fit.aic == pytest.approx(2 * errors.size - 2 * loglik, abs=4e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_censored_claims_agree_with_survreg(name):
    x, censored, table = generated()
    agrees_with_survreg(
        ts.fit(FAMILIES[name], x, censored=censored, covariates=table), SURVREG[name]
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_wisconsin_agrees_with_survreg(name, wisconsin):
    table = wisconsin[["Year", "EntityType"]].assign(deductible=np.log(wisconsin.Deduct))
    x, censored = wisconsin.Claim.clip(upper=1e5), wisconsin.Claim > 1e5
    with pytest.warns(ts.FitWarning, match="484 claims are tied at 200"):
        fit = ts.fit(FAMILIES[name], x, censored=censored, covariates=table)
    agrees_with_survreg(fit, SURVREG_WISCONSIN[name])


def test_wisconsin_above_its_deductibles_agrees_with_scipy(wisconsin):
    paid = wisconsin[wisconsin.Claim > wisconsin.Deduct]
    with pytest.warns(ts.FitWarning, match="tied at 1000"):
        fit = ts.fit(ts.Lomax, paid.Claim, paid.Deduct, covariates=paid[["EntityType"]])
    matrix = pd.get_dummies(paid.EntityType).to_numpy(float, copy=True)
    matrix[:, 0] = 1

    def cost(point):
        law = stats.lomax(point[-1], scale=np.exp(matrix @ point[:-1]))
        return -np.sum(law.logpdf(paid.Claim) - law.logsf(paid.Deduct))

    is_the_minimum(fit, cost)


def is_the_minimum(fit, cost):
    """Newton's step on an independent likelihood is nil, and its curvature gives the errors."""
    from statsmodels.tools.numdiff import approx_fprime, approx_hess3

    free = listed(fit.stderr) > 0
    point, errors = listed(fit.params)[free], listed(fit.stderr)[free]
    assert fit.loglik == pytest.approx(-cost(point), abs=1e-7)

    def scaled(move):
        return cost(point + errors * move)

    inverse = np.linalg.inv(approx_hess3(0 * point, scaled, epsilon=2e-3))
    gradient = approx_fprime(0 * point, scaled, epsilon=1e-4, centered=True)
    assert np.abs(inverse @ gradient).max() < 1e-4
    assert np.diag(inverse) ** 0.5 == pytest.approx(1, abs=1e-3)


def test_a_gamma_agrees_with_statsmodels(sm):
    table, matrix, rng = simple(1500)
    x = rng.gamma(2, np.exp(matrix @ [6, 0.4, 0.3, -0.5]))
    fit = ts.fit(ts.Gamma, x, covariates=table)
    model = sm.GLM(x, matrix, sm.families.Gamma(sm.families.links.Log()))
    theirs, shape = model.fit(tol=1e-13), fit.params["shape"]
    # Their intercept is the log of the mean, and their dispersion is not by likelihood.
    ours = listed(fit.params)[:-1] + np.array([math.log(shape), 0, 0, 0])
    assert ours == pytest.approx(theirs.params, abs=1e-7)
    errors = np.diag(np.linalg.inv(-model.hessian(theirs.params, 1 / shape, observed=True))) ** 0.5
    assert listed(fit.stderr)[1:-1] == pytest.approx(errors[1:], rel=1e-5)
    assert fit.loglik == pytest.approx(model.loglike(theirs.params, 1 / shape), abs=1e-7)


@pytest.mark.parametrize("log_rate", [-2, 1, 14])
def test_a_poisson_agrees_with_statsmodels(sm, log_rate):
    table, matrix, rng = simple(1500)
    exposure = rng.uniform(0.1, 2, 1500)
    n = rng.poisson(exposure * np.exp(matrix @ [log_rate, 0.4, 0.3, -0.5]))
    fit = ts.fit_counts(ts.Poisson, n, exposure=exposure, covariates=table)
    theirs = sm.GLM(n, matrix, sm.families.Poisson(), exposure=exposure).fit()
    assert np.abs((listed(fit.params) - theirs.params) / theirs.bse).max() < 1e-5
    errors = np.diag(np.linalg.inv(-theirs.model.hessian(theirs.params))) ** 0.5
    assert listed(fit.stderr) == pytest.approx(errors, rel=1e-5)
    assert fit.aic == pytest.approx(theirs.aic, rel=1e-9)


def test_a_negative_binomial_agrees_with_statsmodels(sm):
    table, matrix, rng = simple(1500)
    exposure = rng.uniform(0.1, 2, 1500)
    n = rng.poisson(exposure * np.exp(matrix @ [0, 0.4, 0.3, -0.5]) * rng.gamma(2, 0.5, 1500))
    fit = ts.fit_counts(ts.NegativeBinomial, n, exposure, covariates=table)
    model = sm.NegativeBinomial(n, matrix, exposure=exposure)
    theirs = model.fit([0, 0.4, 0.3, -0.5, 0.5], method="newton", tol=1e-12, disp=0)
    alpha = theirs.params[-1]
    assert listed(fit.params) == pytest.approx([*theirs.params[:-1], 1 / alpha], abs=1e-6)
    errors = [*theirs.bse[:-1], theirs.bse[-1] / alpha**2]
    assert listed(fit.stderr) == pytest.approx(errors, rel=1e-5)
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-7)


#: SciPy's law from a scale and the other parameters, and true values of those.
SCIPY = {
    ts.Lognormal: (lambda s, sigma: stats.lognorm(sigma, scale=s), [0.8]),
    ts.Gamma: (lambda s, shape: stats.gamma(shape, scale=s), [2]),
    ts.Weibull: (lambda s, shape: stats.weibull_min(shape, scale=s), [0.8]),
    ts.Exponential: (lambda s: stats.expon(scale=s), []),
    ts.Lomax: (lambda s, alpha: stats.lomax(alpha, scale=s), [1.5]),
    ts.Burr: (lambda s, alpha, tau: stats.burr12(tau, alpha, scale=s), [1.2, 2]),
    ts.LogLogistic: (lambda s, shape: stats.fisk(shape, scale=s), [2]),
    ts.Frechet: (lambda s, alpha: stats.invweibull(alpha, scale=s), [2]),
    ts.InverseGamma: (lambda s, shape: stats.invgamma(shape, scale=s), [3]),
    ts.Levy: (lambda s: stats.levy(scale=s), []),
    ts.GPD: (lambda s, xi: stats.genpareto(xi, 100, s), [0.3]),
    ts.GEV: (lambda s, xi, at: stats.genextreme(-xi, at * s, s), [0.2, 3]),
    ts.Normal: (lambda s, mu: stats.norm(mu * s, s), [3]),
    ts.InverseGaussian: (lambda s, shape: stats.invgauss(1 / shape, scale=shape * s), [2]),
}


@pytest.mark.parametrize("family", SCIPY, ids=lambda family: family.__name__)
def test_every_kind_of_row_agrees_with_a_direct_likelihood(family):
    (make, shapes), (table, matrix, rng) = SCIPY[family], simple(900)
    x = make(np.exp(matrix @ [6, 0.3, 0.3, -0.4]), *shapes).ppf(rng.random(900))
    low = rng.choice([100, max(np.quantile(x, 0.3), 100)], 900)
    high = rng.choice([np.quantile(x, 0.95), np.inf], 900)
    kept = (x > low) & (x < high)
    x, low, high, matrix = x[kept], low[kept], high[kept], matrix[kept]
    table = {name: column[kept] for name, column in table.items()}
    kind, weights = rng.choice(3, x.size, p=[0.7, 0.2, 0.1]), rng.integers(0, 4, x.size)
    # Whether a claim is banded or censored must not depend on anything but the edges.
    edges = np.concatenate([[0], np.quantile(x, [0.2, 0.5, 0.8]), [np.inf]])
    band = np.searchsorted(edges, x)
    ranged = (kind == 1) | ((kind == 2) & (band == 4))
    bottoms, tops = np.where(ranged, edges[band - 1], x), np.where(ranged, edges[band], x)
    rows = {"weights": weights, "upper_truncation": high, "band_tops": tops}
    fit = ts.fit(family, bottoms, low, covariates=table, **rows)

    def cost(point):
        law = make(np.exp(matrix @ point[:4]), *point[4:])
        inside = law.sf(np.maximum(bottoms, low)) - law.sf(np.minimum(tops, high))
        chances = np.where(ranged, inside, law.pdf(x)) / (law.sf(low) - law.sf(high))
        return -weights @ np.log(chances)

    is_the_minimum(fit, cost)
    point = listed(fit.params)
    theirs = make(np.exp(matrix @ point[:4]), *point[4 : 4 + len(shapes)])
    assert fit.distribution_for(table).sf(x) == pytest.approx(theirs.sf(x), rel=1e-9)


def test_intervals_cover_the_truth():
    truth = {"intercept": 6, "z": 0.4, "kind[b]": 0.3, "kind[c]": -0.5, "sigma": 1}
    scores = []
    for seed in range(200):
        table, matrix, rng = simple(400, seed)
        x = np.exp(matrix @ listed(truth)[:4] + rng.normal(size=400))
        kept = x > 150
        table, x = {name: column[kept] for name, column in table.items()}, x[kept]
        fit = ts.fit(ts.Lognormal, np.minimum(x, 2000), 150, x > 2000, covariates=table)
        ends = {name: fit.interval(name, 0.9) for name in truth}
        scores.append([ends[name].low < truth[name] < ends[name].high for name in truth])
    # Three standard deviations of a share of 200.
    assert np.mean(scores, axis=0) == pytest.approx(0.9, abs=3 * math.sqrt(0.09 / 200))


@pytest.mark.parametrize(
    ("money", "unit", "origin"), [(1e-90, 1e-200, 0), (1e90, 1e200, 0), (1, 1, 1e7)]
)
def test_units_and_origins_do_not_matter(money, unit, origin):
    table, matrix, rng = simple(300)
    logs = matrix @ [6, 2, 0.3, -0.5] + rng.normal(size=300)
    best, (squares,), *_ = np.linalg.lstsq(matrix, logs)
    errors = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)) * squares / 300)
    moved = table | {"z": table["z"] * unit + origin}
    fit = ts.fit(ts.Lognormal, money * np.exp(logs), covariates=moved)
    assert fit.params["z"] * unit == pytest.approx(best[1], rel=1e-7)
    assert fit.stderr["z"] * unit == pytest.approx(errors[1], rel=1e-5)
    assert fit.distribution_for(moved).mu == pytest.approx(
        matrix @ best + math.log(money), abs=1e-6
    )


def test_fixed_parameters():
    table, matrix, rng = simple(300)
    logs = matrix @ [6, 1, 0.3, -0.5] + rng.normal(size=300)
    for fixed, held in (({"z": 1}, 1), ({"kind[b]": 1}, 2), ({"mu": 1}, 0), ({"intercept": 1}, 0)):
        fit = ts.fit(ts.Lognormal, np.exp(logs), covariates=table, fixed=fixed | {"sigma": 2})
        rest = np.delete(matrix, held, axis=1)
        best = np.linalg.lstsq(rest, logs - matrix[:, held])[0]
        errors = 2 * np.diag(np.linalg.inv(rest.T @ rest)) ** 0.5
        assert listed(fit.params) == pytest.approx([*np.insert(best, held, 1), 2], abs=1e-7)
        assert listed(fit.stderr) == pytest.approx([*np.insert(errors, held, 0), 0], rel=1e-5)
    z, fixed = table["z"], {"intercept": 6, "z": 1}
    fit = ts.fit(ts.Lognormal, np.exp(logs), covariates={"z": z}, fixed=fixed)
    assert fit.params["sigma"] == pytest.approx(np.mean((logs - 6 - z) ** 2) ** 0.5)
    fit = ts.fit(ts.Lognormal, np.exp(logs), covariates={"z": z}, fixed=fixed | {"sigma": 1})
    assert fit.loglik == pytest.approx(np.sum(stats.norm.logpdf(logs - 6 - z) - logs))


def test_many_rows_and_levels():
    rng = np.random.default_rng(3)
    codes = rng.integers(0, 60, 100_000)
    x = rng.exponential(np.exp(codes / 10))
    fit = ts.fit(ts.Exponential, x, covariates={"zone": pd.Categorical(codes)})
    logs = np.log(np.bincount(codes, x) / np.bincount(codes))
    assert listed(fit.params) == pytest.approx([logs[0], *(logs[1:] - logs[0])], abs=1e-6)


def test_every_kind_of_table():
    arrow = pytest.importorskip("pyarrow")
    plain = {"kind": KINDS}
    for table in (
        plain,
        {"kind": np.array(KINDS)},
        pd.DataFrame(plain),
        pd.DataFrame(plain, dtype="category"),
        pl.DataFrame(plain),
        pl.DataFrame(plain, schema={"kind": pl.Categorical}),
        arrow.table(plain),
        arrow.table({"kind": arrow.array(KINDS).dictionary_encode()}),
    ):
        fit = ts.fit(ts.Exponential, AMOUNTS, covariates=table)
        assert fit.params == pytest.approx({"intercept": math.log(3), "kind[b]": math.log(3)})
        assert fit.distribution_for(table).mean() == pytest.approx([3, 3, 3, 9, 9, 9])
    for column in (
        pd.Categorical(KINDS, ["z", "b", "a"]),
        pl.Series(KINDS, dtype=pl.Enum(["b", "a"])),
    ):
        fit = ts.fit(ts.Exponential, AMOUNTS, covariates={"kind": column})
        assert fit.levels == {"kind": ["b", "a"]}
    assert fit.distribution_for(pd.Series({"kind": "a", "other": 1})).mean() == pytest.approx(3)
    flags = ts.fit(ts.Exponential, AMOUNTS, covariates={"big": [kind == "b" for kind in KINDS]})
    assert flags.distribution_for({"big": True}).mean() == pytest.approx(9)


def test_pandas_rows_are_matched_by_label():
    frame = pd.DataFrame({"x": AMOUNTS, "kind": KINDS}, index=list("uvwxyz"))
    for call, family in ((ts.fit, ts.Exponential), (ts.fit_counts, ts.Poisson)):
        fit = call(family, frame.x, covariates=frame[["kind"]].iloc[::-1])
        assert fit.params["kind[b]"] == pytest.approx(math.log(3))


def test_it_prints_and_is_saved(tmp_path):
    fit = ts.fit(ts.Exponential, AMOUNTS, 0.5, covariates={"kind": KINDS})
    assert repr(fit).splitlines()[3].split() == ["kind[a]", "0", "base", "1"]
    with pytest.warns(ts.FitWarning, match="no more than a Poisson"):
        flat = ts.fit_counts(ts.NegativeBinomial, [2, 2, 2, 5, 5, 5], covariates={"kind": KINDS})
    ts.save([fit, flat], tmp_path / "fits.tsum")
    again, flat_again = ts.load(tmp_path / "fits.tsum")
    assert (repr(again), repr(flat_again)) == (repr(fit), repr(flat))
    assert isinstance(flat_again.distribution_for({"kind": "b"}), ts.Poisson)
    model = ts.policy_model(flat_again, again, {"kind": ["a", "b"]})
    assert model.mean() == pytest.approx(2 * 3 + 5 * 9)


@pytest.fixture
def _families_are_forgotten():
    before = list(USERS_CLASSES)
    yield
    USERS_CLASSES[:] = before


@pytest.mark.usefixtures("_families_are_forgotten")
def test_a_family_of_ones_own():
    class SquareTailed(ts.Severity):
        scale: float = ts.parameter(low=0)

        def sf_at(self, x):
            return 1 / (1 + (x / self.scale) ** 2)

    class Misnamed(ts.Severity):
        scale: float = ts.parameter(low=0)

        def sf_at(self, x):
            return 1 / (1 + x**2 / self.scale)

    fit = ts.fit(SquareTailed, AMOUNTS, covariates={"kind": KINDS})
    best = optimize.minimize_scalar(
        lambda v: -stats.fisk.logpdf(AMOUNTS[:3], 2, scale=np.exp(v)).sum()
    )
    assert fit.params["intercept"] == pytest.approx(best.x, abs=1e-5)
    with pytest.raises(ValueError, match="does not double its claims"):
        ts.fit(Misnamed, AMOUNTS, covariates={"kind": KINDS})


def test_a_maximum_at_infinity_is_a_boundary():
    table, matrix, rng = simple(500)
    with pytest.warns(ts.FitWarning, match="boundary.*alpha"):
        fit = ts.fit(ts.Lomax, rng.gamma(3, np.exp(matrix[:, 1])), covariates=table)
    assert fit.boundary
    with pytest.warns(ts.FitWarning, match="no standard error"):
        assert fit.interval("z")[1:] == (-math.inf, math.inf)
    with pytest.warns(ts.FitWarning, match="boundary.*'z'"):
        ts.fit_counts(ts.Poisson, [0, 0, 0, 3, 5], covariates={"z": [1, 2, 3, 4, 4]})


def test_inflation_is_the_coefficient_of_the_year():
    x, censored, table = generated()
    logs, years = np.log(x[~censored]), table["year"][~censored]
    found = ts.claims_inflation(x[~censored], years, family=ts.Lognormal)
    assert found.value == pytest.approx(math.expm1(np.polyfit(years, logs, 1)[0]), abs=1e-8)


ROWS = [1, 2, 3, 4, 5, 7]


@pytest.mark.parametrize(
    ("covariates", "options", "words"),
    [
        ({"z": [1, 2]}, {}, r"covariates\['z'\] must have one value for each of the 6 rows"),
        ({"z": [1, 2, math.nan, 4, 5, 6]}, {}, "got nan at index 2"),
        ({"z": [*KINDS[:5], None]}, {}, "got None at index 5"),
        ({"z": [*KINDS[:5], math.nan]}, {}, "got nan at index 5"),
        ({"z": pd.array([*KINDS[:5], None], "string")}, {}, "missing.*at index 5"),
        ({"z": pd.Categorical([*ROWS[:5], None])}, {}, "missing.*at index 5"),
        ({"z": pl.Series([*KINDS[:5], None])}, {}, "missing.*at index 5"),
        ({"z": [*KINDS[:5], 3]}, {}, "both numbers and text"),
        ({"z": np.arange(6).astype("datetime64[D]")}, {}, "give their years"),
        ({"z": [2019] * 6}, {}, "is 2019.0 in every row"),
        ({"z": ["a"] * 6}, {}, "is 'a' in every row"),
        ({"y": ROWS, "z": 3 * np.array(ROWS) + 1}, {}, r"'z' follows from \['y'\]"),
        ({"y": KINDS, "z": KINDS}, {}, r"'z\[b\]' follows from \['y\[b\]'\]"),
        ({"z": KINDS}, {"censored": [1, 1, 1, 0, 0, 0]}, "is 'a' is censored"),
        ({"z": [0, 0, 0, 0, 1, 1]}, {"censored": [0, 0, 0, 0, 1, 1]}, "is 1.0 is censored"),
        ({"z": list("abcdef")}, {}, "has 7 parameters"),
        ({"sigma": ROWS}, {}, "rename the column"),
        ({}, {}, "no columns"),
        (ROWS, {}, "a dict of columns"),
        ({"z": ROWS}, {"fixed": {"y": 1}}, "unknown parameter 'y'"),
        ({"z": ROWS}, {"fixed": {"sigma": -1}}, "sigma must be positive"),
        ({"z": ROWS}, {"fixed": {"mu": 1, "intercept": 1}}, "which are one"),
        ({"z": ROWS}, {"method": "moments"}, "use 'mle'"),
        ({"z": ROWS}, {"zero_inflated": True}, "zero_inflated"),
        ({"z": ROWS}, {"tail": ts.GPD, "threshold": 3}, "with tail"),
    ],
)
def test_bad_covariates_are_named(covariates, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ts.fit(ts.Lognormal, AMOUNTS, covariates=covariates, **options)


def test_other_refusals():
    table = {"kind": KINDS}
    for family in (ts.Pareto, ts.Uniform, ts.Beta, ts.LogGamma, ts.Tweedie, [ts.Gamma, ts.Gamma]):
        with pytest.raises(ValueError, match=r"no covariates, as|a mixture"):
            ts.fit(family, AMOUNTS, covariates=table)
    with pytest.raises(ValueError, match="such as those of zero"):
        ts.fit(ts.Lognormal, [0, *AMOUNTS[1:]], covariates=table)
    with pytest.raises(ValueError, match=r"500 coefficients at most.*has 600 levels"):
        ts.fit(ts.Gamma, np.arange(1, 601), covariates={"id": np.arange(600).astype(str)})
    with pytest.raises(ValueError, match="is 'b' has a count of 0"):
        ts.fit_counts(ts.Poisson, [1, 0, 2, 0, 0, 0], covariates=table)
    with pytest.raises(ValueError, match="Binomial takes no covariates"):
        ts.fit_counts(ts.Binomial, ROWS, 10, covariates=table)
    with pytest.raises(ValueError, match="exposure must be positive"):
        ts.fit_counts(ts.Poisson, ROWS, exposure=0, covariates=table)
    with pytest.raises(ValueError, match="give only one"):
        ts.fit_counts(ts.Poisson, ROWS, 1, exposure=1)
    fit = ts.fit(ts.Exponential, AMOUNTS, covariates=table | {"z": ROWS})
    for row, words in (
        ({"kind": "c", "z": 1}, "level 'c', which the fit never saw; choose from 'a', 'b'"),
        ({"kind": "a"}, "row has no column 'z'"),
        ({"kind": "a", "z": "high"}, "must hold numbers"),
        ({"kind": "a", "z": 1e9}, "in the units of those that were fitted"),
    ):
        with pytest.raises((ValueError, TypeError), match=words):
            fit.distribution_for(row)
