"""Settling how a log is read, from the headers of all its sources."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from bidreplay import limits
from bidreplay.errors import InputError, abridge
from bidreplay.filesystem import Storage
from bidreplay.identifiers import natural_key
from bidreplay.logs.columns import FEATURE, Wanted, describe_missing, wanted_columns
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.rows.cells import is_exact_order
from bidreplay.logs.sources import Reading, Source
from bidreplay.logs.survey.files import LogFile
from bidreplay.logs.survey.headers import inspect_file
from bidreplay.method.truth import SOURCE_COLUMN
from bidreplay.redaction import redact
from bidreplay.settings.config import Config

_MOST_FILES_NAMED = 5


@dataclass
class Survey:
    """Sources that lack a column get a stand-in for it, so that `check` can read the rest."""

    sources: list[Source] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def wanted_for(config: Config) -> list[Wanted]:
    layout = FORMATS[config.log.format]
    return wanted_columns(config, layout.names(config), layout.required_roles(config))


def survey_files(files: Sequence[LogFile], config: Config, storage: Storage) -> Survey:
    survey, wanted, empty = Survey(), wanted_for(config), []
    for file in files:
        entry = file.entry
        name = redact(storage.display(entry.path))
        found = []
        try:
            if entry.size:
                with storage.open(entry.path) as stream:
                    found = list(inspect_file(stream, name, file.partitions, wanted, config))
            if any(s.needs_one_value for s in found) and entry.size > limits.WHOLE_FILE_BYTES:
                raise InputError(
                    f"{name} is UTF-16 or has line breaks in cells, and is over the limit of "
                    f"{limits.WHOLE_FILE_BYTES:,} bytes for such a gzip file; unzip it first"
                )
        except InputError as error:
            survey.problems += error.problems
            continue
        except OSError as error:
            survey.problems.append(f"can't read {error}")
            continue
        if not found:
            empty.append(name)
        for source in sorted(found, key=lambda source: natural_key(source.name)):
            survey.sources.append(
                replace(source, path=entry.path, size=entry.size, rank=len(survey.sources))
            )
    if empty:
        survey.warnings.append(f"skipped empty files: {abridge(empty, 3)}")
    return survey


def settle(
    survey: Survey, config: Config, periods: frozenset[str] | None, block_bytes: int
) -> Reading:
    """One set of columns for the whole log. What stands in the way goes to `survey.problems`."""
    wanted, sources = wanted_for(config), survey.sources
    roles = {role for source in sources for role in source.roles}
    also_needed = {}
    if "impression" not in roles and any(source.dialect is None for source in sources):
        also_needed["auction"] = (
            "the number or timestamp that orders the rows, which only text files may lack"
        )
    if not roles & set(SOURCE_COLUMN.values()) and not config.calibration.truth:
        also_needed["conversion"] = "nor sigma or true_cvr, one of which must give the true rate"
    wanted = [column for column in wanted if column.role not in also_needed] + [
        Wanted(role, config.log.columns.get(role) or role, True, why)
        for role, why in also_needed.items()
    ]
    expected = [column for column in wanted if column.required or column.role in roles]

    described: set[tuple[str, ...]] = set()
    survey.sources = []
    for source in sources:
        missing = [column for column in expected if column.role not in source.roles]
        if missing and source.header not in described and len(described) < _MOST_FILES_NAMED:
            described.add(source.header)
            survey.problems += _describe(source, missing, sources)
        stand_ins = {column.role: "1" for column in missing}
        survey.sources.append(replace(source, constants=source.constants | stand_ins))

    features = {column.role for column in expected if column.role.startswith(FEATURE)}
    categorical = {FEATURE + name for name in config.model.categorical}
    categorical |= {role for role in features if any(role not in s.numeric for s in sources)}
    roles = {column.role for column in expected}
    return Reading(
        config=config.with_truths(roles),
        format=FORMATS[config.log.format],
        roles=frozenset(roles),
        periods=periods if all("period" in source.roles for source in sources) else None,
        exact_auctions=all(
            "auction" in s.types and is_exact_order(s.types["auction"]) for s in sources
        ),
        categorical=frozenset(categorical),
        block_bytes=block_bytes,
    )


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
