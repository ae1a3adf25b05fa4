"""A company's file on the command line."""

import json

import pytest

FILE = """
format = 1
{top}
factors.wages = {{ family = "uniform", low = 0.9, high = 1.1 }}
reinsurance = [
  {{ family = "quota_share", share = 0.5, lines = ["fire"] }},
  {{ family = "quota_share", share = 0.2 }},
]
programs.tenth = {{ family = "quota_share", share = 0.1, premium = 4 }}
lines.motor = {{ family = "gamma", shape = 10, scale = 1 }}
[lines.fire]
frequency = {{ family = "poisson", rate = 10 }}
severity = {{ family = "gamma", shape = 2, scale = 1 }}
driven = {{ severity = "wages" }}
"""


@pytest.fixture
def file(tmp_path):
    def write(top="", *change):
        text = FILE.format(top=top)
        (tmp_path / "company.toml").write_text(text.replace(*change) if change else text)
        return str(tmp_path / "company.toml")

    return write


@pytest.mark.parametrize(("side", "fire"), [("net", 8), ("gross", 20)])
def test_a_side_of_several_treaties_is_of_them_all(run, file, side, fire):
    flags = "--years", "2e4", "--levels", "0.9", "--json", "--split", "--sensitivities"
    _, out, _ = run("run", file(f'side = "{side}"'), *flags, "--distortion", "wang:0")
    (row,) = json.loads(out)["lines"]["fire"]
    assert row["mean"]["value"] == pytest.approx(fire, rel=1e-4)
    assert row["premium_allocation"]["value"] == pytest.approx(fire, rel=0.02)
    assert row["mean_sensitivity"]["value"] == pytest.approx(fire / 100, rel=0.05)


def test_each_treaty_is_priced_and_each_program_compared(run, file):
    report = json.loads(run("price", file(), "--json", "--rtol", "1e-3")[1])
    losses = [own["layers"][0]["expected_loss"]["value"] for own in report["treaties"]]
    assert losses == pytest.approx([10, 4], rel=1e-3)
    programs = json.loads(run("compare", file(), "--years", "2e4", "--json")[1])["programs"]
    assert programs["current"]["ceded"]["value"] == pytest.approx(14, rel=0.02)
    assert programs["tenth"]["cost"]["value"] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("top", "change", "message"),
    [
        ("", (), "several treaties"),
        ('side = "ceded"', (), "choose from 'gross', 'net'"),
        ('side = "net"', ('severity = "wages"', 'severity = "wage"'), "did you mean 'wages'"),
        ('side = "net"', ('driven = { severity = "wages" }', ""), "nothing uses [factors.wages]"),
        ('side = "net"', ('["fire"]', '["fir"]'), "did you mean 'fire'"),
        ('side = "net"\nfactor_copulas = 3', (), "list of tables"),
    ],
)
def test_mistakes_name_their_fix(run, file, top, change, message):
    status, _, err = run("run", file(top, *change))
    assert status == 1
    assert message in err


def test_a_layer_on_named_lines_with_inflated_claims_is_priced(run, file):
    path = file("", 'family = "quota_share", share = 0.5,', 'layer = "unlimited xs 0",')
    report = json.loads(run("price", path, "--json", "--rtol", "1e-3", "--years", "2e4")[1])
    assert report["treaties"][0]["layers"][0]["expected_loss"]["value"] == pytest.approx(20)
