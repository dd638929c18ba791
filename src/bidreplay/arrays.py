"""Calibrating and replaying one campaign from plain arrays, with no Spark."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bidreplay.bidders.strategies import resolve
from bidreplay.errors import InputError, suggest
from bidreplay.identifiers import identifier, period_name
from bidreplay.logs.rows import outcomes
from bidreplay.logs.rows.ranges import RANGES
from bidreplay.market.backtest import Backtest
from bidreplay.market.constraints import LoggedConstraints
from bidreplay.market.episode import LoggedEpisode
from bidreplay.market.parameters import calibration_parameters
from bidreplay.market.sample import EpisodeSample
from bidreplay.market.traces import trace_columns
from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration import Calibration, calibrate_campaign
from bidreplay.method.truth import SOURCE_COLUMN
from bidreplay.settings.config import LOWER_PRICES, Config
from bidreplay.settings.file import ConfigSource, merge, validate

_COLUMNS = (
    "pcvr",
    "price",
    "sigma",
    "conversion",
    "true_cvr",
    "pctr",
    "bid",
    "step",
    "won",
    "maturity",
)
Columns: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame


@dataclass(frozen=True)
class Calibrated:
    """One campaign's calibration. `bins` has the columns of the result table."""

    bins: pd.DataFrame
    _model: Calibration
    _config: Config
    _campaign: str

    def adjusted(self, pcvr: ArrayLike) -> np.ndarray:
        """The upper bound pcvr + d, clipped to [0, 1]."""
        return self._model.adjusted(_column("pcvr", pcvr))

    def recalibrated(self, pcvr: ArrayLike) -> np.ndarray:
        return self._model.recalibrated(_column("pcvr", pcvr))


@dataclass(frozen=True)
class Replayed:
    """One episode's results. `scores` and `traces` have the columns of the result tables."""

    scores: pd.DataFrame  # indexed by strategy
    traces: pd.DataFrame
    bids: pd.DataFrame  # a row for each auction, a column for each strategy
    coverage: float


def calibrate_arrays(
    columns: Columns,
    config: ConfigSource = None,
    *,
    campaign: object = "campaign",
    period: object = "calibration",
    horizon: int | None = None,
) -> Calibrated:
    """Calibrate on one period, given as log columns in auction order.

    `campaign` and `period` only seed the random streams. `horizon` is the T of a simultaneous
    guarantee. A column `maturity` is the share of a label that each row counts as.

    >>> log = {"pcvr": [0.1] * 10, "price": [1] * 10, "conversion": [1, 1, 1] + [0] * 7}
    >>> calibrate_arrays(log).adjusted([0.1]).round(6)
    array([0.3])
    """
    auctions = _auctions(columns, config)
    settings = _settings(config, auctions)
    if settings.calibration.guarantee == "simultaneous" and not horizon:
        raise InputError("a simultaneous guarantee needs horizon, the number of test auctions")
    name, past = identifier(campaign), period_name(period)
    maturity = 1.0 if auctions.maturity is None else float(auctions.maturity.mean())
    model, bins = calibrate_campaign(
        name,
        {past: auctions},
        replace(calibration_parameters(settings), periods=[past], next_maturity=maturity),
        horizon=horizon or 1,
    )
    return Calibrated(pd.DataFrame(bins).drop(columns="field"), model, settings, name)


def replay_arrays(
    columns: Columns,
    *,
    budget: float,
    target_cpa: float | None,
    calibration: Calibrated | None = None,
    strategies: Sequence[str] | None = None,
    config: ConfigSource = None,
    bidders: Mapping[str, Any] | None = None,
    period: object = "test",
    category: int | None = None,
) -> Replayed:
    """Replay one episode, given as log columns in auction order.

    The config defaults to the calibration's.

    >>> log = {"pcvr": [0.1, 0.1], "price": [4, 20], "true_cvr": [0.1, 0.1]}
    >>> replayed = replay_arrays(log, budget=50, target_cpa=100, strategies=["linear:predicted"])
    >>> float(replayed.scores.loc["linear:predicted", "spend"])
    4.0
    """
    if config is None and calibration:
        config = calibration._config
    auctions = _auctions(columns, config)
    terms = {"campaigns": {"budget": float(budget), "target_cpa": target_cpa and float(target_cpa)}}
    settings = _settings(merge(config, terms), auctions)
    lineup = resolve(strategies or settings.evaluation.strategies, settings.bidders, bidders)
    if tuned := [strategy.name for strategy in lineup.strategies if strategy.tune]:
        raise InputError(f"tuning {tuned[0]} needs bidreplay.evaluate")
    campaign, model = (
        (calibration._campaign, calibration._model) if calibration else ("campaign", None)
    )
    if category is None:
        category = int(_column("category", columns["category"])[0]) if "category" in columns else 0
    logged = LoggedEpisode(
        campaign,
        period_name(period),
        auctions,
        model,
        settings,
        LoggedConstraints(),
        category=category,
    )
    backtest = Backtest(EpisodeSample(logged))
    scores, traces, bids = {}, [], {}
    for strategy in lineup.strategies:
        played = backtest.replay.run(strategy, trace=True)
        scores[strategy.name] = backtest.score_row(strategy, played)
        traces.append(
            pd.DataFrame(
                {"strategy": strategy.name, **trace_columns(backtest.replay, strategy, played)}
            )
        )
        bids[strategy.name] = played.ledger.bids
    return Replayed(
        scores=pd.DataFrame.from_dict(scores, orient="index").rename_axis("strategy"),
        traces=pd.concat(traces, ignore_index=True),
        bids=pd.DataFrame(bids),
        coverage=logged.coverage(0)["coverage"],
    )


def _settings(source: ConfigSource, auctions: Auctions) -> Config:
    present = {name for name, column in vars(auctions).items() if column is not None}
    config = validate(merge(source, {})).with_truths(present)
    if config.design.key_columns or config.calibration.fields or config.model.features:
        raise InputError("a sampled design, fields and a model need bidreplay.evaluate")
    needed = {SOURCE_COLUMN[str(t)] for t in (config.calibration.truth, config.evaluation.truth)}
    if config.auction.rule == "ecpm":
        needed.add("pctr")
    if missing := needed - present:
        raise InputError(*(f"the settings need the column {name}" for name in sorted(missing)))
    return config


def _auctions(columns: Columns, config: ConfigSource) -> Auctions:
    rule = calibration_parameters(validate(merge(config, {}))).rule
    for name in ("pcvr", "bid" if "won" in columns else "price"):
        if name not in columns:
            raise InputError(f"no column {name}; {suggest(name, map(str, columns))}")
    arrays = {
        name: _column(name, columns[name], "won" in columns) for name in _COLUMNS if name in columns
    }
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1 or not lengths["pcvr"]:
        raise InputError(f"expected columns of one length, above 0; got {lengths}")
    if "bid" in arrays:
        arrays["bid"] = np.nan_to_num(arrays["bid"])
    if lower := [name for name in LOWER_PRICES[: len(rule.slots)] if name in columns]:
        arrays["lower_prices"] = np.nan_to_num(
            np.column_stack([_column(n, columns[n]) for n in lower])
        )
        for role, fault in outcomes.check_ladder(
            arrays | dict(zip(lower, arrays["lower_prices"].T, strict=True))
        ):
            if fault.rows.any():
                raise InputError(f"column {role} {fault.cause} in row {fault.rows.argmax()}")
    if missing := [name for name in LOWER_PRICES[: len(rule.slots) - 1] if name not in lower]:
        raise InputError(f"auction.slots needs the column {missing[0]}")
    if "won" in arrays:
        arrays.setdefault("price", np.full(len(arrays["won"]), np.nan))
        for role, fault in outcomes.settle_wins(arrays, rule):
            if fault.rows.any():
                raise InputError(f"column {role} {fault.cause} in row {fault.rows.argmax()}")
    return Auctions.from_columns(arrays)


def _column(name: str, values: ArrayLike, censored: bool = False) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"column {name}: expected numbers; {error}") from None
    if array.ndim != 1:
        raise InputError(f"column {name}: expected one dimension; got shape {array.shape}")
    for wrong, cause in RANGES[name].faults(
        np.nan_to_num(array, posinf=np.inf) if censored and name == "price" else array
    ):
        row = int(np.argmax(wrong))
        raise InputError(f"column {name} {cause}: {array[row]} in row {row}")
    return array
