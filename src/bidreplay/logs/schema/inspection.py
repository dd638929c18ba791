"""Inspecting the header of each of a log's files, and finding the wanted columns in it."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from bidreplay.errors import InputError, abridge
from bidreplay.filesystem import Storage
from bidreplay.identifiers import natural_key
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.request import LogRequest
from bidreplay.logs.schema.files import LogFile
from bidreplay.logs.schema.headers import InspectedSource, inspect_file, with_leaves
from bidreplay.logs.schema.roles import assign_roles
from bidreplay.logs.sources import Source, sharing
from bidreplay.logs.text.json_lines import merge_leaves
from bidreplay.redaction import redact
from bidreplay.settings.columns import configurable_columns
from bidreplay.settings.config import Log

RoleAssigner = Callable[[InspectedSource, LogFile], Source]
_HEADERS_AT_ONCE = 16  # on an object store, reading one is nearly all waiting


@dataclass
class LogSchema:
    """A log's sources with their columns, and all that is wrong with them."""

    sources: list[Source] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    oddities: list[str] = field(default_factory=list)  # warnings that bear on the verdict
    missing: list[str] = field(default_factory=list)  # the roles that no column was found for


def inspect_log(files: Sequence[LogFile], request: LogRequest, storage: Storage) -> LogSchema:
    """Inspect the files of `log.paths` for the columns that a command wants."""
    wanted, settings = request.wanted_columns(), request.config.log

    def assign(inspected: InspectedSource, file: LogFile) -> Source:
        source = assign_roles(inspected, wanted, settings, file)
        return replace(source, constants=source.constants | request.format.constants(source.name))

    return inspect_files(files, settings, [column.name for column in wanted], assign, storage)


def inspect_files(
    files: Sequence[LogFile],
    settings: Log,
    likely_names: list[str],
    assign: RoleAssigner,
    storage: Storage,
) -> LogSchema:
    """Inspect any files. `likely_names` help to find a text file's header under a title."""
    schema, empty_files = LogSchema(), []
    fixed_header = FORMATS[settings.format].header
    likely_names = [*likely_names, *(column.name for column in configurable_columns())]
    json_files: dict[int, LogFile] = {}  # by the rank of their source

    def inspect(file: LogFile) -> list[InspectedSource]:
        if not file.entry.size:
            return []
        with storage.open(file.entry.path) as stream:
            return inspect_file(stream, name_of(file), likely_names, settings, fixed_header)

    def name_of(file: LogFile) -> str:
        return redact(storage.display(file.entry.path))

    for file, inspection in _a_few_ahead(inspect, files):
        entry = file.entry
        try:
            if not (found := inspection.result()):
                empty_files.append(name_of(file))
            for source, sample in sorted(found, key=lambda member: natural_key(member.source.name)):
                source = replace(source, path=entry.path, size=entry.size, rank=len(schema.sources))
                source = assign(InspectedSource(source, sample), file)
                schema.sources.append(source.sharing_with(schema.sources))
                if source.dialect and source.dialect.json:
                    json_files[source.rank] = file
        except InputError as error:
            schema.problems += error.problems
        except OSError as error:
            schema.problems.append(f"can't read {error}")

    # JSON leaves out empty fields, so any file may have the fields that another one has.
    leaves = merge_leaves(leaf for rank in json_files for leaf in schema.sources[rank].leaves)
    widened = (
        assign(InspectedSource(with_leaves(schema.sources[rank], leaves), []), file)
        for rank, file in json_files.items()
    )
    for source in sharing(widened):
        schema.sources[source.rank] = source
    if empty_files:
        schema.warnings.append(f"skipped empty files: {abridge(empty_files, 3)}")
    return schema


def _a_few_ahead(
    inspect: Callable[[LogFile], list[InspectedSource]], files: Sequence[LogFile]
) -> Iterator[tuple[LogFile, "Future[list[InspectedSource]]"]]:
    """Yield each file with its inspection, in order, while threads are at the next ones."""
    with ThreadPoolExecutor(_HEADERS_AT_ONCE) as threads:
        started: deque[tuple[LogFile, Future[list[InspectedSource]]]] = deque()
        for file in files:
            started.append((file, threads.submit(inspect, file)))
            if len(started) > 2 * _HEADERS_AT_ONCE:
                yield started.popleft()
        yield from started
