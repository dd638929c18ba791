"""`log.query`: gathering its inputs, and handing them to the engine."""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa

from bidreplay.engines.base import SqlTable
from bidreplay.logs.request import LogRequest
from bidreplay.logs.schema.files import FolderFilter, Listing
from bidreplay.logs.schema.roles import assign_every_column
from bidreplay.logs.sources import Source
from bidreplay.pipeline.inputs.record import Inputs
from bidreplay.settings.config import Log


def run_query(
    inputs: Inputs, request: LogRequest, log: Listing | Sequence[pa.Table | SqlTable]
) -> SqlTable:
    """Return the query's result. `log` is what the name `log` stands for in it."""
    settings = request.config.log
    assert settings.query is not None

    def sources_of(listing: Listing, how: Log) -> list[Source]:
        assign = partial(assign_every_column, settings=how)
        return inputs.inspect(listing, how, assign, inputs.mentioned_names)

    named = {"log": sources_of(log, settings) if isinstance(log, Listing) else log}
    for name, paths in settings.views.items():
        listing = inputs.list_files(f"log.views.{name}", paths, FolderFilter(request.periods))
        named[name] = sources_of(listing, inputs.side_settings)
    return inputs.sql.run_query(settings.query, named)
