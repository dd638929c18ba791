"""Converts text to UTF-8, going by byte-order marks and code pages."""

import codecs
import re
from collections.abc import Iterable, Iterator

from bidreplay.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bidreplay_cp1252", _as_windows_1252)


def detect_encoding(head: bytes, setting: str | None) -> str | None:
    """Return a file's encoding. A byte-order mark outranks the setting.

    None means UTF-8, with any invalid bytes read as Windows-1252.
    """
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if setting is None and len(head := head[:400]) >= 8:
        for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if high_bytes.count(0) > 0.7 * len(high_bytes) and head.count(0) < 0.6 * len(head):
                return encoding
    return setting


def is_wide(encoding: str | None) -> bool:
    """Return whether a line break is anything but its ASCII byte, as in UTF-16."""
    return encoding is not None and "\n".encode(encoding).replace(codecs.BOM_UTF8, b"") != b"\n"


def transcode(pieces: Iterable[bytes], encoding: str | None, name: str) -> Iterator[bytes]:
    """Yield the same text in UTF-8, if the encoding is known. See `repair` for when it is not."""
    if encoding is None:
        yield from pieces
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for piece in pieces:
            yield decoder.decode(piece).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise InputError(f"{name} is not {encoding} text ({error}); set log.encoding") from None


def repair(block: bytes) -> tuple[bytes, bool]:
    """Return valid UTF-8, and whether some bytes had to be read as Windows-1252 to get it."""
    if block.isascii():
        return block, False
    repaired = block.decode("utf-8", "bidreplay_cp1252").encode()
    return repaired, repaired != block


def looks_western(name: str) -> bool:
    """Return whether a name that was read as Windows-1252 looks right.

    Text in other code pages comes out as symbols and runs of accented letters.
    """
    odd = re.search(r"[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž€–—’“”«»°\xa0]|[^\x00-\x7f]{3}", name)
    return odd is None
