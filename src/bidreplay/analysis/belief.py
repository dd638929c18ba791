"""Can the replay be believed? The logged bids, replayed, against what the log says happened."""

from dataclasses import dataclass

import pandas as pd

from bidreplay.analysis.measures import Run
from bidreplay.analysis.wording import change, counted
from bidreplay.errors import abridge
from bidreplay.method.lift import relative_change

MEASURES = ("wins", "spend", "conversions")


@dataclass(frozen=True)
class Belief:
    text: str
    note: str
    rows: pd.DataFrame  # the table `fidelity`
    parted: list[str]  # campaigns, the largest first


def judge_replay(run: Run) -> Belief | None:
    if "fidelity" not in run.manifest["tables"]:
        return None
    rows = run.table("fidelity").sort_values("actual_spend", ascending=False, kind="stable")
    parted, campaigns = list(rows["campaign"][rows["parts"]].unique()), rows["campaign"].nunique()
    gaps = []
    for name in MEASURES:
        known = rows.dropna(subset=[f"actual_{name}"])
        if len(known):
            gap = relative_change(known[name].sum(), known[f"actual_{name}"].sum())
            gaps.append(f"{name} {change(gap)}")
    text = f"Replaying the logged bids gives {', '.join(gaps)} on what really happened. " + (
        f"The two part in {len(parted):,} of {counted(campaigns, 'campaign', 'campaigns')} "
        f"({abridge(parted, 3)}): check their budgets, the auction rule and the labels."
        if parted
        else "No campaign parts from it."
    )
    note = (
        "A logged bid really won if the log says so, or else if it reached the price. Real "
        "conversions are the labels on those wins, scaled up for any that are missing or still to "
        "come."
    )
    return Belief(text, note, rows, parted)
