"""Several prediction models in one run: each has its own calibration, and none is favoured."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

import bidreplay
from benchmarks import audit, models, worlds
from bidreplay import InputError
from bidreplay.analysis.verdict import decide
from bidreplay.method.predictions import model_columns
from bidreplay.report.models import findings
from tests.support import noisy_model, runs, samples, service

V2 = {"log.predictions": {"v2": "pcvr_v2"}, "evaluation.strategies": ["pid", "pid@v2"]}
AS_PCVR = {"log.columns.pcvr": "pcvr_v2"}


def with_noisy_model(log, noise=0.5, level=1.4):
    factors = level * np.random.default_rng(1).lognormal(0, noise, len(log))
    return log.assign(pcvr_v2=(log["pcvr"] * factors).clip(0, 1))


LOG = with_noisy_model(samples.log(rows=1500))


def values(run, strategy, column="value"):
    return run.scores.query("strategy == @strategy")[column].to_numpy()


@cache
def better():
    world = models.better(np.random.default_rng(0), 0.5)
    return world, bidreplay.evaluate(world.log, models.SHADOWED)


def test_a_better_model_ships_and_its_interval_holds_the_truth():
    world, run = better()
    lift = run.lifts.set_index("strategy").loc["pid@v2"]
    assert lift["lift_low"] < world.right["pid@v2"] < lift["lift_high"] < lift["lift_low"] + 0.15
    assert decide(run).decision == "ship"
    assert not run.checks["status"].isin(["warned", "failed"]).any()
    assert runs.check_of(run, "label_leak")["status"] == "untestable"


def test_it_makes_no_difference_which_model_is_called_pcvr():
    world, run = better()
    swapped = models.swapped(world.log)
    np.testing.assert_allclose(values(swapped, "pid"), values(run, "pid@v2"), 1e-6)
    np.testing.assert_allclose(
        swapped.lifts.filter(like="lift"), run.lifts.filter(like="lift"), 1e-4
    )


def test_censored_prices_follow_what_the_new_model_knows():
    """The logged bids knew nothing of it, so the auctions that it favours are dearer than most."""
    random = np.random.default_rng(0)
    market = models.Market.draw(random)
    factors = random.lognormal(-0.125, 0.5, market.price.shape)
    market.rates, market.price = np.minimum(market.pcvr * factors, 1), market.price * factors**0.8
    world = models.shadowed(market, market.rates)
    run = bidreplay.evaluate(world.log.assign(true_cvr=market.rates.ravel()), models.SHADOWED)
    lift = run.lifts.set_index("strategy")["lift"]["pid@v2"]
    assert lift == pytest.approx(world.right["pid@v2"], abs=0.015)


def test_what_a_model_remembers_of_the_calibration_days_moves_no_score():
    honest, overfitted = (
        bidreplay.evaluate(world(np.random.default_rng(0), 0.6).log, models.SHADOWED)
        for world in (models.noisier, models.overfitted)
    )
    np.testing.assert_allclose(values(overfitted, "pid@v2"), values(honest, "pid@v2"))
    assert decide(overfitted).decision == "keep"
    assert [list(run.models["overfitted"]) for run in (honest, overfitted)] == [[0, 0], [0, 1]]
    assert any("the model v2 looks overfitted" in warning for warning in overfitted.warnings)


@pytest.mark.parametrize("is_right", [True, False])
def test_the_log_cannot_tell_a_model_that_differs_only_where_it_never_won(is_right):
    log = models.never_won(np.random.default_rng(0), 0.05, is_right).log
    verdict = decide(bidreplay.evaluate(log, models.SHADOWED))
    assert verdict.decision == "invalid"
    assert "can't tell whether v2 or pcvr is better" in verdict.text


@pytest.mark.parametrize("name", ["better by day", "campaign levels"])
def test_a_model_is_credited_where_it_is_better(name):
    world = models.WORLDS[name](np.random.default_rng(5), 0.9)
    lift = bidreplay.evaluate(world.log, models.SHADOWED).lifts.set_index("strategy").loc["pid@v2"]
    assert lift["lift_low"] < world.right["pid@v2"] < lift["lift_high"]


def test_credited_clicks_are_within_chance_of_the_real_ones(shared):
    columns = {"pcvr": "noisy", "other": "real"}
    table = noisy_model.credited(
        "2997", 1.0, 0, columns, shared / "ipinyou", [1 / 32, 1 / 8, 1 / 2]
    )
    for _, rows in table.groupby("model"):
        assert audit.rms_z(rows, "modelled") <= 1.2


def test_a_copy_of_pcvr_has_no_lift():
    log = samples.censored(samples.bidders_log()).assign(pcvr_v2=lambda log: log["pcvr"])
    names = ["pid", "adjust", "planner:recalibrated", "ucb"]
    strategies = {"evaluation.strategies": [*names, *(f"{name}@v2" for name in names)]}
    run = runs.of_days(log, V2 | strategies | {"evaluation.carry_state": True})
    for name in names:
        assert list(values(run, f"{name}@v2")) == list(values(run, name))
    assert not run.model_lifts.filter(regex="lift").to_numpy().any()


@pytest.mark.parametrize("as_shops", [False, True])
def test_a_model_bids_as_it_would_if_it_were_the_only_one(evaluate, as_shops):
    log, own, alone = LOG, V2, AS_PCVR
    if as_shops:
        log = samples.with_varying_orders(samples.as_shops(LOG))
        log["value_v2"] = 1.3 * log["predicted_value"].to_numpy()[::-1]
        own = {"log.predictions.v2": {"pcvr": "pcvr_v2", "predicted_value": "value_v2"}}
        alone = AS_PCVR | {"log.columns.predicted_value": "value_v2"}
    names = ["adjust", "pid:recalibrated", "online_lp"]
    both = evaluate(log, own | {"evaluation.strategies": [f"{name}@v2" for name in names]})
    only = runs.of_log(log, alone | {"evaluation.strategies": names})
    for name in names:
        np.testing.assert_allclose(values(both, f"{name}@v2", "spend"), values(only, name, "spend"))
    bins = both.bins.query("model == 'v2'").drop(columns="model").reset_index(drop=True)
    pd.testing.assert_frame_equal(bins, only.bins)
    assert list(both.bins.query("model == 'pcvr'")["upper"]) != list(bins["upper"])
    if not as_shops:
        assert list(both.coverage.query("model == 'v2'")["coverage"]) == list(
            only.coverage["coverage"]
        )


def test_the_table_of_models_has_the_usual_measures():
    weights = np.where(LOG["conversion"], 1, 3)
    run = runs.of_log(LOG.assign(weight=weights), V2)
    rows = LOG.loc[LOG.index.repeat(weights)].query("period == 2")
    labels = rows["conversion"]
    for row, column in zip(run.models.itertuples(), ("pcvr", "pcvr_v2"), strict=True):
        rates = rows[column].clip(1e-9, 1 - 1e-9)
        wins = mannwhitneyu(rates[labels == 1], rates[labels == 0]).statistic
        assert row.auc == pytest.approx(wins / labels.sum() / (1 - labels).sum(), abs=2e-4)
        assert row.log_loss == pytest.approx(-np.log(np.where(labels, rates, 1 - rates)).mean())
        assert row.predicted_over_observed == pytest.approx(rates.sum() / labels.sum())
        assert row.coverage == run.coverage.query("model == @row.model")["coverage"].mean()


def test_a_model_that_only_mends_the_level_gains_nothing_from_its_ranking():
    log = samples.log(campaigns=list("abcdefghijkl"), rows=1000).assign(budget=1e6)
    log = log.assign(pcvr_v2=log["pcvr"] / 1.2, pcvr=log["pcvr"] / 3)
    run = runs.of_log(log, V2 | {"evaluation.strategies": ["linear", "linear@v2"]})
    [row] = run.model_lifts.itertuples()
    assert row.lift == pytest.approx(run.lifts.set_index("strategy")["lift"]["linear@v2"])
    assert row.level_lift == pytest.approx(row.lift)
    assert row.lift > 1
    assert row.ranking_lift == pytest.approx(0, abs=1e-9)
    assert "brings no clear gain or loss" in next(findings(run))


def test_a_pacer_on_a_budget_gains_from_the_ranking_alone():
    [row] = better()[1].model_lifts.itertuples()
    assert abs(row.level_lift) < 0.02 < row.ranking_lift_low


def test_a_stored_calibration_is_reused_and_served_for_each_model(evaluate, engine, tmp_path):
    names = ["adjust@v2", "pid:recalibrated@v2", "planner@v2"]
    settings = V2 | {"evaluation.strategies": names}
    bidreplay.calibrate(LOG, samples.PERIODS | settings | {"engine": engine}, output=tmp_path)
    run = evaluate(LOG, settings | {"calibration.reuse": tmp_path})
    samples.assert_same_tables(run, runs.of_log(LOG, settings))

    calibration = bidreplay.load_calibration(tmp_path, "a")
    day = LOG.query("campaign == 'a' and period == 2").assign(true_cvr=0).reset_index()
    for name in names:
        given = {"budget": 300, "target_cpa": 40, "auctions": len(day), "period": 2}
        bidder = bidreplay.start_bidder(name, calibration=calibration, **given)
        service.play(bidder, day.assign(pcvr=day["pcvr_v2"]), day.index)
        assert bidder.spend == pytest.approx(values(run, name, "spend")[0])
    first = calibration.bins.query("model == 'v2'").iloc[0]
    assert calibration.adjusted([first.upper], model="v2") == max(first.upper + first.adjustment, 0)
    with pytest.raises(InputError, match="has no prediction model 'v3'"):
        calibration.recalibrated([0.1], model="v3")
    with pytest.raises(InputError, match=r"made with log\.predictions"):
        evaluate(LOG, {"calibration.reuse": tmp_path})


def test_a_rollout_and_the_environment_bid_on_the_model():
    full = worlds.outside_rivals(np.random.default_rng(0), campaigns=4, count=1500)
    log, config = worlds.as_logged(full).assign(pcvr_v2=full["pcvr"] / 2), worlds.config(full) | V2
    config |= {"bidders.half": {"use": "linear", "multiplier": 0.5}, "rollout.shares": 1.0}
    config |= {"evaluation.strategies": ["linear", "half", "linear@v2"], "rollout.repetitions": 1}
    spend = bidreplay.rollout(log, config).rollout_scores.groupby("strategy")["spend"].sum()
    assert spend["linear@v2"] == pytest.approx(spend["half"]) != spend["linear"]

    def spend_of(values, multiplier):
        env, is_over = bidreplay.make_env(log, config, values=values), False
        env.reset(seed=0)
        while not is_over:
            _, _, is_over, _, info = env.step([multiplier])
        return info["spend"]

    assert spend_of("predicted@v2", 1.0) == spend_of("predicted", 0.5) != spend_of("predicted", 1.0)


def test_each_models_bound_adapts_from_night_to_night(command):
    days = ["2026-01-01", "2026-01-02", "2026-01-03"]
    log = with_noisy_model(samples.log(periods=days, rows=1500))
    log.loc[log["period"] == days[1], "pcvr_v2"] /= 10
    log.to_parquet("logs", partition_cols=["period"])
    settings = {"log.paths": "logs", "log.predictions.v2": "pcvr_v2", "nightly.adaptive": True}
    settings |= {"calibration.bins": 3, "gates.max_coverage_shortfall": 1}
    assert (
        command("nightly", *samples.as_flags(settings), "--from", days[1], "--to", days[2])[0] == 0
    )
    first = bidreplay.history("results", "models").query("date == @days[1]").set_index("model")
    levels = bidreplay.open_run("results").manifest["levels"]
    assert levels == pytest.approx(dict(0.1 + 0.3 * (first["coverage"] - 0.9)))
    assert levels["pcvr"] != pytest.approx(levels["v2"])
    assert bidreplay.history("results", "gates")["value"][0] == pytest.approx(
        first["coverage"].min()
    )


@pytest.mark.parametrize(("none", "nulls"), [(np.nan, {}), (-1, {}), (0, {"log.nulls.pcvr": 0})])
def test_pcvr_stands_in_where_a_shadow_model_gave_no_score(none, nulls):
    is_scored = LOG.index % 4 == 0
    run = runs.of_log(LOG.assign(pcvr_v2=LOG["pcvr_v2"].where(is_scored, none)), V2 | nulls)
    filled = runs.of_log(LOG.assign(pcvr_v2=LOG["pcvr_v2"].where(is_scored, LOG["pcvr"])), V2)
    assert list(values(run, "pid@v2")) == list(values(filled, "pid@v2"))
    assert any("v2 scored 25.0% of the test auctions" in warning for warning in run.warnings)
    assert list(run.models["labels"]) == [4500, 1125]
    on_those = runs.of_log(LOG[is_scored], V2).models["auc"]
    assert list(run.models.loc[1, ["pcvr_auc", "auc"]]) == pytest.approx(list(on_those))


def test_older_files_may_lack_a_models_column(evaluate, tmp_path):
    LOG.query("period == 1").drop(columns="pcvr_v2").to_parquet(tmp_path / "1.parquet")
    LOG.query("period == 2").to_parquet(tmp_path / "2.parquet")
    detail = runs.check_of(evaluate(tmp_path, V2), "scored_rows")["detail"]
    assert "In calibration v2 scored 0.0%" in detail


@pytest.mark.parametrize(
    ("column", "status", "words"),
    [
        (LOG["pcvr_v2"].where(LOG["period"] == 1), "failed", "v2 scored 0.0% of the test"),
        (LOG["pcvr_v2"] * (LOG.index % 2), "warned", "predicts 0 on 50%"),
    ],
)
def test_a_model_with_no_scores_or_many_zeros_is_named(column, status, words):
    check = runs.check_of(runs.of_log(LOG.assign(pcvr_v2=column), V2), "scored_rows")
    assert (check["status"], words in check["detail"]) == (status, True)


@pytest.mark.parametrize(("periods", "factor"), [([1, 2], 3.5), ([2], 3)])
def test_a_model_that_plainly_saw_the_test_labels_makes_the_run_invalid(periods, factor):
    seen = LOG["conversion"] * LOG["period"].isin(periods)
    leaked = with_noisy_model(LOG.assign(pcvr=LOG["pcvr"] * factor**seen / factor), 0.1)["pcvr_v2"]
    with_idle_model = V2 | {"log.predictions.v3": "idle"}
    verdict = decide(runs.of_log(LOG.assign(pcvr_v2=leaked, idle=np.nan), with_idle_model))
    assert (verdict.decision, "v2 seems to have seen" in verdict.text) == ("invalid", True)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"evaluation.strategies": "pid@v3"}, "has no model 'v3'"),
        ({"evaluation.strategies": "true@v2"}, "bids on no prediction"),
        ({"evaluation.strategies": "logged@v2"}, "bids on no prediction"),
        ({"log.predictions.pcvr": "pcvr_v2"}, "and is not pcvr"),
        ({"log.predictions": {"v2": {"rate": "x"}}}, "log.predictions.v2.rate: expected 'pcvr'"),
        ({"log.predictions": {"v2": "absent"}}, "no column 'absent', named in log.predictions"),
        ({"log.predictions": {"v2": "budget"}}, r"column budget is outside \[0, 1\]"),
        ({"evaluation.truth": "shaped"}, "would favour it"),
        ({"calibration.truth": "gaussian"}, "would favour it"),
        (
            {"log.predictions.v3.predicted_value": "budget", "campaigns.target_roas": 4},
            "alone can tell whose predicted_value is right",
        ),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        runs.of_log(LOG, V2 | settings)


def test_a_tuned_strategy_is_not_split_and_a_sweep_is_by_its_setting():
    bidders = {"tuned": {"use": "linear", "multiplier": [1, 3], "tune": "overall"}}
    bidders["linear"] = {"multiplier": [0.5, 1]}
    settings = {"bidders": bidders, "evaluation.strategies": ["tuned@v2", "linear", "linear@v2"]}
    run = runs.of_log(LOG, V2 | settings)
    value = run.lifts.set_index("strategy")["value"]
    assert dict(run.model_lifts.set_index("strategy")["lift"]) == pytest.approx(
        {
            f"linear@v2{setting}": value[f"linear@v2{setting}"] / value[f"linear{setting}"] - 1
            for setting in ("[multiplier=0.5]", "[multiplier=1]")
        }
    )


def test_thin_campaigns_of_both_kinds_pool_their_prices():
    log = samples.as_shops(samples.censored(samples.bidders_log(rows=150)), ["c0"])
    log = samples.with_varying_orders(log).assign(value_v2=100.0)
    settings = {"log.predictions": {"v2": {"predicted_value": "value_v2"}}}
    run = runs.of_days(log, V2 | settings)
    assert list(values(run, "pid@v2") == values(run, "pid")) == [False, True, True]


def test_a_prediction_of_the_very_orders_gets_a_warning():
    log = samples.with_varying_orders(samples.as_shops(LOG))
    log["value_v2"] = log["conversion_value"].where(log["conversion"] == 1, 160)
    run = runs.of_log(log, V2 | {"log.predictions": {"v2": {"predicted_value": "value_v2"}}})
    assert "value_v2, named in log.predictions, follows the order value" in " ".join(run.warnings)


def test_a_prediction_is_no_leak_for_following_our_own_payment():
    log = samples.bidders_log().assign(pcvr_v2=lambda log: log["pcvr"], budget=1e6)
    log = log.assign(bid=40 * log["pcvr"], won=1 * (40 * log["pcvr"] >= log["price"]))
    log["price"] = log["bid"].where(log["won"] == 1)
    run = runs.of_days(log, V2 | {"auction.rule": "first_price"})
    assert list(values(run, "pid@v2")) == list(values(run, "pid"))


def test_a_prediction_of_0_still_explains_an_auction_with_no_bid():
    log = samples.bidders_log()
    log.loc[::4, ["pcvr", "bid", "won", "conversion"]] = 0
    run = runs.of_days(log.assign(pcvr_v2=log["pcvr"]), V2)
    assert run.episodes["unexplained_no_bids"].sum() == 0


def test_a_model_whose_training_ran_into_the_test_days_makes_the_run_invalid():
    log = samples.log(periods=range(1, 5), rows=1500)
    leaked = log["pcvr"] * 2 ** (log["conversion"] * (log["period"] <= 3))
    run = runs.of_log(log.assign(pcvr_v2=leaked.clip(0, 1)), V2 | {"periods.test": [2, 3, 4]})
    assert "v2 seems to have seen the test labels: it ranks far better up to 3" in decide(run).text


def test_a_far_better_model_with_no_scores_in_calibration_gets_a_warning():
    leaked = (LOG["pcvr"] * 2 ** LOG["conversion"]).where(LOG["period"] == 2).clip(0, 1)
    run = runs.of_log(LOG.assign(pcvr_v2=leaked), V2)
    assert "If it was trained on the test days" in " ".join(run.warnings)


@pytest.mark.parametrize(
    "change", [lambda v2: v2.round(1), lambda v2: v2 * (v2.index % 50 > 0)], ids=["rounded", "some"]
)
def test_predictions_of_0_do_no_harm(change):
    market = models.Market.draw(np.random.default_rng(0))
    new = change(pd.Series(market.pcvr.ravel())).to_numpy().reshape(market.pcvr.shape)
    world = models.shadowed(market, new)
    lift = bidreplay.evaluate(world.log, models.SHADOWED).lifts.set_index("strategy").loc["pid@v2"]
    assert lift["lift_low"] < world.right["pid@v2"] < lift["lift_high"] < lift["lift_low"] + 0.12


def test_one_models_0_leaves_the_consensus_near_the_other():
    columns = model_columns(np.array([[0.1, 0.0], [0.1, 0.2], [0.0, 0.0], [0.2, 0.2]]), None)
    assert list(columns["pcvr"]) == pytest.approx([0.1 / 20**0.5, 0.02**0.5, 0.001, 0.2])


def test_sigma_does_not_make_pcvr_the_truth():
    run = runs.of_log(LOG.assign(sigma=0.01), V2)
    assert run.manifest["config"]["evaluation"]["truth"] == "modelled"


def test_a_bidder_may_have_an_at_sign_in_its_name():
    settings = {"bidders": {"me@home": {"use": "pid"}}}
    settings["evaluation.strategies"] = ["me@home", "me@home:predicted", "me@home@v2", "pid@v2"]
    run = runs.of_log(LOG, V2 | settings)
    assert list(values(run, "me@home")) == list(values(run, "me@home:predicted"))
    assert list(values(run, "me@home@v2")) == list(values(run, "pid@v2"))


@pytest.mark.parametrize(
    ("names", "pcvr", "predictions"),
    [
        (("pcvr_v2", "pcvr"), None, {"v2": "pcvr_v2"}),
        (("pcvr_v2", "pcvr_v1"), "pcvr_v1", {"v2": "pcvr_v2"}),
        (("newPcvr", "prodPcvr"), "prodPcvr", {"new": "newPcvr"}),
        (("pcvr_std", "pcvr"), None, {}),
    ],
)
def test_check_proposes_the_comparison(command, names, pcvr, predictions):
    log = LOG.drop(columns=["pcvr", "pcvr_v2"])
    log[list(names)] = LOG[["pcvr_v2", "pcvr"]]
    log.assign(pcvr_x="a", pcvr_y=log["conversion"]).to_csv("log.csv", index=False)
    assert command("check", "log.csv", "--write", "my.toml")[0] == 0
    config = bidreplay.load_config("my.toml")
    assert (config.log.columns.get("pcvr"), config.log.predictions) == (pcvr, predictions)
    assert {f"pid@{name}" for name in predictions} <= set(config.evaluation.strategies)
