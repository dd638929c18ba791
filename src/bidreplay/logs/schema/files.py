"""Finding the files of a log."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from urllib.parse import unquote

from bidreplay.errors import InputError
from bidreplay.filesystem import Entry, Storage, glob_matches
from bidreplay.identifiers import as_day, natural_key, period_name, wanted_spelling
from bidreplay.logs.columns import plain_name
from bidreplay.logs.read_errors import changed_error
from bidreplay.logs.schema.sidecars import Surroundings, is_data

PLACEHOLDER = "{period}"
_CALENDAR = ("year", "month", "day", "hour")
_DATE_KEYS = ("dt", "ds", "date", "day")
_BARE_DATE = re.compile(r"(?:^|/)((?:19|20)\d\d)(?:/(\d\d?)/(\d\d?)|-(\d\d)-(\d\d))/")


@dataclass(frozen=True)
class LogFile:
    """A data file, with the values that its folders give."""

    entry: Entry
    partitions: dict[str, str]  # from folders such as period=2026-01-05/, by plain name
    above: dict[str, str] = field(default_factory=dict)  # those in or above the path as given


def partition_values(path: str) -> dict[str, str]:
    """Return the values that the folders of a path give, by name.

    >>> partition_values("logs/Period=2026-01-05/campaign=a%2Fb/part-0.csv")
    {'period': '2026-01-05', 'campaign': 'a/b'}
    >>> partition_values("logs/2026/01/05/23/part-0.csv")
    {'year': '2026', 'month': '01', 'day': '05'}
    """
    bare = _BARE_DATE.search(path)
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return dict(zip(_CALENDAR, filter(None, bare.groups() if bare else ()), strict=False)) | {
        plain_name(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, equals, value in pairs
        if equals
    }


def folder_day(partitions: dict[str, str]) -> date | None:
    with suppress(KeyError, ValueError):
        return date(*(int(partitions[key]) for key in _CALENDAR[:3]))
    return next(filter(None, (as_day(partitions.get(key, "")) for key in _DATE_KEYS)), None)


@dataclass(frozen=True)
class FolderFilter:
    """Which folders a run opens. By default it opens all of them."""

    periods: frozenset[str] | None = None
    column: str | None = None  # folders of this name give the period
    margin: int | None = None  # dated folders are opened up to this many days from a period
    date_order: str | None = None
    later_days: bool = False  # every day after the first period is opened too

    def is_period(self, day: date) -> bool:
        return day in map(as_day, self.periods or ())

    def days_off(self, day: date) -> int:
        """Return how far a day is from the nearest period; 0 unless all periods are dates."""
        days = [as_day(period) for period in self.periods or ()]
        if self.later_days and any(wanted and wanted <= day for wanted in days):
            return 0
        return min((abs((day - wanted).days) if wanted else 0 for wanted in days), default=0)

    def other_period(self, partitions: dict[str, str]) -> str | None:
        """Return the period that these folders are for, if it is not a wanted one."""
        if self.periods is None:
            return None
        if self.column in partitions:
            with suppress(ValueError):  # read it, so that it is reported with the other bad rows
                name = period_name(partitions[self.column], self.date_order)
                if self.later_days and not ((day := as_day(name)) and self.days_off(day)):
                    return None
                return None if wanted_spelling(name, self.periods) in self.periods else name
        elif self.margin is not None and (day := folder_day(partitions)):
            return day.isoformat() if self.days_off(day) > self.margin else None
        return None


class Listing:
    """The files that may hold the wanted periods. Other periods' folders are never opened."""

    def __init__(
        self, key: str, paths: Sequence[str], folders: FolderFilter, storage: Storage
    ) -> None:
        self.key, self._folders, self._storage = key, folders, storage
        self._surroundings = Surroundings(storage)
        self._coarser: dict[str, dict[str, str]] = {}
        self.other_periods: set[str] = set()
        self.skipped_by_date = False
        self.uncommitted: list[str] = []
        self.roots: list[str] = []
        found: dict[str, LogFile] = {}
        for location in paths:
            for file in self._files_at(location):
                found.setdefault(self._surroundings.canonical(file.entry.path), file)
        self.files = sorted(
            found.values(),
            key=lambda file: [natural_key(part) for part in file.entry.path.split("/")],
        )

    def confirm_unchanged(self) -> None:
        """Raise if a listed file is no longer as it was listed. New files beside them may come."""
        by_folder = defaultdict(list)
        for file in self.files:
            by_folder[file.entry.path.rpartition("/")[0]].append(file.entry)
        for folder, listed in by_folder.items():
            # A store may give a file's time more exactly in a listing than when asked about it.
            now = set(self._surroundings.entries_in(folder))
            for entry in listed:
                if entry not in now and entry != self._storage.entry(entry.path):
                    raise changed_error(self._storage.display(entry.path))

    def _files_at(self, location: str) -> Iterator[LogFile]:
        patterns: dict[str, dict[str, str]] = {location: {}}
        if PLACEHOLDER in location:
            if not self._folders.periods:
                raise InputError(f"{self.key}: {PLACEHOLDER} needs the periods to be set")
            column = self._folders.column
            patterns = {
                location.replace(PLACEHOLDER, period): {column: period} if column else {}
                for period in sorted(self._folders.periods)
            }
        for pattern, given in patterns.items():
            resolved = self._storage.resolve(pattern)
            self.roots.append(resolved)
            try:
                matches = self._storage.match(resolved)
                literal = any(match.path == resolved for match in matches)
                stem = f"{resolved}/" if literal else re.split(r"[*?\[{]", resolved)[0]
                below = stem.rfind("/")
                matches_here = [match for match in matches if literal or is_data(match)]
                entries = list(self._walk(matches_here, below))
            except OSError as error:
                raise InputError(f"can't list {error}") from None
            if not matches and PLACEHOLDER not in location:
                raise InputError(f"{self.key}: nothing matches {location}")
            for entry in entries:
                partitions = given | partition_values(entry.path[below:])
                yield LogFile(entry, partitions, partition_values(entry.path))

    def _walk(self, entries: list[Entry], below: int) -> Iterator[Entry]:
        entries = [entry for entry in entries if self._is_wanted(entry, below)]
        self._surroundings.refuse_unfinished(entries)
        for entry in entries:
            if entry.is_folder:
                children = self._storage.children(entry.path)
                self._surroundings.note_folder(entry.path, children)
                self._surroundings.refuse_unfinished(children)
                yield from self._walk(list(filter(is_data, children)), below)
                continue
            if entry.name.startswith(("_", ".")):
                raise InputError(
                    f"Spark skips files whose names start with _ or a dot; rename {entry.name}"
                )
            if self._surroundings.is_committed(entry):
                yield entry
            elif not self._surroundings.has_delta_table:
                self.uncommitted.append(self._storage.display(entry.path))

    def _is_wanted(self, entry: Entry, below: int) -> bool:
        partitions = partition_values(entry.path[below:] + ("/" if entry.is_folder else ""))
        if other := self._folders.other_period(partitions):
            self.other_periods.add(other)
            self.skipped_by_date |= self._folders.column not in partitions
            return False
        if (column := self._folders.column) in _CALENDAR and column in partitions:
            keys = _CALENDAR[: _CALENDAR.index(column)]
            coarser = {key: partitions[key] for key in keys if key in partitions}
            other_coarser = self._coarser.setdefault(partitions[column], coarser)
            if other_coarser != coarser and partitions[column].isdecimal():
                first, second = (
                    "/".join(date_parts.values()) for date_parts in (other_coarser, coarser)
                )
                raise InputError(
                    f"{column}={partitions[column]} is in both {first} and {second}, so as a "
                    "period it would merge them. Remove log.columns.period: the year, month and "
                    "day folders then give dates such as 2026-01-05"
                )
        return True


def refuse_output_inside(roots: list[str], output: str, storage: Storage) -> None:
    """Refuse an output whose tables the next run would read as if they were the log."""
    folders = f"{storage.canonical(output)}/runs".split("/")
    for root in roots:
        parts = storage.canonical(root).rstrip("/").split("/")
        if len(parts) <= len(folders) and all(
            glob_matches(folder, part) for folder, part in zip(folders, parts, strict=False)
        ):
            raise InputError(
                f"the output {storage.display(output)} is inside the input "
                f"{storage.display(root)}; choose another with --output"
            )
