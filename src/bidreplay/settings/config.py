"""Typed settings. docs/config.md describes each key.

To reuse a calibration, a setting must be as it was, unless it is `MayDiffer` or `ComparedAs`.
"""

import codecs
import math
import re
from datetime import date, datetime, time
from itertools import pairwise, product
from typing import Annotated, Any, Literal, TypeVar, get_args
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from bidreplay import limits
from bidreplay.errors import suggest
from bidreplay.identifiers import identifier, oldest_first, parse_moment, period_name
from bidreplay.settings.columns import (
    CAPS,
    EXPORT_COLUMNS,
    LOWER_PRICES,
    PCVR,
    TARGETS,
    LogColumn,
    configurable_columns,
)
from bidreplay.settings.flights import spell_flight
from bidreplay.settings.reuse import (
    ComparedAs,
    MayDiffer,
    effective_names,
    effective_scale,
    of_calibrated_columns,
)
from bidreplay.settings.table_columns import scaled_table_column, table_column

T = TypeVar("T")


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _as_text_if_path(value: Any) -> Any:
    return str(value) if hasattr(value, "__fspath__") else value


def _distinct(items: list[T]) -> list[T]:
    seen = set[T]()
    for item in items:
        if item in seen:
            raise ValueError(f"{item!r} is listed twice")
        seen.add(item)
    return items


def _known_encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError('expected an encoding such as "cp1252" or "shift_jis"') from None


def _known_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError('expected a time zone such as "UTC" or "Europe/Berlin"') from None


def _from_percentage(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not (typed := re.fullmatch(r"\s*(\d+(?:\.\d*)?)\s*%\s*", value)):
        raise ValueError('expected a ratio such as 4.0, or a percentage such as "400%"')
    return float(f"{typed[1]}e-2")


def _day(value: Any) -> str:
    try:
        return date.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise ValueError("expected a date such as 2026-01-05") from None


Many = Annotated[list[T], BeforeValidator(_as_list)]
Distinct = Annotated[list[T], BeforeValidator(_as_list), AfterValidator(_distinct)]
Period = Annotated[str, BeforeValidator(lambda value: period_name(value))]
BudgetType = Annotated[
    Literal["daily", "total"], BeforeValidator(lambda value: spell_flight(value, "budget_type"))
]
FlightDay = Annotated[str, BeforeValidator(lambda value: spell_flight(value, "flight_start"))]
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
Location = Annotated[str, BeforeValidator(_as_text_if_path), Field(min_length=1)]
# In TOML a bare true is a boolean, and here it can only mean the strategy.
StrategyName = Annotated[str, BeforeValidator(lambda value: "true" if value is True else value)]
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
EngineChoice = Literal["auto", "spark", "local"]
Truth = Literal["gaussian", "observed", "column"]

LOGGED = "logged"  # the strategy that bids the log's own bids
WEEKDAYS = get_args(Weekday)
_BUDGET_KEYS = ("budget", "budget_share")
_TARGET_KEYS = ("target_cpa", "target_cpa_share", "target_roas")


def _one_of(name: str, names: list[str], complaint: str) -> str:
    if name not in names:
        listed = [choice for choice in names if choice not in LOWER_PRICES]  # they are too many
        raise ValueError(f"{complaint}; {suggest(name, listed)}")
    return name


def _our_column(name: str) -> str:
    names = [column.name for column in configurable_columns()]
    return _one_of(name, names, "not one of our columns")


def _scaled_column(name: str) -> str:
    names = [column.name for column in configurable_columns() if column.is_scalable]
    return _one_of(name, names, "not a column of amounts or rates")


def _column_of_values(name: str) -> str:
    names = [
        column.name for column in configurable_columns() if column.range or column.type == "time"
    ]
    return _one_of(name, [*names, "user"], "not a column of numbers, labels, times or users")


def _model_name(name: str) -> str:
    if name == PCVR or not re.fullmatch(r"[\w-]+", name):
        raise ValueError(f"a model's name has letters, digits, _ and -, and is not {PCVR}")
    return name


ModelName = Annotated[str, AfterValidator(_model_name)]
ColumnName = Annotated[str, Field(min_length=1)]
ModelColumns = Annotated[dict[Literal["pcvr", "predicted_value"], ColumnName], Field(min_length=1)]
Currency = Annotated[str, AfterValidator(lambda code: code.strip().upper())]
Cell = Annotated[
    bool | int | float | str,
    BeforeValidator(lambda value: value.isoformat() if isinstance(value, date) else value),
]
Zone = Annotated[str, AfterValidator(_known_zone)]
OurColumn = Annotated[str, AfterValidator(_our_column)]
ScaledColumn = Annotated[str, AfterValidator(_scaled_column)]
ColumnOfValues = Annotated[str, AfterValidator(_column_of_values)]
LogFormat = Literal[
    "auto", "auctionnet", "ipinyou", "csv", "json", "parquet", "orc", "avro", "table"
]


class Section(BaseModel):
    """A table of the config. It refuses unknown keys and values of the wrong type."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Export(Section):
    """`[log.wins]`, `[log.losses]` or `[log.conversions]`: files to join by request id."""

    paths: Annotated[Many[Location], ComparedAs(bool)] = []
    columns: dict[str, str] = {}


class Log(Section):
    """`[log]`: where the log is, and how to read it."""

    paths: MayDiffer[Many[Location]] = []
    format: MayDiffer[LogFormat] = "auto"
    price: Literal["rival", "least_winning_cost"] = "rival"
    columns: Annotated[dict[OurColumn, str], ComparedAs(effective_names)] = {}
    origin: MayDiffer[Literal["real", "simulated", "synthetic"] | None] = None
    encoding: MayDiffer[Annotated[str, AfterValidator(_known_encoding)] | None] = None
    delimiter: MayDiffer[Annotated[str, Field(pattern=r"^[\x01-\t\x1c-!#-~]$")] | None] = None
    decimal: MayDiffer[Literal[".", ","] | None] = None
    date_order: MayDiffer[Literal["dmy", "mdy"] | None] = None
    multiline: MayDiffer[bool] = False
    max_bad_share: MayDiffer[Annotated[float, Field(ge=0, lt=1)]] = 0.0
    max_episode_rows: MayDiffer[Count] = limits.EPISODE_ROWS
    header: MayDiffer[Many[str]] = []
    scale: Annotated[dict[ScaledColumn, Positive], ComparedAs(effective_scale)] = {}
    time_zone: Annotated[Zone | None, ComparedAs(lambda zone: zone or "UTC")] = None
    empty_label: Literal[0] | None = None
    loss_price: Literal["exact", "lower_bound"] | None = None  # by default, as the log shows
    pcvr_given_click: Annotated[bool | None, ComparedAs(bool)] = None
    drop_repeats: bool = False
    segments: Distinct[str] = []
    predictions: dict[ModelName, ColumnName | ModelColumns] = {}
    features: Distinct[ColumnName] = []
    nulls: Annotated[dict[ColumnOfValues, Many[Cell]], ComparedAs(of_calibrated_columns)] = {}
    currency: MayDiffer[Annotated[Currency, Field(min_length=1)] | None] = None  # only shown
    # Rates move a little from day to day, so only the currencies must match.
    currency_rates: Annotated[dict[Currency, Positive], ComparedAs(sorted)] = {}
    unwinnable: dict[str, Many[Cell]] = {}
    ignore: MayDiffer[Distinct[str]] = []
    views: MayDiffer[dict[str, Many[Location]]] = {}
    query: MayDiffer[Annotated[str, Field(pattern=r"\S")] | None] = None
    wins: Export = Export()
    losses: Export = Export()
    conversions: Export = Export()
    events: dict[Literal["bid", "win", "loss", "conversion", "other"], Many[Cell]] = {}

    @property
    def exports(self) -> dict[str, Export]:
        """The exports that are joined, by their names in the config."""
        return {name: export for name in EXPORT_COLUMNS if (export := getattr(self, name)).paths}

    @property
    def zone(self) -> str:
        """The zone of the log's days, and of times that name none."""
        return self.time_zone or "UTC"

    @property
    def engine_time_zone(self) -> str | None:
        """The zone that the engine must use. A query never depends on the session's."""
        return self.time_zone or ("UTC" if self.query else None)

    @property
    def models(self) -> tuple[str, ...]:
        """The names of all prediction models, in the order in which rows hold their columns."""
        return (PCVR, *sorted(self.predictions))

    def columns_of(self, model: str) -> dict[Any, str]:
        """Return the log's columns that take the place of ours, for one of `predictions`."""
        given = self.predictions[model]
        return {PCVR: given} if isinstance(given, str) else given

    def scale_of(self, column: LogColumn) -> float:
        """Return the factor that a column's values are multiplied by."""
        return self.scale.get(column.name, column.default_scale(self.scale))

    @model_validator(mode="after")
    def _views_serve_a_query(self) -> "Log":
        if self.views and not self.query:
            raise ValueError("log.views are inputs for log.query, which is not set")
        if "log" in map(str.lower, self.views):
            raise ValueError("the name `log` is taken by log.paths; give that view another")
        return self

    @model_validator(mode="after")
    def _exports_have_their_columns(self) -> "Log":
        for name, roles in EXPORT_COLUMNS.items():
            export = getattr(self, name)
            for role in export.columns:
                _one_of(role, list(roles), f"log.{name}.columns.{role} is not a column of {name}")
            if export.columns and not export.paths:
                raise ValueError(f"log.{name}.columns needs log.{name}.paths")
            if export.columns.get("request_id") == "":
                raise ValueError(f"log.{name}.columns.request_id can't be left unread")
        return self


class Periods(Section):
    """`[periods]`: which periods calibrate, and which are replayed."""

    calibrate: Distinct[Period] = []
    test: MayDiffer[Distinct[Period]] = []

    @model_validator(mode="after")
    def _apart(self) -> "Periods":
        if shared := [period for period in self.calibrate if period in self.test]:
            raise ValueError(
                f"period {shared[0]} is in both periods.calibrate and periods.test, "
                "so bidders would know its outcomes in advance"
            )
        return self


class Campaigns(Section):
    """`[campaigns]`: budgets, targets and caps that do not come from the log."""

    paths: Many[Location] = []
    columns: dict[Annotated[str, AfterValidator(table_column)], str] = {}
    scale: dict[Annotated[str, AfterValidator(scaled_table_column)], Positive] = {}
    unlimited_budget: Positive | None = None
    budget: NonNegative | None = None
    budget_share: NonNegative | None = None
    target_cpa: Positive | None = None
    target_cpa_share: Positive | None = None
    target_roas: Annotated[Positive, BeforeValidator(_from_percentage)] | None = None
    max_bid: Positive | None = None
    max_cpc: Positive | None = None
    frequency_cap: Count | None = None
    when_changed: Literal["as_logged", "refuse", "last"] = "as_logged"
    budget_type: BudgetType | None = None
    flight_start: FlightDay | None = None
    flight_end: FlightDay | None = None
    window: Literal["day", "week", "month"] = "day"
    week_start: Weekday = "monday"
    daily_cap: Annotated[float, Field(ge=1)] | None = None
    pace: Positive = 1.0

    @model_validator(mode="after")
    def _one_source_each(self) -> "Campaigns":
        for keys in (_BUDGET_KEYS, _TARGET_KEYS):
            if len(given := self._given(keys)) > 1:
                raise ValueError(f"set campaigns.{given[0]} or campaigns.{given[1]}, not both")
        return self

    def sets(self, column: str) -> bool:
        """Return whether the config takes the place of this column. A target replaces any other."""
        if column in TARGETS:
            return bool(self._given(_TARGET_KEYS))
        return bool(self._given(_BUDGET_KEYS if column == "budget" else (column,)))

    def cap_on_a_day(self, is_total: bool) -> float:
        """Return the most that a day of a window may spend, as a multiple of its even part."""
        return self.daily_cap or (math.inf if is_total else 1.0)

    @property
    def caps(self) -> dict[str, float]:
        """The caps that the config sets, by their columns."""
        return {name: getattr(self, name) for name in self._given(CAPS)}

    def _given(self, keys: tuple[str, ...]) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]


def _moment(value: Any) -> datetime:
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    if (moment := parse_moment(str(value), None)) is None:
        raise ValueError("expected a time such as 2026-01-09T04:00:00Z")
    return moment


def _rising(shares: dict[float, float]) -> dict[float, float]:
    ordered = [shares[hours] for hours in sorted(shares)]
    if any(later < earlier for earlier, later in pairwise(ordered)) or ordered[-1:] == [0]:
        raise ValueError("the share that has arrived must rise with the hours, to above 0")
    return shares


class Labels(Section):
    """`[labels]`: delayed feedback."""

    as_of: MayDiffer[Annotated[datetime, BeforeValidator(_moment)] | None] = None
    maturity: Annotated[
        dict[Annotated[NonNegative, BeforeValidator(lambda hours: float(hours))], Share],
        AfterValidator(_rising),
    ] = {}


class Calibration(Section):
    """`[calibration]`: the bins and their conformal bounds."""

    bins: Annotated[int, Field(ge=1, le=limits.BINS)] | Literal["auto"] = 100
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.1
    guarantee: Literal["marginal", "simultaneous"] = "marginal"
    sampling_error: bool = False
    truth: Truth | None = None
    decay: Annotated[float, Field(gt=0, le=1)] = 1.0
    fields: Distinct[str] = []
    reuse: MayDiffer[Location | None] = None


class Model(Section):
    """`[model]`: fitting pcvr, for a log that has none."""

    features: Distinct[str] = []
    categorical: Distinct[str] = []
    pipeline: str | None = None

    @model_validator(mode="after")
    def _among_features(self) -> "Model":
        if strays := [name for name in self.categorical if name not in self.features]:
            raise ValueError(f"{strays[0]!r} is in model.categorical but not in model.features")
        if self.pipeline and not self.features:
            raise ValueError("model.pipeline needs model.features")
        return self


def _falling(chances: list[float]) -> list[float]:
    if chances != sorted(chances, reverse=True):
        raise ValueError("list each slot's chance of being seen, the best first")
    return chances


class Auction(Section):
    """`[auction]`: how auctions are won and paid for."""

    rule: Literal["second_price", "first_price", "ecpm"] = "second_price"
    reserve: NonNegative = 0.0
    slots: Annotated[
        Many[Annotated[float, Field(gt=0, le=1)]],
        Field(min_length=1, max_length=limits.SLOTS),
        AfterValidator(_falling),
    ] = [1.0]


class Evaluation(Section):
    """`[evaluation]`: the strategies, and how they are scored."""

    strategies: MayDiffer[Distinct[StrategyName]] = ["true", "pred", "adjust", "ucb"]
    incumbent: MayDiffer[StrategyName | None] = None
    truth: MayDiffer[Literal[Truth, "shaped", "modelled"] | None] = None
    traces: MayDiffer[bool] = False
    ticks: Annotated[int, Field(ge=1, le=limits.TICKS)] = 48
    confidence: MayDiffer[Annotated[float, Field(ge=0.5, lt=1)]] = 0.95
    volume: Literal["exact", "forecast"] = "exact"
    report_delay: MayDiffer[NonNegative] = 0.0  # in minutes
    budget_stop: MayDiffer[Literal["exact", "reported", "reserved", "expected"]] = "exact"
    carry_state: MayDiffer[bool] = False
    trajectories: MayDiffer[bool] = False
    reproduces_log: MayDiffer[StrategyName | None] = None
    min_lift: MayDiffer[NonNegative | None] = None  # by default 1% against `logged`, and else 0

    @model_validator(mode="after")
    def _a_copy_is_not_the_log(self) -> "Evaluation":
        if self.reproduces_log == LOGGED:
            raise ValueError(
                "reproduces_log names your copy of the bidder that made the log, and `logged` is "
                "the log itself"
            )
        return self

    @property
    def compared(self) -> list[str]:
        """The strategies, with `logged` if a copy of its bidder must be held against it."""
        lacks_logged = self.reproduces_log and LOGGED not in self.strategies
        return [LOGGED, *self.strategies] if lacks_logged else self.strategies

    @property
    def needs_times(self) -> bool:
        return self.volume == "forecast" or self.report_delay > 0


class Design(Section):
    """`[design]`: repeated trials on samples of the rows, as in the paper."""

    calibration_sizes: Distinct[Count] = []
    horizons: Distinct[Count] = []
    repetitions: Count = 1
    budget: MayDiffer[Literal["scaled", "whole"]] = "scaled"

    @model_validator(mode="after")
    def _within_limit(self) -> "Design":
        cells = max(len(self.calibration_sizes), 1) * max(len(self.horizons), 1)
        if cells * self.repetitions > limits.DESIGN_REPLAYS:
            raise ValueError(
                f"sizes × horizons × repetitions is {cells * self.repetitions:,}, "
                f"over the limit of {limits.DESIGN_REPLAYS:,}"
            )
        return self

    @property
    def key_columns(self) -> list[str]:
        """The columns that the design adds to the keys of the result tables."""
        used = {
            "calibration_size": bool(self.calibration_sizes),
            "horizon": bool(self.horizons),
            "repetition": bool(self.calibration_sizes or self.horizons or self.repetitions > 1),
        }
        return [name for name in used if used[name]]


class WhatIf(Section):
    """`[what_if]`: factors on the budget and the target CPA. A target ROAS is divided by its."""

    budget: Distinct[Positive] = []
    target_cpa: Distinct[Positive] = []

    @model_validator(mode="after")
    def _within_limit(self) -> "WhatIf":
        pairs = len({1.0, *self.budget}) * len({1.0, *self.target_cpa})
        if pairs > limits.WHAT_IF_PAIRS:
            raise ValueError(
                f"budget × target_cpa is {pairs:,} pairs of factors, "
                f"over the limit of {limits.WHAT_IF_PAIRS:,}"
            )
        return self

    @property
    def factors(self) -> list[tuple[float, float]]:
        if not (self.budget or self.target_cpa):
            return []
        return list(product(sorted({1.0, *self.budget}), sorted({1.0, *self.target_cpa})))


class Rollout(Section):
    """`[rollout]`: the shares of campaigns that switch in a live market."""

    shares: Annotated[Distinct[Annotated[float, Field(ge=0, le=1)]], Field(min_length=1)] = [
        0.1,
        0.5,
        1.0,
    ]
    repetitions: Annotated[int, Field(ge=1, le=1000)] = 5
    max_market_rows: Count = limits.MARKET_ROWS


class Nightly(Section):
    """`[nightly]`: which days a night uses."""

    time_zone: Zone = "UTC"
    calibration_days: Annotated[int, Field(ge=1, le=366)] = 1
    adaptive: bool = False


def _low_and_high(limits: list[float]) -> list[float]:
    if len(limits) != 2 or not limits[0] <= min(limits[1], 1):
        raise ValueError("expected the least and the most of the budgets, such as [0.9, 1.05]")
    return limits


class Gates(Section):
    """`[gates]`: what can fail a night, or a run of `evaluate --gates`."""

    min_lift: dict[str, Annotated[float, Field(gt=-1)]] = {}
    valid: bool = False
    delivery: Annotated[Many[NonNegative], AfterValidator(_low_and_high)] | None = None
    min_ratio: dict[str, NonNegative] = {}
    min_share_of_ceiling: dict[str, Share] = {}
    no_drop: Distinct[StrategyName] = []
    trailing_nights: Annotated[int, Field(ge=3)] = 7
    accept_from: Annotated[str, BeforeValidator(_day)] | None = None
    max_conversion_gap: Positive | None = None
    max_campaign_conversion_gap: Positive | None = None
    max_coverage_shortfall: Share | None = None
    max_over_target: dict[str, Share] = {}
    cpa_tolerance: NonNegative = 0.05
    max_row_change: Positive | None = None
    max_pcvr_shift: Share | None = None

    @property
    def any_is_set(self) -> bool:
        only_tune_a_gate = {"trailing_nights", "accept_from", "cpa_tolerance"}
        return bool(self.model_dump(exclude=only_tune_a_gate, exclude_defaults=True))


def _arm_name(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else identifier(value)


ArmName = Annotated[str, BeforeValidator(_arm_name)]


class Experiment(Section):
    """`[experiment]`: the arms of a live test."""

    control: ArmName = "control"
    strategies: dict[ArmName, StrategyName] = {}
    shares: dict[ArmName, Annotated[float, Field(gt=0, lt=1)]] = {}
    metric: Literal["results", "results_per_spend"] | None = None

    @model_validator(mode="after")
    def _within_the_whole(self) -> "Experiment":
        if (total := sum(self.shares.values())) > 1.005:  # thirds may be rounded up
            raise ValueError(f"the shares add up to {total:g}, which is over 1")
        return self


class Config(Section):
    """The settings of a run. `bidreplay.load_config` builds one from a file or a dict."""

    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    output: MayDiffer[Location] = "results"
    engine: MayDiffer[EngineChoice] = "auto"
    log: Log = Log()
    periods: Periods = Periods()
    campaigns: MayDiffer[Campaigns] = Campaigns()
    labels: Labels = Labels()
    calibration: Calibration = Calibration()
    model: Model = Model()
    auction: Auction = Auction()
    evaluation: Evaluation = Evaluation()
    design: Design = Design()
    bidders: MayDiffer[dict[str, dict[str, Any]]] = {}
    nightly: MayDiffer[Nightly] = Nightly()
    gates: MayDiffer[Gates] = Gates()
    what_if: MayDiffer[WhatIf] = WhatIf()
    rollout: MayDiffer[Rollout] = Rollout()
    experiment: MayDiffer[Experiment] = Experiment()

    @model_validator(mode="after")
    def _favours_no_model(self) -> "Config":
        if self.log.predictions and self.truths_from_pcvr:
            key, fair = next(iter(self.truths_from_pcvr.items()))
            raise ValueError(
                f"{key} takes the true rates from pcvr, which would favour it over the models of "
                f'log.predictions; set it to "{fair}"'
            )
        return self

    @model_validator(mode="after")
    def _counts_clicks_once(self) -> "Config":
        if self.log.pcvr_given_click and self.auction.rule == "ecpm":
            raise ValueError(
                'under auction.rule = "ecpm", pcvr is already for a click; remove '
                "log.pcvr_given_click"
            )
        return self

    @property
    def truths_from_pcvr(self) -> dict[str, str]:
        """The sources of true rates that favour pcvr, by key, each with one that would not."""
        return {
            f"{section}.truth": fair
            for section, fair in (("calibration", "observed"), ("evaluation", "modelled"))
            if getattr(self, section).truth not in (None, "column", fair)
        }

    @property
    def reads_times(self) -> bool:
        """Whether `time` is read even if other columns give the period and the order."""
        return self.evaluation.needs_times or bool(self.log.segments)

    @property
    def replays_logged_bids(self) -> bool:
        named = (*self.evaluation.compared, self.evaluation.incumbent)
        return LOGGED in named and LOGGED not in self.bidders  # a user's bidder may have the name

    @property
    def warm_up(self) -> list[str]:
        """The period, if any, in which bidders run unscored before the test periods."""
        return oldest_first(self.periods.calibrate)[-1:] if self.evaluation.carry_state else []

    def replace(self, section: str, **changes: Any) -> "Config":
        changed = getattr(self, section).model_copy(update=changes)
        return self.model_copy(update={section: changed})

    def with_truth_defaults(self, columns: set[str]) -> "Config":
        """Fill in the sources of the true rate, which by default follow the log's columns."""
        around_pcvr = "sigma" in columns and not self.log.predictions
        default = "column" if "true_cvr" in columns else "gaussian" if around_pcvr else "observed"
        truth = self.calibration.truth or default
        # Only the outcome model can tell what a user's wins, a feature or a second model say.
        beyond_pcvr = "user" in columns or self.log.features or self.log.predictions
        wants_model = self.calibration.bins == "auto" or beyond_pcvr
        scored = "modelled" if truth == "observed" and wants_model else truth
        return self.replace("calibration", truth=truth).replace(
            "evaluation", truth=self.evaluation.truth or scored
        )
