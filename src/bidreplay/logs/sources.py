"""What the driver learns of a log before it is scanned, and what the workers are told."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from bidreplay.logs.columns import FEATURE, FIELD
from bidreplay.logs.text.encoding import is_wide
from bidreplay.settings.config import Config

if TYPE_CHECKING:
    from bidreplay.logs.formats.base import Format
    from bidreplay.logs.text.dialect import Dialect


@dataclass(frozen=True)
class Source:
    """One file, one member of a zip, or a table."""

    name: str  # for messages
    header: tuple[str, ...]
    positions: dict[str, int]  # of each role in the header
    constants: dict[str, str]  # roles that the path gives
    path: str = ""
    size: int = 0
    member: str | None = None
    rank: int = 0  # in the order of file names
    dialect: "Dialect | None" = None  # of text
    types: dict[str, pa.DataType] = field(default_factory=dict)  # of anything else, by role
    numeric: frozenset[str] = frozenset()  # the roles whose cells look like numbers

    @property
    def roles(self) -> set[str]:
        return {*self.positions, *self.constants}

    @property
    def needs_whole_file(self) -> bool:
        """Whether one worker must see all of it, since its lines can't be told apart."""
        dialect = self.dialect
        return dialect is not None and bool(
            self.member or dialect.multiline or is_wide(dialect.encoding)
        )

    @property
    def needs_one_value(self) -> bool:
        """Whether it can't even come in pieces: Spark's text reader would expand it first."""
        gzipped = self.name.lower().endswith((".gz", ".gzip")) and not self.member
        return gzipped and self.needs_whole_file

    def column_name(self, role: str) -> str:
        return self.header[self.positions[role]].strip() if role in self.positions else role


@dataclass(frozen=True)
class Reading:
    """How every source of one log becomes records."""

    config: Config
    format: "Format"
    roles: frozenset[str]
    periods: frozenset[str] | None  # None keeps them all
    exact_auctions: bool  # every `auction` is known to be an integer or a timestamp
    categorical: frozenset[str]
    block_bytes: int

    @property
    def ordered_by_file(self) -> bool:
        return not {"auction", "impression"} & self.roles

    @property
    def layout(self) -> np.dtype:
        """A row as it is shuffled. Ties are broken in this order, so the outcomes come last."""
        fields = [("auction", "i8")]
        if "auction" in self.roles and not self.exact_auctions:
            fields.append(("auction_rest", "f8"))
        fields += [("pcvr", "f8"), ("price", "f8")]
        fields += [("step", "i4")] * ("step" in self.roles)
        fields += [("field", "i8")] * any(role.startswith(FIELD) for role in self.roles)
        fields += [(r, "f8") for r in ("pctr", "sigma", "bid", "true_cvr") if r in self.roles]
        for role in sorted(role for role in self.roles if role.startswith(FEATURE)):
            fields.append((role, "i8" if role in self.categorical else "f8"))
        fields += [("conversion", "i1")] * ("conversion" in self.roles)  # −1: not seen
        return np.dtype(fields)
