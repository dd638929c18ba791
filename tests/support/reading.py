"""The text readers without Spark: the same survey, parser and validation, in one process."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from bidreplay import InputError, load_config
from bidreplay.filesystem import Entry
from bidreplay.logs.ingest import file_chunks
from bidreplay.logs.rows import blocks
from bidreplay.logs.rows.episodes import unpack
from bidreplay.logs.rows.notes import Notes
from bidreplay.logs.rows.validate import to_blocks
from bidreplay.logs.survey.files import LogFile, partition_values
from bidreplay.logs.survey.settle import settle, survey_log
from bidreplay.logs.text import compression
from bidreplay.logs.text.parse import parse
from bidreplay.results.local import LocalStorage


def read(*paths, piece_bytes=1 << 18, **settings):
    """The rows in replay order. `settings` are keys of [log], or dotted keys."""
    config = load_config({key if "." in key else f"log.{key}": v for key, v in settings.items()})
    entries = [Entry(str(path), False, Path(path).stat().st_size, 0) for path in paths]
    files = [LogFile(entry, partition_values(entry.path)) for entry in entries]
    survey = survey_log(files, config, LocalStorage())
    reading = settle(survey, config, None, 4096)
    if survey.problems:
        raise InputError(*survey.problems)

    notes, episodes = Notes(), defaultdict(list)
    for source in survey.sources:
        with open(source.path, "rb") as file:
            pieces = compression.expand(file, source.member, source.name, piece_bytes)
            chunks = parse(pieces, source) if source.dialect else file_chunks(file, source)
            for batch in to_blocks(chunks, source, reading):
                for block in batch.to_pylist():
                    if block["kind"] == blocks.NOTE:
                        notes.merge(json.loads(block["payload"]))
                    elif block["kind"] == blocks.ROWS:
                        episodes[block["campaign"], block["period"]].append(block)
    if problems := [*notes.unreadable, *map(notes.describe, notes.bad_rows)]:
        raise InputError(*problems)
    parts = [_episode(own, reading) for _, own in sorted(episodes.items())]
    return pd.concat(parts, ignore_index=True)


def _episode(own, reading):
    digest = np.sum([block["digest"] for block in own])
    auctions, _ = unpack((block["payload"] for block in own), reading, digest)
    first = own[0]
    return pd.DataFrame(
        {"campaign": first["campaign"], "period": first["period"]}
        | auctions.columns()
        | {name: first[f"{name}_low"] for name in blocks.CONSTANTS}
    )
