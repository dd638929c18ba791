"""Replay ad-auction logs to compare auto-bidders under a budget and a target CPA or ROAS.

The names in `__all__` are the public API. All else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

if TYPE_CHECKING:
    from bidreplay.api import (
        calibrate,
        evaluate,
        experiment,
        generate_log,
        load_config,
        make_env,
        rollout,
    )
    from bidreplay.arrays import calibrate_arrays, replay_arrays
    from bidreplay.bidders.base import AuctionBidder, TickBidder, Window, new_state
    from bidreplay.bidders.policy import PolicyBidder
    from bidreplay.engines.spark.session import spark_session
    from bidreplay.errors import BidderError, BidreplayError, InputError
    from bidreplay.results.runs import Run, history, open_run
    from bidreplay.serving.calibration import load_calibration
    from bidreplay.serving.start import restore_bidder, start_bidder

__all__ = [
    "AuctionBidder",
    "BidderError",
    "BidreplayError",
    "InputError",
    "PolicyBidder",
    "Run",
    "TickBidder",
    "Window",
    "calibrate",
    "calibrate_arrays",
    "evaluate",
    "experiment",
    "generate_log",
    "history",
    "load_calibration",
    "load_config",
    "make_env",
    "new_state",
    "open_run",
    "replay_arrays",
    "restore_bidder",
    "rollout",
    "spark_session",
    "start_bidder",
]

# Imported on first use, so that `--help` is instant and a worker loads only what it runs.
_HOMES = {
    "api": (
        "calibrate",
        "evaluate",
        "experiment",
        "generate_log",
        "load_config",
        "make_env",
        "rollout",
    ),
    "arrays": ("calibrate_arrays", "replay_arrays"),
    "bidders.base": ("AuctionBidder", "TickBidder", "Window", "new_state"),
    "bidders.policy": ("PolicyBidder",),
    "errors": ("BidderError", "BidreplayError", "InputError"),
    "engines.spark.session": ("spark_session",),
    "results.runs": ("Run", "history", "open_run"),
    "serving.calibration": ("load_calibration",),
    "serving.start": ("restore_bidder", "start_bidder"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"bidreplay.{module}"), name)
    raise AttributeError(f"module 'bidreplay' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
