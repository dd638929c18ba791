"""Nights whose true rates drift, and how often the upper bound covers them."""

from dataclasses import replace

import numpy as np

from benchmarks.paper import draw_day
from bidreplay import load_config
from bidreplay.episodes.constraints import LoggedConstraints
from bidreplay.episodes.episode import LoggedEpisode
from bidreplay.episodes.parameters import calibration_parameters
from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration.calibrate import calibrate_campaign
from bidreplay.method.conformal import adaptive


def drifting_coverage(
    days: int,
    adapts: bool,
    rows: int = 10_000,
    nights: int = 60,
    campaigns: int = 10,
    shared: bool = False,
    seed: int = 0,
) -> float:
    """Mean coverage when true rates move by 0.2 logits a day, each campaign's or all together."""
    random, names = np.random.default_rng(seed), list(map(str, range(days)))
    settings = {"calibration": {"bins": "auto", "sampling_error": True}, "periods.calibrate": names}
    config = load_config(settings, {"evaluation.truth": "shaped"}).with_truth_defaults(
        {"conversion"}
    )
    drifts = np.broadcast_to(
        random.normal(0, 0.2, (1 if shared else campaigns, nights + days)),
        (campaigns, nights + days),
    )
    logs = [
        [Auctions.from_columns(draw_day(random, rows, (0, 0), drift)) for drift in campaign_drifts]
        for campaign_drifts in drifts
    ]
    level, covered = 0.1, []
    for night in range(nights):
        parameters, tonight = (
            replace(calibration_parameters(config), adaptive_levels={"pcvr": level}),
            [],
        )
        for log in logs:
            past = dict(zip(names, log[night:], strict=False))
            bounds, _ = calibrate_campaign(
                "a", past, parameters, with_curve=False, with_sample=False
            )
            logged = LoggedEpisode(
                "a", "t", log[night + days], bounds, config, LoggedConstraints(1, 1)
            )
            tonight.append(logged.coverage(0)["coverage"])
        covered.append(float(np.mean(tonight)))
        level = adaptive.next_level(level, 0.1, covered[-1]) if adapts else level
    return float(np.mean(covered))
