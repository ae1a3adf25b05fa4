import dataclasses
import hashlib
import json
import math
import re
import shlex
import shutil
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tailsum as ts
from helpers import ROOT, close
from tailsum.modeling.record import FitRecord, record_of_fit
from tailsum.reporting import figures
from tailsum.reporting.document import Document, Figure
from tailsum.reporting.layout.page import as_page
from tailsum.reporting.sections import fits

# Its total is 0 with chance 1/5, and otherwise exponential with a mean of 50,000.
MODEL = ts.Compound(ts.Geometric(4), ts.Exponential(1e4))


def var(p):
    return 5e4 * math.log(0.8 / (1 - p))


def column(made, table, name):
    return made.tables[table].to_frame()[name].tolist()


def page_of(made, tmp_path):
    made.write(tmp_path / "page.html")
    return (tmp_path / "page.html").read_text("utf-8")


def test_it_leads_with_what_was_asked_for_and_has_only_the_models_parts(tmp_path):
    made = ts.report(MODEL, levels=[0.99, 0.9], seed=1)
    close(
        column(made, "Summary", "Total"),
        [4e4, *(var(p) + x for p in (0.99, 0.9) for x in (0, 5e4))],
        1e-4,
    )
    page = page_of(made, tmp_path)
    assert "Once in 100 years, they reach 219,100 or more" in page
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "Summary",
        "Assumptions",
        "Losses by return period",
        "Warnings",
        "How to repeat this report",
    ]
    assert set(column(made, "Checks", "Result")) == {"Passed"}


def test_prices_and_gross_against_net():
    made = ts.report(ts.Reinsured(MODEL, ts.StopLoss(1e5, 1e5)), return_periods=200, seed=1)
    ceded = 4e4 * (math.exp(-2) - math.exp(-4))
    close(column(made, "Prices", "Expected loss"), [ceded], 1e-4)
    close(column(made, "Prices", "Attaches"), [0.8 * math.exp(-2)], 1e-4)
    close(column(made, "Gross against net", "Net")[:2], [4e4 - ceded, var(0.995) - 1e5], 1e-4)
    # The largest of a geometric number of claims.
    close(column(made, "Summary", "Gross")[2], 1e4 * math.log(4 * 199), 1e-4)


def test_capital_by_line():
    lines = {"a": ts.Normal(100, 30), "b": ts.Normal(50, 40)}
    made = ts.report(ts.Portfolio(lines, ts.GaussianCopula(0.5)), years=200_000, seed=1)
    table, spread = made.tables["Capital at 99.5%"].to_frame(), math.sqrt(3700)
    tail = stats.norm.pdf(stats.norm.ppf(0.995)) / 0.005
    truth = [100 + 1500 / spread * tail, 50 + 2200 / spread * tail, math.nan, 150 + spread * tail]
    assert not (abs(table["Share of TVaR"] - truth) > table["Share of TVaR_error"]).any()
    assert table["Share of TVaR"].iloc[-1] == column(made, "Summary", "Total")[-1]


def test_an_infinite_mean_is_said_in_words(tmp_path):
    made = ts.report(ts.Compound(ts.Poisson(2), ts.Pareto(0.8, 1)), tmp_path / "a.xlsx", seed=1)
    assert "their average is infinite" in page_of(made, tmp_path)
    assert openpyxl.load_workbook(tmp_path / "a.xlsx")["Summary"]["B2"].value == "infinite"


def test_every_warning_is_listed_and_passed_on(tmp_path):
    (path := tmp_path / "m.toml").write_text(
        'format = 1\nfrequency = {family = "poisson", rate = 1}\n'
        'severity = {family = "exponential", scale = 1}\n'
        'reinsurance = {layer = "9 xs 1", reinstatements = [100]}'
    )
    with pytest.warns(UserWarning, match="10,000%") as caught:
        made = ts.report(path, seed=1)
    assert caught[0].filename == __file__
    assert made.warnings == [str(caught[0].message)]
    assert 'href="#warnings"' in page_of(made, tmp_path)


def test_a_wrong_figure_fails_its_check(monkeypatch):
    def wrong(*arguments, **options):
        found = ts.quantile(*arguments, **options)
        return dataclasses.replace(found, value=0.95 * found.value)

    monkeypatch.setattr(figures, "quantile", wrong)
    with pytest.warns(ts.AccuracyWarning, match="failed: The VaR at each level agrees"):
        made = ts.report(MODEL, seed=1)
    assert "FAILED" in column(made, "Checks", "Result")


@pytest.fixture
def fitted(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    claims = shutil.copy(ROOT / "examples/fire_claims.csv", tmp_path)
    flags = "--truncation", "1.5", "--family", "lomax", "--output", str(tmp_path / "m.toml")
    assert run("fit", claims, *flags)[0] == 0
    return tmp_path / "m.toml"


def test_a_fitted_file_needs_no_claims_and_its_commands_repeat_it(fitted, run, tmp_path):
    digest = hashlib.sha256((claims := tmp_path / "fire_claims.csv").read_bytes()).hexdigest()
    claims.rename("elsewhere")
    fitted.write_text(fitted.read_text() + '[reinsurance]\nlayer = "50 xs 20"\n')
    status, out, _ = run("report", str(fitted), "--output", "a.html", "--unit", "EUR m", "--json")
    page, tables = (tmp_path / "a.html").read_text("utf-8"), json.loads(out)["tables"]
    assert (status, digest in page, str(tmp_path) in page) == (0, True, False)
    assert "When the claims were fitted: left out" in page
    for row, name in [(tables["Summary"][1], "Net"), (tables["Prices"][0], "Pure premium")]:
        assert row[f"{name}_low"] < row[name]["value"] < row[f"{name}_high"]
    command = re.search("^tailsum (report .*)</pre>", page, re.M)[1].replace("&#39;", "'")
    assert run(*shlex.split(command))[0] == 0
    assert (tmp_path / "m.html").read_text("utf-8") == page


def test_a_fit_that_the_model_no_longer_has_is_not_shown(fitted):
    fitted.write_text(re.sub("alpha = .*", "alpha = 3", fitted.read_text(), count=1))
    with pytest.warns(ts.FitWarning, match="no longer has"):
        assert "Fitted parameters" not in ts.report(fitted, seed=1).tables


def test_a_fit_from_python(tmp_path):
    claims = ts.Exponential(100).quantile(np.arange(0.5, 400) / 400)
    fit = ts.fit(ts.Exponential, claims)
    made = ts.report(ts.Compound(ts.Poisson(3), fit.observed), fit=fit, seed=1)
    row = made.tables["Fitted parameters"].to_frame().iloc[0]
    exact = claims.sum() / stats.gamma(400).ppf([0.975, 0.025])
    close([row["Estimate_low"], row["Estimate_high"]], exact, 0.02)
    assert "Size of claims" in page_of(made, tmp_path)


def test_the_workbook_has_numbers_as_numbers_and_names_as_text(hostile, names, tmp_path):
    hostile.write(tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert not [c for sheet in book for row in sheet for c in row if c.data_type not in "sn"]
    titles, *rows = book["Capital at 99.5%"].values
    assert [row[0] for row in rows[:4]] == names[:4]
    found = [row[titles.index("TVaR alone")] for row in rows[:6]]
    close(found, column(hostile, "Capital at 99.5%", "TVaR alone")[:6], 1e-15)
    assert "Share of TVaR, error" in titles
    assert [row[0] for row in book["Return periods"].values][1:4] == [2, 5, 10]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--output", "a.pdf"], "--output must end in .html or .xlsx"),
        (["--output", "no/a.html"], "in a folder that exists"),
        (["--levels", "99.5"], "write 0.995 or 99.5%"),
        (["--levels", "1"], "levels must be above 0 and below 1"),
        (["--return-periods", "0.5"], "must be years above 1"),
        (["--predictive"], "needs an [uncertainty] table"),
    ],
)
def test_bad_flags_write_nothing(run, flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, error = run("report", str(ROOT / "examples/lognormal.toml"), *flags)
    assert (status, message in error, list(tmp_path.iterdir())) == (1, True, [])


def test_it_does_not_overwrite_the_models_own_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["loss"], [10], [25]):
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    (tmp_path / "m.toml").write_text('format = 1\nfamily = "empirical"\nfile = "m.xlsx"')
    with pytest.raises(ValueError, match="would overwrite"):
        ts.report(tmp_path / "m.toml", tmp_path / "m.xlsx")


def test_on_every_backend(backend):
    made = ts.report(MODEL, seed=1, backend=backend)
    close(column(made, "Summary", "Total")[1], var(0.995), 1e-4)


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (Figure(15_966_454.0, 1.0), "15,970,000"),
        (Figure(15_966_454.0, 24e6), "16,000,000 (±\u00a024,000,000)"),
        (Figure(11.6, 1e-9), "11.60"),
        (Figure(0.0, 0.0), "0"),
        (Figure(9.99999, 1e-9), "10.00"),
        (Figure(123.456, math.inf), "120 (±\u00a0unknown)"),
        (Figure(3e-9, 0.0, is_share=True), "under 0.0001%"),
    ],
)
def test_figures_on_the_page(figure, text):
    assert str(figure) == text


_ITEMS = st.floats() | st.integers() | st.text(max_size=3) | st.booleans()
_KEYS = st.sampled_from([field.name for field in dataclasses.fields(FitRecord)])


@given(st.dictionaries(_KEYS, _ITEMS | st.lists(_ITEMS, max_size=2), max_size=2), st.data())
def test_any_record_gives_a_page_or_our_own_error(changes, data):
    numbers = st.lists(st.floats(0, 1e4) | st.floats(), min_size=2, max_size=2)
    table = {
        f.name: data.draw(numbers) for f in dataclasses.fields(FitRecord) if f.type == "Numbers"
    }
    table |= {"name": "a", "sha256": "b", "parameters": ["c", "d"], "families": ["e", "f"]}
    try:
        record = FitRecord.from_table(table | changes, "record")
    except ValueError as error:
        message = str(error)
    else:
        with warnings.catch_warnings(action="ignore"):
            message = as_page(Document("", "", [fits.fit("", record)], []))
    assert "delete the record" in message or "</html>" in message


def test_a_fit_with_deductibles_and_limits_says_so_and_plots_like_with_like():
    rng = np.random.default_rng(1)
    x, low = rng.lognormal(8, 1.5, 4000), rng.choice([500, 20_000], 4000)
    x, low = x[x > low], low[x > low]
    fit = ts.fit(ts.Lognormal, np.minimum(x, 2e5), truncation=low, censored=x > 2e5)
    record = record_of_fit(fit)
    assert np.max(np.abs(record.observed - np.mean(x[:, None] > record.amounts, axis=0))) < 2e-3
    said = " ".join(ts.report(ts.Compound(ts.Poisson(3), fit.observed), fit=fit, seed=1).headline)
    assert "deductibles have not been taken off" in said
    assert "with no limit" in said


def test_a_table_of_years_has_the_var_of_its_years_and_the_aep_of_its_ranks():
    table = ts.YearTable(np.arange(1, 401), np.arange(1.0, 401), 400)
    with pytest.warns(ts.AccuracyWarning, match="too few years"):
        made = ts.report(table, seed=1)
    close(column(made, "Summary", "Total"), [200.5, 398, 399.5], 1e-12)
    close(column(made, "Return periods", "AEP")[6], 399, 1e-12)


def test_each_part_of_a_sum_has_its_own_assumptions():
    made = ts.report(MODEL + ts.Compound(ts.Poisson(2), ts.Fixed(500)), seed=1)
    assert column(made, "Assumptions", "Topic") == ["part 1", "part 2", "Dependence"]
    assert "averages 2, and is Poisson" in column(made, "Assumptions", "Assumption")[1]
