"""One campaign whose predicted orders are off, and the bound on its revenue."""

from collections.abc import Callable

import numpy as np

from benchmarks.revenue import ORDER_SD, mean_one
from bidreplay import calibrate_arrays

# From a predicted order, over the mean one, to its true mean.
VALUE_ERRORS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "none": lambda sizes: sizes,
    "a third too low": lambda sizes: 1.5 * sizes,
    "overconfident": np.sqrt,
    "large ones too low": lambda sizes: sizes * np.where(sizes > 1.5, 1.5, 1),
}


def one_campaign(error: str, orders: int, truth: str, seed: int) -> dict[str, float]:
    """Return how often the bound holds on new auctions, and the error of each kind of value."""
    random, rows = np.random.default_rng(seed), 10_000

    def period() -> tuple[dict[str, np.ndarray], np.ndarray]:
        pcvr = np.minimum(orders / 2 / rows * mean_one(random, 0.6, rows), 1)
        sizes = mean_one(random, 0.7, rows)
        true_orders, converted = 100 * VALUE_ERRORS[error](sizes), random.random(rows) < pcvr
        log = {"pcvr": pcvr, "true_cvr": pcvr, "price": np.ones(rows), "conversion": 1 * converted}
        log["predicted_value"] = 100 * sizes
        log["conversion_value"] = converted * true_orders * mean_one(random, ORDER_SD, rows)
        return log, pcvr * true_orders

    settings = {"calibration": {"bins": "auto", "truth": truth, "sampling_error": True}}
    past = calibrate_arrays({1: period()[0], 2: period()[0]}, settings, buys_revenue=True)
    today, true = period()
    predictions = today["pcvr"], today["predicted_value"]
    return {
        "coverage": float(np.mean(past.adjusted(*predictions) >= true)),
        "bound over true": past.adjusted(*predictions).sum() / true.sum(),
        "predicted error": np.abs(np.log(predictions[0] * predictions[1] / true)).mean(),
        "recalibrated error": np.abs(np.log(past.recalibrated(*predictions) / true)).mean(),
    }
