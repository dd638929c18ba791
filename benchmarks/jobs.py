"""Whole jobs, against other ways of doing the same work."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks import logs
from benchmarks.pages import Table
from benchmarks.processes import FULL_AUCTIONS, Measured, run, two_periods

Job = Callable[[], Measured]


def compared(jobs: Mapping[str, tuple[Job, float | None]], reference: Job, rounds: int) -> Table:
    """Return each job's time over the reference's, beside its target. They take turns."""
    times = [
        (reference().seconds, {name: job().seconds for name, (job, _) in jobs.items()})
        for _ in range(rounds)
    ]
    table = []
    for name, (_, target) in jobs.items():
        ratios = [ours[name] / theirs for theirs, ours in times]
        status = "none" if target is None else "met" if median(ratios) <= target else "**missed**"
        table.append(
            {
                "job": name,
                "seconds": f"{median(ours[name] for _, ours in times):.1f}",
                "reference": f"{median(theirs for theirs, _ in times):.1f}",
                "ratio": f"**{median(ratios):.2f}** ({min(ratios):.2f} to {max(ratios):.2f})",
                "target": f"{target}: {status}" if target else status,
            }
        )
    return table


def on_cluster(folder: Path, scale: float) -> Table:
    remote = partial(run, "benchmarks.on_cluster", _large_log(folder, scale))
    jobs = {"on a cluster": (partial(remote, "job"), 0.8)}
    return compared(jobs, partial(remote, "floor"), rounds=3)


def local_master(folder: Path, scale: float) -> Table:
    log = _large_log(folder, scale)
    jobs = {"a local master": (partial(two_periods, log), 0.6)}
    return compared(jobs, partial(run, "benchmarks.floor", log, 7, 8), rounds=3)


def local_engine(folder: Path, scale: float) -> Table:
    log = _large_log(folder, scale)

    def reading() -> Measured:
        # A virtual machine is slow to hand out memory that it has not used lately.
        return min((run("benchmarks.reading", log) for _ in range(3)), key=lambda one: one.seconds)

    jobs = {"the local engine": (partial(two_periods, log, "engine=local"), 8)}
    return compared(jobs, reading, rounds=5)


def small_log(folder: Path, scale: float) -> Table:
    log = logs.campaigns(folder / "small", [100] * 10)
    evaluate, peer = partial(two_periods, log, "engine=auto"), partial(run, "benchmarks.peer", log)
    evaluate(), peer()  # these compile
    jobs = {
        "`evaluate`": (evaluate, 1.5),
        "`check`": (partial(run, "bidreplay", "check", log), None),
    }
    return compared(jobs, peer, rounds=9)


def many_campaigns(folder: Path, scale: float) -> Table:
    rows = int(4_000_000 * scale)
    few, many = (
        logs.campaigns(folder / f"campaigns-{len(sizes)}-{rows}", sizes)
        for sizes in ([rows // 40] * 40, [200] * (rows // 200))
    )
    jobs = {f"{rows // 200:,} campaigns": (partial(two_periods, many), 2)}
    return compared(jobs, partial(two_periods, few), rounds=3)


def _large_log(folder: Path, scale: float) -> Path:
    return logs.market(folder, int(FULL_AUCTIONS * scale))
