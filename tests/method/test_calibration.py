import numpy as np
import pytest

from bidreplay import calibrate_arrays, load_config
from bidreplay.market.recipe import recipe_for
from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration import calibrate_campaign
from tests.support import samples


def test_a_field_value_that_calibration_lacks_takes_its_whole_bins_adjustment():
    """Field 1 is only in the lower bin, and field 3 is new."""
    pcvr, field = np.repeat([0.1, 0.1, 0.2], [50, 50, 100]), np.repeat([1, 2, 2], [50, 50, 100])
    past = Auctions(
        pcvr,
        np.ones(200),
        true_cvr=pcvr + np.repeat([0.01, 0.02, 0.03], [50, 50, 100]),
        field=field,
    )
    config = load_config({"calibration.bins": 2, "periods.calibrate": 1}).with_truths({"true_cvr"})
    calibration, _ = calibrate_campaign("a", {"1": past}, recipe_for(config))
    found = calibration.adjustment(np.array([0, 0, 1, 0, 1]), np.array([1, 2, 1, 3, 3]))
    assert found == pytest.approx([0.01, 0.02, 0.03, 0.02, 0.03])


def test_only_a_simultaneous_guarantee_goes_by_the_horizon():
    log = samples.episode(bias=0.5)
    marginal, simultaneous = (
        calibrate_arrays(log, {"calibration": {"bins": 1, "guarantee": kind}}, horizon=50).bins
        for kind in ("marginal", "simultaneous")
    )
    scores = np.sort(log["true_cvr"] - log["pcvr"])
    assert [marginal["adjustment"][0], simultaneous["adjustment"][0]] == [
        scores[1800],
        scores[1996],
    ]
