"""What warehouses write reads as the clean file does."""

import bz2
import io
import json
import lzma
import struct
import tarfile
import zlib

import pandas as pd
import pyarrow as pa
import pytest

from bidreplay import InputError
from tests.logs.test_text import CLEAN, HEADER, LINES, ROWS, lines
from tests.support.reading import read

BYTES = CLEAN.encode()
RECORDS = json.loads(pd.read_csv(io.StringIO(CLEAN)).to_json(orient="records"))


def hadoop(codec):
    block = pa.compress(BYTES, codec, asbytes=True)
    return struct.pack(">II", len(BYTES), len(block)) + block


def noted(*notes, mark=","):
    rows = zip(["note", *notes], [HEADER, *LINES], strict=True)
    return lines(*(note + mark + line.replace(",", mark) for note, line in rows))


def objects(records):
    return lines(*map(json.dumps, records))


@pytest.fixture
def read_text(tmp_path):
    def run(content, **settings):
        (tmp_path / "000").write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / "000", **settings)

    return run


SAME = {
    "bz2": bz2.compress(BYTES),
    "xz": lzma.compress(BYTES),
    "deflate": zlib.compress(BYTES),
    "zstd": pa.compress(BYTES, "zstd", asbytes=True),
    "lz4": pa.compress(BYTES, "lz4", asbytes=True),
    "hadoop snappy": hadoop("snappy"),
    "hadoop lz4": hadoop("lz4_raw"),
    "hive": CLEAN.replace(",\n", ",\\N\n").replace(",", "\x01"),
    "stray quotes in tsv": noted('"cut short', "a", 'screen 7"', "b", mark="\t"),
    "stray quotes in csv": noted('"cut short', "a", 'screen 7"', "b"),
    "a lone quote": noted("a", '"cut short', "a", "b", mark="\t"),
    "spark's quotes": noted(r'"{\"w\":3,\"h\":2}"', r'"ends in \\"', "a", '""'),
    "a backslash before a closing quote": noted(r'"c:\"', "a", "b", "c"),
    "counts of conversions": CLEAN.replace(",1\n", ",3\n"),
    "json": objects(RECORDS),
    "json without empty fields": objects(
        {key: value for key, value in row.items() if value is not None} for row in RECORDS
    ),
    "json of mixed types": objects([RECORDS[0] | {"price": "1.5"}, *RECORDS[1:]]) + "\n\n",
}


@pytest.mark.parametrize("case", SAME)
def test_an_export_reads_as_the_clean_file(case, read_text):
    pd.testing.assert_frame_equal(read_text(SAME[case]), ROWS)


WITH_A_SETTING = [
    (lines(*LINES).replace(",", "|"), {"header": HEADER.split(",")}),
    (
        objects({**row, "price": None, "offer": {"paid": row["price"]}} for row in RECORDS),
        {"columns": {"price": "offer.paid"}},
    ),
    (CLEAN.replace(",40,", ",40000000,"), {"scale": {"target_cpa": 1e-6}}),
    (CLEAN + LINES[1], {"drop_repeats": True}),
    (
        CLEAN.replace("2026-01-13", "2026-01-12T23:00:00Z"),
        {"time_zone": "Europe/Berlin"},
    ),
]


@pytest.mark.parametrize(("content", "settings"), WITH_A_SETTING)
def test_a_setting_gives_the_clean_rows(content, settings, read_text):
    pd.testing.assert_frame_equal(read_text(content, **settings), ROWS)


def test_an_empty_label_may_be_no_conversion(read_text):
    assert list(read_text(CLEAN, empty_label=0)["conversion"]) == [0, 1, 0, 0]


@pytest.mark.parametrize("order", ["auction", "row"])
def test_equal_rows_with_different_ids_are_no_repeats(order, read_text):
    content = lines(f"request_id,{HEADER}", *(f"{key},{LINES[0]}" for key in "aba"))
    assert len(read_text(content.replace("auction", order), drop_repeats=True)) == 2


def tarred():
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("log.csv"))
    return content.getvalue()


REFUSED = {
    "has no header.*log.header": lines(*LINES),
    "is a tar archive": tarred(),
    "cut short: its JSON ends": json.dumps(RECORDS, indent=1)[:-30],
    "is not a JSON object.*line 5": objects(RECORDS) + '{"campaign": 7, "per',
    "campaign is empty: 2 rows": CLEAN.replace("Café", "NULL", 1).replace("\n7,", "\n\\N,"),
    "needs the columns bid and won": CLEAN.replace("1.5", ""),
    "swallows whole rows": noted('"cut short', "a", 'screen 7"', '"a,b"'),
    "'tCPA' looks like one": CLEAN.replace("target_cpa", "tCPA"),
    "spreadsheet's count of days": lines(
        "time,campaign,pcvr,price,budget,conversion", "46036.5,a,0,1,1,0"
    ),
    "damaged or cut short": bz2.compress(BYTES)[:-9],
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_export_is_refused_by_its_cause(message, read_text):
    with pytest.raises(InputError, match=message):
        read_text(REFUSED[message])


MOMENTS = pd.to_datetime(["2026-01-13 22:59:58", "2026-01-13 22:59:59", "2026-01-13 23:00:00"])
EPOCHS = [int(moment.timestamp()) for moment in MOMENTS]
LOCAL = MOMENTS + pd.Timedelta("1h")
TIMES = {
    **{f"epoch {10**n}": [epoch * 10**n for epoch in EPOCHS] for n in (0, 3, 6, 9)},
    "fractions": [epoch + 0.25 for epoch in EPOCHS],
    **{
        layout: MOMENTS.strftime(layout)
        for layout in ("%FT%TZ", "%F %T.000000 UTC", "%F %T+00", "%a, %d %b %Y %T GMT")
    },
    **{
        layout: LOCAL.strftime(layout)
        for layout in (
            *("%F %T", "%F-%T", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %T", "%Y%m%d%H%M%S"),
            *("%Y%m%d%H%M%S000", "%Y%m%dT%H%M%S", "%d/%b/%Y:%T +0100", "%F %T Europe/Paris"),
        )
    },
}


@pytest.mark.parametrize("spelling", TIMES)
def test_a_time_gives_the_order_and_the_day_in_its_zone(spelling, read_text):
    log = pd.DataFrame({"time": TIMES[spelling], "price": [3, 2, 1]})
    log = log.assign(campaign="a", pcvr=0.1, budget=9, conversion=0)[::-1]
    rows = read_text(log.to_csv(index=False), time_zone="Europe/Berlin")
    assert list(rows["price"]) == [3, 2, 1]
    assert list(rows["period"]) == ["2026-01-13", "2026-01-13", "2026-01-14"]


@pytest.mark.parametrize(("cell", "cause"), [("", "empty"), ("soon", "not a number or a time")])
def test_a_row_with_no_time_is_bad(cell, cause, read_text):
    content = f"time,campaign,pcvr,price,budget,conversion\n1e9,a,0,1,1,0\n{cell},a,0,1,1,0\n"
    with pytest.raises(InputError, match=f"column time is {cause}.*line 3"):
        read_text(content)
