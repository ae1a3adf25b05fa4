"""Model files as people type them."""

import json
import math
import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tailsum as ts
from helpers import ROOT
from tailsum.core import typed

HEAD = """format = 1
frequency = { family = "poisson", rate = 10 }
severity = { family = "lognormal", mu = 9, sigma = 1.5 }
"""
XL = HEAD + '\n[reinsurance]\nfamily = "xl"\n'


@pytest.fixture
def read(tmp_path):
    def of(text):
        (tmp_path / "model.toml").write_bytes(text.encode())
        return ts.read_model(tmp_path / "model.toml")

    return of


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.1m", 1_100_000),
        ("250K", 250_000),
        ("20%", 0.2),
        (" 2 bn", 2e9),
        ("1_000", 1000),
        ("99.5%", 0.995),
    ],
)
def test_amounts_in_words(text, value):
    assert typed.number("x", text) == value


@given(st.text() | st.from_regex(typed.NUMBER + "( xs )?" + typed.NUMBER, fullmatch=True))
@pytest.mark.filterwarnings("ignore:key has a limit of only")
def test_any_text_gives_a_number_or_our_error(text):
    for parse in (typed.number, typed.layer):
        try:
            found = parse("key", text)
        except ValueError as error:
            found = str(error)
        assert isinstance(found, (float, dict)) or found.startswith("key must be")


def test_layers_in_words(read):
    assert read(HEAD + 'reinsurance = "5m xs 2.5m"').contract == ts.XL(5e6, 2.5e6)
    tower = (
        '{ family = "tower", layers = [{ layer = "1m xs 1m", share = "60%" }, "Unlimited xs 2m"] }'
    )
    expected = ts.Tower([ts.XL(1e6, 1e6, share=0.6), ts.XL(None, 2e6)])
    assert read(f"{HEAD}reinsurance = {tower}").contract == expected
    stop = 'reinsurance = { family = "stop_loss", layer = "1m xs 250k" }'
    assert read(HEAD + stop).contract == ts.StopLoss(1e6, 250e3)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("text", "fix", "line"),
    [
        (XL + "limit = 1e6\ndeductible = 1e5", "did you mean 'attachment'", 8),
        (HEAD.replace("lognormal", "lnorm"), "did you mean 'lognormal'", 3),
        (XL + "limit = 1e5\nreinstatements = 2", "write [1, 1]", 8),
        (XL + "limit = 1m\nattachment = 5", 'as in "1m"', 7),
        (HEAD + "reinsurance = 5m xs 5m", 'as in "5m xs 5m"', 4),
        (XL + 'limit = "1,500"', '"1.5m"', 7),
        (XL + "attachment = 1\nlimit = -1\nshare = 1", "positive", 8),
        (XL + 'layer = "1m xs 1m"\nlimit = 5', "delete one", 8),
        (HEAD.replace("= 1\n", '= "1"\n', 1), "write `format = 1`", 1),
        (HEAD + "reinsurence = 1", "did you mean 'reinsurance'", 4),
        (HEAD + '[[reinsurance]]\nlayer = "1 xs 1"\n[[reinsurance]]\nlayer = "1"', "5m xs 5m", 7),
    ],
)
def test_an_error_shows_its_line_and_a_spelling_that_works(read, text, fix, line, ending):
    with pytest.raises(ValueError, match=rf"\(line {line}: ") as caught:
        read(text.replace("\n", ending))
    assert fix in str(caught.value)


def test_reinstatements_in_percent_are_questioned(read):
    with pytest.warns(UserWarning, match='means 10,000% of the premium; for 100%, write "100%"'):
        read(XL + "limit = 1e5\nreinstatements = [100, 50]")


def test_a_scenario_by_its_mean_and_cv_or_two_quantiles(read):
    law = read('format = 1\nfamily = "lognormal"\nmean = "1.5m"\ncv = "200%"')
    assert (law.mu, law.sigma) == pytest.approx((math.log(1.5e6 / 5**0.5), math.log(5) ** 0.5))
    law = read('format = 1\nfamily = "pareto"\nquantiles = { "75%" = "2m", "0.99" = "10m" }')
    assert (law.alpha, law.threshold) == pytest.approx((2, 1e6))


TWINS = {
    ts.Gamma: lambda x: stats.gamma(x.shape, scale=x.scale),
    ts.Weibull: lambda x: stats.weibull_min(x.shape, scale=x.scale),
    ts.Lomax: lambda x: stats.lomax(x.alpha, scale=x.scale),
    ts.LogLogistic: lambda x: stats.fisk(x.shape, scale=x.scale),
    ts.InverseGamma: lambda x: stats.invgamma(x.shape, scale=x.scale),
    ts.InverseGaussian: lambda x: stats.invgauss(x.mu / x.shape, scale=x.shape),
    ts.Frechet: lambda x: stats.invweibull(x.alpha, scale=x.scale),
    ts.GPD: lambda x: stats.genpareto(x.xi, scale=x.scale),
}


@pytest.mark.parametrize("family", TWINS)
def test_each_family_has_what_was_stated(family):
    twin = TWINS[family](family.matching(mean=3e7, cv=1.5))
    assert (twin.mean(), twin.std()) == pytest.approx((3e7, 4.5e7), rel=1e-7)
    twin = TWINS[family](family.matching(quantiles={0.99: 2e-2, 0.5: 1e-3}))
    assert twin.ppf([0.5, 0.99]) == pytest.approx([1e-3, 2e-2], rel=1e-7)


@pytest.mark.parametrize(
    ("family", "figures", "message"),
    [
        (ts.Lomax, {"mean": 1, "cv": 0.5}, "no Lomax has a cv of 0.5"),
        (ts.Burr, {"mean": 1, "cv": 2}, "no single shape and scale"),
        (ts.Gamma, {"mean": 1}, "either mean and cv"),
        (ts.Gamma, {"quantiles": {0.5: 2, 0.9: 1}}, "rise with the level"),
    ],
)
def test_what_cannot_be_stated_is_refused(family, figures, message):
    with pytest.raises((TypeError, ValueError), match=message):
        family.matching(**figures)


def test_levels_in_percent(run):
    file = str(ROOT / "examples/lognormal.toml")
    assert run("run", file, "--levels", "99.5%")[1] == run("run", file, "--levels", "0.995")[1]
    assert "write 0.995 or 99.5%" in run("run", file, "--levels", "99.5")[2]


@pytest.fixture
def check(run):
    jsonschema = pytest.importorskip("jsonschema")
    schema = json.loads(run("schema")[1])
    jsonschema.Draft7Validator.check_schema(schema)
    return lambda text: jsonschema.Draft7Validator(schema).is_valid(tomllib.loads(text))


def test_the_schema_takes_every_example(check):
    texts = [path.read_text("utf-8") for path in (ROOT / "examples").glob("*.toml")]
    for page in (ROOT / "docs").rglob("*.md"):
        texts += re.findall(
            r"```toml\n(?:# Save .*?\n)?(format = .*?)```", page.read_text("utf-8"), re.S
        )
    assert len(texts) > 15
    assert [text for text in texts if not check(text)] == []


def test_the_schema_marks_mistakes(check):
    wrong = XL + "deductible = 1", XL + "share = 2", XL + 'limit = "1,500"', HEAD + "sides = 1"
    assert not any(map(check, (*wrong, HEAD.replace("lognormal", "lnorm"), HEAD[11:])))


LAYER = HEAD + '[reinsurance]\nlayer = "5m xs 5m"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAYER + 'reinstatements = "50%"', 'write ["50%"]'),
        (LAYER + "reinstatements = 0.5", 'write ["50%"]'),
        (LAYER + 'reinstatements = "2@100%"', 'write ["100%", "100%"]'),
        (LAYER + 'reinstatements = "unlimited"', "unlimited_reinstatements"),
        (LAYER + 'deductible = "2m"', "write aggregate_deductible"),
        (HEAD + 'reinsurance = "5,000,000 xs 5,000,000"', "leave out the commas"),
        (HEAD + 'reinsurance = { family = "quota_share", cession = 0.3 }', "mean 'share'"),
        ('format = 1\nfamily = "lognormal"\nmean = 1\nsigma = 2', "cannot go with mean"),
        (
            HEAD + '[reinsurance]\nfamily = "tower"\nlayers = [\n{ layer = "1 xs 1", share = 1 },\n'
            '{ layer = "1 xs 2", share = 50 },\n]',
            ': { layer = "1 xs 2", share = 50 },)',
        ),
    ],
)
def test_market_habits_get_a_spelling_that_means_the_same(read, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + 'reinsurance = ["5m xs 5m", "10m xs 10m"]', "for a tower"),
        (HEAD + 'reinsurance = "5 xs 5m"', 'mean "5m xs 5m"'),
        (LAYER + 'premium = "25%"', "is an amount"),
    ],
)
def test_shorthand_that_may_mean_something_else_is_questioned(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


def test_a_layer_in_words_is_checked_by_the_schema(check):
    assert check(LAYER + "share = 0.8")
    assert not any(check(LAYER + own) for own in ("share = 80", "aad = 1", "reinstatements = 2"))


def test_a_surplus_keeps_its_own_lines(tmp_path):
    profile = ts.exposure_model([ts.MBBEFD(1, 5, 3), ts.MBBEFD(1, 5, 12)], [6, 4])
    ts.write_model(ts.Reinsured(profile, ts.Surplus(3, 2)), tmp_path / "m.toml")
    assert ts.read_model(tmp_path / "m.toml").ceded.mean() == pytest.approx(2)


def test_one_correlation_holds_between_all_lines(read):
    lines = "".join(f'lines.{x} = {{ family = "normal", mu = 0, sigma = 1 }}\n' for x in "abc")
    book = read(f'format = 1\ncopula = {{ family = "gaussian", correlation = 0.5 }}\n{lines}')
    assert ts.simulate(book, 100_000, seed=1).var() == pytest.approx(6, rel=0.02)
