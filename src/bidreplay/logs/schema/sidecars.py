"""Files that lie beside a log's data, such as markers and commit logs, and what they imply."""

import json
import re
from contextlib import suppress
from functools import cache
from urllib.parse import unquote

from bidreplay.errors import InputError
from bidreplay.filesystem import Entry, Storage
from bidreplay.logs.schema import delta

_SIDECAR = re.compile(
    r"(\.|readme|~\$|_[^=]*$).*|.*(\.(crc|md5|sha\d*|done|metadata|schema|ctl)|\$folder\$)"
    r"|(.*[._-])?(manifest|metadata|schema)(\.(json|txt|xml|ya?ml))?|.*manifest(\.csv)?"
    r"|success|done|thumbs\.db|desktop\.ini|(md5|sha\d+)sums?(\.txt)?",
    re.IGNORECASE,
)
_UNFINISHED = re.compile(
    r"[^._].*\.(_copying_|tmp|temp|part|partial|filepart|crdownload|inprogress|pending|_?gstmp)",
    re.IGNORECASE,
)
_SINK, _DELTA = "_spark_metadata", "_delta_log"
_TABLES = {_DELTA: "a Delta", ".hoodie": "a Hudi", "metadata": "an Iceberg"}
# Iceberg's metadata may be kept anywhere, but its writers name their files alike.
_ICEBERG_FILE = re.compile(
    r"\d{5}-\d+-[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}(-\d+)*(-deletes)?\.(parquet|orc|avro)"
)


def is_sidecar(name: str) -> bool:
    """Return whether the file is not data: a marker, a checksum, a manifest or desktop clutter."""
    return bool(_SIDECAR.fullmatch(name))


def is_data(entry: Entry) -> bool:
    if entry.is_folder:
        return not re.fullmatch(r"\..*|_[^=]*", entry.name)
    return not is_sidecar(entry.name)


class DatabricksCommits:
    """The markers that Databricks leaves in a folder for each job that wrote to it.

    A job writes `_started_ID`, then files with `-tid-ID-` in their names, then `_committed_ID`,
    which lists the files that it added and removed. The others stay until they are vacuumed.
    """

    def __init__(self, children: list[Entry], storage: Storage) -> None:
        self._added: dict[str, frozenset[str]] = {}  # by each job that left a marker
        self._removed: set[str] = set()
        for child in children:
            if child.name.startswith("_started_"):
                self._added.setdefault(child.name.removeprefix("_started_"), frozenset())
            elif child.name.startswith("_committed_"):
                try:
                    commit = json.loads(storage.read(child.path))
                    self._added[child.name.removeprefix("_committed_")] = frozenset(commit["added"])
                    self._removed.update(commit["removed"])
                except (ValueError, KeyError, TypeError):
                    raise InputError(
                        f"{storage.display(child.path)} is damaged or unfinished, so it is not "
                        "known which files were committed"
                    ) from None

    def includes(self, name: str) -> bool:
        job = re.search(r"\btid-(\d+)-", name)
        added = self._added.get(job[1]) if job else None
        return name not in self._removed and (added is None or name in added)


class Surroundings:
    """Refuses unfinished files and table formats, and knows which files were committed."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._committed: dict[str, frozenset[str] | None] = {}
        self._commits: dict[str, DatabricksCommits] = {}
        self.has_delta_table = False  # which keeps its removed files as a matter of course
        self.canonical = cache(storage.canonical)  # a listing asks for each file's again

    def refuse_unfinished(self, entries: list[Entry]) -> None:
        done = any(entry.name == "_SUCCESS" for entry in entries)
        for entry in entries:
            if entry.is_folder:
                unfinished = entry.name == "_temporary" and not done
            else:
                unfinished = bool(_UNFINISHED.fullmatch(entry.name))
            if unfinished:
                raise InputError(
                    f"{self._storage.display(entry.path)} is unfinished, so rows may be missing; "
                    "run again once it is written, or remove it"
                )

    def note_folder(self, folder: str, children: list[Entry]) -> None:
        """Take in a folder's listing, which spares asking for its markers."""
        self._committed_above(folder, {child.name for child in children})
        if folder not in self._commits:
            self._commits[folder] = DatabricksCommits(children, self._storage)

    def is_committed(self, file: Entry) -> bool:
        real = self.canonical(file.path)
        for path in dict.fromkeys([file.path, real]):
            folder, _, name = path.rpartition("/")
            if (committed := self._committed_above(folder)) is not None:
                return name in committed or real.removeprefix("file:") in committed
            if _ICEBERG_FILE.fullmatch(name):
                self._refuse_table(folder, "part of an Iceberg")
        folder = file.path.rpartition("/")[0]
        if folder not in self._commits:
            self.note_folder(folder, self.entries_in(folder))
        return self._commits[folder].includes(file.name)

    def entries_in(self, folder: str) -> list[Entry]:
        with suppress(OSError):  # access may be to the log's files alone
            return self._storage.children(folder)
        return []

    def _committed_above(self, folder: str, names: set[str] | None = None) -> frozenset[str] | None:
        """Return the files of a streaming sink or a Delta table at or above `folder`, if any is.

        A sink's are names, and a table's are paths. `names` are the folder's children, where known.
        """
        if folder not in self._committed:
            parent = folder.rpartition("/")[0]
            inherited = self._committed_above(parent) if re.search(r":/+[^/]", parent) else None
            markers = [name for name in (*_TABLES, _SINK) if self._has(folder, name, names)]
            own = [self._committed_in(folder, marker) for marker in markers]
            self._committed[folder] = next((one for one in own if one is not None), inherited)
        return self._committed[folder]

    def _committed_in(self, folder: str, marker: str) -> frozenset[str] | None:
        if marker == _SINK:
            return self._sink_files(folder)
        if marker == _DELTA and folder.startswith("file:"):
            self.has_delta_table = True
            return delta.current_files(folder.removeprefix("file:"))
        if marker != "metadata" or any(
            ".metadata.json" in entry.name for entry in self._storage.children(f"{folder}/metadata")
        ):
            self._refuse_table(folder, _TABLES[marker])
        return None

    def _has(self, folder: str, name: str, names: set[str] | None) -> bool:
        if names is not None:
            return name in names
        with suppress(OSError):  # access may end above the log
            return self._storage.exists(f"{folder}/{name}")
        return False

    def _refuse_table(self, folder: str, kind: str) -> None:
        raise InputError(
            f"{self._storage.display(folder)} is {kind} table, whose files hold deleted rows too; "
            f"{delta.BY_NAME}"
        )

    def _sink_files(self, folder: str) -> frozenset[str]:
        """Return the committed files by name, not path, so that a moved folder still reads."""
        names = set()
        for batch in self._storage.children(f"{folder}/{_SINK}"):
            if re.fullmatch(r"\d+(\.compact)?", batch.name):
                try:
                    for line in self._storage.read(batch.path).splitlines()[1:]:
                        names.add(unquote(json.loads(line)["path"].rpartition("/")[2]))
                except (ValueError, KeyError):
                    raise InputError(f"{self._storage.display(batch.path)} is damaged") from None
        return frozenset(names)
