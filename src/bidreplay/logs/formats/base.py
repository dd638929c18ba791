"""What a log format has to say about itself."""

from typing import ClassVar

import numpy as np

from bidreplay.settings.columns import configurable_columns
from bidreplay.settings.config import Config


class Format:
    """Our own columns, in text or parquet files or in a table. Other layouts override parts."""

    header: ClassVar[tuple[str, ...] | None] = None  # for files that have none
    # False if the format fixes the columns, so that an unread one needs no warning.
    has_users_columns: ClassVar[bool] = True
    derived_roles: ClassVar[tuple[str, ...]] = ()  # that `derive` makes, so the log needs none

    def names(self, config: Config) -> dict[str, str]:
        """Return the log's name for each role that it may have."""
        roles = (column.name for column in configurable_columns() if column.read != "if_mapped")
        return {role: role for role in roles}

    def required_roles(self, config: Config) -> tuple[str, ...]:
        return ("price",)

    def constants(self, path: str) -> dict[str, str]:
        """Return the columns that a file's path gives."""
        return {}

    def derive(self, columns: dict[str, np.ndarray]) -> None:
        """Make our columns out of the format's own, row by row."""

    def slice_bits(self, config: Config) -> int | None:
        """Return None, unless `across_campaigns` must see all campaigns' rows of an auction.

        It is then called for each slice: the auctions that differ only in this many low bits.
        """
        return None

    def across_campaigns(self, records: np.ndarray, campaigns: np.ndarray) -> None:
        """Fill in what depends on other campaigns' rows."""
