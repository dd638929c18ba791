"""The command line. It imports nothing heavy, so `--help` answers at once."""

import argparse
import gc
import io
import logging
import sys
import traceback
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any, NoReturn

from bidreplay import __version__
from bidreplay.errors import BidreplayError
from bidreplay.redaction import printable, redact

_COMMANDS = {
    "demo": ("generate a synthetic log and evaluate it", "bidreplay demo"),
    "evaluate": (
        "calibrate, replay the strategies, and write the tables and the report",
        "bidreplay evaluate --config conf/ipinyou.toml --set calibration.bins=10 --output results",
    ),
    "rollout": (
        "let the campaigns bid against each other, with a growing share on each challenger",
        "bidreplay rollout --config conf/rollout.toml",
    ),
    "experiment": (
        "read a live A/B test, beside what a backtest of the control's rows predicts",
        "bidreplay experiment --config conf/experiment.toml",
    ),
    "check": (
        "describe a log, report every problem, and propose a config for it; replays nothing",
        "bidreplay check logs/ --write my.toml",
    ),
    "calibrate": (
        "run the calibration stage alone; evaluate reuses it with --set calibration.reuse=DIR",
        "bidreplay calibrate --config conf/ipinyou.toml --output calibration",
    ),
    "nightly": (
        "calibrate on the days before a date, test on that date, and judge the gates",
        "bidreplay nightly --config conf/nightly.toml --from 2026-01-05 --to 2026-01-11",
    ),
    "report": (
        "rebuild a run's HTML report from its tables",
        "bidreplay report results --csv tables/",
    ),
    "prune": (
        "remove old or abandoned runs; never the latest",
        "bidreplay prune results --keep 90 --abandoned-hours 24",
    ),
    "generate": (
        "write a seeded synthetic log",
        "bidreplay generate --scenario ecommerce --set rows=2000000 --set bias=0 --output "
        "data/ecommerce",
    ),
}
_EXIT_STATUS = "exit status: 0 done, 1 the run failed, 2 bad config or input, 3 a gate failed"


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a date such as 2026-01-05; got {text!r}"
        ) from None


def _at_least_one(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1; got {text!r}")
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    examples = "\n".join(f"  {example}" for _, example in _COMMANDS.values())
    parser = argparse.ArgumentParser(
        "bidreplay",
        description=(
            "Backtest auto-bidders on ad-auction logs, under a budget and a target CPA or ROAS."
        ),
        epilog=f"examples:\n{examples}\n\n{_EXIT_STATUS}",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"bidreplay {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: subparsers.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=f"example:\n  {example}\n\n{_EXIT_STATUS}",
            **style,
        )
        for name, (purpose, example) in _COMMANDS.items()
    }

    def option(names: str, *flags: str, **settings: Any) -> None:
        for name in names.split():
            commands[name].add_argument(*flags, **settings)

    configured = "demo evaluate rollout experiment check calibrate nightly"
    option(configured, "--config", metavar="FILE", help="settings in TOML")
    option(
        configured,
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a setting: a dotted key and a TOML value",
    )
    option(
        configured,
        "--output",
        metavar="DIR",
        help="where runs go (default: the config's output, or results)",
    )

    parser.set_defaults(details=False)
    option("demo evaluate nightly", "--details", action="store_true", help="print every table")
    option("evaluate", "--gates", action="store_true", help="judge [gates]; exit 3 if one fails")
    option("check", "paths", nargs="*", metavar="PATH", help="the same as --set log.paths=PATH")
    option("check", "--write", metavar="FILE", help="save the config that it proposes")
    option("nightly", "--date", type=_day, help="the day to test on (default: yesterday)")
    option(
        "nightly",
        "--from",
        type=_day,
        dest="first",
        metavar="DATE",
        help="the first day of a backfill",
    )
    option(
        "nightly",
        "--to",
        type=_day,
        dest="last",
        metavar="DATE",
        help="its last day (default: yesterday)",
    )
    option("nightly", "--force", action="store_true", help="redo a day that is already done")

    option(
        "report prune",
        "results",
        nargs="?",
        metavar="DIR",
        help="an output folder (default: results)",
    )
    option("report prune", "--output", metavar="DIR", help="the same as DIR")
    option("report prune", "--config", metavar="FILE", help="take DIR from this config's output")
    option("report", "--run", metavar="ID", help="the run to report (default: the latest)")
    option("report", "--html", metavar="FILE", help="write the page here, not into the run")
    option("report", "--markdown", action="store_true", help="print a summary for a pull request")
    option("report", "--csv", metavar="DIR", help="also export every table as CSV")
    option(
        "prune", "--keep", type=_at_least_one, metavar="N", help="keep the N newest complete runs"
    )
    option(
        "prune",
        "--abandoned-hours",
        type=_at_least_one,
        metavar="H",
        help="remove incomplete runs older than this",
    )
    option("prune", "--dry-run", action="store_true", help="only list what would be removed")

    option(
        "generate",
        "--scenario",
        choices=("auctionnet", "bidder", "ecommerce", "flights", "shadow", "shops", "split"),
        default="auctionnet",
    )
    option(
        "generate",
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=(
            "a setting of the scenario, such as auctions=500000, periods=[7,8], rows, days, "
            "bias, drift or seed; or the engine"
        ),
    )
    option("generate", "--format", choices=("parquet", "csv"), default="parquet")
    option("generate", "--output", metavar="DIR", help="default: data/SCENARIO")

    option(
        " ".join(commands), "--verbose", action="store_true", help="show Spark's log and tracebacks"
    )
    return parser


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        return printable(redact(prefix + record.getMessage()))


def main(
    arguments: Sequence[str] | None = None, on_loaded: Callable[[], None] | None = None
) -> int:
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # cron's locale may be ASCII
    log, handler = logging.getLogger("bidreplay"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    level = log.level
    log.setLevel(logging.DEBUG if options.verbose else logging.INFO)
    try:
        from bidreplay.cli import commands

        if on_loaded:
            on_loaded()
        status: int = getattr(commands, options.command)(options)
        return status
    except KeyboardInterrupt:
        log.error("interrupted")
        return 130
    except Exception as error:
        expected = isinstance(error, BidreplayError | OSError)
        if options.verbose or not expected:
            log.info("%s", traceback.format_exc())
        log.error("%s", error)
        return error.exit_status if isinstance(error, BidreplayError) else 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def run(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command as a whole process, and exit with its status."""

    # Libraries make a million lasting objects, which Python would keep searching for garbage. Once
    # they are loaded it must collect as usual, since parquet footers are large, and in cycles.
    def collect_from_now_on() -> None:
        gc.freeze()
        gc.enable()

    gc.disable()
    status = main(arguments, on_loaded=collect_from_now_on)
    gc.freeze()  # or Python would search once more, as it exits
    sys.exit(status)
