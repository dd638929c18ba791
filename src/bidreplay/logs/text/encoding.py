"""From a stored file to UTF-8: compression, byte-order marks and code pages."""

import codecs
import gzip
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from bidreplay import limits
from bidreplay.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
GZIP_MAGIC, ZIP_MAGIC = b"\x1f\x8b", b"PK\x03\x04"
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, NotImplementedError)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bidreplay_cp1252", _as_windows_1252)


def is_hidden(name: str) -> bool:
    """Hadoop's markers and checksums, and what people and their laptops leave beside data."""
    marker = name.startswith("_") and "=" not in name
    return (
        marker
        or name.lower().startswith((".", "readme", "~$"))
        or name.endswith((".crc", "$folder$"))
    )


def zip_members(file: IO[bytes], name: str) -> list[str]:
    with _damage_named(name), zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
    if any(entry.filename == "[Content_Types].xml" for entry in entries):
        raise InputError(f"{name} is a spreadsheet; save it as CSV")
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{name} is encrypted; unzip it first")
    expanded, stored = sum(e.file_size for e in entries), sum(e.compress_size for e in entries)
    if expanded > min(limits.ZIP_EXPANDED_BYTES, max(limits.ZIP_EXPANSION * stored, 1 << 26)):
        raise InputError(
            f"{name} expands from {stored:,} to {expanded:,} bytes, over the limit of "
            f"{limits.ZIP_EXPANDED_BYTES >> 30} GiB or {limits.ZIP_EXPANSION} times; unzip it first"
        )
    return [
        entry.filename
        for entry in entries
        if not entry.is_dir() and not any(map(is_hidden, entry.filename.split("/")))
    ]


def expand(file: IO[bytes], member: str | None, name: str, size: int) -> Iterator[bytes]:
    """The content in pieces of `size` bytes, out of any zip and gzip."""
    with _damage_named(name):
        if member is not None:
            file = zipfile.ZipFile(file).open(member)  # noqa: SIM115, it holds no descriptor
        file.seek(0)
        magic = file.read(2)
        file.seek(0)
        reader = gzip.GzipFile(fileobj=file, mode="rb") if magic == GZIP_MAGIC else file
        yield from iter(lambda: reader.read(size), b"")


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged or cut short: {error}") from None


def detect_encoding(head: bytes, setting: str | None) -> str | None:
    """A byte-order mark outranks the setting. None means UTF-8, else Windows-1252."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if setting is None and len(head := head[:400]) >= 8:
        for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if high_bytes.count(0) > 0.7 * len(high_bytes) and head.count(0) < 0.6 * len(head):
                return encoding
    return setting


def is_wide(encoding: str | None) -> bool:
    """Whether a line break is anything but its ASCII byte."""
    return encoding is not None and "\n".encode(encoding).replace(codecs.BOM_UTF8, b"") != b"\n"


def transcode(pieces: Iterable[bytes], encoding: str | None, name: str) -> Iterator[bytes]:
    """The same text in UTF-8, if the encoding is known. See `repair` for when it is not."""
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
    """Valid UTF-8, and whether some bytes had to be read as Windows-1252 to get it."""
    if block.isascii():
        return block, False
    repaired = block.decode("utf-8", "bidreplay_cp1252").encode()
    return repaired, repaired != block


def looks_western(name: str) -> bool:
    """Other code pages, read as Windows-1252, give symbols and runs of accented letters."""
    odd = re.search(r"[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž€–—’“”«»°\xa0]|[^\x00-\x7f]{3}", name)
    return odd is None
