"""What a log format has to say about itself."""

from typing import ClassVar

import numpy as np

from bidreplay.settings.config import LOG_COLUMNS, LOWER_PRICES, Config


class Format:
    """Our own columns, in text or parquet files or in a table. Other layouts override parts."""

    header: ClassVar[tuple[str, ...] | None] = None  # for files that have none

    def names(self, config: Config) -> dict[str, str]:
        """The log's name for each role that it may have."""
        # `category` is a common name for other things, so it is read only when it is mapped.
        return {role: role for role in (*LOG_COLUMNS, *LOWER_PRICES) if role != "category"}

    def required_roles(self, config: Config) -> tuple[str, ...]:
        return ("price",)

    def constants(self, path: str) -> dict[str, str]:
        """Columns that a file's path gives."""
        return {}

    def derive(self, columns: dict[str, np.ndarray]) -> None:
        """Make our columns out of the format's own, row by row."""

    def slice_bits(self, config: Config) -> int | None:
        """Set this if `across_campaigns` must see all campaigns' rows of the same auctions."""
        return None

    def across_campaigns(self, records: np.ndarray, campaigns: np.ndarray) -> None:
        """Fill in what depends on other campaigns' rows."""
