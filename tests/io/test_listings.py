"""Listings as claims systems export them."""

import bz2
import datetime
import gzip
import lzma
import math
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import tailsum as ts
from helpers import python
from tailsum.io.listings import files

PLAIN = "year,amount\n2021,410.5\n2022,7300\n2023,95\n"
AMOUNTS, YEARS = [410.5, 7300, 95], [2021, 2022, 2023]


def opened(path, **options):
    """The claims, and all that was said about them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        claims = ts.read_claims(path, **options)
    return claims, " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "claims.csv").write_text(text.replace("|", "\n"), "utf-8")
        return opened(path, **options)

    return read


def is_plain(claims):
    return (claims.amounts.tolist(), claims.years.tolist()) == (AMOUNTS, YEARS)


@pytest.mark.parametrize(
    "text",
    [
        "year,amount|21,410.5|22,7.3K|23,95",
        "policy year,amount|2021/22,410.5|2022/23,0.0073m|2023/24,95",
        "policy year,amount|2021-2022,410.5|2022-2023,7300|2023-2024,95",
        "month,amount|2021-03,410.5|2022-11,7300|2023-01,95",
        "loss date,amount|Mar-21,410.5|Nov-22,7300|Jan-23,95",
        'year,note,amount|2021,"a; b; c; d",410.5|2022,"e; f; g; h",7300|2023,"i; j; k; l",95',
        'year,note,amount|2021,a 3" pipe,410.5|2022,roof,7300|2023,wall,95',
        '"year" "loss"|"1" 2021 410.5|"2" 2022 7300|"3" 2023 95',
        'year,amount|2021," $410.50 "|2022," $7,300.00 "|2022," $-   "|2023," $95.00 "',
        "vehicle year,DOL,paid|2009,2021-05-01,410.5|2015,2022-05-01,7300|2011,2023-05-01,95",
        "id,year,amount|a,2021,410.5|b,2022,7300|c,2023,95|Average,2023,2601.83|Max,2023,7300",
        "year,extent,amount|2021,Partial,410.5|2022,Total,7300|2023,Partial,95",
        "year,line,amount|2021,a,410.5|2022,a,7300|,a,7710.5|2023,b,95|,b,95|,all,7805.5",
    ],
)
def test_ways_to_write_the_same_claims(read, text):
    assert is_plain(read(text)[0])


def test_subtotals_are_known_by_their_sums(read):
    claims, said = read(
        "line,amount|Fire,120.25|Fire,3400.5|Fire,77|Fire Total,3597.75|Total loss,9000|Hull,15"
    )
    assert claims.amounts.tolist() == [120.25, 3400.5, 77, 9000, 15]
    assert claims.left_out == {"a total": [5]}
    assert "line 5" in said


def test_a_claim_that_happens_to_be_a_sum_is_kept(read):
    assert len(read("year,amount|2021,100|2021,200|2022,300|2022,600|2023,50")[0]) == 5


REPEATED = "claim id,age,year,incurred|A,24,2021,150|A,12,2021,100|B,12,2022,70"


@pytest.mark.parametrize(
    ("text", "message", "options", "amounts"),
    [
        (REPEATED, "ids repeat.*--repeats", {"repeats": "latest"}, [150, 70]),
        (REPEATED, "'latest'.*'sum'", {"repeats": "sum"}, [250, 70]),
        (REPEATED.replace("claim id", "File No"), "ids repeat", {"repeats": "sum"}, [250, 70]),
        (REPEATED, "'keep'", {"repeats": "keep"}, [150, 100, 70]),
        (
            "currency,amount|EUR,5|JPY,900|EUR,7",
            "'EUR'.*'JPY'.*--where",
            {"where": {"currency": "eur"}},
            [5, 7],
        ),
        (
            "Incurred to Date,Deductible|900,100|1500,250",
            "'Incurred to Date', 'Deductible'.*--column",
            {"column": "incurred to date"},
            [900, 1500],
        ),
        (
            "date,amount|2021-03-01,5|1900-01-01,6|2021-04-01,7|2022-01-05,8",
            "line 3.*placeholder",
            {"skip_invalid": True},
            [5, 7, 8],
        ),
    ],
)
def test_it_asks_where_two_readings_are_plausible(read, text, message, options, amounts):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **options)[0].amounts.tolist() == amounts


def test_a_filter_that_matches_nothing_suggests_a_value(read):
    with pytest.raises(ValueError, match=r"no row has 'Motr'.*Motor"):
        read("line,amount|Motor,5|Fire,7", where={"line": "Motr"})


@pytest.mark.parametrize(
    "text",
    [
        "size band,claims|0-1000,50|1000-5000,20|5000+,3|Total,73",
        'range,number of claims|"under 1,000",50|"1,000 to 4,999",20|"over 5,000",3',
        "lower,upper,count|0,1000,50|1000,5000,20|5000,,3",
    ],
)
def test_bands(read, text):
    claims, _ = read(text)
    assert claims.amounts.tolist() == [0, 1000, 5000]
    assert claims.band_tops.tolist() == [1000, 5000, math.inf]
    assert claims.weights.tolist() == [50, 20, 3]
    with pytest.raises(ValueError, match="have bands"):
        ts.evt.hill(claims)


def test_a_fit_takes_bands_as_they_are(read):
    # With two cells, the fit matches the share in the first: 1 − exp(−1000/scale) = 3/4.
    claims, _ = read("size band,claims|0-1000,75|1000+,25")
    scale = ts.fit(ts.Exponential, claims).params["scale"]
    assert scale == pytest.approx(1000 / math.log(4), rel=1e-6)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files_keep_the_size_limit(pack, tmp_path, monkeypatch):
    (path := tmp_path / "claims").write_bytes(pack(PLAIN.encode()))
    assert is_plain(ts.read_claims(path))
    path.write_bytes(pack((PLAIN + "2023,1\n" * 10_000).encode()))
    monkeypatch.setattr(files, "LARGEST_FILE", 10_000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        ts.read_claims(path)


def test_a_zip_of_one_file(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "claims.zip", "w") as archive:
        archive.writestr("export/claims.csv", PLAIN)
    assert is_plain(ts.read_claims(path))


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "amount"])
    for year, amount in zip(YEARS, AMOUNTS, strict=True):
        book.active.append([datetime.date(year, 1, 2), amount])

    def read():
        book.save(tmp_path / "claims.xlsx")
        return opened(tmp_path / "claims.xlsx")

    return book, read


@pytest.mark.parametrize(
    ("cell", "message"), [("=B2*2", "line 3.*no stored value"), (True, "line 3.*not a number")]
)
def test_cells_that_are_no_amounts(workbook, cell, message):
    book, read = workbook
    book.active["B3"] = cell
    with pytest.raises(ValueError, match=message):
        read()


def test_hidden_rows_other_sheets_and_the_1904_calendar(workbook):
    book, read = workbook
    book.epoch = CALENDAR_MAC_1904
    book.active.row_dimensions[3].hidden = True
    book.active["A2"] = (datetime.date(2021, 1, 2) - datetime.date(1904, 1, 1)).days
    book.active["A2"].number_format = "General"
    book.create_sheet("Read me").append(["Version", 3])
    book.create_sheet("lookup").append([1, 2])
    book["lookup"].sheet_state = "veryHidden"
    claims, said = read()
    assert is_plain(claims)
    assert "line 3 too, which the sheet hides" in said


def test_an_open_document_spreadsheet(tmp_path):
    pytest.importorskip("python_calamine")
    pd.DataFrame({"year": YEARS, "amount": AMOUNTS}).to_excel(tmp_path / "a.ods", index=False)
    assert is_plain(ts.read_claims(tmp_path / "a.ods"))


def test_parquet_periods_and_nanoseconds_with_or_without_pandas(tmp_path):
    days = pd.to_datetime([f"{year}-12-31 23:59:59.999999999" for year in YEARS])
    columns = {"ns": days, **{unit: days.to_period(unit) for unit in "YQMD"}}
    frame = pd.DataFrame(columns | {"amount": AMOUNTS, "notes": [[1], [2, 3], []]})
    frame.to_parquet(path := tmp_path / "claims.parquet")
    for name in columns:
        assert is_plain(ts.read_claims(path, "amount", date_column=name)), name
    code = f"""
import sys
class NoPandas:
    def find_spec(self, name, *rest):
        if name == "pandas":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, NoPandas())
import tailsum as ts
for name in {list(columns)}:
    print(*ts.read_claims({str(path)!r}, "amount", date_column=name).years)
"""
    assert python(code).split() == list(map(str, YEARS * len(columns)))


def test_real_files_read_with_no_flag(real):
    norway, _ = opened(real("norwegian_fire.csv"))
    assert (len(norway), norway.years.min(), norway.years.max()) == (9181, 1972, 1992)
    france, _ = opened(real("french_motor.csv"))
    assert len(france) == 26_444
    assert np.sum(france.amounts) == pytest.approx(59_909_216.5)
