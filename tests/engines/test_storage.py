from pathlib import Path

import pytest

from bidreplay.engines.local_storage import LocalStorage
from bidreplay.engines.spark.properties import storage_of


@pytest.fixture(params=["local", "session"])
def storage(request):
    return (
        LocalStorage() if request.param == "local" else storage_of(request.getfixturevalue("spark"))
    )


@pytest.mark.parametrize(
    ("glob", "matches"),
    [
        ("*/01/a.csv", ["2026/01/a.csv"]),
        ("{2025/12,2026/01}/a.*", ["2025/12/a.csv", "2026/01/a.csv"]),
        ("2026/01/[^a]*", ["2026/01/b[1].csv"]),
        ("2026/01/[!b]*", ["2026/01/a.csv"]),
        ("2026/01/b[1].csv", ["2026/01/b[1].csv"]),
        (r"2026/0?/b\[1\].csv", ["2026/01/b[1].csv"]),
        ("2027/*", []),
    ],
)
def test_a_glob_means_the_same_on_every_engine(glob, matches, storage, tmp_path):
    for name in ("2025/12/a.csv", "2026/01/a.csv", "2026/01/b[1].csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "2026/01/broken-link").symlink_to("nowhere")
    found = storage.match(storage.resolve(f"{tmp_path}/{glob}"))
    assert sorted(entry.path for entry in found) == [f"file:{tmp_path}/{name}" for name in matches]


@pytest.mark.parametrize("spell", [str, Path.as_uri])
def test_a_file_is_replaced_whole_and_leaves_no_trace(storage, spell, tmp_path):
    folder = storage.resolve(spell(tmp_path / "día 1 [x] 100%"))
    assert storage.children(folder) == []
    for content in (b"first", bytes(range(256)) * 1000):
        storage.write(f"{folder}/LATEST", content)
        assert storage.read(f"{folder}/LATEST") == content
    assert [path.name for path in tmp_path.glob("día 1 ?x? 100%/*")] == ["LATEST"]
    assert [(entry.name, entry.size) for entry in storage.children(folder)] == [("LATEST", 256_000)]
    storage.delete(folder)
    assert not storage.exists(folder)
