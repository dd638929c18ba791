"""Sending each task the description of its own files only, however many a log has."""

import pickle
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bidreplay.logs.sources import Source

# What differs from file to file, with the values that a layout has in their place.
_OF_ONE_FILE: dict[str, Any] = {
    **{"name": "", "path": "", "size": 0, "member": None, "rank": 0},
    **{"rows": None, "row_groups": (), "constants": {}, "fallbacks": {}},
}


class Layouts:
    """The few layouts of a log's files, which every task gets. The rest travels with each file."""

    def __init__(self) -> None:
        self._layouts: list[Source] = []

    def describe(self, sources: Sequence[Source]) -> bytes:
        """Return the little that a task needs, besides the layouts, to know these sources."""
        return pickle.dumps(
            [
                (self._number(source), [getattr(source, name) for name in _OF_ONE_FILE])
                for source in sources
            ]
        )

    def sources(self, description: bytes) -> list[Source]:
        return [
            replace(self._layouts[number], **dict(zip(_OF_ONE_FILE, values, strict=True)))
            for number, values in pickle.loads(description)
        ]

    def _number(self, source: Source) -> int:
        layout = replace(source, **_OF_ONE_FILE)
        for number in reversed(range(len(self._layouts))):  # the last is the likeliest
            if self._layouts[number] == layout:
                return number
        self._layouts.append(layout)
        return len(self._layouts) - 1
