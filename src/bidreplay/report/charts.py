"""The page's fixed charts, as data. `marks.js` draws them in the browser, on uPlot's axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from bidreplay.analysis.verdict import Verdict

COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#7F3C8D",
    "#8C6D31",
    "#111111",
)
GREY = "#77808A"
INK, SAND = "#2B333B", "#B8A67C"  # for lines that are no strategy's
MOST_PERIODS = 30


def strategy_colours(verdict: Verdict) -> dict[str, str]:
    """Return one colour for each strategy, for every chart of a page. There are few to go round."""
    names = dict.fromkeys([verdict.incumbent, *verdict.lifts.index])
    names.pop("true", None)
    return dict(zip(names, COLOURS, strict=False)) | {"true": GREY}


@dataclass(frozen=True)
class Axis:
    """An axis of numbers, or of `names` at 0, 1, 2 and so on, which read from the top down."""

    label: str = ""
    low: float | None = None  # with no limit, the axis reaches all marks
    high: float | None = None
    format: Literal["amount", "signed", "percent", "multiple"] = "amount"
    is_log: bool = False
    names: Sequence[str] = ()
    step: float | None = None  # the least distance between ticks


@dataclass(frozen=True)
class Mark:
    """Shapes of one kind and colour. A coordinate that is infinite lies at the chart's edge."""

    kind: Literal["line", "dots", "band", "segments", "boxes"]
    x: ArrayLike
    y: ArrayLike
    colour: str
    to_x: ArrayLike | None = None  # the other end of each segment or box, or a band's other edge
    to_y: ArrayLike | None = None
    name: str = ""  # in the legend
    dashed: bool = False
    opacity: float = 1.0

    def transposed(self) -> "Mark":
        return replace(self, x=self.y, y=self.x, to_x=self.to_y, to_y=self.to_x)

    def as_json(self) -> dict[str, Any]:
        """Each point is its coordinates as text, since JSON has neither infinity nor NaN."""
        parts = self.x, self.y, self.to_x, self.to_y
        columns = (np.array(part, float, ndmin=1) for part in parts if part is not None)
        points = np.column_stack(np.broadcast_arrays(*columns)).tolist()
        spelled = [" ".join(f"{end:.5g}" for end in point) for point in points]
        style = {name: getattr(self, name) for name in ("kind", "colour", "dashed", "opacity")}
        return style | {"points": [point.replace("inf", "Infinity") for point in spelled]}


@dataclass(frozen=True)
class Chart:
    """A figure of the page."""

    title: str
    caption: str
    x: Axis
    y: Axis
    marks: list[Mark]

    @property
    def legend(self) -> list[Mark]:
        return [mark for mark in self.marks if mark.name]

    def as_json(self) -> dict[str, Any]:
        return {"x": vars(self.x), "y": vars(self.y), "marks": list(map(Mark.as_json, self.marks))}


def line_with_dots(x: ArrayLike, y: ArrayLike, colour: str, name: str = "") -> list[Mark]:
    return [Mark("line", x, y, colour, name=name), Mark("dots", x, y, colour)]


def whiskers(x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> Mark:
    return Mark("segments", x, low, colour, to_x=x, to_y=high)


def interval_band(x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> list[Mark]:
    """Return a band, with whiskers so that an interval with no neighbour shows too."""
    band = Mark("band", x, low, colour, to_x=x, to_y=high, opacity=0.15)
    return [band, whiskers(x, low, high, colour)]


def bars(
    x: ArrayLike, top: ArrayLike, colour: str, bottom: ArrayLike = 0, opacity: float = 1.0
) -> Mark:
    middles = np.asarray(x, float)
    return Mark("boxes", middles - 0.3, bottom, colour, middles + 0.3, top, opacity=opacity)


def reference_line(y: float, colour: str = GREY, name: str = "", dashed: bool = False) -> Mark:
    """Return a line across the whole chart."""
    return Mark("segments", -np.inf, y, colour, to_x=np.inf, to_y=y, name=name, dashed=dashed)


def sideways(marks: Sequence[Mark]) -> list[Mark]:
    return [mark.transposed() for mark in marks]
