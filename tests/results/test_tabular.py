"""Results as data frames, and as tables in a notebook."""

from xml.etree import ElementTree

import numpy as np
import pytest

import tailsum as ts

MODEL = ts.Compound(ts.Poisson(2), ts.Lomax(3, 10))
NAME = "<script>alert(1)</script> & $x$"
BOOK = ts.Portfolio({NAME: ts.Gamma(2, 1), "b": ts.Gamma(3, 1)}, ts.GumbelCopula(2))
EVENTS = ts.EventTable([0.5, 0.02], [10, 300], ids=[NAME, "b"])
CLAIMS = ts.Gamma(2, 100).quantile((np.arange(60) + 0.5) / 60)


def past():
    return ts.experience_rating([900], [2024], ts.XL(500, 500), {2024: 10_000})


def bands():
    return ts.band_losses(ts.exposure_model([ts.Fixed(10)], [30]), ts.XL(5, 5))


#: How to make each, one of its columns, and that column's first entry.
RESULTS = {
    "price": (lambda: ts.price(MODEL, ts.XL(None, 10)), "expected_loss", 2.5),
    "tower": (lambda: ts.price(MODEL, ts.Tower([ts.XL(10), ts.XL(9, 10)])), "premium", 7.5),
    "result": (lambda: ts.price(MODEL, ts.XL(None, 10, premium=4)).result, "profit", 1.5),
    "capital": (lambda: ts.capital(ts.simulate(BOOK, 5000, seed=1), [0.5, 0.9]), "line", NAME),
    "programs": (
        lambda: ts.compare_programs(MODEL, {NAME: ts.XL(5, 5)}, 0.9, years=2000, seed=1),
        "program",
        NAME,
    ),
    "exceedance": (lambda: ts.exceedance(EVENTS, [10, 100]), "aep", 20),
    "drivers": (lambda: ts.exceedance(EVENTS, [10]).drivers(10), "event", NAME),
    "experience": (past, "developed_loss", 400),
    "blend": (lambda: past().blend(MODEL, credibility=0.25), "credibility", 0.25),
    "bands": (bands, "layer_loss", 15),
    "ranking": (lambda: ts.rank_fits(CLAIMS, families=[ts.Gamma, ts.Pareto]), "family", "Gamma"),
    "regression": (
        lambda: ts.fit(ts.Exponential, [1, 3, 5, 15], covariates={"x": [0, 0, 1, 1]}),
        "estimate",
        np.log(2),
    ),
    "sensitivities": (lambda: ts.sensitivities(MODEL, 0.9), "value", 2),
    "calibration": (
        lambda: ts.calibrate(MODEL, [ts.targets.Mean(20)], ["frequency.rate"]),
        "value",
        4,
    ),
    "comparison": (lambda: ts.approx.compare(MODEL, 0.9, seed=1), "level", 0.9),
    "compression": (
        lambda: ts.compress(ts.Compound(ts.Poisson(50), ts.Gamma(2, 1)), ["gamma"]),
        "form",
        "gamma",
    ),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_table_is_a_frame_of_numbers_and_a_notebooks_table(kind):
    pytest.importorskip("pandas")
    make, column, first = RESULTS[kind]
    result = make()
    frame = result.to_frame()
    assert frame[column][0] == (first if isinstance(first, str) else pytest.approx(first, 1e-4))
    page = ElementTree.fromstring(result._repr_html_())
    assert len(page.findall("table/tbody/tr")) == len(frame)
    assert not page.findall(".//script")
    assert (NAME in "".join(page.itertext())) == (first == NAME)


def test_errors_follow_their_figures():
    found = ts.exceedance(MODEL, [10, 100])
    frame = found.to_frame()
    assert list(frame)[1:3] == ["oep", "oep_error"]
    assert np.array_equal(frame["aep_tvar_error"], found.aep_tvar.error)
