"""Files that are damaged, replaced, uncommitted, encrypted or out of reach."""

import base64
import errno
import json
import os
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow.parquet.encryption as encryption
import pytest

import bidreplay
from bidreplay import BidreplayError, InputError
from bidreplay.engines.local_storage import LocalStorage
from bidreplay.engines.spark import scan
from bidreplay.logs import readers
from bidreplay.pipeline import steps
from tests.support import runs, samples

LOG = samples.log()
TABLE = pa.Table.from_pandas(LOG, preserve_index=False)


def before_stage(monkeypatch, name, action):
    stage = getattr(steps, name)

    def act_first(*arguments):
        action()
        return stage(*arguments)

    monkeypatch.setattr(steps, name, act_first)


def with_flipped_bit(path):
    """The price that it changes is still a valid one."""
    pq.write_table(TABLE, path, compression="none", use_dictionary=False, write_page_checksum=True)
    content = bytearray(path.read_bytes())
    content[content.index(LOG["price"].to_numpy()[400:403].tobytes()) + 6] ^= 16
    path.write_bytes(content)
    return path


def test_a_flipped_bit_fails_its_pages_checksum(evaluate, tmp_path):
    with pytest.raises(InputError, match=r"log\.parquet is damaged.*checksum"):
        evaluate(with_flipped_bit(tmp_path / "log.parquet"))


@pytest.mark.parametrize("few_files", [0, 1000])
def test_a_flipped_bit_is_found_in_remote_files_too(
    few_files, evaluate_on_spark, spark_settings, monkeypatch, tmp_path
):
    spark_settings({"parquet.page.verify-checksum.enabled": "false"})
    monkeypatch.setattr(scan, "is_direct", lambda sources: False)
    monkeypatch.setattr(scan, "_FEW_FILES", few_files)
    with pytest.raises(InputError, match="checksum"):
        evaluate_on_spark(with_flipped_bit(tmp_path / "log.parquet"))


def test_a_flipped_bit_in_a_stored_result_is_found(tmp_path):
    runs.of_log(LOG, output=tmp_path)
    [path] = tmp_path.glob("runs/*/scores/*.parquet")
    column = pq.read_metadata(path).row_group(0).column(0)
    content = bytearray(path.read_bytes())
    content[column.data_page_offset - 1] ^= 16  # in the last campaign's name
    path.write_bytes(content)
    with pytest.raises(InputError, match="checksum"):
        bidreplay.open_run(tmp_path).table("scores")


def test_a_pyarrow_that_can_not_verify_checksums_is_refused(monkeypatch, tmp_path):
    pq.write_table(TABLE, tmp_path / "log.parquet")
    monkeypatch.setattr(pa, "__version__", "14.0.1")
    with pytest.raises(BidreplayError, match="pyarrow>=15"):
        runs.of_log(tmp_path)


@pytest.mark.parametrize("stage", ["scan", "compare"])
def test_a_file_replaced_by_one_of_the_same_size_and_time_fails_the_run(
    stage, evaluate, monkeypatch, tmp_path
):
    path = tmp_path / "log.parquet"

    def write(log):
        log.to_parquet(path, compression=None, use_dictionary=False, write_statistics=False)
        os.utime(path, (1e9, 1e9))
        return path.stat().st_size

    size, sizes = write(LOG), []
    before_stage(monkeypatch, stage, lambda: sizes.append(write(LOG.assign(price=LOG.price * 2))))
    with pytest.raises(InputError, match=r"log\.parquet changed while it was read"):
        evaluate(path, output=tmp_path / "out")
    assert sizes == [size]
    assert not list(tmp_path.glob("out/runs/*"))


def test_a_file_that_arrives_during_a_run_is_left_for_the_next(clean_run, monkeypatch, tmp_path):
    LOG.to_parquet(tmp_path / "a.parquet")
    before_stage(monkeypatch, "scan", lambda: LOG.to_parquet(tmp_path / "b.parquet"))
    samples.assert_same_tables(runs.of_log(tmp_path), clean_run)


def test_a_file_that_a_worker_does_not_find_is_not_called_damaged(evaluate, monkeypatch, tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")
    before_stage(monkeypatch, "scan", (tmp_path / "log.parquet").unlink)
    with pytest.raises(InputError, match="only the driver can see it"):
        evaluate(tmp_path)


@pytest.mark.parametrize("name", ["log.parquet", "log.csv"])
def test_a_read_error_of_the_disk_fails_the_task_and_blames_no_file(name, monkeypatch, tmp_path):
    def stale(_path):
        raise OSError(errno.ESTALE, "Stale file handle")

    (LOG.to_csv if name.endswith("csv") else LOG.to_parquet)(tmp_path / name)
    monkeypatch.setattr(readers.os.path, "getsize", stale)
    with pytest.raises(BidreplayError, match=r"^reading .* failed.*Stale") as failure:
        runs.of_log(tmp_path)
    assert not isinstance(failure.value, InputError)


def databricks_folder(folder):
    def job(number, parts, added=None, removed=()):
        names = [f"part-{part:05}-tid-{number}-9f2c-{part}-1-c000.parquet" for part in range(3)]
        for name, rows in zip(names, parts, strict=False):
            rows.to_parquet(folder / name)
        (folder / f"_started_{number}").touch()
        if added:
            commit = {"added": names[:added], "removed": list(removed)}
            (folder / f"_committed_{number}").write_text(json.dumps(commit))
        return names

    overwritten = job(11, [LOG], added=1)[0]
    job(22, [LOG[:900], LOG[900:1500], LOG[:900]], added=2, removed=[overwritten])  # a retried task
    job(33, [LOG])  # it failed
    job(44, [LOG[1500:]])
    (folder / "_started_44").unlink()  # its markers were vacuumed


@pytest.mark.parametrize("pattern", ["", "*.parquet"])
def test_only_the_files_that_databricks_committed_are_read(pattern, clean_run, tmp_path):
    databricks_folder(tmp_path)
    run = runs.of_log(tmp_path / pattern)
    samples.assert_same_tables(run, clean_run)
    assert any("passed over uncommitted files" in warning for warning in run.warnings)


def test_a_commit_that_is_cut_short_is_refused(tmp_path):
    databricks_folder(tmp_path)
    (tmp_path / "_committed_33").write_text('{"added": ["par')
    with pytest.raises(InputError, match="_committed_33 is damaged"):
        runs.of_log(tmp_path)


class KeysInTheClear(encryption.KmsClient):
    def wrap_key(self, key, _master_key):
        return base64.b64encode(key)

    def unwrap_key(self, wrapped, _master_key):
        return base64.b64decode(wrapped)


def encrypted(path, column, plaintext_footer=True):
    table = TABLE.add_column(0, "email", pa.array(np.arange(len(LOG)).astype(str)))
    settings = encryption.EncryptionConfiguration(
        footer_key="footer", column_keys={"key": [column]}, plaintext_footer=plaintext_footer
    )
    keys = encryption.CryptoFactory(lambda _: KeysInTheClear())
    how = keys.file_encryption_properties(encryption.KmsConnectionConfig(), settings)
    pq.write_table(table, path, row_group_size=300, encryption_properties=how)
    return path


def test_an_encrypted_column_that_the_run_does_not_use(evaluate, clean_run, tmp_path):
    samples.assert_same_tables(evaluate(encrypted(tmp_path / "log.parquet", "email")), clean_run)


@pytest.mark.parametrize(("column", "plain"), [("period", True), ("pcvr", True), ("email", False)])
def test_encryption_that_is_in_the_way_is_named(column, plain, tmp_path):
    with pytest.raises(InputError, match=r"log\.parquet is encrypted"):
        runs.of_log(encrypted(tmp_path / "log.parquet", column, plain))


def test_headers_are_read_several_at_once_and_kept_once(monkeypatch, tmp_path):
    for number in range(4):
        LOG[number::4].to_csv(tmp_path / f"{number}.csv", index=False)
    together, open_file, scan_log, sources = (
        threading.Barrier(4),
        LocalStorage.open,
        steps.scan,
        [],
    )

    def open_together(storage, path):
        together.wait(timeout=60)
        return open_file(storage, path)

    def note_sources(job, log, estimator):
        sources.extend(log.schema.sources)
        return scan_log(job, log, estimator)

    monkeypatch.setattr(LocalStorage, "open", open_together)
    monkeypatch.setattr(steps, "scan", note_sources)
    runs.of_log(tmp_path)
    assert [source.name[-5] for source in sources] == list("0123")
    assert len({(id(source.header), id(source.positions)) for source in sources}) == 1
