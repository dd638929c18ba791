"""What a run computes and stores."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bidreplay
from bidreplay import InputError
from tests.support import samples


def test_the_job_equals_the_array_api(clean_run):
    past, log = (rows for _, rows in samples.log().query("campaign == 'b'").groupby("period"))
    calibration = bidreplay.calibrate_arrays(past, {"calibration.bins": 5}, campaign="b", period=1)
    plain = bidreplay.replay_arrays(
        log, budget=60, target_cpa=40, calibration=calibration, period=2
    )
    scores = clean_run.scores.query("campaign == 'b'").set_index("strategy")
    pd.testing.assert_frame_equal(scores[list(plain.scores)[:13]], plain.scores.iloc[:, :13])


def test_ratios_and_differences_are_means_over_campaigns(clean_run):
    scores = clean_run.scores.pivot(index="campaign", columns="strategy", values="score")
    ratios = scores.div(scores["true"], axis=0)
    for row in clean_run.ratios.itertuples():
        values = ratios[row.strategy]
        assert (row.ratio, row.ratio_sd) == pytest.approx((values.mean(), values.std()))
        assert (
            values.min() - 1e-12
            <= row.ratio_low
            <= row.ratio
            <= row.ratio_high
            <= values.max() + 1e-12
        )
    assert len(clean_run.differences) == 6
    for row in clean_run.differences.itertuples():
        assert row.difference == pytest.approx((ratios[row.strategy] - ratios[row.baseline]).mean())


def test_pandas_and_spark_both_open_every_table(clean_run, spark):
    folder = Path(clean_run.path)
    assert (folder.parents[1] / "LATEST").read_text().strip() == folder.name
    for name, rows in json.loads((folder / "manifest.json").read_text())["tables"].items():
        stored = spark.read.parquet(str(folder / name))
        assert len(stored.collect()) == len(pd.read_parquet(folder / name)) == rows > 0
        assert dict(stored.dtypes).get("period", "string") == "string"


def test_campaigns_at_the_edges_are_counted_and_spoil_no_mean(evaluate, tmp_path):
    names = ["plain", "new", "ended", "barren", "broke", "tiny", "unclicked", "flat"]
    log = samples.log(names).assign(pctr=0.5)
    log["price"] *= 500
    for name, column, value in [
        ("barren", "conversion", 0),
        ("broke", "budget", 0),
        ("unclicked", "pctr", 0),
        ("flat", "pcvr", 0.05),
    ]:
        log.loc[log["campaign"] == name, column] = value
    absent = (log["campaign"] + log["period"].astype(str)).isin(["new1", "ended2"])
    log[~absent & ~((log["campaign"] == "tiny") & (log["auction"] > 0))].to_csv(
        tmp_path / "log.csv"
    )
    strategies = ["adjust", "ucb", "planner:recalibrated", "online_lp", "pid"]
    settings = {"auction.rule": "ecpm", "evaluation.strategies": strategies}
    run = evaluate(
        tmp_path / "log.csv", settings | {"evaluation.traces": True}, output=tmp_path / "r"
    )

    counts = run.manifest["campaigns"]
    assert counts["uncalibrated"] == counts["only_in_calibration"] == counts["without_budget"] == 1
    assert (counts["tested"], counts["without_conversions"], counts["without_ratio"]) == (7, 2, 4)
    assert np.isfinite(run.ratios[["ratio", "ratio_sd", "share_of_ceiling"]]).all(axis=None)
    assert set(zip(run.ratios["campaigns"], run.ratios["campaigns_left_out"], strict=True)) == {
        (3, 4)
    }
    bins = run.bins.set_index("campaign")
    assert bins.loc["new", "uncalibrated"].all()
    assert not bins.loc["new", "adjustment"].any()
    assert len(bins.loc[["flat"]]) == 1
    warnings = "\n".join(run.warnings)
    for advice in ("which takes 9 in a bin", 'bins = "auto"', "sampling_error = true"):
        assert advice in warnings


def test_terms_from_shares_are_recorded_and_periods_sort_as_numbers(evaluate):
    log = samples.log("a", periods=(1, 9, 10))
    shares = {"campaigns": {"budget_share": 0.1, "target_cpa_share": 0.5}, "periods.test": [10, 9]}
    run = evaluate(log.drop(columns=["budget", "target_cpa"]), shares)
    sums, scores = (
        log.groupby("period").sum(numeric_only=True),
        run.scores.query("strategy == 'true'"),
    )
    assert list(scores["period"]) == list(run.ratios["period"].unique()) == ["9", "10"]
    assert list(scores["budget"]) == pytest.approx(list(0.1 * sums["price"].iloc[1:]))
    assert list(scores["target_cpa"]) == pytest.approx(
        [0.5 * sums.price[1] / sums.conversion[1]] * 2
    )


def test_a_sampled_design_adds_its_keys_and_shares_out_the_budget(evaluate, clean_file):
    design = {"calibration_sizes": [100, 200], "horizons": [30, 150], "repetitions": 3}
    run = evaluate(clean_file, {"design": design})
    scores, cell = run.scores, ["calibration_size", "horizon"]
    assert len(scores) == 3 * 12 * 4
    assert (scores["auctions"] == scores["horizon"]).all()
    assert np.allclose(scores["budget"], 60 * scores["horizon"] / 300)
    assert (scores.groupby(["campaign", *cell, "strategy"])["ceiling"].nunique() == 3).all()
    rows = run.bins.groupby(["calibration_size", "campaign", "repetition"])["rows"].sum()
    assert (rows == rows.index.get_level_values(0)).all()
    means = scores.pivot_table("score", [*cell, "campaign"], "strategy")
    expected = (means["adjust"] / means["true"]).groupby(cell).mean()
    assert list(run.ratios.query("strategy == 'adjust'")["ratio"]) == pytest.approx(list(expected))
    assert len(run.timings) == 4 * 4


def test_fields_split_the_bins_under_a_simultaneous_guarantee(evaluate):
    log = samples.log("a", rows=4000).assign(
        group=lambda rows: np.where(rows.auction % 2, "x", "y")
    )
    log = log[(log["period"] == 1) | (log["auction"] < 20)]
    log["true_cvr"] = log["pcvr"] + np.where(log["group"] == "x", 0.1, 0)
    settings = {"calibration.fields": ["group"], "calibration.guarantee": "simultaneous"}
    run = evaluate(log, settings)
    assert run.bins["guaranteed"].all()
    assert run.bins.groupby("field")["adjustment"].mean().to_dict() == pytest.approx(
        {"x": 0.1, "y": 0}
    )
    assert run.coverage["coverage"][0] == 1


def test_evaluate_reuses_a_calibration_made_with_the_same_settings(
    evaluate, engine, clean_file, clean_run, tmp_path
):
    config = samples.PERIODS | {"log.paths": clean_file, "engine": engine}
    bidreplay.calibrate(config=config, output=tmp_path / "bounds")
    samples.log().query("period == 2").to_csv(tmp_path / "test.csv")
    reuse = {"calibration.reuse": tmp_path / "bounds"}
    samples.assert_same_tables(evaluate(tmp_path / "test.csv", reuse), clean_run)
    with pytest.raises(InputError, match=r"made with calibration.alpha = 0.1, not 0.2"):
        evaluate(tmp_path / "test.csv", reuse | {"calibration.alpha": 0.2})


def test_the_same_pvindex_in_two_steps_is_two_auctions(evaluate, tmp_path):
    keys = ["deliveryPeriodIndex", "timeStepIndex", "advertiserNumber"]
    log = pd.MultiIndex.from_product([[1, 2], [0, 1], [0, 1]], names=keys).to_frame(index=False)
    log = log.assign(pvIndex=0, pValue=1, pValueSigma=0, budget=99, CPAConstraint=50)
    log.assign(bid=[1, 2, 4, np.nan] * 2).to_csv(tmp_path / "log.csv")
    run = evaluate(tmp_path / "log.csv", {"log.format": "auctionnet"})
    assert list(run.scores.query("strategy == 'pred'")["spend"]) == [2 + 0, 1 + 4]
