"""Reads a stored column as numbers, names, times or an order, with the cells that fail."""

import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.faults import CellError, FaultKind
from bidreplay.identifiers import EXACT_FLOATS, NULL_WORDS, identifier, parse_moment
from bidreplay.logs.rows import clock
from bidreplay.logs.rows.clock import NO_TIME
from bidreplay.method.times import MINUTE

_NO_TIME = "is not a number or a timestamp"
_NO_EPOCH = "is neither an epoch from 1970 to 2102 nor a date in digits"
_TOO_FAR = "is outside the years 1685 to 2254"
_MOST_SECONDS = 9 * 10**9  # from 1970, that nanoseconds can hold
_THOUSAND_SECONDS = 10**12
_NULL_WORDS = pa.array(NULL_WORDS)
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"


class Fault(NamedTuple):
    """The rows of a chunk that fail one check, and why."""

    rows: np.ndarray  # a mask
    cause: str
    kind: FaultKind = FaultKind.INVALID

    @classmethod
    def empty(cls, rows: np.ndarray) -> "Fault":
        return cls(rows, "is empty", FaultKind.EMPTY)


def faulty_rows(faults: list[Fault], row_count: int) -> np.ndarray:
    """Return a mask of the rows that have any of the faults."""
    faulty = np.zeros(row_count, bool)
    for fault in faults:
        faulty |= fault.rows
    return faulty


class NumberFormat(NamedTuple):
    """How a file writes numbers."""

    decimal: str = "."
    stated: bool = False  # by `log.decimal`, which decides what 1,234 means


def plain_array(column: pa.ChunkedArray | pa.Array, as_names: bool = False) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        if as_names and not column.null_count and pa.types.is_string(column.type.value_type):
            return column
        column = column.dictionary_decode()
    column = getattr(column, "storage", column)
    if pa.types.is_float16(column.type):
        return pa.array(column.to_numpy(zero_copy_only=False).astype(float), from_pandas=True)
    if pa.types.is_fixed_size_binary(column.type) or pa.types.is_large_binary(column.type):
        column = column.cast(pa.binary())
    if pa.types.is_binary(column.type) and not as_names:
        return pa.array(
            [None if v is None else v.decode(errors="replace") for v in column.to_pylist()],
            pa.string(),
        )
    # Arrow's own cast of a decimal is not always to the nearest float.
    textual = (pa.types.is_decimal, pa.types.is_large_string, pa.types.is_null)
    return column.cast(pa.string()) if any(test(column.type) for test in textual) else column


def texts(column: pa.Array, rows: np.ndarray) -> list[str]:
    """Return some cells as text, for messages."""
    cells = column.take(rows)
    try:
        return ["" if value is None else str(value) for value in cells.to_pylist()]
    except (OverflowError, ValueError):  # a timestamp at the edge of Python's calendar
        return cells.cast(pa.timestamp(cells.type.unit)).cast(pa.string()).fill_null("").to_pylist()


def numbers(
    column: pa.Array,
    number_format: NumberFormat,
    words: Mapping[str, str] | None = None,
    percentages: bool = False,
) -> tuple[np.ndarray, list[Fault]]:
    """Return the cells as floats, with NaN for an empty cell and 0 for a faulty one.

    `words` maps a pattern to the digits that it stands for.
    """
    if pa.types.is_temporal(column.type) or pa.types.is_nested(column.type):
        return np.zeros(len(column)), [Fault(np.ones(len(column), bool), "is not a number")]
    if not pa.types.is_string(column.type):
        return _floats(column), []
    if number_format.decimal == "." and (values := _try_floats(column)) is not None:
        return values, []

    text = pc.ascii_lower(pc.utf8_trim_whitespace(column))
    text = pc.if_else(pc.is_in(text, _NULL_WORDS), None, text)
    for pattern, digits in (words or {}).items():
        text = pc.replace_substring_regex(text, f"^({pattern})$", digits)
    if percentages:
        text = pc.replace_substring_regex(text, r"(\d)[\s\xa0]*%$", r"\1e-2")
    text, faults = _with_decimal_point(text, number_format)
    if (values := _try_floats(text)) is None:
        wrong = ~_mask(pc.match_substring_regex(text, _NUMBER), empty=True)
        values = _floats(pc.if_else(wrong, "0", text))
        faults.append(Fault(wrong, "is not a number"))
    return values, faults


def _with_decimal_point(
    text: pa.Array, number_format: NumberFormat
) -> tuple[pa.Array, list[Fault]]:
    other = "," if number_format.decimal == "." else "."
    faults = []
    if (foreign := _mask(pc.match_substring(text, other))).any():
        thousands = rf"^[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{number_format.decimal}\d*)?$"
        grouped = _mask(pc.match_substring_regex(text, thousands))
        unclear = _mask(pc.match_substring_regex(text, rf"^[+-]?[1-9]\d{{0,2}}\{other}\d{{3}}$"))
        unclear &= not number_format.stated
        stray = foreign & ~grouped & _mask(pc.match_substring_regex(text, r"^[+-]?[\d.,e+-]+$"))
        faults = [
            Fault(
                unclear,
                'could be a fraction or thousands; set log.decimal to "." or ","',
                FaultKind.AMBIGUOUS,
            ),
            Fault(
                stray,
                f"is not a number with the decimal mark {number_format.decimal!r} (log.decimal)",
                FaultKind.MISREAD,
            ),
        ]
        text = pc.if_else(
            grouped, pc.replace_substring(text, other, ""), pc.if_else(stray, "0", text)
        )
    return (pc.replace_substring(text, ",", ".") if number_format.decimal == "," else text), faults


def names(
    column: pa.Array, spell: Callable[[Any], str]
) -> tuple[np.ndarray, list[str], list[Fault]]:
    """Return a code for each row, and the name of each code.

    `spell` turns a cell into its name, and raises CellError on a bad one.
    """
    encoded = (
        column
        if pa.types.is_dictionary(column.type)
        else pc.dictionary_encode(column, null_encoding="encode")
    )
    stored = encoded.indices.to_numpy(zero_copy_only=False)
    codes: dict[str, int] = {}
    failures: dict[tuple[str, FaultKind], list[int]] = {}
    recode = []
    for index, value in enumerate(encoded.dictionary.to_pylist()):
        try:
            name = spell(value)
        except ValueError as error:
            name = ""
            kind = error.kind if isinstance(error, CellError) else FaultKind.INVALID
            failures.setdefault((str(error), kind), []).append(index)
        recode.append(codes.setdefault(name, len(codes)))
    faults = [
        Fault(np.isin(stored, indexes), cause, kind) for (cause, kind), indexes in failures.items()
    ]
    return stored if len(codes) == len(recode) else np.array(recode)[stored], list(codes), faults


def hashed_ids(column: pa.Array) -> tuple[np.ndarray, list[Fault]]:
    """Return a 64-bit hash of each id, which is the same whichever type stores the id."""
    if pa.types.is_string(column.type):
        column = pc.replace_substring_regex(pc.utf8_trim_whitespace(column), r"^(\d+)\.0+$", r"\1")
    if pa.types.is_string(column.type) or pa.types.is_integer(column.type):
        encoded = pc.dictionary_encode(column, null_encoding="encode")
        spelled = encoded.dictionary.cast(pa.string()).fill_null("")
        codes, faults = encoded.indices.to_numpy(zero_copy_only=False), list[Fault]()
    else:
        codes, texts, faults = names(column, identifier)
        spelled = pa.array(texts, pa.string())
    is_empty = _mask(pc.is_in(pc.ascii_lower(spelled), _NULL_WORDS))
    hashes = pd.util.hash_array(np.array(spelled, object), categorize=False).view(np.int64)
    return hashes[codes], [*faults, Fault.empty(is_empty[codes])]


class Order(NamedTuple):
    """The sort keys of auctions: first `whole`, then `rest`.

    Together they hold any 20-digit number exactly.
    """

    whole: np.ndarray
    rest: np.ndarray
    timestamps: bool


def is_exact_order(kind: pa.DataType) -> bool:
    return pa.types.is_signed_integer(kind) or pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def exact_order(column: pa.Array) -> tuple[np.ndarray, list[Fault]]:
    """Return sort keys: integers as they are, and timestamps in nanoseconds."""
    if pa.types.is_temporal(column.type):
        column = column.cast(pa.timestamp("ns", getattr(column.type, "tz", None)))
    column = column.cast(pa.int64())
    if not column.null_count:
        return column.to_numpy(), []
    return column.fill_null(0).to_numpy(), [Fault.empty(_mask(column.is_null()))]


def order(
    column: pa.Array, number_format: NumberFormat, date_order: str | None
) -> tuple[Order, list[Fault]]:
    if pa.types.is_string(column.type):
        column = _typed(column)
    if is_exact_order(column.type):
        keys, faults = exact_order(column)
        return Order(keys >> 2, (keys & 3).astype(float), pa.types.is_temporal(column.type)), faults

    values, faults = numbers(column, number_format)
    unreadable = sum(np.count_nonzero(fault.rows) for fault in faults)
    if unreadable > len(values) / 2 and pa.types.is_string(column.type):
        keys, faults = spelled_times(column, date_order, "UTC")
        faults.append(Fault.empty(keys == NO_TIME))
        return Order(keys >> 2, (keys & 3).astype(float), True), faults
    huge = np.abs(values) >= EXACT_FLOATS
    lost = huge if pa.types.is_floating(column.type) else np.abs(values) >= 2.0**64.5
    faults += [
        Fault.empty(np.isnan(values)),
        Fault(lost, "is too large to be exact; store it as an integer or a timestamp"),
    ]
    whole, rest = np.divmod(np.where(huge | np.isnan(values), 0, values), 4)
    whole = whole.astype(np.int64)
    rows = np.flatnonzero(huge & ~lost)
    texts, _ = _with_decimal_point(column.take(rows).cast(pa.string()), number_format)
    for row, text in zip(rows, texts.to_pylist(), strict=True):
        whole[row] = int(Decimal(text)) >> 2
        rest[row] = Decimal(text) - 4 * int(whole[row])
    return Order(whole, rest, False), faults


def times(
    column: pa.Array, number_format: NumberFormat, date_order: str | None, zone: str
) -> tuple[np.ndarray, list[Fault]]:
    """Return nanoseconds since 1970, or NO_TIME. `zone` applies to times that name none."""
    if pa.types.is_string(column.type):
        column = _typed(pc.if_else(pc.is_in(pc.ascii_lower(column), _NULL_WORDS), None, column))
    if pa.types.is_temporal(column.type):
        named = getattr(column.type, "tz", None)
        faults = []
        if (stamps := _try_cast(column, pa.timestamp("ns", named))) is None:
            if not (pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)):
                return spelled_times(column, date_order, zone)
            seconds = column.cast(pa.timestamp("s", named), safe=False).cast(pa.int64())
            faults = [Fault(_mask(pc.greater(pc.abs(seconds), _MOST_SECONDS)), _TOO_FAR)]
            stamps = pc.if_else(faults[0].rows, None, column).cast(pa.timestamp("ns", named))
        keys = stamps.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
        return keys if named else clock.from_local(keys, zone), faults
    if pa.types.is_signed_integer(column.type):
        keys = clock.from_numbers(column.cast(pa.int64()).fill_null(0).to_numpy(), zone)
        empty = _mask(column.is_null())
    else:
        values, faults = numbers(column, number_format)
        if any(fault.rows.any() for fault in faults):
            return spelled_times(column, date_order, zone)
        empty = np.isnan(values)
        keys = clock.from_numbers(np.where(empty, 0, values.clip(-1, 9e18)), zone)
    return np.where(empty, NO_TIME, keys), [Fault((keys == NO_TIME) & ~empty, _NO_EPOCH)]


def rounded_epochs(keys: np.ndarray) -> list[Fault]:
    """Return a fault if the times were rounded to a few digits, as in 1.76748E+12.

    They are then all whole thousands of seconds, which times on a clock's minutes mostly are not.
    """
    filled = keys > 0
    if (keys[:100][filled[:100]] % _THOUSAND_SECONDS).any():
        return []
    seen = keys[filled]
    if (seen % _THOUSAND_SECONDS).any() or np.count_nonzero(seen % MINUTE) < 4:
        return []
    cause = (
        "was rounded to a few digits, as a spreadsheet does, so the auctions' order and days are "
        "lost; export it again, as text or as a date and time"
    )
    return [Fault(filled, cause, FaultKind.AMBIGUOUS)] if seen.min() < seen.max() else []


def is_quick_to_read_as_times(column: pa.Array) -> bool:
    return not pa.types.is_string(column.type) or not pa.types.is_string(_typed(column).type)


def spelled_times(
    column: pa.Array, date_order: str | None, zone: str
) -> tuple[np.ndarray, list[Fault]]:
    def nanoseconds(cell: object) -> str:
        text = str(cell).strip()
        if text.lower() in NULL_WORDS:
            return str(NO_TIME)
        if re.fullmatch(r"\d{1,18}", text):
            return str(clock.from_numbers(np.array([int(text)]), zone)[0])
        moment = parse_moment(text, date_order) or parse_moment(f"1970-01-01 {text}", None)
        if moment is None:
            raise CellError(_NO_TIME)
        if not 1678 <= moment.year <= 2261:
            raise CellError(_TOO_FAR)
        finer = re.search(r":\d\d[.,]\d{6}(\d{1,3})", text)
        return str(clock.nanoseconds(moment, zone) + int(finer[1].ljust(3, "0") if finer else 0))

    codes, spelled, faults = names(column, nanoseconds)
    return np.array([int(text or 0) for text in spelled], np.int64)[codes], faults


def _typed(text: pa.Array) -> pa.Array:
    """Return the text as integers or timestamps, if all of its cells are one or the other."""
    text = pc.utf8_trim_whitespace(text)
    if (typed := _try_cast(text, pa.int64())) is not None:
        return typed
    # An old pyarrow parses a year that nanoseconds can't hold as another one, with no error.
    if not all("1685" <= end < "2255" for end in pc.min_max(text).as_py().values() if end):
        return text
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        if (typed := _try_cast(text, kind)) is not None:
            return typed
    typed = _try_cast(pc.replace_substring(text, " UTC", "Z"), pa.timestamp("ns", "UTC"))
    return text if typed is None else typed


def _floats(column: pa.Array) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _try_floats(column: pa.Array) -> np.ndarray | None:
    floats = _try_cast(column, pa.float64())
    return None if floats is None else _floats(floats)


def _try_cast(column: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        column.slice(0, 100).cast(kind)  # Arrow words an error for every bad cell, so fail early
        return column.cast(kind)
    except pa.ArrowInvalid:
        return None


def _mask(flags: pa.Array, empty: bool = False) -> np.ndarray:
    return flags.fill_null(empty).to_numpy(zero_copy_only=False)
