"""Inspecting the header of each of a log's files, and finding the wanted columns in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from bidreplay.errors import InputError, abridge
from bidreplay.filesystem import Storage
from bidreplay.identifiers import natural_key
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.request import LogRequest
from bidreplay.logs.schema.files import LogFile
from bidreplay.logs.schema.headers import InspectedSource, inspect_file, with_leaves
from bidreplay.logs.schema.roles import assign_roles
from bidreplay.logs.sources import Source
from bidreplay.logs.text.json_lines import merge_leaves
from bidreplay.redaction import redact
from bidreplay.settings.columns import configurable_columns
from bidreplay.settings.config import Log

RoleAssigner = Callable[[InspectedSource, LogFile], Source]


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
    for file in files:
        entry, found = file.entry, []
        name = redact(storage.display(entry.path))
        try:
            if entry.size:
                with storage.open(entry.path) as stream:
                    found = inspect_file(stream, name, likely_names, settings, fixed_header)
            if not found:
                empty_files.append(name)
            for source, sample in sorted(found, key=lambda member: natural_key(member.source.name)):
                source = replace(source, path=entry.path, size=entry.size, rank=len(schema.sources))
                schema.sources.append(assign(InspectedSource(source, sample), file))
                if source.dialect and source.dialect.json:
                    json_files[source.rank] = file
        except InputError as error:
            schema.problems += error.problems
        except OSError as error:
            schema.problems.append(f"can't read {error}")

    # JSON leaves out empty fields, so any file may have the fields that another one has.
    leaves = merge_leaves(leaf for rank in json_files for leaf in schema.sources[rank].leaves)
    for rank, file in json_files.items():
        widened = with_leaves(schema.sources[rank], leaves)
        schema.sources[rank] = assign(InspectedSource(widened, []), file)
    if empty_files:
        schema.warnings.append(f"skipped empty files: {abridge(empty_files, 3)}")
    return schema
