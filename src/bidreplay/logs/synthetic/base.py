"""What every synthetic scenario offers."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from bidreplay.settings.config import Section

_FILE_ROWS = 2_000_000


class Scenario(Section):
    """The settings of a seeded log. Its parts can be drawn in any order, and anywhere."""

    columns: ClassVar[pa.Schema]
    partition_column: ClassVar[str | None] = None  # has one value throughout a part

    @property
    @abstractmethod
    def row_count(self) -> int:
        """About how many rows the log has."""

    @property
    @abstractmethod
    def parts(self) -> int: ...

    @abstractmethod
    def draw(self, part: int) -> Iterator[Mapping[str, Any]]:
        """Yield the rows of one part, as columns."""

    def batches(self, parts: Iterable[int]) -> Iterator[pa.RecordBatch]:
        for part in parts:
            for columns in self.draw(part):
                arrays = [columns[name] for name in self.columns.names]
                yield pa.RecordBatch.from_arrays(
                    list(map(_contiguous, arrays)), schema=self.columns
                )

    def file_count(self, cores: int) -> int:
        return min(max(cores, self.row_count // _FILE_ROWS), self.parts)


def _contiguous(column: Any) -> Any:
    return np.ascontiguousarray(column) if isinstance(column, np.ndarray) else column
