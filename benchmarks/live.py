"""A full AuctionNet period as a live market, against its campaigns' separate replays."""

from pathlib import Path
from timeit import repeat

import numpy as np

from bidreplay import load_config
from bidreplay.bidders.strategies import resolve
from bidreplay.market.episode import LoggedEpisode
from bidreplay.market.live import LiveMarket, schedule
from bidreplay.market.recipe import recipe_for
from bidreplay.market.replay import Replay
from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration import calibrate_campaign
from bidreplay.method.design import Trial


def against_replays(folder: Path, scale: float) -> None:
    rows, random = max(int(500_000 * scale), 1000), np.random.default_rng(0)
    settings = {"auction.slots": [1.0, 0.8, 0.48], "periods.calibrate": 7}
    config, ids = load_config(settings).with_truths({"true_cvr"}), np.arange(rows)
    campaigns = {}
    for name in map(str, range(48)):
        pcvr, price = random.lognormal(-7.6, 0.5, rows), random.lognormal(-1.9, 0.3, rows)
        lower = np.outer(price, [0.85, 0.75])
        campaigns[name] = Auctions(
            pcvr, price, true_cvr=pcvr, lower=lower, auction_id=ids, moment=ids
        )
    plan, episodes = schedule(campaigns)
    past, _ = calibrate_campaign("0", {"7": episodes[0]}, recipe_for(config))
    replays = [
        Replay(
            LoggedEpisode(name, "8", own, past, config, budget=0.006 * rows, target_cpa=90), Trial()
        )
        for name, own in zip(campaigns, episodes, strict=True)
    ]
    market = LiveMarket(plan, replays)

    def compare(usual: str, new: str) -> None:
        pair = [resolve([name], {}).strategies[1] for name in (usual, new)]
        adopted = [bool(index % 2) for index in range(48)]
        sides = list(zip(replays, (pair[own] for own in adopted), strict=True))
        alone = min(repeat(lambda: [own.play(s, False)[1] for own, s in sides], number=1, repeat=4))
        live = min(repeat(lambda: market.play(pair[0], pair[1], adopted), number=1, repeat=4))
        print(f"  {usual} and {new}: live {live:.2f} s, replays {alone:.2f} s: {live / alone:.2f}")

    compare("pred", "pred")
    compare("pred", "planner")
