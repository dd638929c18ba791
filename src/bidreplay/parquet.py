"""Opening and writing parquet files with Arrow, always with the checksums of their pages."""

from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bidreplay.errors import BidreplayError


def open_parquet(file: Any, **options: Any) -> pq.ParquetFile:
    """Open a path or a stream. Reading a page that fails its checksum raises OSError."""
    if int(pa.__version__.partition(".")[0]) < 15:  # a cluster's own, which pip never saw
        raise BidreplayError(
            f"pyarrow {pa.__version__} can't verify parquet checksums; install 'pyarrow>=15'"
        )
    return pq.ParquetFile(file, page_checksum_verification=True, **options)


def parquet_writer(file: Any, schema: pa.Schema) -> pq.ParquetWriter:
    # Floats seldom repeat, and looking for repeats takes time.
    repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
    return pq.ParquetWriter(
        file, schema, compression="zstd", use_dictionary=repeating, write_page_checksum=True
    )
