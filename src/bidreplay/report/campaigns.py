"""What the page's script needs: a row for each campaign, and charts for those that matter most."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.analysis import what_if
from bidreplay.analysis.lifts import Totals
from bidreplay.analysis.verdict import Verdict
from bidreplay.identifiers import oldest_first
from bidreplay.method.landscape import MAX_EXTRAPOLATED_SHARE
from bidreplay.report.canvas import COLOURS, GREY
from bidreplay.results.runs import Run

Json = dict[str, Any]
_TABLE_BYTES, _CHART_BYTES = 8_000_000, 4_000_000
_NUMBER_BYTES = 8
_MOST_CHARTED = 200
_MOST_STRATEGIES = 6
_DETAILED = ("traces", "bins", "what_if", "prices", "scores")
_TRIAL = ("calibration_size", "horizon", "repetition")


def campaign_data(run: Run, verdict: Verdict) -> Json:
    totals, base = Totals(run.scores, 0.95), verdict.incumbent
    challengers = [name for name in verdict.lifts.index if name != base] or [base]
    names = challengers[: _MOST_STRATEGIES - 1]
    value, conversions, spend = totals.value, totals.of("conversions"), totals.of("spend")
    change = value[names[0]] - value[base]
    # The largest losses, the largest campaigns and the largest gains take turns.
    ranks = [own.rank(method="first") for own in (change, -value[base], -change)]
    order = pd.concat(ranks, axis=1).min(axis=1).sort_values(kind="stable").index
    sizes = [len(json.dumps(name)) + _NUMBER_BYTES * (4 + 3 * len(names)) for name in order]
    kept = order[np.cumsum(sizes) <= _TABLE_BYTES]

    def amounts(name: str, **more: pd.Series) -> Json:
        columns = {"conversions": conversions[name], "spend": spend[name], **more}
        return {"name": name} | {key: _numbers(own[kept]) for key, own in columns.items()}

    details = _details(run, list(kept[:_MOST_CHARTED]), list(dict.fromkeys([base, *names])))
    left_out = {
        "campaigns": len(order) - len(kept),
        "strategies": len(challengers) - len(names),
        "campaigns' charts": len(kept) - len(details),
    }
    left = ", ".join(f"{count:,} {what}" for what, count in left_out.items() if count)
    return {
        "names": list(kept),
        "targets": _numbers(totals.scores.groupby("campaign")["target_cpa"].mean()[kept]),
        "incumbent": amounts(base, value=value[base]),
        "strategies": [amounts(name, change=value[name] - value[base]) for name in names],
        "details": details,
        "detail_note": "In its last test period."
        + " To see the course of the day, set evaluation.traces = true."
        * ("traces" not in run.tables),
        "left_out": f"Left to the run's tables: {left}." if left else "",
    }


def _numbers(values: Any) -> list[float | None]:
    """To four digits, which is as much as the page shows of a difference."""
    floats = np.asarray(values, float).tolist()
    return [
        float(f"{own:.4g}") if abs(own) < 1e3 else round(own) if np.isfinite(own) else None
        for own in floats
    ]


def _details(run: Run, campaigns: list[str], strategies: list[str]) -> list[Json]:
    tables = {}
    for name in (name for name in _DETAILED if name in run.tables):
        table = run._read(name)
        own = table.filter(pc.is_in(table["campaign"], pa.array(campaigns))).to_pandas()
        for key in (key for key in _TRIAL if key in own):
            own = own[own[key] == (0 if key == "repetition" else own[key].max())]
        tables[name] = own, own.groupby("campaign").indices
    details, size = [], 0
    for campaign in campaigns:
        rows = {
            name: own.iloc[at[campaign]] for name, (own, at) in tables.items() if campaign in at
        }
        last = oldest_first(rows["scores"]["period"].unique())[-1]
        rows = {
            name: own[own["period"] == last] if "period" in own else own
            for name, own in rows.items()
        }
        detail = _Detail(
            {name: own for name, own in rows.items() if len(own)}, strategies
        ).as_json()
        if (size := size + len(json.dumps(detail))) > _CHART_BYTES:
            break
        details.append(detail)
    return details


class _Detail:
    def __init__(self, rows: dict[str, pd.DataFrame], strategies: list[str]) -> None:
        self.rows, self.colours = rows, dict(zip(strategies, COLOURS, strict=False))
        self.scores = rows["scores"].set_index("strategy")

    def as_json(self) -> Json:
        drawers = {
            "traces": self._day,
            "bins": self._rates,
            "prices": self._prices,
            "what_if": self._what_if,
        }
        charts = [
            c for name, draw in drawers.items() if name in self.rows for c in draw(self.rows[name])
        ]
        limits = [what_if.in_words(name, own) for name, own in self._each(self.rows.get("what_if"))]
        return {"charts": charts, "limits": limits}

    def _each(self, table: pd.DataFrame | None) -> Iterator[tuple[str, pd.DataFrame]]:
        if table is not None:
            yield from (
                (name, table[table["strategy"].to_numpy() == name]) for name in self.colours
            )

    def _day(self, traces: pd.DataFrame) -> Iterator[Json]:
        lines: dict[str, list[Json]] = {"Spend so far": [], "CPA so far": [], "Bid over value": []}
        for name, own in self._each(traces):
            spend, value = np.cumsum(own["spend"].to_numpy()), np.cumsum(own["value"].to_numpy())
            conversions = value * self.scores["conversions"][name] / (value[-1] or 1)
            cpa = spend / np.where(conversions > 0, conversions, np.nan)
            for title, y in zip(lines, (spend, cpa, own["multiplier"]), strict=True):
                lines[title].append(_line(name, y, self.colours[name]))
        done = np.cumsum(own["auctions"].to_numpy())
        for title, column, name in (
            ("Spend so far", "budget", "budget"),
            ("CPA so far", "target_cpa", "target"),
        ):
            limit = np.full(len(done), self.scores[column].iloc[0], float)
            lines[title].append(_line(name, limit, GREY, dashed=True))
        for title, drawn in lines.items():
            yield _chart(title, "% of auctions", 100 * done / done[-1], drawn)

    def _rates(self, bins: pd.DataFrame) -> Iterator[Json]:
        weights = np.maximum(bins["rows"].to_numpy(), 1)
        groups = np.unique(bins["bin"].to_numpy(), return_inverse=True)[1]
        predicted, true, more = (
            100
            * np.bincount(groups, weights * bins[name].to_numpy(float))
            / np.bincount(groups, weights)
            for name in ("mean_pcvr", "true_rate", "adjustment")
        )
        lines = [
            _line("observed", true, COLOURS[0]),
            _line("upper bound", predicted + more, COLOURS[1]),
            _line("predicted", predicted, GREY, dashed=True),
        ]
        yield _chart("Conversion rate in calibration, %", "predicted, %", predicted, lines)

    def _prices(self, prices: pd.DataFrame) -> Iterator[Json]:
        lines = [_line("wins", 100 * prices["win_chance"], COLOURS[0])]
        unknown = (1 - prices["supported"]).round(6)
        shading = {
            "unknown": _numbers(unknown),
            "caption": "Shaded where the log has no bid this high, and says nothing: the darker, "
            "the more of the auctions.",
        }
        chart = _chart("Chance of winning, %", "bid", prices["bid"], lines)
        yield chart | shading if unknown.max() > 0 else chart

    def _what_if(self, points: pd.DataFrame) -> Iterator[Json]:
        for term, (factor, other) in what_if.TERMS.items():
            along = points[points[other] == 1]
            for measure, title in (
                ("conversions", "Conversions"),
                ("spend", "Spend"),
                ("cpa", "CPA"),
            ):
                lines = [
                    _line(name, own[measure], self.colours[name])
                    | {
                        "marked": np.flatnonzero(
                            own["beyond_log"] > MAX_EXTRAPOLATED_SHARE
                        ).tolist()
                    }
                    for name, own in self._each(along)
                ]
                if len(x := along[factor].unique()) > 1:
                    ringed = any(line["marked"] for line in lines)
                    chart = _chart(
                        f"{title} with another {term}", f"{term}, times today's", x, lines
                    )
                    yield chart | {"caption": "Ringed: it leans on prices beyond the log." * ringed}


def _line(name: str, y: Any, colour: str, dashed: bool = False) -> Json:
    return {"name": name, "y": _numbers(y), "colour": colour, "dashed": dashed}


def _chart(title: str, x_label: str, x: Any, lines: list[Json]) -> Json:
    return {"title": title, "x_label": x_label, "x": _numbers(x), "lines": lines}
