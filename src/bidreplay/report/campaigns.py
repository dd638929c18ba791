"""The data for the page's script: a row for each campaign, and charts for the most affected."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.analysis import what_if
from bidreplay.analysis.campaigns import GAIN, LOSE, UNCLEAR
from bidreplay.analysis.lifts import Totals
from bidreplay.analysis.measures import (
    buys_revenue,
    column_or_null,
    evenly_over_windows,
    of_model,
    target_words,
)
from bidreplay.analysis.next_steps import campaign_names, with_name
from bidreplay.analysis.pacing import spend_across_days
from bidreplay.analysis.verdict import Verdict
from bidreplay.analysis.wording import counted
from bidreplay.identifiers import oldest_first
from bidreplay.method.landscape.win_rates import MAX_EXTRAPOLATED_SHARE
from bidreplay.report.charts import GREY, INK, SAND
from bidreplay.results.runs import Run

Json = dict[str, Any]
_TABLE_BYTES, _CHART_BYTES = 8_000_000, 4_000_000
_NUMBER_BYTES = 8
_MOST_CHARTED = 200
_MOST_STRATEGIES = 6
_DETAILED = ("traces", "bins", "what_if", "prices", "scores")
_GROUPS = [LOSE, UNCLEAR, GAIN]
_TRIAL = ("calibration_size", "horizon", "repetition")


def campaign_data(run: Run, verdict: Verdict, colours: dict[str, str], first: str | None) -> Json:
    totals, base = Totals.of_run(run), verdict.incumbent
    challengers = [name for name in verdict.lifts.index if name != base] or [base]
    challengers.sort(key=lambda name: name != first)
    names = challengers[: _MOST_STRATEGIES - 1]
    value, conversions, spend = totals.value, totals.of("conversions"), totals.of("spend")
    scores, revenue = totals.scores, None
    if totals.has_any("revenue"):
        revenue = totals.of("revenue").where(
            buys_revenue(scores).groupby(scores["campaign"]).any(), axis=0
        )
    change = value[names[0]] - value[base]
    # The largest losses, the largest campaigns and the largest gains take turns.
    ranks = [key.rank(method="first") for key in (change, -value[base], -change)]
    order = pd.concat(ranks, axis=1).min(axis=1).sort_values(kind="stable").index
    extra = 0 if revenue is None else 2 + len(names)  # numbers in a campaign's row
    labels = campaign_names(run)
    sizes = [
        len(json.dumps(with_name(name, labels))) + _NUMBER_BYTES * (4 + 7 * len(names) + extra)
        for name in order
    ]
    kept = order[np.cumsum(sizes) <= _TABLE_BYTES]

    def amounts(name: str, **more: pd.Series) -> Json:
        columns = {"conversions": conversions[name], "spend": spend[name], **more}
        if revenue is not None:
            columns["revenue"] = revenue[name]
        return {"name": name} | {key: _numbers(column[kept]) for key, column in columns.items()}

    def targets(column: str) -> list[float | None]:
        return _numbers(column_or_null(scores, column).groupby(scores["campaign"]).mean()[kept])

    def challenger(name: str) -> Json:
        lifts = totals.campaign_lifts(name, base).set_index("campaign")
        changes = {key: lifts[key] for key in ("change", "change_low", "change_high", "delivery")}
        flags = lifts[["spends_more_for_nothing", "underdelivers", "overspends"]]
        return amounts(name, **changes) | {
            "groups": [_GROUPS.index(group) for group in lifts["group"][kept]],
            "flagged": np.flatnonzero(flags.any(axis=1)[kept]).tolist(),
        }

    charted = {name: colours.get(name, INK) for name in (base, *names)}
    details = _details(run, list(kept[:_MOST_CHARTED]), charted)
    if not (advises := verdict.decision != "invalid"):
        details = [detail | {"limits": []} for detail in details]
    left_out = [
        (len(order) - len(kept), "campaign", "campaigns"),
        (len(challengers) - len(names), "strategy", "strategies"),
        (len(kept) - len(details), "campaign's charts", "campaigns' charts"),
    ]
    left = ", ".join(counted(count, one, many) for count, one, many in left_out if count)
    detail_note = "In its last test period."
    if len(names) < len(challengers):
        detail_note += f" {len(names)} of the {len(challengers)} challengers are shown."
    if "traces" not in run.tables:
        detail_note += " To see the course of the day, set evaluation.traces = true."
    return {
        "names": [with_name(campaign, labels) for campaign in kept],
        "advises": advises,
        "groups": _GROUPS,
        "targets_on": target_words(scores),
        "targets": targets("target_cpa"),
        "roas_targets": [] if revenue is None else targets("target_roas"),
        "incumbent": amounts(base, value=value[base]),
        "strategies": list(map(challenger, names)),
        "details": details,
        "detail_note": detail_note,
        "left_out": f"Left to the run's tables: {left}." if left else "",
    }


def _numbers(values: Any) -> list[float | None]:
    """Round to four digits, which is as much as the page shows. What is not finite becomes null."""
    floats = np.asarray(values, float).tolist()
    return [
        float(f"{number:.4g}")
        if abs(number) < 1e3
        else round(number)
        if np.isfinite(number)
        else None
        for number in floats
    ]


def _details(run: Run, campaigns: list[str], colours: dict[str, str]) -> list[Json]:
    """Return the charts of each campaign's last test period, as far as the page has room."""
    tables = {name: _first_trial(run, name, campaigns) for name in _DETAILED if name in run.tables}
    if "what_if" in tables:
        tables["what_if"] = _by_window(tables["what_if"])
    positions = {name: table.groupby("campaign").indices for name, table in tables.items()}
    details, size = [], 0
    for campaign in campaigns:
        scores = tables["scores"].iloc[positions["scores"][campaign]]
        funded = scores[scores["budget"] > 0]
        last_period = oldest_first((scores if funded.empty else funded)["period"].unique())[-1]
        campaign_tables = {}
        for name, table in tables.items():
            rows = table.iloc[positions[name].get(campaign, [])]
            if "period" in rows:
                rows = rows[rows["period"] == last_period]
            if len(rows):
                campaign_tables[name] = rows
        detail = _Detail(campaign_tables, colours).as_json()
        detail["charts"] += _across_days(scores, colours)
        size += len(json.dumps(detail))
        if size > _CHART_BYTES:
            break
        details.append(detail)
    return details


def _by_window(points: pd.DataFrame) -> pd.DataFrame:
    """Return `what_if` with the mean day of each window, since money moves between its days."""
    if (even := evenly_over_windows(points)) is points:
        return points
    return even.assign(
        cpa=even["spend"] / even["conversions"], roas=even["revenue"] / even["spend"]
    )


def _across_days(scores: pd.DataFrame, colours: dict[str, str]) -> Iterator[Json]:
    if (course := spend_across_days(scores)) is not None:
        spend, plan = course
        lines = [_line(name, spend[name], colour) for name, colour in colours.items()]
        lines.append(_line("plan", plan, GREY, dashed=True))
        yield _chart("Spend across the days", "test days gone", np.arange(len(plan)), lines)


def _first_trial(run: Run, name: str, campaigns: list[str]) -> pd.DataFrame:
    """Return the campaigns' rows. Of a sampled design, keep the largest cell's first repetition."""
    table = run._read(name)
    rows = table.filter(pc.is_in(table["campaign"], pa.array(campaigns))).to_pandas()
    rows = of_model(rows)
    for key in _TRIAL:
        if key in rows:
            rows = rows[rows[key] == (0 if key == "repetition" else rows[key].max())]
    return rows


class _Detail:
    """The charts of one campaign's period."""

    def __init__(self, rows: dict[str, pd.DataFrame], colours: dict[str, str]) -> None:
        self.rows, self.colours = rows, colours
        self.scores = rows["scores"].set_index("strategy")
        self.buys_revenue = bool(buys_revenue(self.scores).any())
        self.bought, self.measure = (
            ("revenue", "ROAS") if self.buys_revenue else ("conversions", "CPA")
        )

    def as_json(self) -> Json:
        drawers = {
            "traces": self._day,
            "bins": self._rates,
            "prices": self._prices,
            "what_if": self._what_if,
        }
        charts = [
            chart
            for name, draw in drawers.items()
            if name in self.rows
            for chart in draw(self.rows[name])
        ]
        limits = [
            what_if.in_words(name, points) for name, points in self._each(self.rows.get("what_if"))
        ]
        return {"charts": charts, "limits": limits}

    def _each(self, table: pd.DataFrame | None) -> Iterator[tuple[str, pd.DataFrame]]:
        if table is not None:
            yield from (
                (name, table[table["strategy"].to_numpy() == name]) for name in self.colours
            )

    def _day(self, traces: pd.DataFrame) -> Iterator[Json]:
        so_far = f"{self.measure} so far"
        lines: dict[str, list[Json]] = {
            "Spend so far": [],
            so_far: [],
            "Bid over value, before caps": [],
        }
        for name, ticks in self._each(traces):
            spend, value = (
                np.cumsum(ticks["spend"].to_numpy()),
                np.cumsum(ticks["value"].to_numpy()),
            )
            bought = value * self.scores[self.bought][name] / (value[-1] or 1)
            over, under = (bought, spend) if self.buys_revenue else (spend, bought)
            measure = over / np.where(under > 0, under, np.nan)
            for title, y in zip(lines, (spend, measure, ticks["multiplier"]), strict=True):
                lines[title].append(_line(name, y, self.colours[name]))
        done = np.cumsum(ticks["auctions"].to_numpy())
        in_window = column_or_null(self.scores, "daily_goal").notna().any()
        for title, column, name in (
            ("Spend so far", "budget", "even part of the budget" if in_window else "budget"),
            (so_far, f"target_{self.measure.lower()}", "target"),
        ):
            limit = np.full(len(done), self.scores[column].iloc[0], float)
            lines[title].append(_line(name, limit, GREY, dashed=True))
        hours = column_or_null(ticks, "hour")
        for title, chart_lines in lines.items():
            if hours.isna().any():
                yield _chart(title, "% of auctions", 100 * done / done[-1], chart_lines)
            else:  # the chart needs them in order, even where clocks go back
                minutes = np.floor((60 * hours.cummax()).round(6))
                yield _chart(title, "time of day", minutes, chart_lines) | {"is_time": True}

    def _rates(self, bins: pd.DataFrame) -> Iterator[Json]:
        weights = np.maximum(bins["rows"].to_numpy(), 1)
        groups = np.unique(bins["bin"].to_numpy(), return_inverse=True)[1]
        scale, title, unit = 100, "Conversion rate in calibration, %", "predicted, %"
        if self.buys_revenue:
            scale = bins["mean_order"].iloc[0]
            title, unit = "Revenue of an auction in calibration", "predicted"
        predicted, true, more = (
            scale
            * np.bincount(groups, weights * bins[name].to_numpy(float))
            / np.bincount(groups, weights)
            for name in ("mean_pcvr", "true_rate", "adjustment")
        )
        lines = [
            _line("observed", true, INK),
            _line("upper bound", predicted + more, SAND),
            _line("predicted", predicted, GREY, dashed=True),
        ]
        yield _chart(title, unit, predicted, lines)

    def _prices(self, prices: pd.DataFrame) -> Iterator[Json]:
        lines = [_line("wins", 100 * prices["win_chance"], INK)]
        unknown = (1 - prices["supported"]).round(6)
        shading = {
            "unknown": _numbers(unknown),
            "caption": "Shading marks bids above any that were logged on similar auctions, where "
            "the win rate is extrapolated. The darker it is, the more auctions that applies to.",
        }
        chart = _chart("Bid landscape: win rate, %", "bid", prices["bid"], lines)
        yield chart | shading if unknown.max() > 0 else chart

    def _what_if(self, points: pd.DataFrame) -> Iterator[Json]:
        titles = {
            self.bought: self.bought.title(),
            "spend": "Spend",
            self.measure.lower(): self.measure,
        }
        if self.buys_revenue:  # the factor is on the cost that the target allows
            points = points.assign(target_factor=1 / points["target_factor"])
            points = points.sort_values(["budget_factor", "target_factor"], kind="stable")
        for constraint, axis in what_if.AXES.items():
            along = points[points[axis.fixed] == 1]
            factors = along[axis.varied].unique()
            if len(factors) < 2:
                continue
            for measure, title in titles.items():
                lines = []
                for name, strategy_points in self._each(along):
                    if len(strategy_points) < len(factors):  # the logged bids have only today's
                        continue
                    line = _line(name, strategy_points[measure], self.colours[name])
                    extrapolated = strategy_points["beyond_log"] > MAX_EXTRAPOLATED_SHARE
                    lines.append(line | {"marked": np.flatnonzero(extrapolated).tolist()})
                chart = _chart(
                    f"{title} with another {constraint}",
                    f"{constraint}, times today's",
                    factors,
                    lines,
                )
                if any(line["marked"] for line in lines):
                    chart["caption"] = "Ringed points depend on extrapolated prices."
                if lines:
                    yield chart


def _line(name: str, y: Any, colour: str, dashed: bool = False) -> Json:
    return {"name": name, "y": _numbers(y), "colour": colour, "dashed": dashed}


def _chart(title: str, x_label: str, x: Any, lines: list[Json]) -> Json:
    return {"title": title, "x_label": x_label, "x": _numbers(x), "lines": lines}
