"""Saved results, the files of each format version, and exports."""

import csv
import json
import zipfile

import numpy as np
import pyarrow.parquet
import pytest
from scipy import stats

import tailsum as ts
from catalog import EVERYTHING
from helpers import ROOT, close, host
from tailsum.core import files as _files
from tailsum.io import saved
from tailsum_backends import backend_of

MODEL = ts.Compound(ts.Poisson(3), ts.Gamma(2, 1))
BOOK = ts.Reinsured(MODEL, ts.Program([ts.Tower([ts.XL(2, 1, [1])]), ts.QuotaShare(0.5)]))
PORTFOLIO = ts.Portfolio({"=1+1": MODEL, "$array": ts.Lomax(3, 1)}, ts.StudentTCopula(0.5, 4))
CLAIMS = stats.lognorm(1).ppf(np.arange(0.5, 60) / 60)


@pytest.fixture
def again(tmp_path):
    def again(thing, **options):
        ts.save(thing, tmp_path / "saved.tsum")
        return ts.load(tmp_path / "saved.tsum", **options)

    return again


def test_every_family_and_model(again):
    things = {
        **{name: law for name, law in EVERYTHING.items() if "scipy" not in name.lower()},
        "others": [MODEL + MODEL, BOOK, BOOK.layers[0], PORTFOLIO, ts.FrankCopula(2, 3).survival()],
        "scipy": ts.Compound(ts.Poisson(1), stats.gamma(2, scale=3)),
    }
    assert again(things) == things


def test_samples_and_grids_go_to_any_backend(again, backend):
    years, grid = ts.simulate(MODEL, 500, seed=2**64 - 1), ts.fft(MODEL, step=0.5, size=128)
    moved = again(again([years, grid], backend=backend), backend=backend)
    assert backend_of([moved[0].values]) is backend_of([moved[1].points]) is backend
    assert (moved[0].seed, moved[0].model, moved[1].model) == (2**64 - 1, MODEL, MODEL)
    assert np.array_equal(host(moved[0].values), years.values)
    assert np.array_equal(host(moved[0].counts), years.counts)
    close(moved[1].tvar(0.9), grid.tvar(0.9), 1e-13)


def test_samples_too_large_to_keep_are_drawn_again(again, monkeypatch, tmp_path):
    monkeypatch.setattr(saved, "MOST_KEPT_BYTES", 0)
    years = ts.simulate(BOOK, 10**4, seed=1, keep=False)
    whole, net = again([years, years.net])
    assert (tmp_path / "saved.tsum").stat().st_size < 10**4
    assert whole.net.quantile(0.9) == net.quantile(0.9) == years.net.quantile(0.9)


def test_a_loaded_fit_can_still_be_resampled(again):
    fits = [
        ts.fit(ts.Lognormal, CLAIMS, truncation=0.01, fixed={"mu": 0}),
        ts.evt.fit_tail(CLAIMS, 1),
        ts.fit_counts(ts.Poisson, [3, 5, 4]),
        ts.rank_fits(CLAIMS, families=[ts.Gamma]).best,
    ]
    loaded = again(again(fits))
    for fit, other in zip(fits, loaded, strict=True):
        assert (repr(fit), fit.aic, fit.observed) == (repr(other), other.aic, other.observed)
        first, second = (f._resampled(np.random.default_rng(1)).params for f in (fit, other))
        assert first == second
    assert loaded[0].profile_interval("sigma") == fits[0].profile_interval("sigma")


def one_of_each():
    """What a new format version's file in tests/formats is written from, once."""
    years = ts.simulate(PORTFOLIO, 200, seed=7)
    return {
        "families": [law for name, law in EVERYTHING.items() if "scipy" not in name.lower()],
        "years": years,
        "sides": ts.simulate(BOOK, 20, seed=7),
        "grid": ts.panjer(MODEL, step=0.5, size=128),
        "table": ts.quantile_table(MODEL, rtol=1e-2),
        "forms": ts.compress(MODEL, "gamma"),
        "capital": ts.capital(years, 0.5),
        "fits": [
            ts.fit(ts.Lognormal, CLAIMS),
            ts.evt.fit_tail(CLAIMS, 1),
            ts.fit_counts(ts.Poisson, [3, 5, 4]),
            ts.rank_fits(CLAIMS, families=[ts.Gamma]),
            ts.fit_copula(ts.GumbelCopula, ts.GumbelCopula(2).sample(50, seed=1)),
        ],
    }


@pytest.mark.parametrize("version", range(1, _files.FORMAT + 1))
def test_files_of_every_format_open_whole(version):
    old, new = ts.load(ROOT / f"tests/formats/{version}.tsum"), one_of_each()
    assert len(old["families"]) > 50
    assert all(0 <= law.cdf(1) <= 1 for law in old["families"])
    assert (old["years"].model, old["years"].seed) == (PORTFOLIO, 7)
    close(sum(old["years"].lines.values()), old["years"].values, 1e-5)
    close(old["sides"].largest, new["sides"].largest, 1e-7)
    close(old["capital"].tvar.value, old["years"].tvar(0.5), 1e-12)
    for law in (old["grid"], old["table"], old["forms"].best.distribution):
        close(law.quantile(0.9), ts.quantile(MODEL, 0.9).value, 0.05)
    for fit, other in zip(old["fits"][:3], new["fits"], strict=False):
        close(list(fit.params.values()), list(other.params.values()), 1e-5, 1e-6)
        assert fit._resampled(np.random.default_rng(1)).size > 0


def test_a_damaged_or_newer_file_is_refused(tmp_path, monkeypatch):
    ts.save(ts.simulate(MODEL, 10, seed=1), path := tmp_path / "a.tsum")
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("manifest.json"))["tailsum"] == ts.__version__
    for i in range(len(whole)):
        for damaged in (whole[:i], whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="cut off or altered"):
                ts.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(_files, "FORMAT", 99)
        ts.save(MODEL, path)
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        ts.load(path)


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    ts.save(MODEL, path := tmp_path / "a.tsum")
    with pytest.raises(TypeError, match="save takes"):
        ts.save([MODEL, object()], path)
    monkeypatch.setattr(_files, "_digest", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ts.save(BOOK, path)
    monkeypatch.undo()
    assert (ts.load(path), list(tmp_path.iterdir())) == (MODEL, [path])


@pytest.mark.parametrize("keep", [True, False])
def test_exports(keep, tmp_path):
    years = ts.simulate(PORTFOLIO, 70_000, seed=1, keep=keep)
    ts.export(years, tmp_path / "years.csv")
    with (tmp_path / "years.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["year", "total", "'=1+1", "$array"]
    expected = [np.arange(70_000), years.values, *years.lines.values()]
    assert np.array_equal(np.array(rows, float).T, expected)

    def exported(source):
        ts.export(source, tmp_path / "a.parquet")
        return pyarrow.parquet.read_table(tmp_path / "a.parquet")

    assert np.array_equal(exported(years)["=1+1"], expected[2])
    sides = ts.simulate(BOOK, 100, seed=1, keep=keep)
    assert np.array_equal(exported(sides)["layer_2"], sides.layers[1].values)
    assert np.array_equal(exported(sides.net)["total"], sides.net.values)
    table = exported(ts.quantile_table(MODEL))
    close(np.interp(0.99, table["level"], table["quantile"]), ts.quantile(MODEL, 0.99).value, 1e-3)
