"""The figure of the lift, night by night."""

from collections.abc import Iterator

import numpy as np

from bidreplay.analysis.checks import checks_of, has_failed
from bidreplay.report.charts import GREY, MOST_PERIODS, Axis, Chart, bars, reference_line
from bidreplay.report.figures import with_intervals
from bidreplay.results.runs import Run, across


def charts(run: Run, earlier: list[Run], colours: dict[str, str]) -> Iterator[Chart]:
    """Yield the lifts over the nights that had tonight's incumbent."""
    if "lifts" not in run.tables or not earlier:
        return
    nights = [*earlier, run][-MOST_PERIODS:]
    lifts = across(nights, "lifts")
    incumbent = lifts["incumbent"].iloc[-1]
    lifts = lifts[lifts["incumbent"] == incumbent]
    dates = set(lifts["date"])
    if len(dates) < 2:
        return
    invalid = [
        night.manifest["date"]
        for night in nights
        if night.manifest["date"] in dates and has_failed(checks_of(night))
    ]
    caption = f"Each night's lift in value over {incumbent}, and its interval."
    if invalid:
        caption += f" An invalid night is shaded, and has no lift: {', '.join(invalid)}."
    rivals = {name: colour for name, colour in colours.items() if name != incumbent}
    is_valid = ~lifts["date"].isin(invalid)
    valid = {name: lifts[name].where(is_valid) for name in ("lift", "lift_low", "lift_high")}
    shown, marks = with_intervals(lifts.assign(**valid), "lift", lifts["date"], rivals)
    shading = bars(list(map(shown.index, invalid)), np.inf, GREY, bottom=-np.inf, opacity=0.25)
    axes = Axis("night", names=shown), Axis("lift", format="percent")
    yield Chart("The lift, night by night", caption, *axes, [shading, reference_line(0), *marks])
