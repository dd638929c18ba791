import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

import bidreplay
from benchmarks.censoring import as_logged
from bidreplay.report.page import render_page
from tests.report.test_report import with_50000_campaigns
from tests.support import samples
from tests.support.shared import ROOT

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not installed")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    log = as_logged(samples.log([*samples.HOSTILE, "long" * 40, *"abcdef"]), "usual")
    settings = {
        "evaluation.traces": True,
        "what_if.budget": [2],
        "evaluation.strategies": ["logged", "pred"],
    }
    run = bidreplay.evaluate(
        log, samples.PERIODS | settings, output=tmp_path_factory.mktemp("report")
    )
    return Path(run.path, "report.html").as_uri()


@contextmanager
def opened(address, width=1280):
    trouble, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happening: trouble.append(happening))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
    assert trouble == []
    assert [url for url in requests if not url.startswith("data:")] == [address]


def column(page, number):
    return page.locator(f"#campaigns td:nth-child({number})").all_inner_texts()


@pytest.mark.parametrize("width", [1280, 375])
def test_campaigns_are_sorted_found_and_opened_from_the_keyboard(report, width):
    with opened(report, width) as page:
        page.get_by_role("button", name="Show more").press("Enter")
        assert set(samples.HOSTILE) < set(column(page, 1))
        for descending in (False, True):
            page.get_by_role("button", name="change in value").press("Enter")
            changes = list(map(float, column(page, 5)))
            assert changes == sorted(changes, reverse=descending)
        page.get_by_label("Find a campaign").fill("SCRIPT")
        assert column(page, 1) == samples.HOSTILE[:1]
        page.locator("#campaigns td button").press("Enter")
        assert page.locator("#campaign h2").inner_text() == f"Campaign {samples.HOSTILE[0]}"
        assert page.locator("#charts canvas").count() == 8
        assert "held back by its budget" in page.locator("#limits").inner_text()
        assert page.pdf().startswith(b"%PDF")


def test_a_phone_shows_the_lift_and_print_shows_every_campaign(report):
    with opened(report, 375) as page:
        box = page.locator(".tiles div").first.bounding_box()
        assert box["x"] + box["width"] <= 375
        assert box["y"] + box["height"] < 800
        headings = page.locator("#campaigns th").all_inner_texts()
        assert len(set(headings)) == len(headings)
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert len(column(page, 1)) == 12
        page.evaluate("dispatchEvent(new Event('afterprint'))")
        page.locator("#group").select_option(label="can't tell")
        assert {text.removesuffix(" ⚠") for text in column(page, 2)} == {"can't tell"}


def test_50000_campaigns_open_and_the_page_says_what_it_left_out(clean_run, tmp_path):
    (tmp_path / "page.html").write_text(render_page(with_50000_campaigns(clean_run), []))
    with opened((tmp_path / "page.html").as_uri()) as page:
        assert "10 of 50,001 campaigns" in page.locator("#shown").inner_text()
        assert "Left to the run's tables: 49,801 campaigns' charts" in page.inner_text("body")


def test_a_released_run_gets_todays_page(tmp_path):
    run = bidreplay.open_run(ROOT / "tests/results/released/format-1/nightly")
    (tmp_path / "page.html").write_text(render_page(run, []))
    with opened((tmp_path / "page.html").as_uri()) as page:
        assert page.locator("#charts canvas").count() == 4
