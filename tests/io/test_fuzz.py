"""Whatever is in a file, a reader gives a result or one of our own errors, and soon."""

import bz2
import contextlib
import copy
import functools
import io
import lzma
import time
import tomllib
import warnings
import zipfile

import numpy as np
import openpyxl
import pyarrow.parquet
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import tailsum as ts
from helpers import ROOT
from tailsum.cli.fit.listing import by_year
from tailsum.core.files import read_archive, write_archive
from tailsum.io.model_file import ModelFile
from tailsum.io.saved import _types
from tailsum.modeling.period import Period

TYPES = sorted(_types())
WORDS = [
    *(name.partition(".")[2] for name in TYPES),
    *("family", "file", "result", "side", "lines", "count", "survival", "name", "volume", "dim"),
    *("risk", "parts", "factor", "frequency", "reinsurance", "layer 1", "ceded"),
]
NUMBERS = st.sampled_from([0, 1, -1, 0.5, 2, 1e-320, 1e308, 2**63 - 1, 1e18]) | st.floats()
VALUES = st.recursive(
    NUMBERS | st.booleans() | st.sampled_from(WORDS + TYPES) | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=2)
    ),
    max_leaves=4,
)
EXAMPLES = ["lognormal", "spliced", "two_lines", "reinsured", "portfolio", "combined"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def survives(read, path):
    """Our own errors are ValueErrors that name the file."""
    start, message = time.process_time(), path.name
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ClaimsWarning)
        try:
            read(path)
        except ValueError as error:
            message = str(error)
    assert path.name in message
    assert time.process_time() - start < 10


def places(tree):
    for key in range(len(tree)) if isinstance(tree, list) else tree:
        yield tree, key
        if isinstance(tree[key], (list, dict)):
            yield from places(tree[key])


def mutated(data, tree, values):
    tree = copy.deepcopy(tree)
    for _ in range(data.draw(st.integers(1, 2))):
        spots = list(places(tree)) or [(tree, "")]
        (owner, key), (other, place) = (
            spots[data.draw(st.integers(0, len(spots) - 1))] for _ in "ab"
        )
        with contextlib.suppress(LookupError, TypeError):
            match data.draw(st.sampled_from(["set", "set", "copy", "drop", "add"])):
                case "set":
                    owner[key] = data.draw(values)
                case "copy":
                    owner[key] = copy.deepcopy(other[place])
                case "drop":
                    del owner[key]
                case "add":
                    owner[data.draw(st.sampled_from(WORDS))] = data.draw(values)
    return tree


def spliced(data, whole, pieces):
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(whole)))
        whole = whole[:at] + data.draw(pieces) + whole[at + data.draw(st.integers(0, 6)) :]
    return whole


@settings(max_examples=300)
@given(st.data(), st.sampled_from(EXAMPLES), st.integers(0, 4))
def test_model_files(folder, data, name, way):
    whole = (ROOT / f"examples/{name}.toml").read_bytes()
    if way:
        whole = tomli_w.dumps(mutated(data, tomllib.loads(whole.decode()), VALUES)).encode()
    (path := folder / "model.toml").write_bytes(whole if way else spliced(data, whole, st.binary()))
    survives(ts.read_model, path)


@functools.cache
def claims_file(suffix):
    rows = [["date", "loss"], *([f"20{10 + i}-03-14", 1.5 * i + 1] for i in range(6))]
    file = io.BytesIO()
    if suffix == "csv":
        return "\n".join(f"{date},{loss}" for date, loss in rows).encode()
    if suffix == "parquet":
        pyarrow.parquet.write_table(pyarrow.table(list(zip(*rows[1:], strict=True)), rows[0]), file)
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(file)
    return file.getvalue()


@settings(max_examples=300)
@given(st.data(), st.sampled_from(["csv", "csv", "csv", "xlsx", "parquet"]))
def test_claims_files(folder, data, suffix):
    marks = [*'",;\t\r\n\0-. (', "1e999", "nan", "€", "²", "٣", "\ufeff", "Total", "9" * 400]
    pieces = st.sampled_from([mark.encode() for mark in marks]) | st.binary(max_size=6)
    whole, path = claims_file(suffix), folder / f"claims.{suffix}"
    if suffix == "xlsx" and data.draw(st.booleans()):  # a sound zip that holds a broken sheet
        with zipfile.ZipFile(io.BytesIO(whole)) as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                part = source.read(name)
                target.writestr(name, spliced(data, part, pieces) if "sheet1" in name else part)
    elif suffix == "csv":
        path.write_bytes(spliced(data, whole, pieces))
    else:
        at = data.draw(st.integers(0, len(whole) - 1))
        path.write_bytes(
            whole[:at] + data.draw(st.binary(min_size=1, max_size=1)) + whole[at + 1 :]
        )
    survives(ts.read_claims, path)


LISTINGS = [
    b"size band,claims\n0-1000,5\n1000 to 2500,3\n2500+,1\nTotal,9",
    b"lower,upper,count,year\n0,1K,5,2021\n1K,2.5m,3,2022\n2.5m,,1,2023",
    b"claim id;age;currency;policy year;paid\nA;12;EUR;2021/22;1,5\nA;24;EUR;2021/22;2,5\n"
    b"B;12;EUR;2022/23;4\nSubtotal;;;;8",
]


@settings(max_examples=300)
@given(st.data(), st.sampled_from(LISTINGS), st.sampled_from([None, "latest", "sum"]))
def test_bands_repeats_and_compressed_files(folder, data, whole, repeats):
    marks = [*'",;\n-+<[)', " to ", "inf", "1e999", "K", "Total", "Q1", "9" * 400]
    pieces = st.sampled_from([mark.encode() for mark in marks]) | st.binary(max_size=4)
    packed = data.draw(st.sampled_from([bytes, bytes, bytes, bz2.compress, lzma.compress]))(whole)
    (path := folder / "listing").write_bytes(spliced(data, packed, pieces))
    survives(functools.partial(ts.read_claims, repeats=repeats), path)


TABLES = [
    b"EventID,Rate,Loss,STDDEVI,STDDEVC,Exposure\n1,0.1,50,10,20,900\n2,0.02,400,90,80,2000",
    b"Period,PeriodWeight,EventId,Day,SummaryId,SampleId,Loss\n1,0.25,7,3,1,1,50\n1,0.25,7,3,2,1,8",
    b"year,event,date,loss\n2020,a,2020-03-01,5\n2023,b,2023-01-09,7",
    b"from,to,premium,loss ratio,curve,deductible\n0,1m,500,60%,Y2,\n1m,5m,300,55%,Y3,10k",
]


@settings(max_examples=300)
@given(st.data(), st.sampled_from(TABLES))
def test_tables_of_events_years_and_bands(folder, data, whole):
    marks = [*'",;\n-%.0', "1e999", "1e300", "nan", "Total", "9" * 30, ",Year", ",SampleType"]
    pieces = st.sampled_from([mark.encode() for mark in marks]) | st.binary(max_size=4)
    (path := folder / "table.csv").write_bytes(spliced(data, whole, pieces))
    survives(ts.read_profile if whole is TABLES[-1] else ts.read_events, path)


@given(st.lists(st.text("0123456789-= %.e", max_size=11), min_size=2, max_size=2))
def test_periods_and_yearly_tables(texts):
    with contextlib.suppress(ValueError):
        assert np.all(Period.between(*texts).shares <= 1)
    with contextlib.suppress(ValueError):
        assert min(by_year("--index", texts).values()) > 0


@functools.cache
def saved_things():
    things = dict(read_archive(ROOT / "tests/formats/1.tsum", "result")["items"])
    return [*things.pop("families")[::6], *things.pop("fits"), *things.values()]


@settings(max_examples=300)
@given(st.data())
def test_saved_results_whose_checksum_is_right(folder, data):
    arrays = st.sampled_from([np.zeros(0), np.ones((2, 2)), np.array([np.nan]), np.arange(3)])
    thing = saved_things()[data.draw(st.integers(0, len(saved_things()) - 1))]
    content = mutated(data, thing, VALUES | arrays | st.none())
    write_archive(path := folder / "result.tsum", "result", content)
    survives(ts.load, path)


COMPANY = """
format = 1
side = "net"
factors.wages = { family = "lognormal", mu = 0, sigma = 0.1 }
factors.cycle = { family = "gamma", shape = 50, scale = 0.02 }
factor_copulas = [{ family = "gaussian", loadings = [0.5, 0.6], factors = ["wages", "cycle"] }]
reinsurance = [{ family = "xl", limit = 5, lines = ["a"] }, { family = "quota_share", share = 0.2 }]
programs.half = { family = "quota_share", share = 0.5, lines = ["b"] }
lines.b = { events = { rate = [0.1], mean = [5], ids = [1] } }
lines.c = { events = { rate = [0.1], mean = [2], ids = [1] } }
[lines.a]
frequency = { family = "poisson", rate = 10 }
severity = { family = "gamma", shape = 2, scale = 1 }
driven = { frequency = "cycle", severity = ["wages"] }
"""


@settings(max_examples=300)
@given(st.data())
def test_a_companys_model_file(folder, data):
    (path := folder / "company.toml").write_text(
        tomli_w.dumps(mutated(data, tomllib.loads(COMPANY), VALUES))
    )
    survives(lambda own: (file := ModelFile(own)).programs(file.model()), path)
