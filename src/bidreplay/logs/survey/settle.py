"""Settling how a log is read, from the headers of all its sources."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from bidreplay import limits
from bidreplay.errors import InputError, abridge
from bidreplay.filesystem import Storage
from bidreplay.identifiers import as_day, natural_key
from bidreplay.logs import guesses
from bidreplay.logs.columns import FEATURE, Wanted, describe_missing, match_columns, wanted_columns
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.rows.cells import is_exact_order
from bidreplay.logs.sources import Reading, Source
from bidreplay.logs.survey import roles as casting
from bidreplay.logs.survey.files import LogFile
from bidreplay.logs.survey.headers import Inspected, inspect_file, with_leaves
from bidreplay.logs.text.json_lines import merge_leaves
from bidreplay.method.truth import SOURCE_COLUMN
from bidreplay.redaction import redact
from bidreplay.settings.config import LOG_COLUMNS, Config, Log

_MOST_FILES_NAMED = 5
Cast = Callable[[Inspected, LogFile], Source]


@dataclass
class Survey:
    """Sources that lack a column get a stand-in for it, so that `check` can read the rest."""

    sources: list[Source] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)  # roles


def wanted_for(config: Config) -> list[Wanted]:
    layout = FORMATS[config.log.format]
    return wanted_columns(config, layout.names(config), layout.required_roles(config))


def survey_log(files: Sequence[LogFile], config: Config, storage: Storage) -> Survey:
    wanted, layout = wanted_for(config), FORMATS[config.log.format]

    def cast(inspected: Inspected, file: LogFile) -> Source:
        source = casting.cast_roles(inspected, wanted, config.log, file)
        return replace(source, constants=source.constants | layout.constants(source.name))

    return survey_files(files, config.log, [column.name for column in wanted], cast, storage)


def survey_files(
    files: Sequence[LogFile], settings: Log, names: list[str], cast: Cast, storage: Storage
) -> Survey:
    """`names` are those that a header may hold. `cast` gives a source's columns their roles."""
    survey, empty = Survey(), []
    spaced, known = FORMATS[settings.format].header, [*names, *LOG_COLUMNS]
    objects: list[tuple[int, LogFile]] = []
    for file in files:
        entry, found = file.entry, []
        name = redact(storage.display(entry.path))
        try:
            if entry.size:
                with storage.open(entry.path) as stream:
                    found = inspect_file(stream, name, known, settings, spaced)
            for own, sample in sorted(found, key=lambda own: natural_key(own.source.name)):
                own = replace(own, path=entry.path, size=entry.size, rank=len(survey.sources))
                survey.sources.append(_within_limit(cast(Inspected(own, sample), file)))
                objects += [(own.rank, file)] * bool(own.dialect and own.dialect.json)
            empty += [name] * (not found)
        except InputError as error:
            survey.problems += error.problems
        except OSError as error:
            survey.problems.append(f"can't read {error}")
    # JSON leaves out empty fields, so what one file has, they all may have.
    leaves = merge_leaves(leaf for rank, _ in objects for leaf in survey.sources[rank].leaves)
    for rank, file in objects:
        survey.sources[rank] = cast(Inspected(with_leaves(survey.sources[rank], leaves), []), file)
    if empty:
        survey.warnings.append(f"skipped empty files: {abridge(empty, 3)}")
    return survey


def _within_limit(source: Source) -> Source:
    direct = source.stored == "parquet" and source.path.startswith("file:")
    if source.needs_one_value and not direct and source.size > limits.WHOLE_FILE_BYTES:
        raise InputError(
            f"Spark can hand over {source.name} only whole, and it is over the limit of "
            f"{limits.WHOLE_FILE_BYTES:,} bytes for that; expand it, or write smaller files"
        )
    return source


def settle(
    survey: Survey, config: Config, periods: frozenset[str] | None, block_bytes: int
) -> Reading:
    """One set of columns for the whole log. What stands in the way goes to `survey.problems`."""
    wanted = {column.role: column for column in wanted_for(config)}
    sources = [_with_last_resorts(source, wanted, periods) for source in survey.sources]
    roles = {role for source in sources for role in source.roles}
    _settle_outcomes(roles, wanted, config)
    for role, why in _also_needed(roles, sources, config).items():
        wanted[role] = Wanted(role, config.log.columns.get(role) or role, True, why)
    expected = [
        c for c in wanted.values() if c.role in roles or (c.required and not _has(sources, c))
    ]
    roles = {column.role for column in expected}

    sources = [_reading_only(source, roles) for source in sources]
    described: set[tuple[str, ...]] = set()
    survey.sources = []
    watched = casting.watched_columns(sources, roles, config.log.drop_repeats) if sources else []
    for source in sources:
        missing = [column for column in expected if column.role not in source.roles]
        if missing and source.header not in described and len(described) < _MOST_FILES_NAMED:
            described.add(source.header)
            survey.problems += _describe(source, missing, sources)
            survey.missing += [column.role for column in missing]
        stand_ins = {column.role: "1" for column in missing}
        positions = source.positions | match_columns(source.header, watched, source.name)
        source = casting.with_positions(source, positions)
        survey.sources.append(replace(source, constants=source.constants | stand_ins))
    if sources and not survey.problems and "target_cpa" not in roles:
        survey.problems += _unmapped_target(sources[0], config)

    features = {column.role for column in expected if column.role.startswith(FEATURE)}
    categorical = {FEATURE + name for name in config.model.categorical}
    categorical |= {role for role in features if any(role not in s.numeric for s in sources)}
    return Reading(
        config=config.with_truths(roles),
        format=FORMATS[config.log.format],
        roles=frozenset(roles | {column.role for column in watched}),
        periods=None if "period" in survey.missing else periods,
        exact_auctions=all(
            "auction" in s.types and is_exact_order(s.types["auction"]) for s in sources
        ),
        categorical=frozenset(categorical),
        block_bytes=block_bytes,
    )


def _settle_outcomes(roles: set[str], wanted: dict[str, Wanted], config: Config) -> None:
    """Which of the columns of times and outcomes are read, and which are needed."""

    def need(role: str, why: str) -> None:
        wanted[role] = Wanted(role, config.log.columns.get(role) or role, True, why)

    if (
        "won" in roles
        and "bid" in roles
        and "price" in wanted
        and "price" not in config.log.columns
    ):
        wanted["price"] = replace(wanted["price"], required=False)
    elif "bid" not in roles and config.log.columns.get("won"):
        need("bid", "which won needs")
    if "time" not in roles and not config.log.columns.get("conversion_time"):
        roles.discard("conversion_time")  # with no time, it gives no delay
    if (
        "conversion_time" in roles
        and "conversion" in wanted
        and "conversion" not in config.log.columns
    ):
        wanted["conversion"] = replace(wanted["conversion"], required=False)
    if "conversion_time" in roles or config.labels.as_of or config.labels.maturity:
        need("time", "which gives the age of a label")
    elif "period" in roles and roles & {"auction", "impression"} and "time" in wanted:
        roles.discard("time")


def _has(sources: Sequence[Source], column: Wanted) -> bool:
    return any(column.role in source.roles for source in sources)


def _with_last_resorts(
    source: Source, wanted: dict[str, Wanted], periods: frozenset[str] | None
) -> Source:
    """Folders in or above the path give only what a run can't do without."""
    needed = {role for role in wanted if wanted[role].required} | {"target_cpa"}
    named = source.spare.get("period", "")
    if "time" not in source.roles or (named in (periods or ()) and not as_day(named)):
        needed.add("period")
    taken = {role: source.spare[role] for role in needed.intersection(source.spare) - source.roles}
    return replace(source, constants=source.constants | taken)


def _also_needed(roles: set[str], sources: Sequence[Source], config: Config) -> dict[str, str]:
    needed = {}
    if not roles & {"period", "time"}:
        needed["period"] = "nor a column time or dated folders, which would give it"
    unordered = any(source.stored not in ("text", "memory") for source in sources)
    if unordered and not roles & {"impression", "time"}:
        needed["auction"] = "nor time, one of which must order the rows of all but text files"
    if not roles & {*SOURCE_COLUMN.values(), "conversion_time"} and not config.calibration.truth:
        needed["conversion"] = "nor sigma or true_cvr, one of which must give the true rate"
    return needed


def _reading_only(source: Source, roles: set[str]) -> Source:
    source = casting.with_positions(
        source, {r: p for r, p in source.positions.items() if r in roles}
    )
    for role, kind in source.types.items():
        if not casting.is_plain(kind):
            raise InputError(
                f"{source.name}: column {source.column_name(role)} holds {kind}, not plain values; "
                "log.query can unpack it"
            )
    return source


def _unmapped_target(source: Source, config: Config) -> list[str]:
    """A target that went unread would let every bidder overspend it in silence."""
    if config.campaigns.sets("target_cpa") or config.campaigns.paths:
        return []
    guess = guesses.mapping([], casting.spare_names(source), source.header).get("target_cpa")
    if not guess or "target_cpa" in config.log.columns:
        return []
    return [
        f"{source.name}: no column 'target_cpa', but {guess!r} looks like one; set "
        f'log.columns.target_cpa to that, or to "" to run on budgets alone'
    ]


def _describe(source: Source, missing: list[Wanted], sources: list[Source]) -> list[str]:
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
    return problems
