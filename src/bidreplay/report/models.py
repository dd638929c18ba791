"""Prediction models side by side, arranged for reading."""

from collections.abc import Iterator

import numpy as np

from bidreplay.analysis.models import calibration_curve
from bidreplay.analysis.wording import change, number, with_interval
from bidreplay.report.charts import COLOURS, GREY, Axis, Chart, Mark, line_with_dots, whiskers
from bidreplay.report.layout import Grid
from bidreplay.results.runs import Run

_MOST_EXPLAINED = 3


def grids(run: Run) -> Iterator[Grid]:
    if "models" not in run.tables:
        return
    rows = [
        [
            row.model + " (overfitted)" * row.overfitted,
            number(row.scored_share, ".0%"),
            *map(number, (row.auc, row.calibration_auc)),
            number(row.log_loss, "#.4g"),
            *(number(value, ".2f") for value in (row.predicted_over_observed, row.coverage)),
        ]
        for row in run.models.itertuples()
    ]
    header = ["model", "scored", "AUC", "AUC in calibration", "log loss", "predicted / observed"]
    header += ["coverage"]
    yield Grid(
        "Prediction models, on the test days' labelled auctions that each scored", header, rows
    )
    if "model_lifts" in run.tables:
        rows = [
            [
                row.strategy,
                *(with_interval(row, part + "lift") for part in ("", "level_", "ranking_")),
            ]
            for row in run.model_lifts.itertuples()
        ]
        header = ["strategy", "lift", "from the level", "from the ranking"]
        yield Grid("A model's lift over the same bidder on pcvr", header, rows)


def findings(run: Run) -> Iterator[str]:
    """Yield what each model's ranking is worth, beside what its AUC suggests."""
    if "model_lifts" not in run.tables:
        return
    models = run.models.set_index("model")
    best = run.model_lifts.sort_values("lift", ascending=False).drop_duplicates("model")
    for row in best.head(_MOST_EXPLAINED).itertuples():
        worth = "no clear gain or loss"
        if not row.too_few_campaigns and row.ranking_lift_low * row.ranking_lift_high > 0:
            worth = change(row.ranking_lift)
        ours, theirs = models.loc[row.model, ["auc", "pcvr_auc"]]
        auc = "" if np.isnan(ours) else f", with an AUC of {ours:.3f} against {theirs:.3f},"
        yield (
            f"In {row.strategy}, the ranking of {row.model}{auc} brings "
            f"{worth}. Its level brings {change(row.level_lift)}, which pcvr would bring too if it "
            "were recalibrated to that level."
        )


def charts(run: Run) -> Iterator[Chart]:
    if "models" in run.tables and run.models["conversions"].any():
        yield _calibration_curves(run)


def _calibration_curves(run: Run) -> Chart:
    effect, marks, rates = run.episodes["design_effect"].mean(), [], list[float]()
    for model, colour in zip(run.models["model"], COLOURS, strict=False):
        sums = calibration_curve(run.reliability, model).query(
            "conversions * predicted_conversions > 0"
        )
        predicted, observed = (
            sums[name] / sums["labels"] for name in ("predicted_conversions", "conversions")
        )
        margin = np.exp(2 * np.sqrt(effect / sums["conversions"]))
        marks.append(whiskers(predicted, observed / margin, observed * margin, colour))
        marks += line_with_dots(predicted, observed, colour, model)
        rates += list(predicted)
    diagonal = sorted(rates)
    return Chart(
        "Calibration curves",
        "The test days' labelled auctions, in ten groups by each model's prediction, with two "
        "standard errors. A calibrated model lies on the dashed line, and one that ranks "
        "better reaches further along it.",
        Axis("predicted rate", format="percent", is_log=True),
        Axis("observed rate", format="percent", is_log=True),
        [Mark("line", diagonal, diagonal, GREY, dashed=True), *marks],
    )
