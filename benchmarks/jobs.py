"""Whole jobs, each in a fresh process."""

import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import median

import psutil

from benchmarks import logs
from bidreplay import open_run

_FULL_AUCTIONS = 500_000
_ROOT = Path(__file__).parent.parent


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_bytes: Counter[str]  # of the largest process of each kind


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
    if "pyspark.daemon" in words:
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


def _two_periods(log: Path, *settings: str) -> Measured:
    return evaluate(log, "log.format=auto", "periods.test=[8]", *settings)


def _generated(path: Path, rows: int, scenario: str, *settings: str) -> Path:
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


def _stages(folder: Path) -> str:
    return ", ".join(
        f"{name} {s:.1f}" for name, s in open_run(folder / "results").manifest["seconds"].items()
    )


def _rounds(scale: float) -> int:
    return 3 if scale == 1 else 1


def against_floor(folder: Path, scale: float) -> None:
    log = logs.market(folder, int(_FULL_AUCTIONS * scale))
    rounds = []
    for _ in range(_rounds(scale)):
        floor, peer = (
            run("benchmarks.floor", log, 7, 8).seconds,
            run("benchmarks.peer", log).seconds,
        )
        ours = _two_periods(log).seconds
        rounds.append((ours / floor, ours / peer))
        print(
            f"  floor {floor:.1f} s, one process {peer:.1f} s, job {ours:.1f} s "
            f"({_stages(folder)})",
            flush=True,
        )
    print(
        "  job over floor: {:.2f}; over one process: {:.2f}".format(
            *map(median, zip(*rounds, strict=True))
        )
    )


def small_log(folder: Path, scale: float) -> None:
    """Whole processes on 2,000 rows, where starting up is most of the time."""
    log, ratios = logs.campaigns(folder / "small", [100] * 10), []
    for _ in range(1 + 3 * _rounds(scale)):
        peer = run("benchmarks.peer", log).seconds
        evaluated = _two_periods(log, "engine=auto").seconds
        checked = run("bidreplay", "check", log).seconds
        ratios.append((evaluated / peer, checked / peer))
        print(f"  one process {peer:.2f} s, evaluate {evaluated:.2f} s, check {checked:.2f} s")
    evaluate_ratio, check_ratio = map(median, zip(*ratios[1:], strict=True))  # the first compiles
    print(f"  over one process: evaluate {evaluate_ratio:.2f}, check {check_ratio:.2f}")


def local_against_spark(folder: Path, scale: float) -> None:
    log, ratios = logs.market(folder, int(_FULL_AUCTIONS * scale)), []
    for _ in range(_rounds(scale)):
        peer, spark = run("benchmarks.peer", log).seconds, _two_periods(log).seconds
        local = _two_periods(log, "engine=local").seconds
        ratios.append((local / spark, local / peer))
        print(
            f"  one process {peer:.1f} s, Spark {spark:.1f} s, local {local:.1f} s "
            f"({_stages(folder)})",
            flush=True,
        )
    over_spark, over_peer = map(median, zip(*ratios, strict=True))
    print(f"  local over Spark: {over_spark:.2f}; over one process: {over_peer:.2f}")


def against_plain(folder: Path, scale: float) -> None:
    log = logs.market(folder, int(_FULL_AUCTIONS * scale))
    plain = run("benchmarks.plain", log, folder / "plain").seconds
    ours = _two_periods(log, 'evaluation.strategies=["pred", "adjust"]').seconds
    print(f"  plain {plain:.1f} s, ours {ours:.1f} s, both without UCB: {plain / ours:.1f} times")


def missing_prices(folder: Path, scale: float) -> None:
    log = logs.market(folder, int(_FULL_AUCTIONS * scale))
    both, ratios = (log, logs.half_priced(log)), []
    for _ in range(_rounds(scale)):
        whole, half = (_two_periods(path).seconds for path in both)
        ratios.append(half / whole)
        print(f"  all prices {whole:.1f} s, half {half:.1f} s ({_stages(folder)})", flush=True)
    print(f"  half over all: {median(ratios):.2f}")


def outcome_model(folder: Path, scale: float) -> None:
    """The same job on a bidder's log, scored by the outcome model and by shaped rates."""
    shapes = [(40, int(20_000_000 * scale)), (int(2000 * scale), int(2_000_000 * scale))]
    for (campaigns, rows), engine in product(shapes, ("spark", "local")):
        sizes = f"campaigns={campaigns}", f"rows={rows}"
        log = _generated(folder / f"bidder-{campaigns}-{rows}", rows, "bidder", *sizes)
        ratios = []
        for _ in range(_rounds(scale)):
            shaped, modelled = (
                evaluate(
                    log, f"engine={engine}", f"evaluation.truth={truth}", config="conf/bidder.toml"
                ).seconds
                for truth in ("shaped", "modelled")
            )
            ratios.append(modelled / shaped)
            print(f"  shaped {shaped:.1f} s, modelled {modelled:.1f} s ({_stages(folder)})")
        print(
            f"  {campaigns:,} campaigns, {rows:,} rows, {engine}: "
            f"modelled over shaped {median(ratios):.2f}",
            flush=True,
        )


def hard_shapes(folder: Path, scale: float) -> None:
    rows = int(10_000_000 * scale)
    shapes = {
        "even": ([rows // 48] * 48, 0),
        "one-holds-half": ([rows // 2] + [rows // 94] * 47, 0),
        "many-small": ([200] * (rows // 200), 0),
        "tiny": ([100] * 10, 0),
        "narrow": ([rows // 480] * 48, 0),
        "wide": ([rows // 480] * 48, 200),
    }
    seconds = {}
    for name, (sizes, unused) in shapes.items():
        log = logs.campaigns(folder / f"{name}-{rows}", sizes, unused)
        rounds = [
            (run("benchmarks.floor", log, 7, 8).seconds, _two_periods(log).seconds)
            for _ in range(5 if name == "tiny" else 1)  # a short job is the noisiest
        ]
        floor, seconds[name] = map(median, zip(*rounds, strict=True))
        print(
            f"  {name:15} floor {floor:.1f} s, job {seconds[name]:.1f} s: "
            f"{seconds[name] / floor:.2f} ({_stages(folder)})",
            flush=True,
        )
    print(f"  many-small over even: {seconds['many-small'] / seconds['even']:.2f}")


def memory(folder: Path, scale: float) -> None:
    """On executors of their own, so that the driver holds only what it would on a cluster."""
    size = int(500_000 * scale)
    shapes = {
        "base": [size] * 8,
        "longer-episodes": [4 * size] * 8,
        "more-episodes": [size] * 32,
        "one-long": [20 * size] + [size] * 7,
    }
    for name, sizes in shapes.items():
        log = logs.campaigns(folder / f"{name}-{size}", sizes)
        peaks = run("benchmarks.on_cluster", log, folder / "results", watch=True).peak_bytes
        shown = ", ".join(
            f"{kind} {peaks[kind] / 1e6:,.0f} MB"
            for kind in ("worker", "driver Python", "driver JVM")
        )
        print(
            f"  {2 * sum(sizes):>11,} rows, {sizes[0]:>10,} in the largest episode: {shown}",
            flush=True,
        )


def scaling(folder: Path, scale: float) -> None:
    """The paper's first experiment, in AuctionNet's own layout."""
    per_row = []
    for auctions in (int(_FULL_AUCTIONS * scale) // 10, int(_FULL_AUCTIONS * scale)):
        rows = auctions * 48 * 8
        log = _generated(
            folder / f"auctionnet-{auctions}",
            rows,
            "auctionnet",
            f"auctions={auctions}",
            f"periods={list(range(7, 15))}",
        )
        measured = evaluate(log, "log.origin=synthetic", watch=True)
        per_row.append(measured.seconds / rows)
        print(
            f"  {rows:,} rows: {measured.seconds:.0f} s ({_stages(folder)}); worker "
            f"{measured.peak_bytes['worker'] / 1e6:,.0f} MB",
            flush=True,
        )
    print(f"  seconds a row, large over small: {per_row[1] / per_row[0]:.2f}")


def sampled_design(folder: Path, scale: float) -> None:
    rows = int(23_000_000 * scale)
    log = _generated(folder / f"ecommerce-{rows}", rows, "ecommerce", f"rows={rows}")
    for budget, target in (("scaled", 1), ("whole", 2)):
        settings = f"design.budget={budget}", f"log.scale.target_cpa={target}"
        seconds = evaluate(log, *settings, config="conf/ecommerce.toml").seconds
        league = open_run(folder / "results").league[
            ["strategy", "ratio", "ratio_low", "ratio_high"]
        ]
        print(f"  {rows:,} rows, {budget} budget, targets times {target}: {seconds:.0f} s")
        print(league.round(3).to_string(index=False), flush=True)
