"""Finding the files of a log."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from urllib.parse import unquote

from bidreplay.errors import InputError
from bidreplay.filesystem import Entry, Storage
from bidreplay.identifiers import natural_key, period_name, wanted_spelling
from bidreplay.logs.columns import plain_name
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.text.encoding import is_hidden
from bidreplay.settings.config import Config

PLACEHOLDER = "{period}"


@dataclass(frozen=True)
class LogFile:
    entry: Entry
    partitions: dict[str, str]  # from folders such as period=2026-01-05/, by plain name


def partition_values(path: str) -> dict[str, str]:
    """
    >>> partition_values("logs/Period=2026-01-05/campaign=a%2Fb/part-0.csv")
    {'period': '2026-01-05', 'campaign': 'a/b'}
    """
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {
        plain_name(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, equals, value in pairs
        if equals
    }


class Listing:
    """The files that may hold the wanted periods. Other periods' partitions are never opened."""

    def __init__(self, config: Config, periods: frozenset[str] | None, storage: Storage) -> None:
        self._config, self._periods, self._storage = config, periods, storage
        names = FORMATS[config.log.format].names(config) | config.log.columns
        self._period_column = plain_name(names.get("period", "period"))
        self.other_periods: set[str] = set()
        self.roots: list[str] = []
        found: dict[str, LogFile] = {}
        for location in config.log.paths:
            for file in self._files_at(location):
                found.setdefault(storage.canonical(file.entry.path), file)
        self.files = sorted(
            found.values(),
            key=lambda file: [natural_key(part) for part in file.entry.path.split("/")],
        )

    def _files_at(self, location: str) -> Iterator[LogFile]:
        patterns: dict[str, dict[str, str]] = {location: {}}
        if PLACEHOLDER in location:
            periods = self._periods or (*self._config.periods.calibrate, *self._config.periods.test)
            patterns = {
                location.replace(PLACEHOLDER, p): {self._period_column: p} for p in sorted(periods)
            }
        for pattern, given in patterns.items():
            resolved = self._storage.resolve(pattern)
            self.roots.append(resolved)
            try:
                matches = self._storage.match(resolved)
                entries = [
                    entry
                    for match in matches
                    if match.path == resolved or not is_hidden(match.name)
                    for entry in self._walk(match)
                ]
            except OSError as error:
                raise InputError(f"can't list {error}") from None
            if not matches and not given:
                raise InputError(f"log.paths: nothing matches {location}")
            for entry in entries:
                yield LogFile(entry, given | partition_values(entry.path))

    def _walk(self, entry: Entry) -> Iterator[Entry]:
        if self._of_another_period(entry.path + "/" * entry.is_folder):
            return
        if not entry.is_folder:
            if entry.name.startswith(("_", ".")):
                raise InputError(
                    f"Spark skips files whose names start with _ or a dot; rename {entry.name}"
                )
            yield entry
            return
        children = self._storage.children(entry.path)
        if any(child.name in ("_delta_log", ".hoodie") for child in children):
            raise InputError(
                f"{self._storage.display(entry.path)} is a Delta or Hudi table, whose files hold "
                'deleted rows too; read it by name, with log.format = "table"'
            )
        for child in children:
            if not is_hidden(child.name):
                yield from self._walk(child)

    def _of_another_period(self, path: str) -> bool:
        value = partition_values(path).get(self._period_column)
        if value is None or self._periods is None:
            return False
        try:
            name = wanted_spelling(period_name(value, self._config.log.date_order), self._periods)
        except ValueError:
            return False  # read it, so that it is reported with the other bad rows
        if name not in self._periods:
            self.other_periods.add(name)
        return name not in self._periods


def refuse_output_inside(roots: list[str], output: str, storage: Storage) -> None:
    """The next run would read this run's tables as if they were the log."""
    folders = f"{storage.canonical(output)}/runs".split("/")
    for root in roots:
        parts = storage.canonical(root).rstrip("/").split("/")
        if len(parts) <= len(folders) and all(
            _matches(folder, part) for folder, part in zip(folders, parts, strict=False)
        ):
            raise InputError(
                f"the output {storage.display(output)} is inside the input "
                f"{storage.display(root)}; choose another with --output"
            )


def _matches(name: str, glob: str) -> bool:
    if braces := re.search(r"\{([^{}]*)\}", glob):
        before, after = glob[: braces.start()], glob[braces.end() :]
        return any(_matches(name, before + option + after) for option in braces[1].split(","))
    return name == glob or fnmatchcase(name, glob)
