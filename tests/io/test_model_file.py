import itertools

import pytest
from scipy import stats

import tailsum as ts
from catalog import EVERY_COUNT, EVERY_SEVERITY
from helpers import ROOT, STANDARD

START = 'format = 1\n[frequency]\nfamily = "poisson"\nrate = 100\n[severity]\n'
LOGNORMAL = START + 'family = "lognormal"\nmu = 0\nsigma = 2\n'
FROM_FILE = START + 'family = "empirical"\nfile = "claims.csv"\ncolumn = "loss"\n'


@pytest.fixture
def read(tmp_path):
    def read(text, claims="", encoding="utf-8"):
        (tmp_path / "claims.csv").write_bytes(claims.encode(encoding))
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return ts.read_model(tmp_path / "model.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_as_windows_saves_it(read, encoding):
    text = LOGNORMAL.replace("\n", "\r\n").replace("lognormal", "LogNormal")
    assert read(text, encoding=encoding) == STANDARD
    model = read(FROM_FILE, 'note, Loss\r\n"é, x",1.5\r\n\r\nb, 2e3\r\n', encoding)
    assert model.severity == ts.Empirical([1.5, 2000])


def test_nested_tables():
    model = ts.read_model(ROOT / "examples/spliced.toml")
    body = ts.Mixture([ts.Gamma(2, 2500), ts.Lognormal(10.3, 1.1)], [0.7, 0.3])
    severity = ts.Spliced(body, ts.GPD(0.45, 120_000, 250_000), 250_000, 0.02)
    assert model == ts.Compound(ts.NegativeBinomial(40, 8), severity)


def test_sums_combinators_volumes_and_scipy():
    fire = ts.Compound(
        ts.NegativeBinomial(0.02, 50).scaled(1500),
        ts.Layer(ts.Scaled(ts.Lognormal(9, 1.5), 1.05), 1000, 2e6),
    )
    storm = ts.Compound(
        ts.Mixture([ts.Poisson(0.5), ts.Poisson(3)], [0.8, 0.2]), stats.fisk(c=2.5, scale=1e5)
    )
    assert ts.read_model(ROOT / "examples/two_lines.toml") == fire + storm


def test_everything_can_be_written_in_a_file(read, tmp_path):
    counts = itertools.cycle(EVERY_COUNT.values())
    for severity in EVERY_SEVERITY.values():
        model = ts.Compound(next(counts), severity)
        for written in (model, model + STANDARD):
            ts.write_model(written, tmp_path / "written.toml")
            assert ts.read_model(tmp_path / "written.toml") == written
    text = LOGNORMAL.replace('"poisson"\nrate = 100', '"ab_count"\na = 0\nb = 200\nthinning = 0.5')
    assert read(text) == STANDARD


def test_weights(read):
    model = read(FROM_FILE + 'weight_column = "n"', "n,loss\n3,1\n1,5\n")
    assert model.severity == ts.Empirical([1, 5], [3, 1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma", "sigam", r"unknown key 'sigam' in \[severity\]; did you mean 'sigma'"),
        ("lognormal", "lognrmal", "unknown family 'lognrmal'.*did you mean 'lognormal'"),
        ("[severity]", "[severty]", "did you mean 'severity'"),
        ("sigma = 2", "", "severity.sigma is missing"),
        ("sigma = 2", "sigma = nan", r"in \[severity\], sigma must be positive.*got nan"),
        ("sigma = 2", 'sigma = "two"', "sigma must be a number"),
        ("sigma = 2", "sigma = true", "sigma must be a number"),
        ("sigma = 2", "sigma = [1, 2]", "severity.sigma must be one number"),
        ("lognormal", 'scipy"\nname = "lognrm', "did you mean 'lognorm'"),
        ("rate = 100", "rate = 100\nvolume = -1", "volume must be zero or more"),
        ("format = 1", "", "format is missing"),
        ("format = 1", "format = 99", "needs a newer tailsum"),
        ("mu = 0", "mu 0", "not valid TOML.*line 7"),
        ('family = "poisson"', "", r"\[frequency\] needs a key 'family'"),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(LOGNORMAL.replace(old, new))
