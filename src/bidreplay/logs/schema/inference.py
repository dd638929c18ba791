"""Schema inference: one read plan for a whole log, from the headers of all its sources."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from bidreplay.errors import InputError, abridge
from bidreplay.identifiers import as_day
from bidreplay.logs.columns import (
    BIDDER_FEATURE,
    FEATURE,
    Alternative,
    WantedColumn,
    describe_missing,
    is_of_a_model,
    loose_name,
    match_columns,
    way_out,
)
from bidreplay.logs.joins.events import declared_for_log
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.request import LogRequest
from bidreplay.logs.rows.cells import is_exact_order
from bidreplay.logs.rows.leaks import describe_leak
from bidreplay.logs.schema.inspection import LogSchema
from bidreplay.logs.schema.roles import is_plain, join_columns, watched_columns, with_positions
from bidreplay.logs.schema.unread import describe_lookalikes, missed_target, overruled_targets
from bidreplay.logs.sources import Source, sharing
from bidreplay.method.outcome.truth import SOURCE_COLUMN
from bidreplay.settings.columns import (
    AD_GROUP,
    ARM,
    CAPS,
    CONSTRAINTS,
    EVENT,
    LOG_COLUMNS,
    ORDER_VALUES,
    OUTCOMES,
    REQUEST_ID,
    RULES,
    TARGETS,
    WEIGHTS,
)
from bidreplay.settings.config import Config

_MOST_FILES_NAMED = 5
_PLACEHOLDER = "1"  # valid in any column


def infer_read_plan(
    found: LogSchema, request: LogRequest, campaign_columns: Collection[str] = ()
) -> tuple[LogSchema, ReadPlan]:
    """Return the schema with one set of columns in all its sources, and the plan to read it.

    A missing column is a problem of the schema. It gets a placeholder value, so that `check` can
    still read the other columns. `campaign_columns` are the columns of `campaigns.paths`.
    """
    config = request.config
    wanted = {column.role: column for column in request.wanted_columns()}
    sources = sharing(_with_fallbacks(source, wanted, request.periods) for source in found.sources)
    # A shadow model or a live test may have started later than the log, or ended earlier.
    passing = {
        role for source in sources for role in source.roles if is_of_a_model(role) or role == ARM
    }
    sources = sharing(
        replace(source, constants=source.constants | dict.fromkeys(passing - source.roles, ""))
        for source in sources
    )
    expected = _expected_columns(wanted, sources, config, campaign_columns)
    roles = {column.role for column in expected}
    sources = sharing(_reading_only(source, roles) for source in sources)
    watched = watched_columns(sources, roles, config.log)
    if request.format.has_users_columns:
        watched += join_columns(sources, config.log)

    schema = LogSchema(problems=list(found.problems), warnings=list(found.warnings))
    described: set[tuple[str, ...]] = set()
    for source in sources:
        missing = [column for column in expected if column.role not in source.roles]
        if missing and source.header not in described and len(described) < _MOST_FILES_NAMED:
            described.add(source.header)
            schema.problems += _describe(source, missing, sources)
            schema.missing += [column.role for column in missing]
        placeholders = {column.role: _PLACEHOLDER for column in missing}
        positions = source.positions | match_columns(source.header, watched, source.name)
        source = replace(
            with_positions(source, positions), constants=source.constants | placeholders
        )
        schema.sources.append(source.sharing_with(schema.sources))
    if not schema.problems and roles.isdisjoint(TARGETS):
        schema.problems += missed_target(sources[0], config)
    schema.problems += _outcomes_shown_to_bidders(request)
    schema.problems += _sampling_problems(sources[0], {*roles, *campaign_columns}, request)
    if request.format.has_users_columns:
        schema.oddities += overruled_targets(sources, config)
        schema.oddities += describe_lookalikes(sources, config)

    categorical = {FEATURE + name for name in config.model.categorical}
    categorical |= {
        role
        for role in roles
        if role.startswith(FEATURE) and any(role not in source.numeric for source in sources)
    }
    has_ids = all(REQUEST_ID in source.positions for source in schema.sources)
    if declared_for_log(config.log) and not (has_ids and EVENT in schema.sources[0].roles):
        schema.problems.append(
            "log.events needs the columns request_id and event; name them in log.columns"
        )
    order_types = [source.types.get("auction") for source in sources]
    return schema, ReadPlan(
        request=replace(request, config=config.with_truth_defaults(roles)),
        roles=frozenset(roles | {column.role for column in watched}),
        periods=None if "period" in schema.missing else request.periods,
        exact_auctions=all(kind is not None and is_exact_order(kind) for kind in order_types),
        categorical=frozenset(categorical),
        varying=frozenset(roles.intersection(CONSTRAINTS if AD_GROUP in roles else ())),
        request_id_name=schema.sources[0].column_name(REQUEST_ID) if has_ids else None,
    )


def _expected_columns(
    wanted: dict[str, WantedColumn],
    sources: Sequence[Source],
    config: Config,
    campaign_columns: Collection[str],
) -> list[WantedColumn]:
    """Return the columns that every source must have: the useful ones, and the required ones."""
    wanted, mapped = dict(wanted), config.log.columns
    present = {role for source in sources for role in source.roles}
    used = set(present)

    def require(role: str, why: str | Alternative) -> None:
        wanted[role] = WantedColumn(role, mapped.get(role) or role, True, why)

    def make_optional(role: str) -> None:
        if role in wanted and role not in mapped:
            wanted[role] = replace(wanted[role], required=False)

    if {"won", "bid"} <= used:
        make_optional("price")
        is_joined = any("price" in source.constants for source in sources)
        if mapped.get("price") == "" and not is_joined:
            wanted.pop("price", None)
    elif "bid" not in used and (mapped.get("won") or config.log.wins.paths):
        require("bid", "which won needs")

    caps = {cap for cap in CAPS if cap in {*used, *campaign_columns} or config.campaigns.sets(cap)}
    for cap, needed in (("max_cpc", "pctr"), ("frequency_cap", "user")):
        if cap in caps:
            otherwise = f'do without {cap}, by log.columns.{cap} = ""'
            require(
                needed,
                f"which {cap} needs" if config.campaigns.sets(cap) else Alternative(otherwise),
            )
    if "max_cpc" not in caps and config.auction.rule != "ecpm" and not config.log.pcvr_given_click:
        used.discard("pctr")
        wanted.pop("pctr", None)

    if "time" not in used and not mapped.get("conversion_time"):
        used.discard("conversion_time")  # without the auction's time, it gives no delay
    label_sources = {*SOURCE_COLUMN.values(), "conversion_time"}
    if config.log.predictions:
        label_sources.remove("sigma")  # it would make pcvr the truth
    if config.campaigns.target_roas or "target_roas" in {*used, *campaign_columns}:
        if any("predicted_value" in config.log.columns_of(one) for one in config.log.predictions):
            require("conversion_value", "which alone can tell whose predicted_value is right")
    else:
        # No campaign buys revenue, so orders matter only if nothing else shows the conversions.
        used -= {*ORDER_VALUES} if used & label_sources else {"predicted_value"}
    if used & {"conversion_time", "conversion_value"}:
        make_optional("conversion")
    if "conversion_time" in used or config.labels.as_of or config.labels.maturity:
        require("time", "which gives the age of a label")
    elif "period" in used and used & {"auction", "impression"} and not config.reads_times:
        used.discard("time")

    if not used & {"period", "time"}:
        require("period", "nor a column time or dated folders, which would give it")
    unordered = any(source.stored not in ("text", "memory") for source in sources)
    if unordered and not used & {"impression", "time"}:
        require("auction", "nor time, one of which must order the rows of all but text files")
    if not used & {*label_sources, "conversion_value"} and not config.calibration.truth:
        others = "true_cvr" if config.log.predictions else "sigma or true_cvr"
        require("conversion", f"nor {others}, one of which must give the true rate")
    return [
        column
        for role, column in wanted.items()
        if role in used or (column.required and role not in present)
    ]


def _with_fallbacks(
    source: Source, wanted: dict[str, WantedColumn], periods: frozenset[str] | None
) -> Source:
    """Take from the folders above the given path only what the run can't do without."""
    needed = {role for role in wanted if wanted[role].required} | {*TARGETS}
    named = source.fallbacks.get("period", "")
    if "time" not in source.roles or (named in (periods or ()) and not as_day(named)):
        needed.add("period")
    taken = {
        role: source.fallbacks[role]
        for role in needed.intersection(source.fallbacks) - source.roles
    }
    return replace(source, constants=source.constants | taken)


def _reading_only(source: Source, roles: set[str]) -> Source:
    source = with_positions(
        source, {role: at for role, at in source.positions.items() if role in roles}
    )
    for role, kind in source.types.items():
        if not is_plain(kind):
            raise InputError(
                f"{source.name}: column {source.column_name(role)} holds {kind}, not plain values; "
                "log.query can unpack it" + (f". {way_out(role)}" if role in RULES else "")
            )
    return source


def _outcomes_shown_to_bidders(request: LogRequest) -> list[str]:
    """Refuse such a column by its name. `rows.leaks` finds a copy of one by its values."""
    names = request.format.names(request.config) | request.config.log.columns
    return [
        describe_leak(column, f"is {LOG_COLUMNS[role].meaning}")
        for column in request.bidders_columns
        for role in _forbidden_roles(column)
        if loose_name(column.name) == loose_name(names.get(role, role))
    ]


def _forbidden_roles(column: WantedColumn) -> tuple[str, ...]:
    """A feature may not be the true rate either, though a prediction model may."""
    return (*OUTCOMES, "true_cvr") if column.role.startswith(BIDDER_FEATURE) else OUTCOMES


def _sampling_problems(source: Source, roles: set[str], request: LogRequest) -> list[str]:
    """Refuse weights that are given twice, and sampling where a feature needs every auction."""
    config, given = request.config, [role for role in WEIGHTS if role in roles]
    caps_frequency = "frequency_cap" in roles or config.campaigns.frequency_cap
    if caps_frequency and config.design.horizons:
        return [
            "a frequency_cap needs all of a user's auctions, and design.horizons samples them. "
            f"{way_out('frequency_cap')}"
        ]
    if not given:
        return []
    if {"weight", "sample_rate"} <= roles:
        return [
            f"{source.name} has both {source.column_name('weight')} and "
            f"{source.column_name('sample_rate')}, which say the same; leave one unread, as with "
            'log.columns.weight = ""'
        ]
    in_use = {
        "a rollout": "auction_id" in request.extra_columns,
        "a frequency_cap": caps_frequency,
        "model.features": config.model.features,
        "design.calibration_sizes": config.design.calibration_sizes,
        "design.horizons": config.design.horizons,
        'calibration.guarantee = "simultaneous"': config.calibration.guarantee == "simultaneous",
    }
    return [
        f"{feature} needs a row for every auction, so it can't take the column "
        f"{source.column_name(given[0])}. {way_out(given[0])}"
        for feature, used in in_use.items()
        if used
    ]


def _describe(source: Source, missing: list[WantedColumn], sources: list[Source]) -> list[str]:
    problems = []
    for column in (column for column in missing if not column.required):
        other = next(other for other in sources if column.role in other.roles)
        problems.append(
            f"{source.name}: no column {column.name!r}, which {other.name} has; add it, "
            f'or leave it unread with log.columns.{column.role} = ""'
        )
    if required := [column for column in missing if column.required]:
        problems += describe_missing(
            source.name, required, source.header, source.positions.values()
        )
        if inside := [path for leaf in source.leaves for path in leaf.paths_in_arrays()]:
            problems[-1] += f". Select fields of its arrays with log.query: {abridge(inside, 12)}"
    return problems
