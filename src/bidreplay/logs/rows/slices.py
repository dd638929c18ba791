"""Filling in columns that depend on other campaigns' rows, such as AuctionNet's rival price."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows import blocks


def complete_slice(batch: pa.RecordBatch, data: np.ndarray, plan: ReadPlan) -> pa.RecordBatch:
    """Return all campaigns' blocks of one slice of auctions, completed by the log's format.

    `data` holds their payloads end to end, and is changed in place.
    """
    records, rows = data.view(plan.layout), batch.column("rows").to_numpy()
    campaigns = pc.dictionary_encode(batch.column("campaign")).indices.to_numpy()
    plan.request.format.across_campaigns(records, np.repeat(campaigns, rows))
    bounds = np.concatenate([[0], np.cumsum(rows)])
    return blocks.with_columns(
        batch, payload=blocks.payloads(records, bounds), digest=blocks.digests(records, bounds[:-1])
    )
