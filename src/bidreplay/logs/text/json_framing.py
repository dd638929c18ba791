"""JSON records in any usual framing, turned into one record a line.

They may be in an array, in an array under a key such as "data", pretty-printed, run together with
nothing between them, or parted by the record separator of RFC 7464.
"""

import codecs
import json
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from bidreplay import limits
from bidreplay.errors import InputError
from bidreplay.logs.columns import loose_name

_DECODER = json.JSONDecoder(parse_int=len, parse_float=len)  # only the ends of values are wanted
_BETWEEN = re.compile(r"[\s,\x1e\ufeff]*")
_ARRAY_OF_OBJECTS = re.compile(r'"([^"\\]+)"\s*:\s*\[\s*\{')
_ENVELOPES = {"data", "records", "rows", "results", "items", "events", "logs", "value", "entries"}
_SAMPLE_LINES = 50


class Framing(NamedTuple):
    """A file whose records are not one on each line."""

    envelope: str | None  # the key of the array that holds them, if they are inside an object


def looks_like_json(text: str) -> bool:
    return bool(re.match(r"[\s\x1e\ufeff]*(\{|\[\s*[{\]])", text))


def find_framing(head: str, likely_names: Collection[str]) -> Framing | None:
    """Return the framing of a file that starts so, or None for JSON lines."""
    head = head.lstrip()
    if head.startswith("{") and (key := _envelope(head, likely_names)):
        return Framing(key)
    lines = [line for line in head.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES] if line.strip()]
    records = 0
    for line in lines:
        with suppress(ValueError, RecursionError):
            record, end = _DECODER.raw_decode(line := line.strip(" \t\r"))
            if line[end:].lstrip(" ,").startswith("{"):
                return Framing(None)
            records += isinstance(record, dict) and end == len(line)
    # A few damaged lines are bad rows, and no reason to read the file in another way.
    return None if head.startswith("{") and records >= len(lines) / 2 else Framing(None)


def _envelope(head: str, likely_names: Collection[str]) -> str | None:
    try:
        first, end = _DECODER.raw_decode(head)
    except (ValueError, RecursionError):  # it is longer than the head, or damaged
        if re.search(r"\}\s*\n\{", head):
            return None
        first, end = {}, len(head)
    if len(set(map(loose_name, first)) & set(map(loose_name, likely_names))) > 1:
        return None  # it has the log's columns itself
    arrays = [match[1] for match in _ARRAY_OF_OBJECTS.finditer(head, 0, end)]
    if usual := [key for key in arrays if key.lower() in _ENVELOPES]:
        return usual[0]
    holds_all = not head[end:].strip() and re.search(r"\}\s*,\s*\{", head)
    return arrays[0] if arrays and holds_all else None


def as_lines(pieces: Iterable[bytes], framing: Framing, name: str) -> Iterator[bytes]:
    """Yield the records of UTF-8 text, each on a line and otherwise as it was written."""
    splitter, decoder = _Splitter(framing, name), codecs.getincrementaldecoder("utf-8")
    decode = decoder("bidreplay_cp1252").decode
    for piece in pieces:
        yield splitter.feed(decode(piece)).encode()
    splitter.finish()


def first_lines(head: str, framing: Framing, name: str) -> str:
    return _Splitter(framing, name).feed(head)


class _Splitter:
    def __init__(self, framing: Framing, name: str) -> None:
        self._name, self._rest, self._in_array = name, "", False
        self._opening = None
        if framing.envelope:
            self._opening = re.compile(rf'"{re.escape(framing.envelope)}"\s*:\s*\[')

    def feed(self, more: str) -> str:
        """Return the records that this text completes."""
        text, at, lines = self._rest + more, 0, []
        while True:
            if self._opening and not self._in_array:
                if not (opening := self._opening.search(text, at)):
                    at = max(at, len(text) - 1000)  # an opening may be cut in two
                    break
                at, self._in_array = opening.end(), True
            at = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
            if at == len(text):
                break
            if text[at] == ("]" if self._in_array else "["):
                at, self._in_array = at + 1, not self._in_array
                continue
            try:
                end = _DECODER.raw_decode(text, at)[1]
            except (ValueError, RecursionError):
                if len(text) - at > limits.LINE_BYTES:
                    raise self._damaged(text[at:]) from None
                break
            lines.append(text[at:end].replace("\n", " ").replace("\r", " ") + "\n")
            at = end
        self._rest = text[at:]
        return "".join(lines)

    def finish(self) -> None:
        if self._in_array or (self._rest and not self._opening):
            raise self._damaged(self._rest)

    def _damaged(self, text: str) -> InputError:
        where = f"at {' '.join(text[:200].split())[:80]!r}" if text else "before its array closes"
        return InputError(f"{self._name} is damaged or cut short: its JSON ends {where}")
