"""Running and measuring a whole job in a fresh process."""

import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks import logs
from bidreplay import open_run

FULL_AUCTIONS = 500_000
_ROOT = Path(__file__).parent.parent


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_bytes: Counter[str]  # of the largest process of each kind

    @property
    def memory(self) -> str:
        kinds = ("worker", "driver Python", "driver JVM")
        peaks = self.peak_bytes
        return ", ".join(f"{kind} {peaks[kind] / 1e6:,.0f} MB" for kind in kinds if peaks[kind])


def run(*arguments: object, watch: bool = False) -> Measured:
    command, peaks = [sys.executable, "-m", *map(str, arguments)], Counter[str]()
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = psutil.Popen(command, stdout=output, stderr=output, cwd=_ROOT)
        while watch and process.poll() is None:
            time.sleep(0.25)
            for member in (process, *process.children(recursive=True)):
                with suppress(psutil.Error, OSError, StopIteration):  # it has ended
                    kind = _kind(member, process)
                    peaks[kind] = max(peaks[kind], _peak(member))
        if process.wait():
            output.seek(0)
            raise SystemExit(output.read().decode()[-3000:])
        return Measured(time.perf_counter() - start, peaks)


def _kind(member: psutil.Process, driver: psutil.Process) -> str:
    if member.pid == driver.pid:
        return "driver Python"
    words = " ".join(member.cmdline())
    if "pyspark.daemon" in words or "popen_loky" in words:
        return "worker"
    return "driver JVM" if "SparkSubmit" in words else "other"


def _peak(member: psutil.Process) -> int:
    status = Path(f"/proc/{member.pid}/status").read_text().splitlines()
    return int(next(line for line in status if line.startswith("VmHWM")).split()[1]) * 1024


def evaluate(
    log: Path, *settings: str, config: str = "conf/auctionnet.toml", watch: bool = False
) -> Measured:
    """Run `bidreplay evaluate`, on Spark unless the settings name another engine."""
    settings = (f"log.paths={log}", "engine=spark", *settings)
    overrides = [part for setting in settings for part in ("--set", setting)]
    return run(
        "bidreplay",
        "evaluate",
        "--config",
        config,
        "--output",
        log.parent / "results",
        *overrides,
        watch=watch,
    )


def two_periods(log: Path, *settings: str, watch: bool = False) -> Measured:
    return evaluate(log, "log.format=auto", "periods.test=[8]", *settings, watch=watch)


def generated(path: Path, rows: int, scenario: str, *settings: str) -> Path:
    logs.check_disk(path.parent, rows)
    if not (path / "_SUCCESS").exists():
        run(
            "bidreplay",
            "generate",
            "--scenario",
            scenario,
            "--output",
            path,
            *(p for s in settings for p in ("--set", s)),
        )
    return path


def stage_seconds(folder: Path) -> str:
    return ", ".join(
        f"{name} {s:.1f}" for name, s in open_run(folder / "results").manifest["seconds"].items()
    )


def round_count(scale: float) -> int:
    return 3 if scale == 1 else 1
