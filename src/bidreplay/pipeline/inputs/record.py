"""Everything that a run reads: files and tables, opened through its engine and recorded."""

import re
from collections.abc import Sequence
from typing import Any

from bidreplay.engines.base import Engine, SqlEngine, SqlTable
from bidreplay.errors import InputError
from bidreplay.logs.schema.files import FolderFilter, Listing, refuse_output_inside
from bidreplay.logs.schema.inspection import RoleAssigner, inspect_files
from bidreplay.logs.sources import Source
from bidreplay.settings.config import Config, Log


class Inputs:
    """Opens a run's inputs, and keeps their list for the manifest."""

    def __init__(self, engine: Engine, config: Config) -> None:
        self.engine, self._config = engine, config
        self._listings: list[Listing] = []
        self._tables: list[dict[str, Any]] = []

    @property
    def sql(self) -> SqlEngine:
        """The engine, in a run that was given to Spark because it needs SQL."""
        assert isinstance(self.engine, SqlEngine)
        return self.engine

    @property
    def side_settings(self) -> Log:
        """How to read inputs beside the log. They share its locale, but not its layout."""
        layout: dict[str, Any] = {"format": "auto", "header": [], "delimiter": None}
        return self._config.log.model_copy(update=layout)

    @property
    def mentioned_names(self) -> list[str]:
        """The words of `log.columns` and `log.query`, which an input's header is likely to have."""
        log = self._config.log
        return [*log.columns.values(), *re.findall(r"\w+", log.query or "")]

    def list_files(self, key: str, paths: Sequence[str], folders: FolderFilter) -> Listing:
        """List the files at these paths. `key` names the setting that gave them, for messages."""
        self._listings.append(Listing(key, paths, folders, self.engine.storage))
        return self._listings[-1]

    def inspect(
        self, listing: Listing, settings: Log, assign: RoleAssigner, likely_names: list[str]
    ) -> list[Source]:
        """Return the sources of an input other than the log itself. Any problem stops the run."""
        schema = inspect_files(listing.files, settings, likely_names, assign, self.engine.storage)
        if schema.problems or not schema.sources:
            problems = schema.problems or ["it has no rows"]
            raise InputError(*(f"{listing.key}: {problem}" for problem in problems))
        return schema.sources

    def open_table(self, key: str, name: str) -> SqlTable:
        table = self.sql.open_table(name, key)
        self.record_table(f"table {name}", table.snapshot)
        return table

    def record_table(self, name: str, snapshot: int | None = None) -> None:
        self._tables.append(
            {"name": name} if snapshot is None else {"name": name, "snapshot": snapshot}
        )

    def uncommitted_files(self) -> list[str]:
        return [name for listing in self._listings for name in listing.uncommitted]

    def confirm_unchanged(self) -> None:
        for listing in self._listings:
            listing.confirm_unchanged()

    def refuse_output_inside(self, output: str) -> None:
        for listing in self._listings:
            refuse_output_inside(listing.roots, output, self.engine.storage)

    def describe(self) -> list[dict[str, Any]]:
        """Return the manifest's `inputs`."""
        display = self.engine.storage.display
        entries = (file.entry for listing in self._listings for file in listing.files)
        return self._tables + [
            {"name": display(entry.path), "bytes": entry.size, "modified_ms": entry.modified_ms}
            for entry in entries
        ]
