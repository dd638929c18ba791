"""The audit on the real iPinYou logs: clicks credited to a strategy, against those that it bought.

Every row has a label, so the real clicks of any strategy can be counted. Each of a campaign's two
files is the test period once, and the two runs are summed.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.censoring import DATA, ipinyou
from benchmarks.pages import Table
from bidreplay import calibrate_arrays, load_config, replay_arrays
from bidreplay.analysis.audit import z_score
from bidreplay.episodes.parameters import calibration_parameters
from bidreplay.method.auctions import Auctions
from bidreplay.method.outcome.campaign import CampaignModel
from bidreplay.method.outcome.labels import summarise_labels
from bidreplay.method.outcome.pooled import fit_pooled

CAMPAIGNS, PERIODS = ("1458", "2997"), ["train", "test"]
STRATEGIES = ["pred", "pid", "planner", "linear"]
BUDGET_SHARES = [1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2]
# With one fold, the fit sees no label of the scored file.
_FOLDS = {"cross-fitted": 10, "other file only": 1}
_ESTIMATES = {
    "modelled": "The outcome model (default)",
    "cross-fitted": "Scored rows left out (ten folds)",
    "other file only": "Scored file left out",
    "shaped": "`pcvr` alone",
}


def cross_fitted_rates(logs: dict[str, pd.DataFrame], period: str, count: int) -> np.ndarray:
    """Return each row's modelled rate, from a fit that saw no label of that row's fold."""
    parameters = calibration_parameters(load_config())
    episodes = {
        name: Auctions.from_columns({key: log[key].to_numpy(float) for key in log})
        for name, log in logs.items()
    }
    scored = episodes[period]
    folds, rates = np.random.default_rng(0).integers(count, size=len(scored)), scored.pcvr.copy()
    for fold in range(count):
        hidden = replace(
            scored, conversion=np.where(folds == fold, np.nan, logs[period].conversion)
        )
        labels = [
            summary
            for name, auctions in (episodes | {period: hidden}).items()
            for summary in summarise_labels(name, auctions, parameters, 1)
        ]
        model = CampaignModel(fit_pooled([labels], PERIODS, 0), labels, "campaign", period, 0)
        rates[folds == fold] = model.rates(scored, parameters.rule).rates[folds == fold]
    return rates


def credited(
    campaign: str, folder: Path = DATA, shares: list[float] = BUDGET_SHARES
) -> pd.DataFrame:
    """Return the real clicks, and each estimate of them, by budget share and strategy."""
    logs = {name: ipinyou(campaign, name, folder).drop(columns="true_cvr") for name in PERIODS}
    parts = []
    for past, period in (PERIODS, PERIODS[::-1]):
        log = logs[period]
        inputs = {truth: (log, truth) for truth in ("shaped", "modelled")} | {
            estimate: (log.assign(true_cvr=cross_fitted_rates(logs, period, count)), "column")
            for estimate, count in _FOLDS.items()
        }
        calibration = calibrate_arrays(logs[past], {"calibration.bins": "auto"}, period=past)
        for share in shares:
            scores = {
                estimate: replay_arrays(
                    rows,
                    budget=share * log["price"].sum(),
                    target_cpa=logs[past]["price"].sum() / logs[past]["conversion"].sum(),
                    calibration=calibration,
                    strategies=STRATEGIES,
                    config={"calibration.truth": "observed", "evaluation.truth": truth},
                    period=period,
                ).scores.drop("true")
                for estimate, (rows, truth) in inputs.items()
            }
            columns = {estimate: table["conversions"] for estimate, table in scores.items()}
            real = scores["modelled"]["observed_conversions"]
            parts.append(pd.DataFrame({"share": share, "real": real, **columns}))
    return pd.concat(parts).groupby(["share", "strategy"]).sum()


def rms_z(table: pd.DataFrame, estimate: str) -> float:
    return float(np.sqrt(np.mean(np.square(list(map(z_score, table["real"], table[estimate]))))))


def against_real(table: pd.DataFrame, estimate: str, campaign: str) -> dict[str, str]:
    ratios = table[estimate] / table["real"]
    return {
        f"{campaign}: RMS z": f"{rms_z(table, estimate):.2f}",
        f"{campaign}: credited/real": f"{ratios.min():.2f}–{ratios.max():.2f}",
    }


def real_logs(folder: Path, scale: float) -> Table:
    rows = {estimate: {"rates": label} for estimate, label in _ESTIMATES.items()}
    for campaign in CAMPAIGNS:
        table = credited(campaign)
        for estimate, row in rows.items():
            row |= against_real(table, estimate, campaign)
    return list(rows.values())
