"""Opening the exports of wins, losses and conversions that are joined to a log."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from bidreplay.errors import InputError
from bidreplay.logs.columns import WantedColumn
from bidreplay.logs.rows.origins import EXPORT, IS_DUE
from bidreplay.logs.schema import exports
from bidreplay.logs.schema.files import FolderFilter, LogFile, folder_day
from bidreplay.logs.schema.headers import InspectedSource
from bidreplay.logs.schema.inspection import RoleAssigner
from bidreplay.logs.schema.roles import assign_roles, with_join_columns
from bidreplay.logs.sources import Source
from bidreplay.pipeline.inputs.record import Inputs
from bidreplay.settings.columns import REQUEST_ID
from bidreplay.settings.config import Log


def open_exports(
    inputs: Inputs, settings: Log, log: Sequence[Source], folders: FolderFilter, log_is_whole: bool
) -> dict[str, Sequence[Source]]:
    """Return each export's sources. Their later days are read too, since outcomes come late."""
    if not settings.exports:
        return {}
    keyed = with_join_columns(log, settings)
    if REQUEST_ID not in keyed.roles:
        raise InputError(
            f"log.{next(iter(settings.exports))} is joined by request id, and not every file of "
            f"the log has a column request_id; name it in log.columns.request_id. {keyed.name} "
            f"has: {', '.join(keyed.header[:30])}"
        )
    opened: dict[str, Sequence[Source]] = {}
    for export, given in settings.exports.items():
        days = replace(folders, column=None, margin=1, later_days=True)
        listing = inputs.list_files(f"log.{export}.paths", given.paths, days)
        wanted = exports.wanted_columns(export, settings, keyed)
        assign = _assigner(export, wanted, inputs.side_settings, None if log_is_whole else folders)
        names = [*(one.name for one in wanted), *inputs.mentioned_names]
        opened[export] = inputs.inspect(listing, inputs.side_settings, assign, names)
        if problems := list(exports.missing_columns(export, opened[export], wanted)):
            raise InputError(*problems)
    return opened


def replaced_columns(log: Source, joined: Source) -> Iterator[str]:
    """Warn of the log's own columns whose place an export takes."""
    for role in sorted(set(log.positions) - set(joined.positions)):
        yield (
            f"column {log.column_name(role)} of the log is not read, since a joined export gives "
            f'{role}. To confirm it, set log.columns.{role} = ""'
        )


def _assigner(
    export: str, wanted: list[WantedColumn], settings: Log, read_days: FolderFilter | None
) -> RoleAssigner:
    """`read_days` are the days that were read of the log, unless all were."""

    def assign(inspected: InspectedSource, file: LogFile) -> Source:
        source, day = assign_roles(inspected, wanted, settings, file), folder_day(file.above)
        is_due = read_days is None or (day is not None and read_days.is_period(day))
        marks = {EXPORT: export, IS_DUE: "1" if is_due else ""}
        return replace(source, constants=source.constants | marks)

    return assign
