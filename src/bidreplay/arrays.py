"""Calibrating and replaying one campaign from plain arrays, with no engine."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from bidreplay.analysis.advice import without_times, without_wins
from bidreplay.bidders.external.connection import running_programs
from bidreplay.bidders.strategies import resolve
from bidreplay.episodes.constraints import LoggedConstraints
from bidreplay.episodes.episode import LoggedEpisode, Row
from bidreplay.episodes.parameters import calibration_parameters
from bidreplay.episodes.sample import EpisodeSample
from bidreplay.errors import InputError, suggest
from bidreplay.identifiers import identifier, oldest_first, period_name, wanted_spelling
from bidreplay.logs.arrays import ArrayEpisode, Columns, read_arrays, read_column
from bidreplay.logs.problems import missing_periods
from bidreplay.logs.statistics import EPISODE_KEYS
from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration.model import Calibration
from bidreplay.method.categories import field_code, values_of
from bidreplay.method.history.level_model import LevelModel
from bidreplay.method.orders.sizes import with_order_sizes
from bidreplay.method.orders.summary import CampaignOrders
from bidreplay.method.outcome.labels import CampaignLabels
from bidreplay.method.times import DAY_SECONDS
from bidreplay.pipeline.stages.calibrate import (
    EVERY_EXTRA,
    Extras,
    calibrate_periods,
    level_columns,
    with_summaries,
)
from bidreplay.pipeline.stages.outcome_model import earlier_evidence, fit_models
from bidreplay.pipeline.stages.replay import EpisodePreparer
from bidreplay.results import tables
from bidreplay.results.calibrations import Payload, level_model_of
from bidreplay.scoring.day import DayBacktest
from bidreplay.scoring.window import WindowScorer, add_scores
from bidreplay.settings.columns import CONSTRAINTS, PCVR
from bidreplay.settings.config import Config
from bidreplay.settings.file import ConfigSource, merge, validate, with_constraints
from bidreplay.simulation.tracks import Tracks

log = logging.getLogger("bidreplay")


@dataclass(frozen=True)
class Calibrated:
    """One campaign's calibration. `bins` has the columns of the result table."""

    bins: pd.DataFrame
    _model: Calibration
    _config: Config
    _campaign: str
    _level_model: LevelModel
    _labels: CampaignLabels = ()
    _orders: CampaignOrders = ()
    run_id: str | None = None  # of the stored run that it was loaded from
    _period_seconds: float = DAY_SECONDS

    @property
    def mean_order(self) -> float | None:
        """For a campaign that buys revenue: the unit in which `bins` counts it."""
        return self._model.mean_order

    def adjusted(
        self,
        pcvr: ArrayLike,
        predicted_value: ArrayLike | None = None,
        *,
        fields: Mapping[str, Any] | None = None,
        model: str = PCVR,
    ) -> np.ndarray:
        """Return the conformal upper bound pcvr + d, clipped to [0, 1].

        For a campaign that buys revenue, it is the bound on each auction's revenue. `fields` has
        one value for each column of `calibration.fields`. `model` is whose predictions these are.
        """
        gains, field = self._rows(pcvr, predicted_value).predicted_gains, None
        if columns := self._config.calibration.fields:
            field = np.full(len(gains), field_code(*values_of(columns, fields)))
        return self._of_model(model).adjusted(gains, field=field) * self._unit

    def recalibrated(
        self, pcvr: ArrayLike, predicted_value: ArrayLike | None = None, *, model: str = PCVR
    ) -> np.ndarray:
        """Return pcvr, or the revenue, after the smooth correction that calibration supports."""
        rows = self._rows(pcvr, predicted_value)
        return self._of_model(model).recalibrated(rows.pcvr, rows.order_size) * self._unit

    @property
    def _unit(self) -> float:
        return self.mean_order or 1.0

    def _of_model(self, name: str) -> Calibration:
        self._require_model(name)
        return self._model.of_model(name)

    def _require_model(self, name: str) -> None:
        if name not in (known := self._config.log.models):
            raise InputError(
                f"the calibration has no prediction model {name!r}; {suggest(name, known)}"
            )

    def _refuse_other_columns(self, config: Config) -> None:
        """Its prices and labels were summarised by these, so a replay must have them too."""
        for key in ("predictions", "features"):
            if (made_with := getattr(self._config.log, key)) != getattr(config.log, key):
                raise InputError(f"the calibration was made with log.{key} = {made_with!r}")

    def _rows(self, pcvr: ArrayLike, predicted_value: ArrayLike | None) -> Auctions:
        rates, values = read_column("pcvr", pcvr), None
        if predicted_value is not None:
            values = read_column("predicted_value", predicted_value)
            if not self._model.buys_revenue or values.shape != rates.shape:
                raise InputError(
                    "predicted_value needs a calibration with buys_revenue, and one value a pcvr"
                )
        rows = Auctions(rates, np.zeros(len(rates)), predicted_value=values)
        return with_order_sizes(rows.for_objective(self._model.buys_revenue), self.mean_order)[0]


@dataclass(frozen=True)
class Replayed:
    """One episode's results. `scores`, `traces` and `what_if` are like the result tables."""

    scores: pd.DataFrame  # indexed by strategy
    traces: pd.DataFrame
    bids: pd.DataFrame  # a column for each strategy, indexed by position in the arrays
    coverage: float
    what_if: pd.DataFrame  # empty unless the config has `[what_if]`


def calibrate_arrays(
    columns: Columns | Mapping[Any, Columns],
    config: ConfigSource = None,
    *,
    campaign: object = "campaign",
    period: object = "calibration",
    horizon: int | None = None,
    buys_revenue: bool = False,
) -> Calibrated:
    """Calibrate one campaign, from log columns in auction order.

    For several periods, give a dict from each period to its columns, or add a column `period`.
    `campaign` and `period` only seed the random streams. `horizon` is the T of a simultaneous
    guarantee. A column `maturity` is the share of its conversions that each row has shown.
    Set `buys_revenue` for a campaign with a target ROAS, unless the config has one.

    >>> log = {"pcvr": [0.1] * 10, "price": [1] * 10, "conversion": [1, 1, 1] + [0] * 7}
    >>> calibrate_arrays(log).adjusted([0.1]).round(6)
    array([0.3])
    >>> int(calibrate_arrays({"monday": log, "tuesday": log}).bins["rows"].sum())
    20
    """
    settings = _settings(config)
    if settings.calibration.guarantee == "simultaneous" and not horizon:
        raise InputError("a simultaneous guarantee needs horizon, the number of test auctions")
    buys_revenue |= settings.campaigns.target_roas is not None
    episodes = {
        name: read_arrays(part, settings, buys_revenue)
        for name, part in _by_period(columns, period, settings).items()
    }
    periods = {name: episode.auctions for name, episode in episodes.items()}
    if len({frozenset(auctions.columns()) for auctions in periods.values()}) > 1:
        raise InputError("every period must have the same columns")

    names, name = oldest_first(periods), identifier(campaign)
    settings, maturity = episodes[names[-1]].config, periods[names[-1]].maturity
    parameters = replace(calibration_parameters(settings), periods=names)
    next_maturity = 1.0 if maturity is None else float(maturity.mean())
    payload, bins = calibrate_periods(
        name,
        {earlier: periods[earlier] for earlier in names},
        parameters,
        EVERY_EXTRA,
        horizon=horizon or 1,
        next_maturity=next_maturity,
    )
    model, labels, orders = payload
    assert model is not None
    if buys_revenue and pd.isna(model.mean_order):
        raise InputError("buys_revenue needs a predicted_value or a conversion_value above 0")
    table = pd.DataFrame(bins).drop(columns="field")
    level_model = level_model_of(pa.Table.from_pylist([{"campaign": name, **level_columns(model)}]))
    return Calibrated(table, model, settings, name, level_model, labels, orders)


@running_programs()
def replay_arrays(
    columns: Columns,
    *,
    budget: float,
    target_cpa: float | None = None,
    target_roas: float | None = None,
    calibration: Calibrated | None = None,
    strategies: Sequence[str] | None = None,
    config: ConfigSource = None,
    bidders: Mapping[str, Any] | None = None,
    period: object = "test",
    category: int | None = None,
) -> Replayed:
    """Replay one episode, from log columns in auction order.

    The config defaults to the calibration's. The arguments take the place of its budget and target.

    >>> log = {"pcvr": [0.1, 0.1], "price": [4, 20], "true_cvr": [0.1, 0.1]}
    >>> replayed = replay_arrays(log, budget=50, target_cpa=100, strategies=["linear:predicted"])
    >>> float(replayed.scores.loc["linear:predicted", "spend"])
    4.0
    """
    if config is None and calibration:
        config = calibration._config
    constraints = {"budget": float(budget), "target_cpa": target_cpa and float(target_cpa)}
    constraints["target_roas"] = target_roas and float(target_roas)
    settings = _settings(with_constraints(config, constraints))
    if scaled := [name for name in CONSTRAINTS if settings.log.scale.get(name, 1) != 1]:
        raise InputError(
            f"log.scale.{scaled[0]} scales a column of the log, but here {scaled[0]} is an "
            "argument; pass it in the unit of the results, and leave that setting out"
        )
    settings = settings.replace("evaluation", traces=True, trajectories=False)
    evaluation = settings.evaluation
    names, incumbent = (
        (strategies, None) if strategies else (evaluation.strategies, evaluation.incumbent)
    )
    lineup = resolve(names, settings.bidders, bidders, incumbent, models=settings.log.models)
    if tuned := [strategy.name for strategy in lineup.strategies if strategy.tune]:
        raise InputError(f"tuning {tuned[0]} needs bidreplay.evaluate")

    arrays = read_arrays(columns, settings, buys_revenue=target_roas is not None)
    episode = _episode(arrays, calibration, period_name(period), category)
    sample = EpisodeSample(episode)
    backtest, window = DayBacktest(sample), WindowScorer()
    window.add_day(backtest.scorer)
    # A weighted row is several auctions, and `bids` has the bid in one of the first.
    first_runs = sample.runs.first_entered() if sample.runs else slice(None)
    rows, bids = defaultdict[str, list[Row]](list), {}
    for strategy in lineup.strategies:
        result = backtest.replay.run(strategy, trace=True)
        bids[strategy.name] = result.ledger.bids[first_runs]
        for table, row in backtest.strategy_rows(Tracks().of(strategy), result):
            rows[table].append(row)
    for row in (*rows["scores"], *rows["what_if"]):
        add_scores([row])
    for row in rows["scores"]:
        window.settle([row])
        row |= window.oracle[0]._asdict()
        del row["value_draws"], row["window"], row["daily_goal"]
    wins = {row["strategy"]: row["wins"] for row in rows["scores"]}
    cause = "arrays take their times only from a column step, which these lack"
    untimed = without_times(settings, arrays.auctions.step is not None, cause)
    for warning in (*lineup.warnings(tables=()), *without_wins(wins), *untimed):
        log.warning("%s", warning)
    what_if_table = pd.DataFrame(rows["what_if"], columns=tables.schema("what_if", settings).names)
    return Replayed(
        scores=_with_numeric_revenue(pd.DataFrame(rows["scores"]).set_index("strategy")),
        traces=pd.concat(map(pd.DataFrame, rows["traces"]), ignore_index=True),
        bids=pd.DataFrame(bids, index=arrays.rows),
        coverage=episode.coverage(0)["coverage"],
        what_if=_with_numeric_revenue(what_if_table.drop(columns=EPISODE_KEYS)),
    )


def _with_numeric_revenue(table: pd.DataFrame) -> pd.DataFrame:
    """Make numbers of the columns of revenue, which hold only None under a target CPA."""
    return table.astype(dict.fromkeys(table.filter(regex="revenue|roas"), float))


def _settings(source: ConfigSource) -> Config:
    """Return the config. A setting that would change the results, but can't apply, is refused."""
    config = validate(merge(source, {}))
    in_use = {
        "log.query": config.log.query,
        "log.columns.conversion_time": config.log.columns.get("conversion_time"),
        "labels.as_of": config.labels.as_of,
        "labels.maturity": config.labels.maturity,
        "calibration.fields": config.calibration.fields,
        "calibration.reuse": config.calibration.reuse,
        "model.features": config.model.features,
        "a sampled [design]": config.design.key_columns,
    }
    if refused := [name for name, value in in_use.items() if value]:
        raise InputError(
            *(f"{name} needs bidreplay.evaluate, not plain arrays" for name in refused)
        )
    return config


def _by_period(columns: Any, period: object, config: Config) -> dict[str, Any]:
    """Return each period's columns, by its name."""
    if isinstance(columns, list | tuple):
        raise InputError("give several periods as a dict from each period to its columns")
    values = columns.values() if isinstance(columns, Mapping) else ()
    if values and all(isinstance(value, Mapping | pd.DataFrame) for value in values):
        return {period_name(name): columns[name] for name in columns}

    name = config.log.columns.get("period", "period")
    if name not in columns or np.ndim(columns[name]) != 1 or pd.Series(columns[name]).nunique() < 2:
        return {period_name(period): columns}
    wanted, reading = config.periods.calibrate, config.log

    def spell(value: object) -> str:
        return wanted_spelling(period_name(value, reading.date_order, reading.time_zone), wanted)

    table = pd.DataFrame(columns)
    try:
        names = table[name].map({value: spell(value) for value in table[name].drop_duplicates()})
    except ValueError as error:
        raise InputError(f"column {name} {error}") from None
    periods = dict(iter(table.groupby(names.to_numpy(), sort=False)))
    if absent := missing_periods(wanted, set(periods)):
        raise InputError(*absent)
    return {name: periods[name] for name in wanted or periods}


def _episode(
    arrays: ArrayEpisode, calibration: Calibrated | None, period: str, category: int | None
) -> LoggedEpisode:
    """Return the episode as a run would prepare it, had its log no other campaign."""
    config, auctions = arrays.config, arrays.auctions
    campaign, payload, parameters = "campaign", Payload(), calibration_parameters(config)
    if calibration:
        calibration._refuse_other_columns(config)
        # The arrays give the summaries of their own period anew.
        earlier = [one.period for one in calibration._labels]
        earlier += [one.period for one in calibration._orders]
        evidence = set(earlier_evidence(earlier, config)) - {period}
        payload = Payload(calibration._model, calibration._labels, calibration._orders)
        campaign, payload = calibration._campaign, payload.of_periods(evidence)
        parameters = replace(parameters, level_model=calibration._level_model)
    needed = Extras(labels=config.evaluation.truth == "modelled", orders=auctions.buys_revenue)
    label_periods = [*(summary.period for summary in payload.labels), period]
    order_periods = [*(summary.period for summary in payload.orders), period]
    payload = with_summaries(payload, period, auctions, 1, needed, parameters)
    models = fit_models(
        [payload],
        config.seed,
        label_periods=label_periods if needed.labels else [],
        order_periods=order_periods if needed.orders and payload.orders else [],
    )
    category = arrays.category if category is None else category
    return EpisodePreparer(config, parameters, {}, models).prepare_auctions(
        campaign, period, auctions, payload, LoggedConstraints(), category
    )
