"""Running and measuring a whole job in a fresh process."""

import os
import re
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks import logs

FULL_AUCTIONS = 500_000
_ROOT = Path(__file__).parent.parent


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_bytes: Counter[str]  # of the driver's Python, and of the largest worker

    @property
    def python_bytes(self) -> int:
        return max(self.peak_bytes.values())


def run(*arguments: object) -> Measured:
    command, peaks = [sys.executable, "-m", *map(str, arguments)], Counter[str]()
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as in an installed package
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = psutil.Popen(command, stdout=output, stderr=output, cwd=_ROOT, env=environment)
        threading.Thread(target=_watch, args=(process, peaks), daemon=True).start()
        if process.wait():
            output.seek(0)
            raise SystemExit(output.read().decode()[-3000:])
        return Measured(time.perf_counter() - start, peaks)


def _watch(driver: psutil.Process, peaks: Counter[str]) -> None:
    while driver.is_running():
        with suppress(psutil.Error, OSError, StopIteration):  # a process has ended
            peaks["driver"] = _peak(driver)
            for child in driver.children(recursive=True):
                if re.search("pyspark.daemon|popen_loky", " ".join(child.cmdline())):
                    peaks["worker"] = max(peaks["worker"], _peak(child))
        time.sleep(0.5)


def _peak(member: psutil.Process) -> int:
    status = Path(f"/proc/{member.pid}/status").read_text().splitlines()
    return int(next(line for line in status if line.startswith("VmHWM")).split()[1]) * 1024


def evaluate(log: Path, *settings: str, config: str = "conf/auctionnet.toml") -> Measured:
    """Run `bidreplay evaluate`, on Spark unless the settings name another engine."""
    flags = _flags(f"log.paths={log}", "engine=spark", *settings)
    return run(
        "bidreplay", "evaluate", "--config", config, "--output", log.parent / "results", *flags
    )


def two_periods(log: Path, *settings: str) -> Measured:
    return evaluate(log, "log.format=auto", "periods.test=[8]", *settings)


def generated(path: Path, rows: int, scenario: str, *settings: str) -> Path:
    logs.check_disk(path.parent, rows)
    if not (path / "_SUCCESS").exists():
        run("bidreplay", "generate", "--scenario", scenario, "--output", path, *_flags(*settings))
    return path


def _flags(*settings: str) -> list[str]:
    return [part for setting in settings for part in ("--set", setting)]
