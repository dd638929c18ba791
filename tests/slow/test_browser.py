import re
import shutil
from contextlib import contextmanager
from math import inf, nan
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import bidreplay
from benchmarks.censoring import as_logged
from bidreplay.report.charts import Axis, Chart, Mark
from bidreplay.report.page import render_page
from tests.pipeline.test_experiment import PREDICTED, split_log
from tests.report.test_report import with_50000_campaigns
from tests.support import runs, samples
from tests.support.failing_nights import run_nights
from tests.support.shared import ROOT

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not installed")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    log = as_logged(samples.log([*samples.HOSTILE, "long" * 40, *"abcdef"]), "usual")
    # Budgets that the logged bids keep, since an invalid run gives no advice.
    spend = log.groupby(["campaign", "period"])["price"].transform("sum")
    log = log.assign(budget=1.05 * spend)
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
        assert page.locator("[data-chart] canvas").count() == page.locator("[data-chart]").count()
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


@pytest.fixture(scope="module")
def timed_report(tmp_path_factory):
    """A log with times, long names, and a warning that holds code."""
    log = samples.bidders_log(campaigns=4)
    log["campaign"] = log["campaign"].replace({"c0": "campaign-8", "c1": "Long_" * 20})
    log.loc[log["campaign"] == "c3", "budget"] = 0
    mine = "long_" * 14
    settings = {
        "evaluation.traces": True,
        "evaluation.strategies": ["pred", mine],
        f"bidders.{mine}.use": "pid",
    }
    run = runs.of_days(log, settings, output=tmp_path_factory.mktemp("timed"))
    return Path(run.path, "report.html").as_uri()


def test_a_chart_is_read_by_the_time_of_day_with_the_mouse_or_the_keys(timed_report):
    with opened(timed_report) as page:
        page.get_by_role("button", name="campaign-8").press("Enter")
        chart = page.locator("#charts figure").first
        position, spend = (chart.locator(".u-value").nth(at) for at in (0, 1))
        page.keyboard.press("Tab")
        expect(position).to_have_text("00:34")  # the last auction of the first tick
        page.keyboard.press("ArrowRight")
        expect(position).to_have_text("01:01")
        page.keyboard.press("End")
        expect(position).to_have_text(re.compile(r"^23:[3-5]\d$"))
        said = f"time of day {position.inner_text()}: pred {spend.inner_text()},"
        expect(chart.get_by_role("status")).to_contain_text(said)
        chart.locator(".u-over").hover()
        expect(position).to_have_text(re.compile(r"^1[12]:\d\d$"))
        expect(position).to_be_visible()


@pytest.mark.parametrize("width", [1280, 375])
def test_the_open_campaign_follows_the_table_and_names_fit(timed_report, width):
    with opened(timed_report, width) as page:
        name, search = page.locator("#campaign h2"), page.get_by_label("Find a campaign")
        link = page.get_by_role("button", name="campaign-8")
        link.evaluate("link => link.scrollIntoView(false)")  # so the charts are out of sight
        link.press("Enter")
        assert name.inner_text() == "campaign-8"
        assert 0 <= name.bounding_box()["y"] < 60
        search.fill("c2")
        assert name.inner_text() == "Campaign c2"
        assert "1 of 1 campaign:" in page.locator("#shown").inner_text()
        search.fill("no such")
        assert not page.locator("#campaign").is_visible()
        search.fill("")
        assert page.locator("#charts canvas").first.is_visible()

        overflowing = "all => all.filter(cell => cell.scrollWidth > cell.clientWidth + 1).length"
        assert page.locator(".scroll :is(td, th)").evaluate_all(overflowing) == 0
        assert "`" not in page.inner_text("body")
        assert page.locator(".warnings code").all_inner_texts() == ["true"]
        assert page.evaluate("[percent(-0.0004), amount(-0)]") == ["0.0%", "0"]
        assert page.evaluate("[-0, -0.002, 0.07].map(TICKS.percent)") == ["0%", "-0.2%", "7%"]
        sweep = [f"pid[proportional={gain},integral=0.1]" for gain in (0.1, 0.5)]
        assert len(set(page.evaluate("names => shortNames(names, 20)", sweep))) == 2


_COLOURS_AT = """([chart, places]) => {
    const holder = add(document.body, "div");
    holder.dataset.chart = JSON.stringify(chart);
    const plot = drawFixedChart(holder), { left, top, width, height } = plot.bbox;
    const starts = places.map(([x, y]) => 4 * (~~(y * height) * width + ~~(x * width)));
    return Promise.resolve().then(() => {
        const pixels = plot.ctx.getImageData(left, top, width, height).data;
        return starts.map(start => [...pixels.slice(start, start + 3)]);
    });
}"""


def test_marks_are_drawn_where_their_numbers_say(timed_report):
    red, green, blue = [255, 0, 0], [0, 255, 0], [0, 0, 255]
    marks = [
        Mark("band", [1, 10, 31, 100], [-0.5, -0.5, nan, -0.5], "#00ff00", [1, 10, 31, 100], 0.5),
        Mark("boxes", 50, -inf, "#0000ff", inf, 0),
        Mark("dots", 10, 1, "#ff0000"),
    ]
    chart = Chart("", "", Axis(low=1, high=100, is_log=True), Axis(names=["top", "bottom"]), marks)
    places = [(0.25, 0.25), (0.95, 0.1), (0.5, 0.75), (0.7, 0.3)]  # from the top left corner
    with opened(timed_report) as page:
        *drawn, in_the_gap = page.evaluate(_COLOURS_AT, [chart.as_json(), places])
    assert drawn == [green, blue, red]
    assert in_the_gap != green


def test_an_invalid_night_sorts_no_campaign_into_gain_or_lose(tmp_path):
    *_, invalid = run_nights(tmp_path)
    with opened(Path(invalid.path, "report.html").as_uri(), 375) as page:
        assert page.locator(".failure").count() == 2
        assert page.locator("#campaigns th").all_inner_texts()[:2] == ["campaign", "lift"]
        assert not page.locator("#group").is_visible()
        assert page.locator("#limits").inner_text() == ""


@pytest.fixture(scope="module")
def live_test(tmp_path_factory):
    log = split_log().replace({"arm": {"treatment": samples.HOSTILE[0] + "long" * 20}})
    settings = PREDICTED | {"experiment.strategies": {samples.HOSTILE[0] + "long" * 20: "linear"}}
    run = bidreplay.experiment(log, settings, output=tmp_path_factory.mktemp("experiment"))
    return Path(run.path, "report.html").as_uri()


@pytest.mark.parametrize("width", [1280, 375])
def test_a_live_test_shows_its_lift_beside_the_prediction(live_test, width):
    with opened(live_test, width) as page:
        assert page.locator("h1").inner_text().startswith(f"Ship: {samples.HOSTILE[0]}")
        assert "it agrees" in page.locator(".tiles div").nth(1).inner_text()
        assert page.locator("#looks canvas").count() == 1
