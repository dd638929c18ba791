"""A synthetic log as a bidder keeps it: few prices, labels on wins only, and late conversions."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import Annotated, ClassVar, Literal

import numpy as np
import pyarrow as pa
from pydantic import Field

from bidreplay.logs.synthetic.base import Scenario
from bidreplay.method.streams import stream
from bidreplay.settings.config import Count, NonNegative, Share

_CHUNK = 100_000
_DAY = 86_400  # in seconds


class BidderScenario(Scenario):
    """The settings of `generate --scenario bidder`."""

    rows: Count = 2_000_000  # over all days, about
    campaigns: Count = 40
    days: Count = 5
    start: date = date(2026, 1, 1)
    rule: Literal["second_price", "first_price"] = "second_price"
    noise: Annotated[float, Field(ge=0, le=3)] = 0.3  # the SD of log(bid) about the policy
    explore: Share = 0.03  # of bids are several times higher
    longest_delay: NonNegative = 72.0  # in hours; 45% of conversions come within minutes
    cut: NonNegative = 4.0  # hours after the last day, when the log was taken
    seed: int = 0

    partition_column: ClassVar[str | None] = "period"
    columns: ClassVar[pa.Schema] = pa.schema(
        {
            **dict.fromkeys(("campaign", "period"), pa.string()),
            "time": pa.int64(),
            **dict.fromkeys(
                ("pcvr", "true_cvr", "bid", "price", "budget", "target_cpa"), pa.float64()
            ),
            **dict.fromkeys(("won", "conversion", "conversion_time"), pa.int64()),
        }
    )

    @property
    def row_count(self) -> int:
        return self.rows

    @property
    def parts(self) -> int:
        return self.days * self.campaigns

    def draw(self, part: int) -> Iterator[dict[str, pa.Array]]:
        """Yield the rows of one campaign on one day. Times are epochs in milliseconds."""
        day, campaign = divmod(part, self.campaigns)
        name, period = f"campaign-{campaign + 1}", (self.start + timedelta(day)).isoformat()
        sizes = stream(self.seed, "", "", "generate sizes").lognormal(0, 0.5, self.campaigns)
        rows = max(round(self.rows / self.days * sizes[campaign] / sizes.sum()), 1)
        traits = stream(self.seed, name, "", "generate campaign")
        rate, target = 0.05 * traits.lognormal(0, 0.3), round(40 * traits.lognormal(0, 0.4))
        usual_price = rate * target * traits.uniform(0.8, 1.6)
        multiplier, bias = traits.uniform(0.6, 1.1), traits.lognormal(0, 0.15)
        budget = round(rows * usual_price * traits.uniform(0.15, 0.35))
        level = stream(self.seed, name, period, "generate day").lognormal(0, 0.1)
        first = (self.start - date(1970, 1, 1)).days * _DAY
        cut = first + self.days * _DAY + self.cut * 3600

        left = float(budget)
        for done in range(0, rows, _CHUNK):
            random = stream(self.seed, name, period, "generate rows", done)
            count = min(_CHUNK, rows - done)
            clock = (done + np.arange(count) + random.random(count)) / rows
            quality = random.normal(0, 0.6, count)
            true = np.minimum(rate * np.exp(quality - 0.18), 1)
            pcvr = np.minimum(true * bias * random.lognormal(0, 0.15, count), 1)
            hours = 0.25 * np.sin(2 * np.pi * (clock - 0.4))
            price = level * usual_price * random.lognormal(0.4 * quality + hours - 0.2, 0.6)
            bid = multiplier * pcvr * target * random.lognormal(0, self.noise, count)
            bid *= np.where(random.random(count) < self.explore, random.uniform(2, 8, count), 1)
            first_price = self.rule == "first_price"
            spend = np.cumsum((bid >= price) * (bid if first_price else price))
            bid = np.where(spend <= left, bid, 0)
            left -= spend[-1]
            won = bid >= price

            time = first + (day + clock) * _DAY
            soon = random.random(count) < 0.45
            delay = np.where(soon, random.exponential(0.2, count), np.inf)
            delay = np.minimum(delay, self.longest_delay * random.random(count) ** 1.5)
            arrival = time + 3600 * delay
            converted = won & (random.random(count) < true) & (arrival <= cut)
            yield {
                "campaign": pa.repeat(name, count),
                "period": pa.repeat(period, count),
                "time": pa.array((1000 * time).astype(np.int64)),
                "pcvr": pa.array(pcvr),
                "true_cvr": pa.array(true),
                "bid": pa.array(bid, mask=bid == 0),
                "price": pa.array(price, mask=~won | first_price),
                "budget": pa.repeat(float(budget), count),
                "target_cpa": pa.repeat(float(target), count),
                "won": pa.array(won.astype(np.int64)),
                "conversion": pa.array(converted.astype(np.int64), mask=~won),
                "conversion_time": pa.array((1000 * arrival).astype(np.int64), mask=~converted),
            }
