"""Detecting how a text file is laid out, from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from bidreplay import limits
from bidreplay.errors import InputError
from bidreplay.identifiers import NULL_WORDS
from bidreplay.logs.columns import plain_name

DELIMITERS = (",", ";", "\t", "|", "\x01")
_TITLE_LINES = 50
_SAMPLE_ROWS = 2_000

# 1,234 and 1.234 could be either a fraction or a thousand, so they are no evidence.
_GROUPED = r"[1-9]\d{0,2}[.,]\d{3}"
_FRACTION = {
    mark: re.compile(
        rf"[+-]?(?!{_GROUPED}$)(\d*|\d{{1,3}}(\{other}\d{{3}})+)\{mark}\d+([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None: runs of spaces and tabs
    skip_lines: int = 0  # the header and all above it
    encoding: str | None = None
    decimal: str = "."
    multiline: bool = False  # quoted cells hold line breaks
    json: bool = False  # an object on each line


def unify_line_ends(block: bytes) -> bytes:
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def line_too_long(name: str) -> InputError:
    return InputError(f"{name} has a line over the limit of {limits.LINE_BYTES:,} bytes")


def find_header(
    text: str, names: Collection[str], delimiter: str | None, source: str
) -> tuple[str, int, list[str]]:
    """The delimiter, the number of lines up to and with the header, and the header.

    The header is the line that holds the most of `names`, so a title above it does no harm.
    """
    lines = text.split("\n", _TITLE_LINES)[:_TITLE_LINES]
    wanted = set(map(plain_name, names))
    candidates = []
    for mark in (delimiter,) if delimiter else DELIMITERS:
        rows = [_split(line, mark) for line in lines]
        widths = Counter(len(row) for row in rows)
        for number, row in enumerate(rows):
            if len(row) > limits.COLUMNS:
                raise InputError(
                    f"{source}: {len(row):,} columns is over the limit of {limits.COLUMNS:,}"
                )
            filled = sum(bool(cell.strip()) for cell in row)
            found = len(wanted.intersection(map(plain_name, row)))
            # With no known name to go by: the first full line of the commonest width.
            usual = widths[len(row)] if filled > max(1, len(row) / 2) else 0
            candidates.append(
                ((found if filled > 1 else 0, usual, bool(filled), -number), mark, row)
            )
    rank, mark, row = max(candidates, key=lambda candidate: candidate[0])
    filled_cells = [cell for cell in row if cell.strip()]
    if not rank[0] and filled_cells and sum(map(looks_numeric, zip(filled_cells))) > len(row) / 3:
        raise InputError(
            f"{source} has no header: its first row is {mark.join(row)[:80]!r}. "
            f"Name its {len(row)} columns in log.header"
        )
    return mark, 1 - rank[-1], row


def find_delimiter(text: str, width: int, source: str) -> str:
    """Of text with no header: the one that gives the most lines `width` cells."""
    lines = text.split("\n", _TITLE_LINES)[:_TITLE_LINES]
    fits = {mark: sum(len(_split(line, mark)) == width for line in lines) for mark in DELIMITERS}
    if not any(fits.values()):
        raise InputError(
            f"{source}: log.header has {width} names, and no row has as many cells; "
            f"the first is {lines[0][:80]!r}"
        )
    return max(fits, key=fits.__getitem__)


def double_quotes(block: bytes, delimiter: str) -> bytes:
    r"""Spark writes a quote within a cell as \", where others double it."""
    if b'\\"' not in block:
        return block

    def doubled(text: bytes) -> bytes:
        return b"\\".join(part.replace(b'\\"', b'""') for part in text.split(b"\\\\"))

    found = islice(re.finditer(rb'(?m)^.*\\".*$', block), _TITLE_LINES)
    lines = [match[0] for match in found]
    as_it_is, escaped = (
        sum(bool(_split(line.decode(), delimiter, strict=True)) for line in own)
        for own in (lines, map(doubled, lines))
    )
    return doubled(block) if escaped > as_it_is else block


def sample_rows(text: str, delimiter: str | None, skip_lines: int) -> tuple[list[list[str]], bool]:
    """The first rows, and whether any runs over several lines."""
    lines = text.split("\n", skip_lines + _SAMPLE_ROWS)[skip_lines:][:_SAMPLE_ROWS]
    if delimiter is None:
        return [line.split() for line in lines], False
    try:
        text = double_quotes("\n".join(lines).encode(), delimiter).decode()
        rows = list(csv.reader(io.StringIO(text), delimiter=delimiter))
    except csv.Error:
        return [], True
    return rows, any("\n" in cell for row in rows for cell in row)


def detect_decimal(cells: Iterable[str], source: str) -> str:
    """The decimal mark that the cells of the numeric columns use."""
    examples: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for cell in map(str.strip, cells):
        for mark, fraction in _FRACTION.items():
            if mark in cell and fraction.fullmatch(cell):
                examples.setdefault(mark, cell)
                counts[mark] += 1
    # A stray cell is reported as a bad row later, with its line. A real mix has no answer.
    if len(counts) == 2 and min(counts.values()) > max(counts.values()) / 4:
        raise InputError(
            f"{source} has both decimal points ({examples['.']!r}) and decimal commas "
            f"({examples[',']!r}); make them one kind, or set log.decimal"
        )
    return "," if counts[","] > counts["."] else "."


def looks_numeric(cells: Sequence[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip().lower() not in NULL_WORDS]
    return all(re.fullmatch(r"[+-]?\d*[.,]?\d+([eE][+-]?\d+)?", cell) for cell in filled)


def _split(line: str, delimiter: str, strict: bool = False) -> list[str]:
    try:
        return next(
            csv.reader(
                [line], delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict
            ),
            [],
        )
    except csv.Error:
        return []
