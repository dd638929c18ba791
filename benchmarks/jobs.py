"""Whole jobs, against other ways of doing the same work."""

from itertools import product
from pathlib import Path
from statistics import median

from benchmarks import logs
from benchmarks.processes import (
    FULL_AUCTIONS,
    evaluate,
    generated,
    round_count,
    run,
    stage_seconds,
    two_periods,
)
from bidreplay import open_run


def against_floor(folder: Path, scale: float) -> None:
    log = logs.market(folder, int(FULL_AUCTIONS * scale))
    rounds = []
    for _ in range(round_count(scale)):
        floor, peer = (
            run("benchmarks.floor", log, 7, 8).seconds,
            run("benchmarks.peer", log).seconds,
        )
        ours = two_periods(log).seconds
        rounds.append((ours / floor, ours / peer))
        print(
            f"  floor {floor:.1f} s, one process {peer:.1f} s, job {ours:.1f} s "
            f"({stage_seconds(folder)})",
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
    for _ in range(1 + 3 * round_count(scale)):
        peer = run("benchmarks.peer", log).seconds
        evaluated = two_periods(log, "engine=auto").seconds
        checked = run("bidreplay", "check", log).seconds
        ratios.append((evaluated / peer, checked / peer))
        print(f"  one process {peer:.2f} s, evaluate {evaluated:.2f} s, check {checked:.2f} s")
    evaluate_ratio, check_ratio = map(median, zip(*ratios[1:], strict=True))  # the first compiles
    print(f"  over one process: evaluate {evaluate_ratio:.2f}, check {check_ratio:.2f}")


def against_reading(folder: Path, scale: float) -> None:
    log, ratios = logs.market(folder, int(FULL_AUCTIONS * scale)), []
    for _ in range(2 * round_count(scale) - 1):
        # A virtual machine is slow to hand out memory that it has not used lately.
        reading = min(run("benchmarks.reading", log).seconds for _ in range(3))
        ours = two_periods(log, "engine=auto").seconds
        ratios.append(ours / reading)
        print(f"  pyarrow {reading:.1f} s, job {ours:.1f} s ({stage_seconds(folder)})", flush=True)
    print(f"  job over pyarrow: {median(ratios):.1f}, from {min(ratios):.1f} to {max(ratios):.1f}")


def on_cluster(folder: Path, scale: float) -> None:
    """Every row passes through the JVM and its shuffle, as it does on a cluster or from S3."""
    log = logs.market(folder, int(FULL_AUCTIONS * scale))
    local_master = two_periods(log).seconds
    floor = run("benchmarks.on_cluster", "floor", log, "--remote").seconds
    ours = run("benchmarks.on_cluster", "job", log, "--remote").seconds
    print(f"  floor {floor:.1f} s, job {ours:.1f} s ({stage_seconds(folder)}): {ours / floor:.2f}")
    print(f"  over the job with a local master, {local_master:.1f} s: {ours / local_master:.2f}")


def against_plain(folder: Path, scale: float) -> None:
    log = logs.market(folder, int(FULL_AUCTIONS * scale))
    plain = run("benchmarks.plain", log, folder / "plain").seconds
    ours = two_periods(log, 'evaluation.strategies=["pred", "adjust"]').seconds
    print(f"  plain {plain:.1f} s, ours {ours:.1f} s, both without UCB: {plain / ours:.1f} times")


def missing_prices(folder: Path, scale: float) -> None:
    log = logs.market(folder, int(FULL_AUCTIONS * scale))
    both, ratios = (log, logs.half_priced(log)), []
    for _ in range(round_count(scale)):
        whole, half = (two_periods(path).seconds for path in both)
        ratios.append(half / whole)
        print(
            f"  all prices {whole:.1f} s, half {half:.1f} s ({stage_seconds(folder)})", flush=True
        )
    print(f"  half over all: {median(ratios):.2f}")


def outcome_model(folder: Path, scale: float) -> None:
    """The same job on a bidder's log, scored by the outcome model and by shaped rates."""
    shapes = [(40, int(20_000_000 * scale)), (int(2000 * scale), int(2_000_000 * scale))]
    for (campaigns, rows), engine in product(shapes, ("spark", "local")):
        sizes = f"campaigns={campaigns}", f"rows={rows}"
        log = generated(folder / f"bidder-{campaigns}-{rows}", rows, "bidder", *sizes)
        ratios = []
        for _ in range(round_count(scale)):
            shaped, modelled = (
                evaluate(
                    log, f"engine={engine}", f"evaluation.truth={truth}", config="conf/bidder.toml"
                ).seconds
                for truth in ("shaped", "modelled")
            )
            ratios.append(modelled / shaped)
            print(f"  shaped {shaped:.1f} s, modelled {modelled:.1f} s ({stage_seconds(folder)})")
        print(
            f"  {campaigns:,} campaigns, {rows:,} rows, {engine}: "
            f"modelled over shaped {median(ratios):.2f}",
            flush=True,
        )


def sampled_design(folder: Path, scale: float) -> None:
    rows = int(23_000_000 * scale)
    log = generated(folder / f"ecommerce-{rows}", rows, "ecommerce", f"rows={rows}")
    for budget, target in (("scaled", 1), ("whole", 2)):
        settings = f"design.budget={budget}", f"log.scale.target_cpa={target}"
        seconds = evaluate(log, *settings, config="conf/ecommerce.toml").seconds
        league = open_run(folder / "results").league[
            ["strategy", "ratio", "ratio_low", "ratio_high"]
        ]
        print(f"  {rows:,} rows, {budget} budget, targets times {target}: {seconds:.0f} s")
        print(league.round(3).to_string(index=False), flush=True)
