"""A synthetic stand-in for the paper's private e-commerce log, with a known true rate."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import Annotated, ClassVar, Literal

import numpy as np
import pyarrow as pa
from pydantic import Field
from scipy.special import expit, logit

from bidreplay.logs.synthetic.base import Scenario
from bidreplay.method.ecpm import ecpm_of_bid
from bidreplay.method.streams import stream
from bidreplay.settings.config import Count

_CHUNK = 100_000  # rows drawn at a time, so that no row depends on how the work is divided
_RATE_SPREAD = 0.7  # of logit(true_cvr) within a campaign
_PRICE_SPREAD = 0.6


class EcommerceScenario(Scenario):
    """The settings of `generate --scenario ecommerce`."""

    rows: Count = 1_000_000  # over all days, about
    campaigns: Count = 80
    days: Count = 2
    start: date = date(2025, 7, 28)
    size_spread: Annotated[float, Field(ge=0, le=5)] = 1.2  # of log(rows) between campaigns
    bias: Annotated[float, Field(ge=-3, le=3)] = 0.3  # of pcvr, in logits
    bias_shape: Literal["mixed", "shift", "slope", "curve"] = "mixed"
    drift: Annotated[float, Field(ge=-3, le=3)] = 0.05  # added to logit(pcvr) each day ...
    drift_start: Count = 1  # ... from this one on, counted from 0
    seed: int = 0

    partition_column: ClassVar[str | None] = "period"
    columns: ClassVar[pa.Schema] = pa.schema(
        {
            "campaign": pa.int64(),
            "period": pa.string(),
            "auction": pa.int64(),
            **dict.fromkeys(
                ("pcvr", "true_cvr", "pctr", "price", "budget", "target_cpa"), pa.float64()
            ),
            "conversion": pa.int64(),
        }
    )

    @property
    def row_count(self) -> int:
        return self.rows

    @property
    def parts(self) -> int:
        return self.days * self.campaigns

    def draw(self, part: int) -> Iterator[dict[str, np.ndarray]]:
        """Yield the rows of one campaign on one day."""
        day, campaign = divmod(part, self.campaigns)
        period = (self.start + timedelta(day)).isoformat()
        sizes = stream(self.seed, "", "", "generate sizes").lognormal(
            0, self.size_spread, self.campaigns
        )
        usual = self.rows / self.days * sizes[campaign] / sizes.sum()
        traffic = stream(self.seed, str(campaign), period, "generate traffic").lognormal(0, 0.05)
        rows = max(round(usual * traffic), 1)

        traits = stream(self.seed, str(campaign), "", "generate campaign")
        base_rate, base_pctr = 0.02 * traits.lognormal(0, 0.5), 0.05 * traits.lognormal(0, 0.3)
        target_cpa = round(50 * traits.lognormal(0, 0.5), 2)
        # Clicks cost more than they are worth on average, and budgets buy 10% to 50% of them,
        # so the target binds in some campaigns and the budget in others.
        click_price = base_rate * target_cpa * traits.uniform(1.2, 2.5)
        budget = round(traits.uniform(0.1, 0.5) * usual * base_pctr * click_price, 2)
        own_shift, own_slope = traits.standard_normal(2)

        for done in range(0, rows, _CHUNK):
            random = stream(self.seed, str(campaign), period, "generate rows", done)
            count = min(_CHUNK, rows - done)
            quality = random.normal(0, _RATE_SPREAD, count)
            error = {
                "mixed": own_shift + np.tanh(own_slope) * quality,
                "shift": 1.0,
                "slope": quality,
                "curve": 2 * np.tanh(quality) ** 2,
            }[self.bias_shape]
            drift = self.drift * max(day - self.drift_start + 1, 0)
            true_logit = logit(base_rate) + quality
            pctr = np.minimum(base_pctr * random.lognormal(0, 0.4, count), 1)
            rival = click_price * random.lognormal(0.3 * quality, _PRICE_SPREAD)
            columns = {
                "campaign": campaign,
                "period": period,
                "auction": done + np.arange(count),
                "pcvr": expit(true_logit + self.bias * error + drift),
                "true_cvr": expit(true_logit),
                "pctr": pctr,
                "price": ecpm_of_bid(rival, pctr),
                "budget": budget,
                "target_cpa": target_cpa,
                "conversion": (random.random(count) < expit(true_logit)).astype(np.int64),
            }
            yield {name: np.broadcast_to(np.asarray(c), count) for name, c in columns.items()}
