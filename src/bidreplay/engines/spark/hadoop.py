"""Any remote file system that Spark can reach, through the driver's JVM."""

import io
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, BinaryIO, cast
from urllib.parse import quote

from bidreplay.errors import InputError
from bidreplay.filesystem import Entry, Storage, StorageError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# These show a file while it is being written. An object store shows it only once it is closed.
_SHOWS_PARTIAL_FILES = ("hdfs", "viewfs", "webhdfs", "swebhdfs", "abfs", "abfss")
_PIECE_BYTES = 8 << 20
_BUFFER_BYTES = 4096  # Py4J decodes bytes one at a time, so read few ahead


def escape_glob(path: str) -> str:
    """Escape a path, since Spark takes every path that it reads for a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def as_spark_reports(path: str) -> str:
    """Return the path as `_metadata.file_path` has it, which is as Java quotes a URI."""
    return re.sub(r'[\s\x00-\x1f\x7f-\x9f"#%<>?\[\\\]^`{|}]', lambda found: quote(found[0]), path)


@contextmanager
def _as_os_error(path: str) -> Iterator[None]:
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        yield
    except Py4JJavaError as error:
        cause = error.java_exception
        missing = "FileNotFound" in cause.getClass().getName()
        raise (FileNotFoundError if missing else StorageError)(
            f"{path}: {cause.getMessage()}"
        ) from None
    except PySparkException as error:
        raise StorageError(f"{path}: {error}") from None


class HadoopStorage(Storage):
    """Hadoop's file systems, with the session's settings and credentials."""

    def __init__(self, spark: "SparkSession") -> None:
        session: Any = spark
        self._jvm = session._jvm
        self._gateway = session.sparkContext._gateway
        self._settings = session._jsparkSession.sessionState().newHadoopConf()
        self._path = self._jvm.org.apache.hadoop.fs.Path
        # Each dot is a call to the JVM, so it is looked up once. Java 8 has no readNBytes.
        self._read_bytes = self._jvm.org.apache.commons.io.IOUtils.toByteArray
        self._systems: dict[str, Any] = {}

    def resolve(self, location: str) -> str:
        try:
            with _as_os_error(location):
                path = self._path(location)
                qualified: str = path.getFileSystem(self._settings).makeQualified(path).toString()
        except OSError as error:
            raise InputError(f"can't open {error}") from None
        return qualified

    def entry(self, path: str) -> Entry | None:
        with suppress(FileNotFoundError), _as_os_error(path):
            return _entry(self._system(path).getFileStatus(self._path(path)))
        return None

    def match(self, pattern: str) -> list[Entry]:
        if entry := self.entry(pattern):
            return [entry]
        with _as_os_error(pattern):
            return list(map(_entry, self._system(pattern).globStatus(self._path(pattern)) or ()))

    def children(self, folder: str) -> list[Entry]:
        try:
            with _as_os_error(folder):
                return list(map(_entry, self._system(folder).listStatus(self._path(folder))))
        except FileNotFoundError:
            return []

    def open(self, path: str) -> BinaryIO:
        system, target = self._system(path), self._path(path)
        with _as_os_error(path):
            size = system.getFileStatus(target).getLen()
            reader = _Reader(path, system.open(target), size, self._read_bytes)
        return cast(BinaryIO, io.BufferedReader(reader, _BUFFER_BYTES))

    def write(self, path: str, content: bytes) -> None:
        system, target = self._system(path), self._path(path)
        with _as_os_error(path):
            if path.partition(":")[0] not in _SHOWS_PARTIAL_FILES:
                self._create(system, target, content)
                return
            folder, _, name = path.rpartition("/")
            temporary = self._path(f"{folder}/.{name}.{uuid.uuid4().hex}.tmp")
            try:
                self._create(system, temporary, content)
                self._replace(system, temporary, target)
            except BaseException:
                system.delete(temporary, False)
                raise

    def delete(self, path: str) -> None:
        with _as_os_error(path):
            self._system(path).delete(self._path(path), True)

    def _create(self, system: Any, path: Any, content: bytes) -> None:
        stream = system.create(path, True)
        try:
            for start in range(0, len(content), _PIECE_BYTES):
                stream.write(content[start : start + _PIECE_BYTES])
            if stream.hasCapability("hsync"):
                stream.hsync()
        finally:
            stream.close()

    def _replace(self, system: Any, source: Any, target: Any) -> None:
        if not system.rename(source, target):
            files = self._jvm.org.apache.hadoop.fs
            options = self._gateway.new_array(files.Options.Rename, 1)
            options[0] = files.Options.Rename.OVERWRITE
            context = files.FileContext.getFileContext(target.toUri(), self._settings)
            context.rename(source, target, options)

    def _system(self, path: str) -> Any:
        root = "/".join(path.split("/", 3)[:3])
        if root not in self._systems:
            self._systems[root] = self._path(path).getFileSystem(self._settings)
        return self._systems[root]


def _entry(status: Any) -> Entry:
    return Entry(
        status.getPath().toString(),
        status.isDirectory(),
        status.getLen(),
        status.getModificationTime(),
    )


class _Reader(io.RawIOBase):
    def __init__(self, path: str, stream: Any, size: int, read_bytes: Any) -> None:
        self._read_bytes = read_bytes
        self._path, self._stream, self._size, self._position = path, stream, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(f"{self._path}: seek before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._read(min(len(buffer), _PIECE_BYTES))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self._read(_PIECE_BYTES), b""))

    def _read(self, most: int) -> bytes:
        count = min(most, self._size - self._position)
        if count <= 0:
            return b""
        with _as_os_error(self._path):
            self._stream.seek(self._position)
            data = bytes(self._read_bytes(self._stream, count))
        self._position += len(data)
        return data

    def close(self) -> None:
        if not self.closed:
            self._stream.close()
        super().close()
