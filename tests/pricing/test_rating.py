"""Exposure and experience rating, against the CAS's Exam 8 and Mata, Fannin and Verheyen (2002)."""

import json

import numpy as np
import pytest

import tailsum as ts
from helpers import ROOT, close

PROPERTY = ts.exposure_model([ts.MBBEFD.swiss_re(4, size) for size in (2.5e6, 6e6)], [10e6, 2e6])
LAYER = ts.XL(4e6, 4e6)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "profile.csv").write_text(text.replace("|", "\n"))
        return ts.read_profile(path, **options)

    return read


def test_a_property_profile():
    found = ts.band_losses(PROPERTY, LAYER)
    close(found.layer_loss, [0, 163_147.6168], 1e-9)
    close([found.claims[1], found.layer_claims[1]], [10.465070, 0.099659005], 1e-7)
    capped = ts.XL(2e6, 1e6, [1])
    close(
        ts.band_losses(PROPERTY, capped).layer_loss.sum(),
        ts.price(PROPERTY, capped).expected_loss,
        1e-12,
    )


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Sum Insured,Premium|2.5m,25m|6m,5m", {"loss_ratio": 0.4, "curve": 4}),
        ("Avg SI (EUR);GNPI;Loss Ratio;Curve|2500000;25000000;40%;Y4|6000000;5000000;0,4;4", {}),
        ("Total SI,Risks,Expected Loss,c|25e6,10,10e6,4|18e6,3,2e6,4", {}),
        (
            "a,b|2.5e6,10e6|6e6,2e6",
            {"columns": {"sum_insured": "a", "expected_loss": "b"}, "curve": ts.MBBEFD.swiss_re(4)},
        ),
    ],
)
def test_ways_to_write_a_profile(read, text, options):
    close(ts.price(read(text, **options), LAYER).expected_loss, 163_147.6168, 1e-9)


def test_a_casualty_profile(read):
    first, second = (
        read(f"limit,deductible,expected loss|{rows}", severity=ts.Lognormal(*shape))
        for rows, shape in (
            ("750k,10k,650k|1m,25k,1.3m", (8, 2.5)),
            ("1.5m,50k,1.5m|2m,50k,2.25m", (9, 3)),
        )
    )
    for size, claims, loss in ((5e5, 3.519780375, 1_289_697.588), (1e6, 1.517494865, 953_611.9642)):
        found = ts.band_losses(first + second, ts.XL(size, size))
        close([found.layer_claims.sum(), found.layer_loss.sum()], [claims, loss], 1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("SI,Premium|1e6,50|2e6,", "line 3: the band has no premium"),
        ("SI,Premium|1e6,-50|2e6,4", "line 2: 'Premium' is negative"),
        ("SI,Premium|1e6,50|big,4", "line 3: 'SI' is not a number"),
        ("SI,Premium,Deductible|1e6,50,2e6", "line 2: no claim can exceed"),
        ("SI,TIV,Premium|1e6,2e6,50", "several columns could be the sum_insured"),
        ("To,SI,Premium|1e6,9e7,50", "line 2: the sum insured is above its band"),
        ("SI,Premium,Loss Ratio|1e6,50,0.5", "leave loss_ratio out"),
    ],
)
def test_bad_profiles(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, loss_ratio=0.6, curve=3)


def test_a_surplus():
    sums, losses = [250, 1000, 85, 1250, 400], [120, 245, 85, 490, 180]
    close(ts.Surplus(100, 5).apply(losses, sums).net, 594.5, 1e-14)
    book = ts.exposure_model(list(map(ts.Fixed, losses)), losses)
    close(ts.Reinsured(book, ts.Surplus(100, 5, sums)).net.mean(), 594.5, 1e-14)
    found = ts.price(PROPERTY, ts.Surplus(1e6, 4, premium=1e7, commission=0.25))
    close(found.result.profit.value, 7.5e6 - (0.6 * 10e6 + 2e6 * 4 / 6), 1e-9)


def test_trend_is_geared_in_a_layer():
    claims = [500, 600, 350, 1500, 950]
    found = ts.experience_rating(claims, [2023] * 5, ts.XL(500, 500), {2023: 1}, trend=0.09)
    close(found.losses, [[1199]], 1e-14)


YEARS = [2021, 2021, 2022, 2022, 2023, 2023]
PAST = {
    "premiums": {2021: 10_000, 2022: 11_000, 2023: 12_000},
    "development": {2021: 1.1, 2022: 1.35, 2023: 1.9},
    "premium": 13_000,
}


def past(contract, **changes):
    return ts.experience_rating([700, 1200, 450, 900, 1300, 650], YEARS, contract, **PAST | changes)


def test_the_burning_cost_and_its_blend():
    found = past(ts.XL(500, 500))
    close([found.developed.sum(), *found.burning_cost.value], [2545, 0.0771212121], 1e-9)
    close(found.expected_loss.value, [1002.57576], 1e-8)
    # Two total losses a year: a mean of 1,000 and a variance of 500,000.
    blend = found.blend(ts.Compound(ts.Poisson(2), ts.Fixed(2000)), model_error=0.5)
    size = (10 / 1.1 + 11 / 1.35 + 12 / 1.9) / 13
    close(blend.credibility, [size / (size + 2)], 1e-9)
    close(blend.blended, 1000 + 2.57576 * blend.credibility, 1e-8)


def test_aggregate_terms_apply_after_development():
    found = past(ts.Program([ts.XL(500, 500, []), ts.QuotaShare(0.5)]))
    close(found.developed, [[500, 500, 500], [795, 661.25, 1602.5]], 1e-12)


def test_what_experience_rating_says():
    with pytest.raises(ValueError, match="claim 1 is of 2021, which has no premium"):
        past(ts.XL(500, 500), premiums={2022: 1, 2023: 1})
    with pytest.warns(ts.FitWarning, match="complete only above 532.4"):
        past(ts.XL(500, 500), trend=0.1, truncation=400)


def test_the_command_line_shows_terms_and_bands(run):
    status, out, _ = run("price", str(ROOT / "examples/per_risk.toml"), "--json")
    _, upper = json.loads(out)["layers"]
    loss, result = upper["expected_loss"]["value"], upper["result"]
    assert status == 0
    close(result["premium"]["value"], 1.1e6 * (1 + loss / 12e6), 1e-6)
    close(np.sum(upper["bands"]["layer_loss"]), loss, 1e-12)
