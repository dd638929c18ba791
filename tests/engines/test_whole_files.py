"""Which remote parquet files Spark hands over as bytes, and which it decodes itself."""

import numpy as np
import pandas as pd
import pytest

from bidreplay.engines.local.engine import LocalEngine
from bidreplay.engines.spark.scan import is_quicker_whole
from tests.pipeline.test_storage_faults import encrypted
from tests.support import runs, samples

DAYS = frozenset({"2026-01-01", "2026-01-02"})
SPLIT_BYTES = 128 << 20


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
    assert is_quicker_whole(narrow, None, SPLIT_BYTES)
    assert not is_quicker_whole(narrow, None, 2 * narrow.size - 2)
    noise = np.random.default_rng(0).random((40, len(log)))
    wide = log.assign(**{f"unused_{at}": column for at, column in enumerate(noise)})
    assert not is_quicker_whole(source_of(wide), None, SPLIT_BYTES)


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
    assert is_quicker_whole(source, DAYS, SPLIT_BYTES) == whole
    assert is_quicker_whole(source, None, SPLIT_BYTES)


@pytest.mark.parametrize("column", ["email", "period"])
def test_spark_reads_a_file_with_encrypted_columns(column, source_of):
    assert not is_quicker_whole(source_of(lambda path: encrypted(path, column)), None, SPLIT_BYTES)
