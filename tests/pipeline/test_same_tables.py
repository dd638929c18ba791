"""How a log is stored, split or accompanied changes no result."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import samples
from tests.support.samples import assert_same_tables

LOG = samples.log()
SHUFFLED = LOG.sample(frac=1, random_state=0)


def many_dialects(folder):
    SHUFFLED[:500].to_csv(folder / "a é.csv.gz", sep=";", decimal=",")
    SHUFFLED[500:900][LOG.columns[::-1]].to_csv(folder / "b[1].zip", index=False)
    SHUFFLED[900:1400].to_csv(folder / "c.tsv", sep="\t", encoding="utf-16")
    SHUFFLED[1400:].rename(columns=str.upper).to_parquet(folder / "d #1 100%.parquet")
    (folder / "empty.csv").touch()
    return folder


def partitions(folder):
    SHUFFLED.to_parquet(folder, partition_cols=["period", "campaign"])
    (folder / "period=3").mkdir()
    for name in ("_SUCCESS", "period=1/.part-0.crc", "period=3/never-opened.parquet"):
        (folder / name).write_bytes(b"PAR1")
    return folder.as_uri()


def files_of_one_size(folder):
    for (campaign, period), rows in LOG.groupby(["campaign", "period"]):
        path = folder / f"campaign={campaign}" / f"{period}.csv"
        path.parent.mkdir(exist_ok=True)
        path.write_text(rows.drop(columns="campaign").to_csv().ljust(20_000, "\n"))
    return folder


def two_globs(folder):
    for period, rows in LOG.groupby("period"):
        rows.drop(columns="auction").to_csv(folder / f"day-{period}.csv", index=False)
    return [folder / "*.csv", folder / "day-[12].csv"]


def parquet_types(folder):
    """Each file holds one campaign's day, with types of its own."""
    for number, (_, rows) in enumerate(LOG.groupby(["campaign", "period"])):
        rows = rows.sample(frac=1, random_state=0)
        moments = pd.Timestamp("2026-01-05", tz=[None, "Asia/Tokyo"][number % 2])
        changes = [
            {"campaign": rows["campaign"].astype("category"), "budget": np.float32(60)},
            {"conversion": rows["conversion"] == 1, "period": rows["period"].astype(float)},
            {"price": [Decimal(f"{price:.4f}") for price in rows["price"]]},
            {"period": rows["period"].astype("uint8"), "target_cpa": 40},
            {"pcvr": rows["pcvr"].map(repr), "period": rows["period"].astype(str)},
            {"conversion": rows["conversion"].astype("Int8"), "tags": [[1, 2]] * len(rows)},
        ][number]
        nanoseconds = moments + pd.to_timedelta(rows["auction"], "ns")
        table = pa.Table.from_pandas(rows.assign(auction=nanoseconds, seen=nanoseconds, **changes))
        pq.write_table(table, folder / f"{number}.parquet", version="2.6")
    return folder


@pytest.mark.parametrize(
    "write", [many_dialects, partitions, files_of_one_size, two_globs, parquet_types]
)
def test_any_files_give_the_clean_files_tables(write, evaluate, clean_run, tmp_path):
    folder = tmp_path / "día 1"
    folder.mkdir()
    assert_same_tables(evaluate(write(folder)), clean_run)


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_any_partitions_and_either_ansi_mode(
    ansi, evaluate_on_spark, clean_run, spark, spark_settings
):
    spark_settings({"spark.sql.ansi.enabled": ansi, "spark.sql.shuffle.partitions": "3"})
    frame = spark.createDataFrame(SHUFFLED).repartition(5 if ansi == "true" else 1)
    assert_same_tables(evaluate_on_spark(frame), clean_run)


def test_files_too_large_for_one_split_keep_their_order(
    evaluate_on_spark, clean_run, spark_settings, tmp_path
):
    spark_settings({"spark.sql.files.maxPartitionBytes": "1000"})
    dialects = {
        "1.csv": {"encoding": "utf-8-sig", "sep": ";", "decimal": ",", "lineterminator": "\r\n"},
        "2.csv.gz": {},
        "3.zip": {},
        "4.csv": {"encoding": "utf-16"},
        "5.csv.gz": {"encoding": "utf-16"},
        "10.csv": {"encoding": "utf-8-sig"},
    }
    by_time = LOG.sort_values("auction").drop(columns="auction")
    for number, (name, dialect) in enumerate(dialects.items()):
        rows = by_time[300 * number :][:300]
        rows.assign(note="two\nlines" if name == "10.csv" else "").to_csv(
            tmp_path / name, **dialect
        )
    assert_same_tables(evaluate_on_spark(tmp_path), clean_run)


def test_a_catalog_table_with_awkward_names(evaluate_on_spark, clean_run, spark):
    names = {"pcvr": "model.p`cvr", "price": "price); drop table log; --"}
    spark.createDataFrame(LOG.rename(columns=names)).createOrReplaceTempView("auction_log")
    run = evaluate_on_spark("auction_log", {"log.format": "table", "log.columns": names})
    assert_same_tables(run, clean_run)


def test_ties_are_broken_by_the_rows_own_values(evaluate):
    first, second = (
        evaluate(rows.assign(auction=rows["auction"] // 50)) for rows in (LOG, SHUFFLED)
    )
    assert_same_tables(first, second)


def test_a_campaign_alone_fares_as_it_does_with_others(evaluate):
    log = LOG.assign(sigma=LOG["pcvr"] / 5)
    together, alone = (evaluate(rows) for rows in (log, log.query("campaign == 'b'")))
    for name in ("bins", "scores", "coverage", "guarantees"):
        rows = together.table(name).query("campaign == 'b'").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, alone.table(name), check_exact=True)


def test_an_unused_column_is_never_read(evaluate, clean_run, tmp_path):
    path = tmp_path / "log.parquet"
    samples.log().assign(unused=np.arange(1800.0)).to_parquet(path)
    column = pq.read_metadata(path).row_group(0).column(8)
    with open(path, "r+b") as file:
        file.seek(column.dictionary_page_offset)
        file.write(b"\xff" * column.total_compressed_size)
    samples.assert_same_tables(evaluate(path), clean_run)
