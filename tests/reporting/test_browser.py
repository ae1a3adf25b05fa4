"""The page in a real browser."""

import re
import shutil

import pytest

import tailsum as ts
from helpers import ROOT, slow_except

# A4 less the page's margins, in CSS pixels.
A4, PHONE = 680, 360
EXAMPLES = sorted(own.stem for own in (ROOT / "examples").glob("*.toml") if own.stem != "danish")
_SIZES = """() => {
    const boxes = [...document.querySelectorAll("main *:not(svg *)")];
    const words = [...document.querySelectorAll("p, td, th, dd, small, figcaption, pre, svg text")];
    const size = own => parseFloat(getComputedStyle(own).fontSize) * (own.ownerSVGElement ?
        own.ownerSVGElement.clientWidth / own.ownerSVGElement.viewBox.baseVal.width : 1);
    return [
        Math.max(document.documentElement.scrollWidth,
            ...boxes.map(own => own.getBoundingClientRect().right)),
        Math.min(...words.map(size)),
    ];
}"""


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed; on Debian, run `apt-get install chromium`")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield (opened := driver.chromium.launch(executable_path=program))
        opened.close()


def sound_page(browser, path):
    """It says nothing, asks for nothing, and fits a phone and a sheet of A4."""
    page, events = browser.new_page(), []
    for kind in ("console", "pageerror", "dialog", "request"):
        page.on(kind, lambda event: events.append(getattr(event, "url", event)))
    page.goto(path.as_uri())
    for media, width in (("screen", 1200), ("screen", 760), ("screen", PHONE), ("print", A4)):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        widest, smallest = page.evaluate(_SIZES)
        assert widest <= width + 0.5, (media, width)
        assert smallest >= 9.5, (media, width)
    size = re.search(rb"/MediaBox \[0 0 (\S+) (\S+)\]", page.pdf(prefer_css_page_size=True))
    assert [float(own) for own in size.groups()] == pytest.approx([595.3, 841.9], abs=1)
    assert events == [path.as_uri()]
    return page


@pytest.mark.filterwarnings("ignore::tailsum.AccuracyWarning")  # from so few years
@pytest.mark.parametrize("name", slow_except(EXAMPLES, "lognormal", "per_risk", "portfolio"))
def test_each_example(browser, name, tmp_path):
    ts.report(ROOT / f"examples/{name}.toml", path := tmp_path / "a.html", years=50_000, seed=1)
    page = sound_page(browser, path)
    assert page.locator("svg").count() >= 2
    assert page.locator(".failed").count() == 0


def test_from_a_spreadsheet_to_the_page(browser, run, tmp_path, monkeypatch):
    pandas = pytest.importorskip("pandas")
    monkeypatch.chdir(tmp_path)
    pandas.read_csv(ROOT / "examples/fire_claims.csv").to_excel("claims.xlsx", index=False)
    assert run("fit", "claims.xlsx", "--truncation", "1", "--output", "fire.toml")[0] == 0
    assert run("report", "fire.toml")[0] == 0
    page = sound_page(browser, tmp_path / "fire.html")
    assert page.locator("h2").all_inner_texts() == [
        "Summary",
        "Assumptions",
        "Losses by return period",
        "The fit against the claims",
        "Warnings",
        "How to repeat this report",
    ]
    assert page.locator("svg").count() == 4
    page.emulate_media(media="screen")
    with page.expect_download() as saved:
        page.get_by_text("Save the whole of fire.toml").click()
    assert saved.value.path().read_bytes() == (tmp_path / "fire.toml").read_bytes()


def test_names_stay_text(browser, hostile, names, tmp_path):
    hostile.write(path := tmp_path / "a.html")
    page = sound_page(browser, path)
    assert page.locator("script, img").count() == 0
    assert page.title() == "</title>" + names[0]
    shown = page.locator("tbody th").all_text_contents()
    assert {*names[:4], "火災\\x1b[31m"} <= set(shown)
    drawn = page.locator("svg text").all_text_contents()
    assert {"<script>alert(1)</scr…", "=1+1", "$x^$ & {{ 7*7 }}"} <= set(drawn)


def test_a_notebook_shows_the_page_in_a_frame(browser, hostile):
    page = browser.new_page()
    page.set_content(hostile._repr_html_())
    assert page.frame_locator("iframe").locator("h2").first.inner_text() == "Summary"
