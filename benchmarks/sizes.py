"""How time and memory follow a log's rows, episodes and files."""

from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from benchmarks import logs
from benchmarks.pages import Table
from benchmarks.processes import FULL_AUCTIONS, Measured, evaluate, generated, two_periods

_FIRST_DAY = date(2026, 3, 30)  # two days before a month of 30
_REQUESTS_PER_USER = 3.15  # as the scenario `flights` draws them


def ten_times(folder: Path, scale: float) -> Table:
    cases: dict[str, tuple[Callable[[Path, int], Measured], int]] = {
        "AuctionNet's layout, on Spark": (_auctionnet, 8 * 48 * FULL_AUCTIONS),
        "a 30-day flight with carried state": (partial(_flights, 32, 20), 16_000_000),
        "a million users a day in one campaign, under a frequency cap": (
            partial(_flights, 3, 1),
            int(3 * 1_000_000 * _REQUESTS_PER_USER),
        ),
    }
    table = []
    for name, (job, rows) in cases.items():
        job(folder, int(rows * scale) // 1000)  # this compiles
        small, large = (job(folder, int(rows * scale) // divisor) for divisor in (10, 1))
        table.append(
            {
                "log": name,
                "million rows": f"{rows * scale / 1e6:.0f}",
                "seconds": f"{large.seconds:.0f}",
                "times a tenth's": f"{large.seconds / small.seconds:.1f}",
                "largest Python process, MB": f"{large.python_bytes / 1e6:,.0f}",
                "a tenth's, MB": f"{small.python_bytes / 1e6:,.0f}",
            }
        )
    return table


def _auctionnet(folder: Path, rows: int) -> Measured:
    settings = f"auctions={rows // (8 * 48)}", f"periods={list(range(7, 15))}"
    return evaluate(generated(folder / f"auctionnet-{rows}", rows, "auctionnet", *settings))


def _flights(day_count: int, campaigns: int, folder: Path, rows: int) -> Measured:
    """Every campaign has one budget for the month, and a frequency cap. Two days calibrate."""
    sizes = f"rows={rows}", f"days={day_count}", f"campaigns={campaigns}"
    settings = *sizes, f"start={_FIRST_DAY}", "flights=0"
    log = generated(folder / f"flights-{day_count}-{rows}", rows, "flights", *settings)
    days = [str(_FIRST_DAY + timedelta(day)) for day in range(day_count)]
    periods = f"periods.calibrate={days[:2]}", f"periods.test={days[2:]}"
    return evaluate(
        log, *periods, "campaigns.window=month", "engine=local", config="conf/flights.toml"
    )


def memory(folder: Path, scale: float) -> Table:
    size, campaigns, files = (int(count * scale) for count in (500_000, 10_000, 10_000))
    shapes = {
        f"16 episodes of {size:,} rows": [size] * 8,
        "four times as many episodes": [size] * 32,
        f"episodes of {20 * size:,} rows": [20 * size] + [size] * 7,
        f"{campaigns:,} campaigns of 400 rows": [200] * campaigns,
    }
    cases = {
        name: logs.campaigns(folder / f"campaigns-{len(sizes)}-{sum(sizes)}", sizes)
        for name, sizes in shapes.items()
    }
    cases[f"{files:,} files of 8 rows and 208 columns"] = logs.small_files(folder, files)
    two_periods(logs.campaigns(folder / "small", [100] * 10), "engine=local")  # this compiles
    table = []
    for name, log in cases.items():
        measured = two_periods(log, "engine=local")
        peaks = {f"{kind}, MB": f"{peak / 1e6:,.0f}" for kind, peak in measured.peak_bytes.items()}
        table.append({"log": name, "seconds": f"{measured.seconds:.0f}", **peaks})
    return table
