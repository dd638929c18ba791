"""Telling a damaged file from a read that failed and may succeed next time."""

import errno
import lzma
import socket
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from bidreplay.errors import BidreplayError, InputError
from bidreplay.filesystem import StorageError
from bidreplay.redaction import redact

REMOVED_OR_LOCAL = (
    "it was removed, or only the driver can see it. On a cluster, put it where every worker can "
    "read it"
)
DECODING_ERRORS = (
    *(EOFError, OSError, NotImplementedError, struct.error, pa.ArrowException),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)


@contextmanager
def read_errors_named(name: str) -> Iterator[None]:
    """Say why a file can't be read.

    A scan notes an `InputError` and goes on. Any other error fails its task, which Spark retries.
    """
    try:
        yield
    except MemoryError:  # Arrow's is also an ArrowException
        raise
    except FileNotFoundError:
        raise InputError(
            f"{name} was listed, but is not found on {socket.gethostname()}: {REMOVED_OR_LOCAL}"
        ) from None
    except PermissionError:
        raise InputError(f"{name} may not be read on {socket.gethostname()}") from None
    except DECODING_ERRORS as error:
        if _is_from_storage(error):
            raise BidreplayError(redact(f"reading {name} failed: {error}")) from None
        if "decrypt" in str(error).lower():
            raise InputError(
                f"{name} is encrypted where the run must read it. Read it as a table or a "
                "DataFrame, in a Spark session that has the keys"
            ) from None
        raise InputError(f"{name} is damaged or cut short: {error}") from None


def changed_error(name: str) -> InputError:
    return InputError(f"{name} changed while it was read; run again once it is complete")


def _is_from_storage(error: BaseException) -> bool:
    # Decoders raise OSError too, but with no number, or that of a seek to an impossible place.
    has_number = getattr(error, "errno", None) not in (None, errno.EINVAL)
    is_from_s3 = "AWS Error" in str(error)
    return (
        has_number or is_from_s3 or isinstance(error, StorageError | ConnectionError | TimeoutError)
    )
