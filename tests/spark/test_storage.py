from pathlib import Path

import pytest

from bidreplay.results.local import LocalStorage
from bidreplay.spark.arrow_storage import ArrowStorage
from bidreplay.spark.hadoop import HadoopStorage


@pytest.mark.parametrize("spell", [str, Path.as_uri])
@pytest.mark.parametrize("kind", ["local", "hadoop", "arrow"])
def test_a_file_is_replaced_whole_and_leaves_no_trace(kind, spell, spark, tmp_path):
    storage = {
        "local": LocalStorage(),
        "hadoop": HadoopStorage(spark),
        "arrow": ArrowStorage({}.get),
    }[kind]
    folder = storage.resolve(spell(tmp_path / "día 1 [x] 100%"))
    assert storage.children(folder) == []
    for content in (b"first", bytes(range(256)) * 1000):
        storage.write(f"{folder}/LATEST", content)
        assert storage.read(f"{folder}/LATEST") == content
    assert [path.name for path in tmp_path.glob("día 1 ?x? 100%/*")] == ["LATEST"]
    assert [(entry.name, entry.size) for entry in storage.children(folder)] == [("LATEST", 256_000)]
    storage.delete(folder)
    assert not storage.exists(folder)
