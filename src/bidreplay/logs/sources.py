"""What the driver learns of a log before it is scanned, and what the workers are told."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import takewhile
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.logs.columns import FEATURE, FIELD, IDENTITY
from bidreplay.logs.rows.clock import nanoseconds
from bidreplay.logs.text.encoding import is_wide
from bidreplay.method.maturity import Maturity
from bidreplay.settings.config import LOWER_PRICES, Config

if TYPE_CHECKING:
    from bidreplay.logs.formats.base import Format
    from bidreplay.logs.text.dialect import Dialect

_SPARK_CODECS = {"gz": "gzip", "gzip": "gzip", "zst": "zstd"} | {
    name: name for name in ("bz2", "deflate", "lz4", "snappy", "zstd")
}
_UNKNOWN_TO_SPARK = ("halffloat", "fixed_size_binary[16]")  # the second may be marked as a UUID


class Leaf(NamedTuple):
    """A column, or a field nested in one."""

    path: tuple[str, ...]
    kind: pa.DataType

    def of(self, table: pa.Table) -> pa.ChunkedArray:
        column = table[self.path[0]]
        for name in self.path[1:]:
            column = pc.struct_field(column, [column.type.get_field_index(name)])
        return column


def nested_schema(leaves: Iterable[Leaf]) -> pa.Schema:
    """The schema that holds these leaves and no others."""
    children: dict[str, list[Leaf]] = {}
    for leaf in leaves:
        children.setdefault(leaf.path[0], []).append(Leaf(leaf.path[1:], leaf.kind))
    return pa.schema(
        (name, pa.struct(nested_schema(own)) if all(c.path for c in own) else own[0].kind)
        for name, own in children.items()
    )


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
    stored: Literal["text", "parquet", "orc", "table", "memory"] = "text"
    codec: str | None = None  # of text
    rows: int | None = None  # where the file's own metadata says
    zone: str = "UTC"  # the session's, in which Spark's old timestamps are shown
    row_groups: tuple[int, ...] = ()  # the rows in each, of parquet
    leaves: tuple["Leaf", ...] = ()  # of anything but delimited text: each column of the header
    spare: dict[str, str] = field(default_factory=dict)  # last resorts from the path, by role
    folders: tuple[str, ...] = ()  # the keys of its folders

    @property
    def roles(self) -> set[str]:
        return {*self.positions, *self.constants}

    @property
    def needs_whole_file(self) -> bool:
        """Whether one worker must see all of it, since its lines can't be told apart."""
        dialect = self.dialect
        return dialect is not None and bool(
            self.member
            or dialect.multiline
            or is_wide(dialect.encoding)
            or self.codec != self._codec_by_name
            or self.codec not in (None, "gzip")
        )

    @property
    def _codec_by_name(self) -> str | None:
        """How Spark's text reader would expand it."""
        return _SPARK_CODECS.get(self.path.lower().rpartition(".")[2])

    @property
    def needs_one_value(self) -> bool:
        """Whether it can't even come in pieces, since Spark would misread it on the way."""
        if self.stored == "parquet":
            return any(str(kind) in _UNKNOWN_TO_SPARK for kind in self.types.values())
        return self.needs_whole_file and self._codec_by_name is not None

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
    spill: str | None = None  # the folder that holds the rows, if the blocks do not
    maturity: Maturity | None = None  # known once the log has been scanned

    @property
    def late_labels(self) -> bool:
        return "conversion_time" in self.roles or bool(self.config.labels.maturity)

    @property
    def as_of(self) -> int | None:
        if (moment := self.config.labels.as_of) is None:
            return None
        return nanoseconds(moment, self.config.log.time_zone or "UTC")

    @property
    def ordered_by_file(self) -> bool:
        return not {"auction", "impression", "time"} & self.roles

    @property
    def lower_prices(self) -> list[str]:
        """Those of the other slots, and the next one down where it is known."""
        slots, derived = len(self.config.auction.slots), self.format.slice_bits(self.config)
        wanted = LOWER_PRICES[: slots if slots > 1 else 0]
        return list(takewhile(lambda role: derived or role in self.roles, wanted))

    @property
    def identities(self) -> list[str]:
        return sorted(role for role in self.roles if role.startswith(IDENTITY))

    @property
    def layout(self) -> np.dtype:
        """A row as it is shuffled. Ties are broken in this order, so the outcomes come last."""
        fields = [("auction", "i8")]
        if "auction" in self.roles and not self.exact_auctions:
            fields.append(("auction_rest", "f8"))
        fields += [("pcvr", "f8"), ("price", "f8")]
        fields += [(role, "f8") for role in self.lower_prices]
        fields += [("auction_id", "i8")] * self.config.is_live
        fields += [("outside_price", "f8")] * ("outside_price" in self.roles)
        fields += [("step", "i4")] * ("step" in self.roles)
        fields += [("field", "i8")] * any(role.startswith(FIELD) for role in self.roles)
        fields += [(r, "f8") for r in ("pctr", "sigma", "bid", "true_cvr") if r in self.roles]
        for role in sorted(role for role in self.roles if role.startswith(FEATURE)):
            fields.append((role, "i8" if role in self.categorical else "f8"))
        fields += [("time", "i8")] * self.late_labels + [("won", "i1")] * ("won" in self.roles)
        fields += [("conversion", "i1")] * bool(
            {"conversion", "conversion_time"} & self.roles
        )  # −1: not seen
        fields += [("identity", "i8")] * bool(self.identities)
        return np.dtype(fields)
