"""Reading a target ROAS and order values."""

import numpy as np
import pandas as pd
import pytest

from bidreplay import InputError, load_config
from bidreplay.pipeline.check import check_log
from tests.support import reading, samples
from tests.support.runs import check_of, of_log

SHOPS = samples.with_varying_orders(samples.as_shops(samples.log(), ["a", "b"])).round(4)
ONLY_SHOPS = SHOPS[SHOPS["campaign"] != "c"].drop(columns="target_cpa")
QUICK = {"evaluation.strategies": ["pred"]}


@pytest.fixture
def rows(tmp_path):
    def read(log, **settings):
        log.to_csv(tmp_path / "log.csv", index=False)
        return reading.read(tmp_path / "log.csv", **settings)

    return read


def test_a_percentage_is_a_ratio_in_the_log_the_config_and_a_table(rows, tmp_path):
    clean = rows(ONLY_SHOPS)
    assert set(clean["target_roas"]) == {4}
    pd.testing.assert_frame_equal(rows(ONLY_SHOPS.assign(target_roas="400 %")), clean)
    assert load_config({"campaigns.target_roas": "350%"}).campaigns.target_roas == 3.5
    # A ratio has no currency, and so is not converted.
    (tmp_path / "targets.csv").write_text("campaign,target_roas,currency\na,400%,JPY\nb,4,JPY\n")
    settings = {"campaigns.paths": tmp_path / "targets.csv", "currency_rates": {"JPY": 0.01}}
    pd.testing.assert_frame_equal(rows(ONLY_SHOPS.drop(columns="target_roas"), **settings), clean)


def test_order_values_are_money(rows):
    converted = rows(ONLY_SHOPS.assign(currency="JPY"), currency_rates={"JPY": 0.01})
    columns = ["predicted_value", "conversion_value"]
    pd.testing.assert_frame_equal(100 * converted[columns], rows(ONLY_SHOPS)[columns])
    assert set(converted["target_roas"]) == {4}


def test_with_no_labels_the_orders_give_them(rows):
    log = ONLY_SHOPS.drop(columns="conversion")
    pd.testing.assert_frame_equal(rows(log), rows(ONLY_SHOPS))
    joined = log.assign(conversion_value=log["conversion_value"].replace(0, np.nan))
    with pytest.raises(InputError, match="empty_label"):
        rows(joined)
    assert list(rows(joined, empty_label=0)["conversion"]) == list(ONLY_SHOPS["conversion"])


def one_cell(column, value, label):
    log = SHOPS.astype({column: object})
    log.loc[log.index[log["conversion"] == label][0], column] = value
    return log


REFUSED = {
    "is negative, like a refund.*net of its refunds": one_cell("conversion_value", -20, 1),
    "is above 0, and the label is 0": one_cell("conversion_value", 20, 0),
    "but a has both in period 2": SHOPS.assign(
        target_cpa=np.where(SHOPS["campaign"] == "b", 0, 40)
    ),
    "target_roas is not above 0": SHOPS.assign(target_roas=-4),
    "no column conversion_value or predicted_value": SHOPS.filter(regex="^(?!.*_value)"),
    "conversion looks like revenue": ONLY_SHOPS.assign(conversion=ONLY_SHOPS["conversion_value"]),
    "'tROAS' looks like one": ONLY_SHOPS.rename(columns={"target_roas": "tROAS"}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(InputError, match=message):
        of_log(REFUSED[message], QUICK)


@pytest.mark.parametrize(
    ("campaigns", "message"),
    [({"target_cpa": 9, "target_roas": 4}, "not both"), ({"target_roas": "4x"}, "such as 4.0")],
)
def test_what_the_config_refuses(campaigns, message):
    with pytest.raises(InputError, match=message):
        load_config({"campaigns": campaigns})


def test_a_target_in_the_config_replaces_either_kind_and_says_so():
    run = of_log(SHOPS, QUICK | {"campaigns.target_cpa": 30})
    assert set(run.scores["target_cpa"]) == {30}
    assert "column target_roas is not read" in " ".join(run.warnings)
    run = of_log(ONLY_SHOPS.assign(target_cpa=40), QUICK | {"campaigns.target_roas": 2})
    assert set(run.scores["target_roas"]) == {2}
    assert "column target_cpa is not read" in " ".join(run.warnings)


def test_a_percentage_with_no_sign_makes_the_run_invalid():
    assert check_of(of_log(ONLY_SHOPS, QUICK), "roas_targets").status == "passed"
    typed = ONLY_SHOPS.assign(target_roas=400)
    assert check_of(of_log(typed, QUICK), "roas_targets").status == "failed"
    reachable = typed.assign(price=typed["price"] / 100)
    assert check_of(of_log(reachable, QUICK), "roas_targets").status == "passed"


def test_a_prediction_that_is_already_multiplied_by_pcvr_is_noticed():
    log = ONLY_SHOPS.assign(predicted_value=ONLY_SHOPS["predicted_value"] * ONLY_SHOPS["pcvr"])
    assert "already multiplied by pcvr" in check_of(of_log(log, QUICK), "order_values").detail
    assert check_of(of_log(ONLY_SHOPS, QUICK), "order_values").status == "passed"


def test_check_finds_the_columns_and_the_unit_of_the_target(tmp_path):
    names = {"target_roas": "tROAS", "conversion_value": "revenue", "predicted_value": "predValue"}
    log = ONLY_SHOPS.assign(target_roas=400).drop(columns="conversion").rename(columns=names)
    log.to_csv(tmp_path / "log.csv", index=False)
    findings = check_log(load_config({"log.paths": tmp_path / "log.csv", "engine": "local"}))
    proposed = findings.proposal.config.log
    assert (proposed.columns, proposed.scale) == (names, {"target_roas": 0.01})
    assert findings.problems == findings.failed_checks == []
