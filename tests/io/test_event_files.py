"""Files of events and of years."""

import numpy as np
import pandas as pd
import pytest

import tailsum as ts
from helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::tailsum.ClaimsWarning")
EVENTS = ts.EventTable([0.25, 0.01], [40, 900], [30, 500], [800, 9000], ids=[7, 8])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "table.csv").write_text(text.replace("|", "\n"))
        return ts.read_events(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "EventID,Rate,Loss,SD,Exposure|7,0.25,40,30,800|8,0.01,900,500,9000",
        "Storms||Event;Frequency;Mean Loss;StdDev;Max Loss|7;0,25;40;30;800|"
        "8;1%;900;500;9k|Total;0,26;940;;",
        "id,Rate (%),Loss (000),SD,Exposure|7,25,0.04,30,800|8,1,0.9,500,9000",
        "EVENTID,RATE,PERSPVALUE,STDDEVC,EXPVALUE|7,2.5e-1,40,30,800|8,1e-2,900,500,9000",
        "EventId,SummaryId,SampleType,EventRate,MeanLoss,SDLoss,MaxLoss|7,1,1,0.25,1,0,800|"
        "7,1,2,0.25,40,30,800|8,1,2,0.01,400,200,4000|8,2,2,0.01,500,300,5000",
    ],
)
def test_ways_to_write_the_same_events(read, text):
    assert read(text) == EVENTS


@pytest.mark.parametrize("name", ["a.csv.gz", "a.xlsx", "a.parquet"])
def test_kinds_of_file(name, tmp_path):
    frame = pd.DataFrame(EVENTS.columns).rename(columns={"ids": "event_id"})
    write = {"gz": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}
    write[name.rpartition(".")[2]](tmp_path / name, index=False)
    assert ts.read_events(tmp_path / name) == EVENTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,rate,loss|1,0.1,5|2,-0.1,5", "line 3: rate must be zero or more"),
        ("id,rate,loss,exposure|1,0.1,5,4", "line 2: mean must not exceed exposure"),
        ("id,rate,loss|1,0.1,5|2,0.1,5|1,0.1,6", "line 4: event 1 is repeated"),
        ("id,rate,loss|1,0.1,5|2,,5", "line 3: the rate is blank"),
        ("id,rate,loss,sd|1,0.1,5,2", "no column looks like the exposure"),
        ("id,rate,loss,mean|1,0.1,5,2", "several columns could be the mean"),
        ("id,rate,loss|1,0.1,5%", "line 2: 'loss' is not a number"),
        ("year,weight,loss|1,0.9,5|2,0.1,7", "line 3.*equally likely"),
        ("EPType,ReturnPeriod,Loss|1,100,5", "by return period"),
        ("id,loss|1,5", "no rates"),
        ("id,rate,loss,ccy|1,0.1,5,EUR|2,0.1,5,JPY", "several currencies"),
        ("Period,PeriodWeight,Loss|1,0.5,5|2,0.25,5", "line 3.*equally likely"),
        ("Period,PeriodWeight,Loss|1,0.000033,5", "give years"),
        ("Period,PeriodWeight,Loss|3,0.5,5", "line 2.*outside the 2 years"),
    ],
)
def test_bad_files(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_year_table_keeps_its_empty_years_and_its_order(read):
    table = read("Year,Event,Day,Loss|2,a,200,70|2,b,15,50|5,a,90,30", years=8)
    assert table.totals.tolist() == [0, 120, 0, 0, 30, 0, 0, 0]
    assert ts.Reinsured(table, ts.XL(60, 0, [])).ceded.loss.tolist() == [10, 50, 30]
    with pytest.warns(ts.ClaimsWarning, match="took the table to have 3 years"):
        assert read("year,loss|2021,5|2023,7").totals.tolist() == [5, 0, 7]


def test_samples_are_pooled_and_summaries_added(read):
    header = "Period,PeriodWeight,EventId,SummaryId,SampleId,Loss"
    table = read(f"{header}|1,0.5,9,1,-1,99|1,0.5,9,1,1,5|1,0.5,9,2,1,6|2,0.5,4,1,2,7")
    assert (table.totals.tolist(), table.largest.tolist()) == ([11, 0, 0, 7], [11, 0, 0, 7])


def test_oasiss_own_tables(real):
    table = ts.read_events(real("piwind/gul_S1_splt.csv"))
    theirs = pd.read_csv(real("piwind/gul_S1_ept.csv")).query("EPCalc == 2")
    for kind, name in enumerate(["oep", "oep_tvar", "aep", "aep_tvar"], 1):
        rows = theirs[theirs.EPType == kind]
        found = ts.exceedance(table, rows.ReturnPeriod)
        close(getattr(found, name).value, rows.Loss, 3e-7)
    close(found.average_annual_loss.value, 231_395.02, 1e-7)
    close(ts.read_events(real("piwind/gul_S1_melt.csv"), years=1000).mean(), 231_395.02, 1e-7)


def test_model_files_name_tables(tmp_path):
    (tmp_path / "a.csv").write_text("event,rate,loss\n1,0.5,10\n2,0.1,30")
    (tmp_path / "b.csv").write_text("event,rate,loss\n2,0.1,20")
    text = 'format = 1\nparts = [{ events = "a.csv" }, { events = { file = "b.csv" } }]\n'
    (path := tmp_path / "model.toml").write_text(text)
    close(ts.read_model(path).var(), 0.5 * 10**2 + 0.1 * 50**2, 1e-14)
    path.write_text(text + "independent = true")
    apart = ts.read_model(path)
    close(apart.var(), 0.5 * 10**2 + 0.1 * (30**2 + 20**2), 1e-14)
    for risk in (
        apart,
        ts.Compound(ts.Binomial(3, 0.1), EVENTS.severity),
        ts.YearTable(np.ones(2), [1, 2], 3, ["a", 4]),
    ):
        ts.write_model(risk, path), ts.save(risk, tmp_path / "risk.tsum")
        assert ts.read_model(path) == risk == ts.load(tmp_path / "risk.tsum")
