from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from bidreplay.engines.local.generated_files import write_parts
from bidreplay.logs.synthetic import scenario_from


def drawn(name, **settings):
    scenario = scenario_from(name, settings)
    chunks = (chunk for part in range(scenario.parts) for chunk in scenario.draw(part))
    return pd.concat(map(pd.DataFrame, chunks), ignore_index=True)


def test_the_auctionnet_market_is_as_documented():
    log = drawn("auctionnet", auctions=10_000, periods=[7])
    assert log.groupby("advertiserNumber").size().tolist() == [10_000] * 48
    traffic = log.groupby("timeStepIndex").size()
    assert len(traffic) == 48
    assert traffic.max() > 2 * traffic.min()
    assert log["pValue"].mean() == pytest.approx(0.0005, rel=0.2)
    assert log["pValueSigma"].sum() / log["pValue"].sum() == pytest.approx(0.15, abs=0.01)
    assert (50 * log["budget"]).between(2000, 4850).all()
    assert log["CPAConstraint"].between(60, 130).all()
    spent = (log["cost"] * log["isExposed"] / log["budget"]).groupby(log["advertiserNumber"]).sum()
    assert spent.median() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("bias", "drift"), [(0, 0), (0.4, 0), (0, -0.1)])
def test_bias_and_drift_are_as_set(bias, drift):
    log = drawn("ecommerce", rows=50_000, bias=bias, drift=drift, bias_shape="shift")
    error = logit(log["pcvr"]) - logit(log["true_cvr"])
    assert np.allclose(error, bias + drift * (log["period"] == "2025-07-29"))
    sizes = log.groupby("campaign").size()
    assert len(sizes) == 80
    assert sizes.max() > 20 * sizes.min()


def test_generate_writes_the_seeded_rows_and_replaces_only_its_own_files(command_on_engine):
    generate = ("generate", "--set", "auctions=48", "--set", "periods=[7]", "--output", "log")
    for seed in (1, 2):
        assert command_on_engine(*generate, "--set", f"seed={seed}")[0] == 0
    expected = drawn("auctionnet", auctions=48, periods=[7], seed=2)
    pd.testing.assert_frame_equal(pd.read_parquet("log"), expected)
    assert not expected.equals(drawn("auctionnet", auctions=48, periods=[7], seed=1))

    Path("log/mine.csv").touch()
    status, _, errors = command_on_engine(*generate)
    assert (status, "not generated" in errors, Path("log/mine.csv").exists()) == (2, True, True)


@pytest.mark.parametrize("file_format", ["parquet", "csv"])
def test_generated_files_hold_each_period_in_the_order_drawn(tmp_path, file_format):
    settings = {"rows": 2_000, "campaigns": 200, "days": 2}
    scenario = scenario_from("ecommerce", settings)
    write_parts(scenario, str(tmp_path), file_format, list(range(scenario.parts)))
    periods = drawn("ecommerce", **settings).groupby("period")
    assert len(list(tmp_path.iterdir())) == len(periods) == 2
    for period, expected in periods:
        (path,) = (tmp_path / f"period={period}").iterdir()
        written = getattr(pd, f"read_{file_format}")(path)
        assert list(written) == [name for name in scenario.columns.names if name != "period"]
        assert written["pcvr"].tolist() == pytest.approx(expected["pcvr"].tolist())


def test_the_bidders_log_has_what_pcvr_does_not_know():
    def slopes(**settings):
        scenario = scenario_from("bidder", {"rows": 40_000, "campaigns": 1, "days": 1} | settings)
        log = pd.DataFrame(
            {name: column.to_pandas() for name, column in next(scenario.draw(0)).items()}
        )
        log = log.dropna(subset="bid")
        evening = np.sin(2 * np.pi * (log["time"] % 86_400_000 / 86_400_000 - 0.5))
        logs = np.log(log[["price", "pcvr"]]).assign(bid=np.log(log["bid"] / log["pcvr"]))
        inputs = logs.assign(evening=evening, level=1)
        fitted = np.linalg.lstsq(inputs, np.log(log["true_cvr"]), rcond=None)[0]
        return dict(zip(inputs, fitted, strict=True))

    plain = {"censored": False, "explore": 0, "noise": 0.01}
    usual = slopes(**plain)
    assert (usual["price"], usual["bid"]) == pytest.approx((0.35, 1), abs=0.04)
    assert usual["evening"] > 0.05
    none = slopes(**plain | {"noise": 0.3}, price_elasticity=0, bid_modifiers=0, hourly_swing=0)
    assert (none["price"], none["bid"], none["evening"]) == pytest.approx((0, 0, 0), abs=0.03)
