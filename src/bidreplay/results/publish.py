"""Writing and removing runs, so that no crash or concurrent run can damage another.

A run writes only inside its own folder, its manifest last, and then replaces LATEST in one step.
Nothing depends on renaming a folder, which object stores can't do.
"""

import json
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from typing import Any, NamedTuple

import pyarrow as pa

from bidreplay.engines.base import Blocks, RowDecoder
from bidreplay.errors import BidreplayError
from bidreplay.filesystem import Storage
from bidreplay.parquet import open_parquet, parquet_writer
from bidreplay.results.runs import LATEST, MANIFEST, Results

_STAMP = "%Y%m%dT%H%M%S%fZ"


class LargeTable(NamedTuple):
    """A table that stays with the engine until it is written."""

    blocks: Blocks
    decode: RowDecoder
    schema: pa.Schema


def new_run_id() -> str:
    return f"{datetime.now(timezone.utc).strftime(_STAMP)}-{uuid.uuid4().hex[:6]}"


def as_json(content: Mapping[str, Any]) -> bytes:
    return (
        json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=str) + "\n"
    ).encode()


def check_writable(results: Results) -> None:
    """Fail now, rather than after the replay, if the results can't be written."""
    probe = f"{results.folder}/.{uuid.uuid4().hex}.probe"
    try:
        results.storage.write(probe, b"")
        results.storage.delete(probe)
    except OSError as error:
        raise BidreplayError(
            f"can't write to {results.storage.display(results.folder)}: {error}"
        ) from None


def publish(
    results: Results,
    manifest: Mapping[str, Any],
    tables: Mapping[str, pa.Table | LargeTable],
    files: Mapping[str, bytes],
) -> str:
    """Store a run, and mark it as the latest. Returns its folder."""
    storage, folder = results.storage, results.run_folder(manifest["run_id"])
    try:
        for name, table in tables.items():
            if isinstance(table, pa.Table):
                _write_from_driver(storage, f"{folder}/{name}", table)
            else:
                _write_from_workers(storage, f"{folder}/{name}", table, manifest["tables"][name])
        for name, text in files.items():
            storage.write(f"{folder}/{name}", text)
        storage.write(f"{folder}/{MANIFEST}", as_json(manifest))
    except Exception as error:
        with suppress(OSError):  # on a full disk, this gives the space back
            _remove(results, manifest["run_id"])
        if isinstance(error, OSError):
            raise BidreplayError(
                f"can't write the results, so nothing was published: {error}"
            ) from None
        raise
    mark_latest(results, manifest["run_id"])
    return folder


def _write_from_driver(storage: Storage, folder: str, table: pa.Table) -> None:
    content = pa.BufferOutputStream()
    with parquet_writer(content, table.schema) as writer:
        writer.write_table(table)
    storage.write(f"{folder}/part-00000.parquet", content.getvalue().to_pybytes())


def _write_from_workers(storage: Storage, folder: str, table: LargeTable, rows: int) -> None:
    if not rows:
        _write_from_driver(storage, folder, table.schema.empty_table())
        return
    table.blocks.write_parquet(folder, table.decode, table.schema)
    stored = 0
    for part in storage.parquet_files(folder):
        with storage.open(part) as stream:
            stored += open_parquet(stream).metadata.num_rows
    if stored != rows:
        raise BidreplayError(
            f"{storage.display(folder)} holds {stored:,} of its {rows:,} rows, so nothing was "
            "published. Workers on other machines write a local path to their own disks; give "
            "--output a place that they all share, such as s3a://bucket/results"
        )


def mark_latest(results: Results, run_id: str) -> None:
    try:
        results.storage.write(f"{results.folder}/{LATEST}", f"{run_id}\n".encode())
    except OSError as error:
        raise BidreplayError(
            f"run {run_id} is stored, but {LATEST} can't be written: {error}"
        ) from None


def confirm_latest(results: Results, run_id: str) -> None:
    """Mark the run as the latest, in case it was killed before it could do so."""
    if results.marked_id() < run_id:
        mark_latest(results, run_id)


def prune(
    results: Results, keep: int | None, abandoned_after: timedelta | None, dry_run: bool
) -> Iterator[tuple[str, str]]:
    """Remove runs, and yield each one's id and why. The latest always stays."""
    run_ids = results.run_ids()
    complete = [run_id for run_id in run_ids if results.is_complete(run_id)]
    old = set(complete[:-keep]) if keep else set()
    for run_id in run_ids:
        started = datetime.strptime(run_id.partition("-")[0], _STAMP).replace(tzinfo=timezone.utc)
        overdue = (
            abandoned_after is not None and datetime.now(timezone.utc) - started > abandoned_after
        )
        # Asked again for each run, since one may finish while this goes on.
        abandoned = overdue and not results.is_complete(run_id)
        if (run_id in old or abandoned) and run_id != results.latest_id():
            if not dry_run:
                _remove(results, run_id)
            yield run_id, "abandoned" if abandoned else "old"


def _remove(results: Results, run_id: str) -> None:
    """Remove a run, the manifest first, so that a half-removed run never looks complete."""
    folder = results.run_folder(run_id)
    results.storage.delete(f"{folder}/{MANIFEST}")
    results.storage.delete(folder)
