"""Which remote parquet files Spark hands over as bytes, and which it decodes itself."""

from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bidreplay.engines.local.engine import LocalEngine
from bidreplay.engines.spark import properties, scan
from bidreplay.engines.spark.scan import is_quicker_whole
from bidreplay.logs.readers import file_chunks
from tests.pipeline.test_storage_faults import encrypted
from tests.support import runs, samples

DAYS = frozenset({"2026-01-01", "2026-01-02"})
MOST_BYTES = 64 << 20


class InspectedError(Exception):
    pass


@pytest.fixture
def source_of(monkeypatch, tmp_path):
    def stop(_, wanted):
        raise InspectedError(*wanted.sources)

    def inspect(log):
        path = tmp_path / "log.parquet"
        log.to_parquet(path, row_group_size=300) if isinstance(log, pd.DataFrame) else log(path)
        with pytest.raises(InspectedError) as inspected:
            runs.of_log(path)
        return inspected.value.args[0]

    monkeypatch.setattr(LocalEngine, "scan", stop)
    return inspect


def test_a_file_goes_whole_unless_it_is_large_or_mostly_unwanted(source_of):
    log = samples.log()
    narrow = source_of(log)
    assert is_quicker_whole(narrow, None, MOST_BYTES)
    assert not is_quicker_whole(narrow, None, narrow.size - 1)
    noise = np.random.default_rng(0).random((40, len(log)))
    wide = log.assign(**{f"unused_{at}": column for at, column in enumerate(noise)})
    assert not is_quicker_whole(source_of(wide), None, MOST_BYTES)


@pytest.mark.parametrize("stored", ["number", "date", "time"])
@pytest.mark.parametrize(("last_day", "whole"), [("2026-01-02", True), ("2026-01-09", False)])
def test_spark_reads_a_file_whose_other_periods_it_can_skip(stored, last_day, whole, source_of):
    log = samples.log(periods=["2026-01-01", last_day])
    days = pd.to_datetime(log.pop("period"))
    columns = {
        "number": {"period": days.dt.strftime("%Y%m%d").astype(int)},
        "date": {"period": days.dt.date},
        "time": {"time": days + pd.to_timedelta(log["auction"], "s")},
    }
    source = source_of(log.assign(**columns[stored]))
    assert is_quicker_whole(source, DAYS, MOST_BYTES) == whole
    assert is_quicker_whole(source, None, MOST_BYTES)


@pytest.mark.parametrize("column", ["email", "period"])
def test_spark_reads_a_file_with_encrypted_columns(column, source_of):
    assert not is_quicker_whole(source_of(lambda path: encrypted(path, column)), None, MOST_BYTES)


@pytest.mark.parametrize(
    ("settings", "megabytes"),
    [
        ({}, 64),
        ({"spark.sql.files.maxPartitionBytes": "256m"}, 64),
        ({"spark.sql.files.maxPartitionBytes": "1g"}, 0),
        ({"spark.sql.parquet.int96TimestampConversion": "true"}, 0),
    ],
)
def test_a_session_may_rule_out_whole_files(settings, megabytes):
    assert properties.whole_parquet_bytes(SimpleNamespace(conf=settings)) == megabytes << 20


def test_a_far_day_in_sparks_timestamps_does_not_wrap_around(source_of):
    far_day = datetime(9999, 12, 31)
    log = samples.log(periods=["2026-01-01", "2026-01-02"])
    table = pa.table(log).append_column("flight_end", pa.repeat(far_day, len(log)))
    source = source_of(lambda path: pq.write_table(table, path, flavor="spark"))
    with open(source.path.removeprefix("file:"), "rb") as file:
        [chunk] = file_chunks(file, source)
    assert chunk.cells["flight_end"].cast(pa.timestamp("us"))[0].as_py() == far_day


def test_both_readers_in_one_log_agree_on_sparks_timestamps(
    evaluate_on_spark, monkeypatch, tmp_path
):
    log = samples.log(periods=["2026-01-01", "2026-01-02"])
    log["time"] = pd.to_datetime(log.pop("period")) + pd.to_timedelta(4 * log["auction"], "min")
    for name, rows in log.groupby(log.index % 2):
        pq.write_table(
            pa.table(rows.reset_index(drop=True)), tmp_path / f"{name}.parquet", flavor="spark"
        )
    settings = {"periods.calibrate": "2026-01-01", "periods.test": "2026-01-02"}
    settings["log.time_zone"] = "America/New_York"
    monkeypatch.setattr(scan, "is_direct", lambda sources: False)
    monkeypatch.setattr(scan, "is_quicker_whole", lambda source, *_: source.rank == 0)
    on_spark = evaluate_on_spark(tmp_path, settings)
    samples.assert_same_tables(on_spark, runs.of_log(tmp_path, settings))
