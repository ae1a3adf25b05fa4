"""Files as people really save them."""

import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tailsum as ts

AMOUNTS, YEARS = [1234.5, 20.0, 1_000_000.25], [2019, 2019, 2021]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("claims") / "claims.csv"

    def read(text, saved_as="utf-8", **options):
        """The claims, and all that was said about them."""
        path.write_bytes(text.encode(saved_as))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            claims = ts.read_claims(path, **options)
        return claims, " ".join(str(warning.message) for warning in caught)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "date,loss\n2019-01-03,1234.5\n2019-12-31,20\n2021-05-01,1000000.25",
        "Schäden 2021;\r\n\r\nDatum;Betrag\r\n03.01.2019;1.234,50 €\r\n;\r\n31.12.2019;20 "
        "€\r\n1.5.2021;1.000.000,25 €\r\n",
        'Claim ID,LOSS,Loss Date\n17,"$1,234.50",1/3/2019\n45,$20,12/31/2019 10:15\n'
        '46,"$1,000,000.25",5/1/2021\n',
        "jahr\tgröße\n2019\tCHF 1'234.50\n2019\tCHF 20.-\n2021\tCHF 1’000’000.25\n",
        "sep=|\ndate|montant\n3 Jan 2019|1\xa0234,5\n31-Dec-19|20\nMay 1, 2021|1 000 000,25\n",
        "date,paid\n43468,1.2345e3\n20191231,+20\n2021-05-01T10:00:00.2020+0200,1000000.25\n",
    ],
)
def test_the_same_claims(read, text, encoding):
    claims, _ = read(text, encoding)
    assert (claims.amounts.tolist(), claims.years.tolist()) == (AMOUNTS, YEARS)


@given(
    st.lists(st.integers(1, 10**11), min_size=1, max_size=3),
    st.sampled_from([",.", ".,", "'.", " ,", "\u202f,", "_."]),
    st.sampled_from([0, 250]),
)
def test_any_style_of_number(read, cents, marks, copies):
    cents = [101] * copies + cents
    cells = [
        f"{c / 100:,.2f}".translate(str.maketrans(",.", marks)).replace("_", "") for c in cents
    ]
    claims, _ = read("year;loss\n" + "".join(f"2020;{cell}\n" for cell in cells))
    assert claims.amounts.tolist() == [c / 100 for c in cents]


def test_one_column_with_decimal_commas(read):
    assert read("loss\n1234,5\n20,0\n1000000,25\n")[0].amounts.tolist() == AMOUNTS


def test_workbooks_and_parquet(tmp_path):
    dates = [datetime.date(year, 1, 2) for year in YEARS]
    book = openpyxl.Workbook()
    for row in (
        ["Claims report"],
        [],
        ["Date", "Loss"],
        *zip(dates, AMOUNTS, strict=True),
        ["Total", 1],
    ):
        book.active.append(row)
    book.save(tmp_path / "claims.xlsx")
    with pytest.warns(ts.ClaimsWarning) as caught:
        from_workbook = ts.read_claims(tmp_path / "claims.xlsx")
    assert "line 7: a total" in str(caught[-1].message)
    pd.DataFrame({"date": dates, "loss": AMOUNTS}).to_parquet(tmp_path / "claims.parquet")
    for claims in (from_workbook, ts.read_claims(tmp_path / "claims.parquet")):
        assert (claims.amounts.tolist(), claims.years.tolist()) == (AMOUNTS, YEARS)
    book.create_sheet("more").append([1])
    book.save(tmp_path / "claims.xlsx")
    with pytest.raises(ValueError, match="2 sheets with data"):
        ts.read_claims(tmp_path / "claims.xlsx")


def test_no_row_is_dropped_silently(read):
    text = 'kind,loss\n"two\nlines",5\nb,\nc,0\nd,(3)\ne,n/a\ntotal loss,7\nTOTAL,9\n'
    with pytest.raises(
        ValueError, match="line 7: 'loss' is not a number; line 6: the amount is negative"
    ):
        read(text)
    claims, said = read(text, skip_invalid=True)
    assert (claims.amounts.tolist(), claims.lines.tolist()) == ([5, 7], [2, 8])
    for report in (
        "4: the amount is blank",
        "5: the amount is zero",
        "6: the amount is neg",
        "9: a total",
    ):
        assert f"line {report}" in said
    claims, said = read("loss\n1\n\n2\n4\n7\n")
    assert claims.left_out == {"the amount is blank": [3], "the sum of the rows above": [6]}


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("id;loss\na;1,234\nb;20\n", "1,234 on line 2.*--decimal", {"decimal": "."}, [1234, 20]),
        ("id;loss\na;1.234\nb;20\n", "--decimal", {"decimal": "."}, [1.234, 20]),
        ("paid,reserve\n5,6\n8,7\n", "'paid', 'reserve'.*--column", {"column": "Paid"}, [5, 8]),
        ("date,loss\n01/02/03,5\n", "--date-format", {"date_format": "%d/%m/%y"}, [5]),
        ("from,to,loss\n2020-01-01,2021-01-01,5\n", "--date-column", {"date_column": "to"}, [5]),
        ("1,5\n2,5\n", "--delimiter", {"delimiter": ";"}, [1.5, 2.5]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, message, option, expected):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **option)[0].amounts.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("loss\n", "no rows"),
        ("id,losses\na,2\n", "no column 'loss'; did you mean 'losses'"),
        ("id,loss\na,2\nb,2,5\n", "line 3 has 3 fields"),
        ('id,loss\n"a,2\nb,3\n', "broken quoted field"),
        ("loss\n$5\n€6\n", "mixes currencies"),
        ("loss\n5\n1.2X\n10³\n1e999\n", "lines 3, 4, 5: 'loss' is not a number"),
    ],
)
def test_bad_files(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, column="loss")


def test_real_files_need_no_options(danish_file):
    folder = danish_file.parent
    found = [ts.read_claims(folder / f"{name}.csv") for name in ("danish", "secura", "soa")]
    assert [len(claims) for claims in found] == [2167, 371, 75_789]
    assert np.ptp(found[0].years) == 10
    assert (
        ts.read_claims(folder / "lossalae.csv", "loss", others=["censored"])
        .others["censored"]
        .sum()
        == 34
    )
