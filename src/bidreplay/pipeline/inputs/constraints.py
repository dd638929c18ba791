"""Opening the tables of `campaigns.paths`, which are small enough for the driver."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import pyarrow as pa

from bidreplay.logs import readers
from bidreplay.logs.campaign_table.columns import assign_table_roles, likely_names
from bidreplay.logs.campaign_table.remarks import KEY
from bidreplay.logs.campaign_table.table import CampaignTable, read_table
from bidreplay.logs.schema.files import FolderFilter
from bidreplay.logs.schema.headers import typed_source
from bidreplay.logs.sources import Source
from bidreplay.logs.text.parse import Chunk
from bidreplay.pipeline.inputs.record import Inputs
from bidreplay.settings.config import Config


def load_table(inputs: Inputs, config: Config, folders: FolderFilter) -> CampaignTable | None:
    if not config.campaigns.paths:
        return None
    return read_table(_opened(inputs, config, folders), config)


def _opened(
    inputs: Inputs, config: Config, folders: FolderFilter
) -> Iterator[tuple[Source, Iterable[Chunk]]]:
    storage, settings = inputs.engine.storage, inputs.side_settings
    assign = partial(assign_table_roles, config=config, settings=settings)
    for path in config.campaigns.paths:
        if config.log.format == "table" and not storage.match(storage.resolve(path)):
            table = inputs.open_table(KEY, path).collect()
            source = assign(typed_source(path, table.schema, "memory"), None)
            yield source, readers.table_chunks(table.to_batches(), source)
            continue
        listing = inputs.list_files(KEY, [path], replace(folders, column="period", margin=None))
        for source in inputs.inspect(listing, settings, assign, likely_names(config)):
            yield source, readers.file_chunks(pa.BufferReader(storage.read(source.path)), source)
