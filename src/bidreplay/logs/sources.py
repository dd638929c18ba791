"""A source: one file or table of a log, as its header describes it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.logs.text.encoding import is_wide

if TYPE_CHECKING:
    from bidreplay.logs.text.dialect import Dialect

# Spark's own timestamps are instants that name no zone. This stands for the engine's zone.
ENGINE_ZONE = "Etc/UTC"
_ESTIMATED_ROW_BYTES = 30  # a low guess, which only sizes tasks
_SPARK_CODECS = {"gz": "gzip", "gzip": "gzip", "zst": "zstd"} | {
    name: name for name in ("bz2", "deflate", "lz4", "snappy", "zstd")
}
_UNKNOWN_TO_SPARK = ("halffloat", "fixed_size_binary[16]")  # the second may be marked as a UUID


_WITHOUT_VIEWS = {
    "string_view": pa.large_string(),
    "binary_view": pa.large_binary(),
}


class Leaf(NamedTuple):
    """A column, or a field nested in one."""

    path: tuple[str, ...]
    kind: pa.DataType

    def of(self, table: pa.Table) -> pa.ChunkedArray:
        column = table[self.path[0]]
        for name in self.path[1:]:
            column = pc.struct_field(column, [column.type.get_field_index(name)])
        # Most of Arrow's functions, such as its filter, don't take the views that Polars makes.
        plain = _WITHOUT_VIEWS.get(str(column.type))
        return column.cast(plain) if plain else column

    def paths_in_arrays(self) -> list[str]:
        """Return the fields of an array's first element, as SQL selects them."""

        def paths(prefix: str, kind: pa.DataType) -> list[str]:
            if pa.types.is_list(kind):
                return paths(f"{prefix}[0]", kind.value_type)
            if pa.types.is_struct(kind):
                return [path for at in kind for path in paths(f"{prefix}.{at.name}", at.type)]
            return [prefix]

        holds_records = pa.types.is_list(self.kind) and pa.types.is_struct(self.kind.value_type)
        return paths(".".join(self.path), self.kind) if holds_records else []


def nested_schema(leaves: Iterable[Leaf]) -> pa.Schema:
    """Return the schema that holds these leaves and no others."""
    children: dict[str, list[Leaf]] = {}
    for leaf in leaves:
        children.setdefault(leaf.path[0], []).append(Leaf(leaf.path[1:], leaf.kind))
    return pa.schema(
        (
            name,
            pa.struct(nested_schema(inner)) if all(leaf.path for leaf in inner) else inner[0].kind,
        )
        for name, inner in children.items()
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
    stored: Literal["text", "parquet", "orc", "avro", "table", "memory"] = "text"
    codec: str | None = None  # of text
    rows: int | None = None  # where the file's own metadata says
    zone: str = "UTC"  # the engine's, in which timestamps of `ENGINE_ZONE` are shown
    row_groups: tuple[int, ...] = ()  # the rows in each, of parquet
    leaves: tuple["Leaf", ...] = ()  # of anything but delimited text: each column of the header
    # What folders above the given path say. They count only for a role that is otherwise missing.
    fallbacks: dict[str, str] = field(default_factory=dict)
    folders: tuple[str, ...] = ()  # the keys of its folders

    @property
    def roles(self) -> set[str]:
        return {*self.positions, *self.constants}

    @property
    def has_engine_timestamps(self) -> bool:
        return any(getattr(leaf.kind, "tz", None) == ENGINE_ZONE for leaf in self.leaves)

    @property
    def estimated_rows(self) -> int:
        return self.rows or self.size // _ESTIMATED_ROW_BYTES

    @property
    def needs_whole_file(self) -> bool:
        """Whether one worker must see all of it, since its lines can't be told apart."""
        dialect = self.dialect
        return dialect is not None and bool(
            self.member
            or dialect.multiline
            or dialect.framing
            or is_wide(dialect.encoding)
            or self.codec != self._codec_by_name
            or self.codec not in (None, "gzip")
        )

    @property
    def _codec_by_name(self) -> str | None:
        """How Spark's text reader would expand it."""
        return _SPARK_CODECS.get(self.path.lower().rpartition(".")[2])

    @property
    def spark_needs_one_value(self) -> bool:
        """Whether Spark must hand it over as one binary value, since its readers misread it."""
        if self.stored == "avro":  # its reader is not among Spark's own jars
            return True
        if self.stored == "parquet":
            return any(str(kind) in _UNKNOWN_TO_SPARK for kind in self.types.values())
        return self.needs_whole_file and self._codec_by_name is not None

    def sharing_with(self, earlier: Sequence["Source"]) -> "Source":
        """Return an equal source that holds no copy of what the last of `earlier` holds too.

        Neighbouring files nearly always have the same columns, and a log may have 100,000 files.
        """
        theirs = vars(earlier[-1]) if earlier else {}
        same = {name: value for name, value in theirs.items() if value == getattr(self, name)}
        return replace(self, **same)

    def column_name(self, role: str) -> str:
        return self.header[self.positions[role]].strip() if role in self.positions else role


def sharing(sources: Iterable[Source]) -> list[Source]:
    """Return the sources, each sharing what it can with the one before."""
    shared: list[Source] = []
    for source in sources:
        shared.append(source.sharing_with(shared))
    return shared
