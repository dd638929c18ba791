"""League tables with tuned baselines, on AuctionNet's simulated periods and on iPinYou."""

from pathlib import Path
from typing import Any

from benchmarks.censoring import DATA
from bidreplay import evaluate, load_config

_UNITS = ["auto", 0.01, 0.03, 0.3]
_BASELINES: dict[str, dict[str, Any]] = {
    "linear": {"multiplier": [0.2, 0.4, 0.7, 1.0, 1.3]},
    "pid": {"integral": [0.1, 0.3, 0.9], "proportional": [0.1, 0.4]},
    "pacer": {"multiplier": [0.25, 0.5, 1.0]},
    "online_lp": {"cap": [1.0, 1.25, 1.5, 3.0]},
    "min_pacing": {"unit": _UNITS},
    "descent": {"use": "mirror_descent", "unit": _UNITS},
}
_MARKETS = {
    "second price": {},
    "first price": {"rule": "first_price"},
    "three slots": {"slots": [1.0, 0.8, 0.48], "reserve": 0.0001},
}


def leagues(folder: Path, scale: float) -> None:
    simulated = {
        "log": {"format": "auctionnet", "paths": str(DATA.parent / "auctionnet")},
        "periods": {"calibrate": 7, "test": 8},
    }
    real = load_config("conf/ipinyou.toml", {"log.paths": str(DATA)}).model_dump()
    runs = {name: simulated | {"auction": auction} for name, auction in _MARKETS.items()}
    for name, settings in (runs | {"iPinYou": real}).items():
        shade = {"shade": "learnt"} if name == "first price" else {}
        bidders = {key: table | shade | {"tune": "overall"} for key, table in _BASELINES.items()}
        bidders["for_score"] = {"use": "planner", "goal": "score"}
        chosen = {
            "bidders": bidders,
            "evaluation.strategies": ["pred", "adjust", "ucb", "planner", *bidders],
        }
        league = evaluate(config=settings | chosen).league
        shown = [
            "strategy",
            "ratio",
            "share_of_ceiling",
            "share_low",
            "share_high",
            "share_far_over_target",
            "parameters",
        ]
        print(f"{name}\n{league[shown].round(3).to_string(index=False)}", flush=True)
