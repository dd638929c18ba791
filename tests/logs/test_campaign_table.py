"""Campaign tables as platforms export them are read right, or refused by their cause."""

import io
from datetime import date, datetime
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bidreplay
from bidreplay import InputError
from tests.support import samples
from tests.support.reading import read
from tests.support.runs import of_days

FULL = samples.bidders_log(campaigns=2, rows=100).replace({"c0": "1", "c1": "2"})
LOG = FULL.drop(columns=["budget", "target_cpa"])
FIRST, SECOND = "2026-01-04", "2026-01-05"
NOON = pd.Timestamp(f"{SECOND} 12:00").timestamp()
USUAL = [70, 70, 1200, 1200]  # the budgets of both campaigns on both days


def lines(text):
    return text.replace(" / ", "\n") + "\n"


def workbook(*sheets, number_format="General"):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
        sheet["B2"].number_format = number_format
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.fixture
def table(tmp_path):
    def write(content):
        content = content if isinstance(content, bytes) else lines(content).encode()
        (tmp_path / "table").write_bytes(content)
        return str(tmp_path / "table")

    return write


@pytest.fixture
def rows(table, tmp_path):
    def of(content, settings=(), log=LOG):
        log.to_csv(tmp_path / "log.csv", index=False)
        return read(tmp_path / "log.csv", **{"campaigns.paths": table(content)}, **dict(settings))

    return of


def budgets(rows):
    return list(rows.groupby(["campaign", "period"])["budget"].first())


READ = {
    "name beside id": ("Campaign,Campaign ID,Budget / Shoes,1,70 / Hats,2,1200", {}),
    "key of any name": ("Kampagne,budget / 2,1200 / 1,70", {}),
    "row numbers": ("No.,campaign_id,budget / 1,2,1200 / 2,1,70", {}),
    "the table's own ids": ("id,campaign,budget / 1,2,1200 / 2,1,70", {}),
    "JSON": ('{"campaign": 1, "budget": 70} / {"campaign": 2, "budget": 1200.0}', {}),
    "own mapping": ("k,b / 1,7000 / 2,120000", {
        "campaigns.columns": {"campaign": "k", "budget": "b"}, "campaigns.scale.budget": 0.01}),
    "the log's mapping": ("campaign,b / 1,7000 / 2,120000", {
        "columns": {"budget": "b"}, "scale": {"budget": 0.01}}),
    "signs": ('campaign,budget / 1,$70.00 / 2,"US$1,200.00"', {}),
    "thousands beside a fraction": ('campaign,budget,target_cpa / 1,70,8.50 / 2,"1,200",9', {}),
    "signs and commas": ("campaign;budget / 1;70,00 € / 2;1 200,00 €", {}),
    "report": ("Campaign report / Status,Campaign,Budget,Target CPA,Clicks,Impr. / on,1,70, --,5,9"
               " / on,2,1200, --,5,9 / Total: Account,,1270,,10,18", {}),
    "serial periods": ("campaign,period,budget / 1,46026,70 / 1,46027,70 / 2,46026,1200"
                       " / 2,46027,1200", {}),
    "a period named for the log": (
        f"campaign,Day,budget / 1,{FIRST},70 / 1,{SECOND},70 / 2,20260104,1200 / 2,20260105,1200",
        {"columns": {"period": "Day"}}),
    "old history": ("campaign,budget,updated_at / 1,70,2025-12-20 / 1,5,2025-11-01 / 1,9,2026-02-01"
                    " / 2,1200,2025-01-01", {}),
    "serial history": ("campaign,budget,valid_from / 1,5,46000.25 / 1,70,46025.75 / 2,1200,", {}),
    "once a total": ("campaign,budget,all,valid_from / 1,,900,2025-01-01 / 1,70,,2025-06-01"
                     " / 2,1200,,", {"campaigns.columns.total_budget": "all"}),
    "later snapshot": ("campaign,budget,updated_at / 1,70,2026-02-01 / 2,1200,01/02/2026", {}),
    "no limit in words": ("campaign,budget,target_cpa / 2,Unlimited,-- / 1,70,4", {
        "campaigns.unlimited_budget": 1200}),
    "no limit as 0": ("campaign,budget / 1,70 / 2,0", {"campaigns.unlimited_budget": 1200}),
    "budgets of their own": ("campaign,budget,budget_name,explicitly_shared / 1,70,Standard,true"
                             " / 2,1200,Standard,false", {}),
    "workbook": (workbook([["Read me"], ["Ask Ann", "before editing"]],
                          [["Budgets"], [], ["campaign", "budget"], [1, 70], [2, 1200.0]]), {}),
}  # fmt: skip


@pytest.mark.parametrize("form", READ)
def test_a_table_gives_its_budgets(form, rows):
    assert budgets(rows(*READ[form])) == USUAL


REFUSED = {
    "none of the log's campaigns.*campaign has Shoes": "campaign,budget / Shoes,70 / Hats,80",
    r"none of the log's campaigns \(1, 2\)": "row,campaign,budget / 1,Shoes,70 / 2,Hats,80",
    "sign of another currency": "campaign,budget,currency / 1,¥7000,USD / 2,$80,USD",
    "ended before period 2026-01-05": "campaign,budget,valid_from,valid_to"
    " / 1,70,2025-01-01,2026-01-05 00:00:00 / 2,80,2025-01-01,2026-01-05",
    "recurrence.*looks like a type": "campaign,budget,recurrence / 1,70,DAILY / 2,80,MONTHLY",
    "campaign 02, where the log has 2": "campaign,budget / 1,70 / 02,80",
    "campaign ２, where the log has 2": "campaign,budget / 1,70 / 2,70 / ２,80",
    "#REF! is a spreadsheet's error": "campaign,budget / 1,70 / #REF!,80",
    "each hold the log's campaigns": "a,b,budget / 1,2,70 / 3,4,5 / 2,1,80",
    "rounded by a spreadsheet": "campaign,budget / 1,70 / 1.23E+17,80",
    "campaign of .* is empty in 1": "campaign,budget / 1,70 / ,80",
    "none of its periods": "campaign,period,budget / 1,2025-01-04,70",
    "has 'Q1', but the log's periods are dates": f"campaign,period,budget / 1,{FIRST},7 / 2,Q1,8",
    r"holds types of budget \(DAILY\)": "campaign,period,budget / 1,DAILY,70",
    "column Daily budget .* looks like a budget": "campaign,Daily budget,target_cpa / 1,70,4",
    "budget_mode .* looks like a type": "campaign,budget,budget_mode / 1,7,BUDGET_MODE_TOTAL",
    "column lifetime_budget .* looks like a flight's": "campaign,budget,lifetime_budget / 1,0,90",
    "total budget, by column Budget type": "campaign,budget,Budget type / 1,70,Campaign total",
    "budget_type .*'Monthly' in line 2": "campaign,budget,budget_type / 1,70,Monthly",
    "budget_type .* no limit.*unlimited_budget": "campaign,budget,budget_type / 1,0,INFINITE",
    "1, 2 shares its budget, by Budget name": "campaign,budget,Budget name / 1,70,A / 2,70,A",
    "its budget, by reference_count": "campaign,budget,budget_id,reference_count / 1,7,5,2",
    "2 shares its budget, by is_shared": "campaign,budget,is_shared / 1,70,no / 2,80,yes",
    r"several currencies \(\$, €\)": "campaign,budget / 1,$70 / 2,€80",
    r"several currencies \(EUR, £\)": "campaign,budget,target_cpa / 1,£70,4 EUR",
    "could be a fraction or thousands": "campaign;budget / 1;70 / 2;1.200",
    "more than one budget; keep one row": (
        "campaign,adset_id,budget,updated_time / 1,7,70,2025-01-01 / 1,8,80,2025-01-02"),
    "campaign 1 has more than one budget": (
        f"campaign,Day,budget,updated_at / 1,{FIRST},7,{SECOND} / 1,{SECOND},8,2026-01-06"),
    "more than one budget from the same valid_from": (
        "campaign,budget,valid_from / 1,70,2025-01-01 / 1,80,2025-01-01"),
    "valid_to, the latest row of campaign 1 ended": (
        "campaign,budget,valid_from,valid_to / 1,70,2025-01-01, / 1,80,2025-06-01,2025-06-02"),
    "formula in cell B2 was never calculated": workbook([["campaign", "budget"], [1, "=7*10"]]),
    r"several currencies \(\$, £\)": workbook(
        [["campaign", "budget"], [1, 70], [2, "$80"]], number_format="[$£-809]#,##0.00"),
}  # fmt: skip


@pytest.mark.parametrize("message", REFUSED)
def test_a_table_is_refused_by_its_cause(message, rows):
    with pytest.raises(InputError, match=message):
        rows(REFUSED[message], log=FULL)


def test_a_workbook_has_dates_and_numbers_in_any_locale(rows):
    sheet = [["campaign", "budget", "period"], [1, 1.234, date(2026, 1, 5)], [2, 8, 46027]]
    log = FULL.assign(pcvr=1, price=1, bid=1, won=1, budget=3, target_cpa=4)
    assert budgets(rows(workbook(sheet), {"decimal": ","}, log)) == [3, 1.234, 3, 8]


@pytest.mark.parametrize(
    "total", ["CUSTOM_PERIOD", "LifetimeBudgetStandard", "PACING_PERIOD_FLIGHT"]
)
def test_a_total_is_shared_over_its_flight(total, table):
    text = "campaign,budget,budget_type,flight_start,flight_end"
    text += f" / 1,2000,{total},46023,46032.99 / 2,80,Avg. daily, --,Ongoing"
    run = of_days(LOG, {"campaigns.paths": table(text)})
    assert list(run.scores.groupby("campaign")["budget"].first()) == pytest.approx([200, 80])


HISTORY = (
    "campaign,budget,target_cpa,changed_at / 1,20,40,2025-12-01 / 2,30,40,2025-12-01"
    f" / 1,60,,{SECOND} 12:00 / 2,,25,{SECOND}T13:00:00+01:00"
)
LATER = (LOG["time"] >= NOON).to_numpy()
CHANGED = LOG.assign(
    budget=LOG["campaign"].map({"1": 20, "2": 30}).mask(LATER & (LOG["campaign"] == "1"), 60),
    target_cpa=40 - 15 * (LATER & (LOG["campaign"] == "2")),
)


def test_a_history_may_have_typed_times_and_open_ends(rows):
    times = [pd.Timestamp(day).to_pydatetime() for day in ("2025-01-01", SECOND, "2025-01-01")]
    ends = [times[1], datetime.max, None]
    kind, file = pa.timestamp("us", "Asia/Tokyo"), io.BytesIO()
    columns = {"valid_from": pa.array(times, kind), "valid_to": pa.array(ends, kind)}
    pq.write_table(pa.table({"campaign_id": [1, 1, 2], "budget": [5, 6, 7]} | columns), file)
    assert budgets(rows(file.getvalue())) == [5, 6, 7, 7]


@pytest.mark.parametrize("when_changed", ["as_logged", "last"])
def test_a_change_applies_as_it_would_on_the_logs_rows(when_changed, table, evaluate):
    config = samples.DAYS | {"campaigns.when_changed": when_changed}
    run = evaluate(LOG, config | {"campaigns.paths": table(HISTORY)})
    pd.testing.assert_frame_equal(run.scores, evaluate(CHANGED, config).scores)


def test_the_logs_value_holds_until_a_history_starts(rows):
    text = f"campaign,budget,valid_from / 1,60,{SECOND} 12:00"
    before = CHANGED.assign(budget=CHANGED["budget"].replace(60, 20))
    pd.testing.assert_frame_equal(
        rows(text, log=before), rows("campaign,budget / 2,30", log=CHANGED)
    )


def test_a_history_must_cover_a_campaign_that_ran_before(rows):
    with pytest.raises(InputError, match=f"campaign 1 got its first budget during period {SECOND}"):
        rows(f"campaign,budget,valid_from / 1,60,{SECOND} 12:00 / 2,30,2025-01-01")


def test_a_first_target_within_a_period_is_not_refused_as_a_first_budget_is(rows):
    text = f"campaign,budget,target_cpa,valid_from / 1,60,,2025-01-01 / 1,60,9,{SECOND} 12:00"
    assert budgets(rows(f"{text} / 2,30,,2025-01-01")) == [60, 60, 30, 30]


def test_a_target_of_0_ends_a_target(rows):
    text = f"campaign,budget,target_cpa,valid_from / 1,7,4,2025-01-01 / 1,7,0,{SECOND} / 2,8,5,"
    targets = rows(text).groupby(["campaign", "period"])["target_cpa"].first()
    assert list(targets.fillna(0)) == [4, 0, 5, 5]


def test_a_change_within_a_day_needs_times_and_consent(rows):
    with pytest.raises(InputError, match=r'changed_at, budget changes within.*"as_logged"'):
        rows(HISTORY, {"campaigns.when_changed": "refuse"})
    by_day = LOG.drop(columns="time").assign(period=pd.to_datetime(LOG["time"], unit="s").dt.date)
    with pytest.raises(InputError, match="times of day are not read"):
        rows(HISTORY, log=by_day)
    assert budgets(rows(HISTORY, {"campaigns.when_changed": "last"}, by_day)) == [20, 60, 30, 30]


@pytest.mark.parametrize(
    ("others", "warns"),
    [("22,80", True), ("2,80 / 22,80", False), ("Total,70", False)],
)
def test_a_run_warns_of_an_id_that_may_be_mistyped(others, warns, table):
    run = of_days(FULL, {"campaigns.paths": table(f"campaign,budget / 1,70 / {others}")})
    told = [warning for warning in run.warnings if "match no campaign" in warning]
    assert len(told) == warns
    assert all("no row for campaign 2, and its rows for 22 " in warning for warning in told)


def test_a_run_warns_of_what_may_mislead(table):
    text = "campaign,budget,monthly_budget,modified / 1,70,900,2026-02-01 / 2,0,900,2025-01-01"
    told = " ".join(of_days(LOG, {"campaigns.paths": table(text)}).warnings)
    assert "monthly_budget looks like a budget" in told
    assert "campaign 1 was edited after the log began" in told
    assert "gives campaign 2 a budget of 0" in told
    with pytest.raises(InputError, match="budget of 0, but it made bids"):
        of_days(LOG, {"campaigns.paths": table(text), "evaluation.strategies": ["logged"]})


@pytest.fixture
def check(command, table):
    def run(content, log=LOG):
        log.to_csv("log.csv", index=False)
        flags = ["--write", "my.toml", "--set", f"campaigns.paths={Path(table(content)).name}"]
        status, _, errors = command("check", "log.csv", *flags)
        return status, errors

    return run


PROPOSED = {
    "Google Ads": ("campaign.id,campaign_budget.amount_micros,campaign_budget.period"
                   " / 1,70000000,DAILY / 2,80000000,DAILY", [70, 80]),
    "Meta": ("id,daily_budget,lifetime_budget,start_time,stop_time / 1,70,0,2025-01-01,"
             " / 2,0,2000,2026-01-01T00:00:00+0000,2026-01-10T23:59:00+0000", [70, 200]),
    "TikTok": ("campaign_id,budget,budget_mode / 1,70,BUDGET_MODE_DAY / 2,0,BUDGET_MODE_INFINITE",
               [70, 1e5]),
    "DV360": ("Line Item Id,Budget Type,Budget Amount,Start Date,End Date"
              " / 1,Amount,4000,12/27/2025 00:00,01/15/2026 23:59 / 2,Unlimited,,,", [200, 1e7]),
    "0 that spent": ("campaign,budget / 1,70 / 2,0", [70, 1e5]),
    "micros by size": ("campaign,budget / 1,70000000 / 2,80000000", [70, 80]),
    "by day": (f"campaign,Day,budget / 1,{FIRST},1 / 1,{SECOND},70 / 2,{FIRST},2 / 2,{SECOND},80",
               [70, 80]),
    "changes by date": ("campaign,date,budget / 1,2025-01-01,1 / 1,2025-06-01,70 / 2,2025-01-01,80",
                        [70, 80]),
}  # fmt: skip


@pytest.mark.parametrize("form", PROPOSED)
def test_check_proposes_a_config_that_runs(form, check):
    text, expected = PROPOSED[form]
    status, errors = check(text)
    assert status == 0, errors
    scores = bidreplay.evaluate(None, bidreplay.load_config("my.toml")).scores
    assert list(scores.groupby("campaign")["budget"].first()) == pytest.approx(expected)


def test_check_replays_a_shared_budget_as_one_campaign(check):
    text = "campaign,budget_id,budget,target_cpa / 1,900,150,40 / 2,900,150,30"
    assert check(text, LOG.assign(budget_id=900))[0] == 0
    scores = bidreplay.evaluate(None, bidreplay.load_config("my.toml")).scores
    assert set(zip(scores["campaign"], scores["budget"], strict=True)) == {("900", 150)}


def test_check_takes_the_logs_column_that_the_table_is_keyed_by(check):
    log = LOG.rename(columns={"campaign": "line_item_id"}).assign(campaign_id=77)
    assert check("id,budget / 1,70 / 2,80", log)[0] == 0
    assert bidreplay.load_config("my.toml").log.columns["campaign"] == "line_item_id"


def test_the_unit_of_the_logs_column_is_not_the_tables(check):
    check("campaign,budget,target_cpa / 1,70,40 / 2,80,40", LOG.assign(tcpa_micros=4e7))
    assert bidreplay.load_config("my.toml").campaigns.scale == {"target_cpa": 1}


def test_check_finds_a_campaign_with_no_budget(check):
    status, errors = check("campaign,budget / 1,70")
    assert status == 2
    assert f"no budget in period {SECOND} for campaign 2" in errors


@pytest.mark.parametrize("form", ["row names", "closing delimiter", "signs", "workbook"])
def test_a_log_may_come_in_these_forms_too(form, tmp_path):
    log = FULL.round(4)
    header, *body = log.to_csv(index=False).splitlines()
    content = {
        "row names": "\n".join([header, *(f"{at + 1},{row}" for at, row in enumerate(body))]),
        "closing delimiter": "\n".join([header, *(f"{row}," for row in body)]),
        "signs": log.assign(price="$" + log["price"].astype(str)).to_csv(index=False),
        "workbook": workbook([list(log), *log.itertuples(index=False)]),
    }[form]
    (tmp_path / "log").write_bytes(content if form == "workbook" else content.encode())
    log.to_csv(tmp_path / "clean", index=False)
    pd.testing.assert_frame_equal(read(tmp_path / "log"), read(tmp_path / "clean"))


def test_the_campaign_that_a_row_was_copied_from_is_not_its_key(rows):
    found = rows(
        "campaign,copied_campaign_id,budget / 2,1,1200 / 4,2,5", log=FULL.assign(budget=70)
    )
    assert budgets(found) == USUAL


def test_a_declared_null_is_not_an_unlimited_budget(rows):
    found = rows(
        "campaign,budget / 1,-1 / 2,1200", {"nulls": {"budget": [-1]}}, FULL.assign(budget=70)
    )
    assert budgets(found) == USUAL


def test_equal_budgets_of_ad_sets_are_not_one_budget(rows):
    text = "campaign,adset_id,Ad set budget / 1,5,70 / 1,6,70 / 2,7,80"
    with pytest.raises(InputError, match="is for an ad group, and campaign 1 has several"):
        rows(text, {"campaigns.columns.budget": "Ad set budget"})


@pytest.mark.parametrize(
    ("name", "cells", "warning"),
    [
        ("flight_end", ["2026-01-09T00:00:00Z"] * 2, "times of midnight"),
        ("flight_end", ["2026-01-09T23:59:00-0700"] * 2, "another day in UTC"),
        ("Pacing Amount", [5, 6], "Pacing Amount looks like a budget"),
        ("reset", ["DAILY", "MONTHLY"], "reset looks like a type of budget"),
        ("bid_strategy", ["TARGET_CPA", "MAXIMIZE_CLICKS"], "each is held to its target"),
    ],
)
def test_what_may_change_a_budget_or_a_target_is_named(name, cells, warning, table):
    text = f"campaign,budget,target_cpa,{name} / 1,70,40,{cells[0]} / 2,80,40,{cells[1]}"
    assert warning in " ".join(of_days(LOG, {"campaigns.paths": table(text)}).warnings)
