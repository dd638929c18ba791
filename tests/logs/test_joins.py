"""One auction on several rows, or in several exports, is read as the log with one row for each."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bidreplay
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.joins import buckets
from bidreplay.logs.request import LogRequest
from bidreplay.pipeline.check import check_log
from bidreplay.pipeline.inputs.opening import open_log
from bidreplay.pipeline.job import start_job
from bidreplay.pipeline.stages.scan import scan_log

DAYS = ["2026-01-05", "2026-01-06", "2026-01-07"]
OUTCOMES = ["won", "price", "conversion", "conversion_time", "conversion_value"]
JOINED = {"log.paths": "bids", "log.wins.paths": "wins", "log.conversions.paths": "orders"}
MINUTE = pd.Timedelta(minutes=1)


def auctions(count=1200):
    """Each request has a row for two campaigns, of which at most one wins."""
    random, number = np.random.default_rng(0), np.arange(count)
    won = (random.random(count) < 0.8) & (number % 2 == number // 2 % 2)
    converted = won & (random.random(count) < 0.4)
    time = pd.Series(pd.Timestamp(DAYS[0]) + pd.to_timedelta(number // 2 * 432, "s"))
    columns = {
        "request_id": 10**17 + number // 2,
        "campaign": np.array(["a", "b"])[number % 2],
        "time": time,
        "pcvr": random.uniform(0.2, 0.6, count).round(4),
        "predicted_value": 30,
        "bid": random.uniform(2, 3, count).round(2),
        "budget": 100,
        "target_roas": 2,
        "won": won.astype(int),
        "price": np.where(won, random.uniform(1, 2, count).round(2), np.nan),
        "conversion": converted.astype(int),
        "conversion_time": (time + 600 * MINUTE).where(converted),
        "conversion_value": np.where(converted, random.integers(10, 50, count), np.nan),
    }
    return pd.DataFrame(columns)


LOG = auctions()
BIDS, WINS = LOG.drop(columns=OUTCOMES), LOG.query("won == 1")[["request_id", "campaign", "price"]]
CONVERTED = LOG.query("conversion == 1")
ORDERS = CONVERTED[["request_id", "conversion_time", "conversion_value"]]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(path, rows):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    rows.to_parquet(path) if path.endswith("parquet") else rows.to_csv(path, index=False)


def put_by_day(folder, rows, times):
    for day, of_day in rows.groupby(times.dt.strftime("%F")):
        put(f"{folder}/dt={day}/0.csv", of_day)


def put_exports(bids=BIDS, wins=WINS, orders=ORDERS):
    for name, rows in (("bids", bids), ("wins", wins), ("orders", orders)):
        put(f"{name}/0.csv", rows)


def scan(settings, days=None, engine="local"):
    config = bidreplay.load_config(settings)
    config = config.model_copy(update={"engine": engine})
    request = LogRequest(config, FORMATS["auto"], days and frozenset(days))
    with start_job(request) as job:
        return scan_log(job.engine, open_log(job.engine, request, None))


def scan_rows(*files, **settings):
    for number, rows in enumerate(files):
        put(f"log/{number}.csv", rows)
    return scan({"log": {"paths": "log", **settings}})


def assert_reads_as(scanned, clean, days=None):
    """The digests are checksums of every value that a replay gets."""
    put("clean.csv", clean.drop(columns="request_id"))
    expected = scan({"log.paths": "clean.csv"}, days)
    assert scanned.problems == expected.problems == []
    found, wanted = (one.statistics.episodes[["rows", "digest"]] for one in (scanned, expected))
    assert found.to_numpy().tolist() == wanted.to_numpy().tolist()


def split_orders(rows):
    """Each order becomes one of 4, and a later one of the rest."""
    later = rows.assign(
        order_id="second",
        conversion_value=rows["conversion_value"] - 4,
        conversion_time=rows["conversion_time"] + MINUTE,
    )
    return pd.concat([later, rows.assign(order_id="first", conversion_value=4)])


def as_events(log):
    ids = log[["request_id", "campaign", "time"]]
    wins = ids.assign(event="imp", time=log["time"] + MINUTE, price=log["price"])[log["won"] == 1]
    sales = ids.assign(
        event="purchase", time=log["conversion_time"], conversion_value=log["conversion_value"]
    )
    bids = log.drop(columns=OUTCOMES).assign(event="bid")
    clicks = wins.assign(event="click", price=0)
    return pd.concat(
        [sales[log["conversion"] == 1], clicks, wins, wins[:9], bids], ignore_index=True
    )


def test_exports_in_any_format_and_order_join_on_both_engines(engine, monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_ROWS", 1000)
    put_by_day("bids", BIDS, BIDS["time"])
    put("wins/0.parquet", WINS[::-1])
    put("wins/again.csv", WINS[:50].astype({"request_id": str}))
    orders = split_orders(ORDERS).reset_index(drop=True)
    orders = pd.concat([orders, orders[:20], orders[:1].assign(request_id=7)], ignore_index=True)
    put_by_day("orders", orders, orders["conversion_time"] + pd.Timedelta(days=5))
    scanned = scan(JOINED, DAYS[:2], engine)
    assert_reads_as(scanned, LOG, DAYS[:2])
    assert scanned.row_counts["wins_read"] == len(WINS) + 50
    assert scanned.oddities == []


def test_a_join_that_repeats_an_auction_for_each_order():
    scanned = scan_rows(pd.concat([LOG.query("conversion == 0"), split_orders(CONVERTED)]))
    assert_reads_as(scanned, LOG)
    assert scanned.row_counts["merged"] == len(CONVERTED)


def test_a_file_that_came_again_with_more_conversions():
    early = LOG.assign(conversion=0, conversion_time=None, conversion_value=None)
    assert_reads_as(scan_rows(LOG[:300], early[300:], LOG), LOG)


def test_events_are_taken_from_the_folders_of_later_days():
    events = as_events(LOG)
    put_by_day("log", events, events["time"])
    settings = {"log.paths": "log", "log.events": {"win": "imp", "conversion": "purchase"}}
    scanned = scan(settings, DAYS[1:2])
    assert_reads_as(scanned, LOG, DAYS[1:2])
    assert scanned.row_counts["without_auction"] > 0  # the purchases of the day before


def test_a_win_with_no_row_for_its_bid_is_the_auction():
    log = LOG.assign(event=np.where(LOG["won"], "imp", "loss")).drop(columns="won")
    again = log[:99].assign(time=log["time"] + MINUTE)
    assert_reads_as(scan_rows(again, log, events={"win": "imp"}), LOG)


@pytest.mark.parametrize(
    "ids",
    [
        {"request_id": "0"},
        {"request_id": None},
        {"request_id": LOG.index // 8},
        {"request_id": LOG.index % 400},
        {"event": np.where(LOG["conversion"], "conversion", np.where(LOG["won"], "win", "loss"))},
    ],
    ids=["constant", "empty", "several impressions", "from 0 each day", "how far each got"],
)
def test_different_auctions_stay_apart(ids):
    scanned = scan_rows(LOG.assign(**ids))
    assert_reads_as(scanned, LOG)
    assert scanned.oddities + scanned.file_warnings == []


@pytest.mark.parametrize("name", ["imp_id", "impression_uuid", "adSlotId"])
def test_equal_impressions_of_one_request_stay_apart_by_their_ids(name):
    twice = pd.concat([LOG.assign(**{name: 1}), LOG.assign(**{name: 2})])
    assert_reads_as(scan_rows(twice), twice)


def test_merging_can_be_turned_off():
    assert scan_rows(LOG, LOG, columns={"request_id": ""}).row_counts["used"] == 2 * len(LOG)


UNCLEAR = {
    "log.columns.event": [LOG, CONVERTED.assign(time=CONVERTED["time"] + MINUTE)],
    "name the column that says which": [
        LOG.assign(conversion=0, conversion_time=None, conversion_value=None),
        CONVERTED.assign(time=CONVERTED["time"] + 2000 * MINUTE, conversion_time=None),
    ],
    "stands for the auction itself": [
        LOG.assign(event=np.where(LOG["won"], "view", "bid")),
        CONVERTED.assign(event="click"),
    ],
    "events follow no auction": [
        LOG.assign(event=np.where(LOG["conversion"], "sale", np.where(LOG["won"], "imp", "loss"))),
        CONVERTED[:1].assign(event="imp"),
    ],
    "keep only the newest": [LOG, CONVERTED.assign(price=0.5)],
    "different order values": [LOG, CONVERTED.assign(conversion_value=99)],
    "log.events": [LOG.assign(event=1), CONVERTED.assign(event=2)],
}


@pytest.mark.parametrize("remedy", UNCLEAR)
def test_rows_with_no_clear_meaning_are_refused(remedy):
    [problem] = scan_rows(*UNCLEAR[remedy]).problems
    assert remedy in problem


FAULTY = {
    "none of its": {"wins": WINS.assign(request_id="x" + WINS["request_id"].astype(str))},
    "does not say which": {"wins": WINS.drop(columns="campaign")},
    "different prices": {"wins": pd.concat([WINS, WINS[:1].assign(price=0.1)])},
    "period 2026-01-07": {"wins": WINS[WINS.index < 800]},
    "'free' in": {"wins": pd.concat([WINS, WINS[:1].assign(price="free")])},
    "above the bid that won: 1 row, such as '9.0'": {
        "wins": pd.concat([WINS[1:], WINS[:1].assign(price=9)])
    },
    "no outcome can be joined": {"bids": pd.concat([BIDS, BIDS[:1].assign(request_id="")])},
    "have no rows": {"orders": ORDERS[:0]},
    "several events": {"orders": ORDERS.assign(event=np.where(ORDERS.index % 3, "cart", "sale"))},
    "several currencies (JPY, USD)": {
        "orders": ORDERS.assign(cur=np.where(ORDERS.index % 3, "JPY", "USD"))
    },
    "different currencies": {"bids": BIDS.assign(cur="USD"), "orders": ORDERS.assign(cur="JPY")},
}


@pytest.mark.parametrize("cause", FAULTY)
def test_exports_that_do_not_fit_are_refused(cause):
    put_exports(**FAULTY[cause])
    assert cause in scan(JOINED).problems[0]


DOUBTFUL = {
    "rows match an auction": {"bids": BIDS[BIDS.index % 8 > 1]},
    "follow an auction with no win": {"wins": WINS[::2]},
    "no conversion for the auctions of period 2026-01-05": {"orders": ORDERS[ORDERS.index >= 400]},
    "log.conversions has nothing for the wins of": {"orders": ORDERS[ORDERS.index < 1000]},
    "nothing for campaign a in period 2026-01-06": {
        "orders": ORDERS[(ORDERS.index // 400 != 1) | (CONVERTED["campaign"] == "b")]
    },
    "column status is not read": {"orders": ORDERS.assign(status="approved")},
    "column win_price is not read": {"wins": WINS.rename(columns={"price": "win_price"})},
}


@pytest.mark.parametrize("warning", DOUBTFUL)
def test_exports_that_seem_incomplete_get_a_warning(warning):
    put_exports(**DOUBTFUL[warning])
    assert warning in " ".join(scan(JOINED).oddities)


def test_orders_after_as_of_add_no_value():
    as_of = (ORDERS["conversion_time"].iloc[-9]).to_pydatetime()
    put_exports(orders=ORDERS)
    expected = scan(JOINED | {"labels.as_of": as_of}).statistics.episodes["digest"]
    late = ORDERS[:30].assign(conversion_time=as_of + MINUTE)
    put_exports(orders=pd.concat([ORDERS, late]))
    assert scan(JOINED | {"labels.as_of": as_of}).statistics.episodes["digest"].equals(expected)


def proposed(path):
    findings = check_log(bidreplay.load_config({"log.paths": path}))
    assert findings.problems == []
    return findings.proposal.config


@pytest.mark.parametrize("layout", ["x/{name}/{day}.csv", "x/{day}/{name}-0.parquet"])
def test_check_proposes_the_join(layout):
    names = {"request_id": "txn_id", "campaign": "campaign_id"}
    wins = WINS.assign(clearing_price_cents=(100 * WINS["price"]).round()).drop(columns="price")
    orders = ORDERS.rename(columns={"conversion_time": "ts", "conversion_value": "amount"})
    orders = orders.assign(advertiser_id=5)  # which is no campaign
    for name, rows in (("requests", BIDS), ("impressions", wins), ("purchases", orders)):
        for day, of_day in rows.groupby(LOG["time"].dt.strftime("%F")):
            put(layout.format(name=name, day=day), of_day.rename(columns=names))
    config = proposed("x")
    assert config.log.scale == {"price": 0.01}
    assert_reads_as(scan(config), LOG)


def test_check_finds_the_bid_called_price_and_the_conversions_among_other_events():
    carts = LOG.query("won == 1")[["request_id"]].assign(event="add_to_cart")
    orders = carts.merge(ORDERS.assign(event="sale"), how="outer")
    put_exports(BIDS.rename(columns={"bid": "price"}), WINS, orders)
    assert_reads_as(scan(proposed(["bids", "wins", "orders"])), LOG)


def test_check_finds_labels_among_the_wins():
    put("x/bids.csv", BIDS)
    put("x/wins.csv", LOG.query("won == 1")[["request_id", "campaign", *OUTCOMES[1:]]])
    assert_reads_as(scan(proposed("x")), LOG)


def test_losses_bring_the_least_bid_to_win():
    log = LOG.assign(price=LOG["price"].fillna(4))
    put("bids.csv", LOG)
    put("losses.csv", log.query("won == 0")[["request_id", "campaign", "price"]])
    assert_reads_as(scan({"log.paths": "bids.csv", "log.losses.paths": "losses.csv"}), log)


def test_check_takes_outcomes_from_events():
    put("events.csv", as_events(LOG).rename(columns={"event": "action", "request_id": "sspReqId"}))
    config = proposed("events.csv")
    assert config.log.events == {"win": ["imp"], "conversion": ["purchase"]}


def test_a_night_runs_again_when_a_late_conversion_arrives(command):
    put_exports()
    settings = JOINED | {"periods.calibrate": DAYS[0], "periods.test": DAYS[1]}
    flags = [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]
    night = ("nightly", "--date", DAYS[1], "--set", "evaluation.strategies=pred", *flags)
    assert command(*night)[0] == 0
    assert "already done" in command(*night)[1]
    put("orders/dt=2026-01-20/0.csv", ORDERS[:1].assign(conversion_value=5))
    status, output, _ = command(*night)
    assert (status, "already done" in output) == (0, False)


def test_an_export_is_converted_where_the_bids_have_no_currency():
    put_exports(orders=ORDERS.assign(cur="JPY", conversion_value=128 * ORDERS["conversion_value"]))
    assert_reads_as(scan(JOINED | {"log.currency_rates": {"JPY": 1 / 128}}), LOG)


def test_a_loss_notice_contradicts_a_price_that_would_have_won():
    put("bids.csv", LOG.drop(columns="won").assign(price=1.0))
    put("losses.csv", LOG.query("won == 0")[["request_id", "campaign"]])
    scanned = scan({"log.paths": "bids.csv", "log.losses.paths": "losses.csv"})
    assert "below the bid that lost" in scanned.problems[0]


def test_events_take_their_date_from_the_period():
    events = as_events(LOG)
    put("log.csv", events.assign(period=events["time"].dt.date, time=events["time"].dt.time))
    settings = {"log.paths": "log.csv", "log.events": {"win": "imp", "conversion": "purchase"}}
    apart = LOG.assign(period=LOG["time"].dt.date)
    assert_reads_as(scan(settings), apart)


def test_equal_rows_of_one_file_count_once_with_a_warning():
    assert "other impressions of one request" in scan_rows(pd.concat([LOG, LOG])).oddities[0]


def test_a_file_that_came_again_as_float32():
    put("log/0.parquet", LOG)
    put("log/1.parquet", LOG[:400].astype({"pcvr": "float32", "bid": "float32"}))
    assert_reads_as(scan({"log.paths": "log"}), LOG)


@pytest.mark.parametrize(
    ("name", "cells"),
    [("status", ["approved", "rejected"]), ("action_type", ["purchase", "click"])],
)
def test_check_finds_which_rows_of_an_export_count(name, cells):
    unbilled = LOG.query("won == 0")[["request_id", "campaign"]][:50].assign(
        price=1, billable=False
    )
    others = LOG.query("won == 1 and conversion == 0")[["request_id"]].assign(**{name: cells[1]})
    wins = pd.concat([WINS.assign(billable=True), unbilled])
    put_exports(BIDS, wins, pd.concat([ORDERS.assign(**{name: cells[0]}), others]))
    assert_reads_as(scan(proposed(["bids", "wins", "orders"])), LOG)


def test_check_prefers_billed_impressions_to_win_notices():
    put_exports(wins=LOG[["request_id", "campaign"]].assign(price=1))
    put("impressions/0.csv", WINS)
    assert_reads_as(scan(proposed(["bids", "wins", "impressions", "orders"])), LOG)


def test_an_order_goes_to_the_campaign_whose_bid_reached_the_price():
    log = LOG.drop(columns="won").assign(price=LOG["price"].fillna(9))
    put("bids/0.csv", log.drop(columns=OUTCOMES[2:]))
    put("orders/0.csv", ORDERS)
    scanned = scan({"log.paths": "bids", "log.conversions.paths": "orders"})
    assert_reads_as(scanned, log)


def test_listed_events_do_not_overrule_the_labels_of_an_export():
    unlabelled = ORDERS.assign(conversion=0, conversion_time=pd.NaT, conversion_value=np.nan)
    put_exports(orders=pd.concat([ORDERS[5:].assign(conversion=1), unlabelled[:5]]))
    clean = LOG.copy()
    clean.loc[ORDERS.index[:5], OUTCOMES[2:]] = 0, pd.NaT, np.nan
    assert_reads_as(scan(JOINED | {"log.events.conversion": ["purchase"]}), clean)
