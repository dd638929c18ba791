import numpy as np
import pytest

from bidreplay import calibrate_arrays, replay_arrays
from bidreplay.method.conformal.sampling_error import quantile_of_sum
from tests.support import samples
from tests.support.drift import drifting_coverage
from tests.support.shared import ipinyou


def coverage(past, future, **settings):
    calibration = calibrate_arrays(past, {"calibration": settings})
    return replay_arrays(
        future, budget=1, target_cpa=1, calibration=calibration, strategies=["true"]
    ).coverage


@pytest.mark.parametrize("seed", range(5))
def test_the_kernel_is_the_quantile_of_all_sums(seed):
    random = np.random.default_rng(seed)
    offsets, errors = np.sort(random.normal(size=(2, 15)))
    weights, chances = random.random(15), random.dirichlet(np.ones(15))
    sums = [
        (offset + error, weight * chance)
        for offset, weight in zip(offsets, weights, strict=True)
        for error, chance in zip(errors, chances, strict=True)
    ]
    needed = 0.9 * weights.sum()
    plain = min(d for d, _ in sums if sum(w for s, w in sums if s <= d) >= needed)
    found = quantile_of_sum(offsets, np.cumsum(weights), errors, chances, needed)
    assert found == pytest.approx(plain)


@pytest.mark.parametrize("truth", ["observed", "gaussian"])
def test_it_restores_coverage_where_bins_are_small(truth):
    def mean_coverage(sampling_error):
        logs = [samples.episode(10_000, seed) for seed in range(12)]
        logs = [log | {"sigma": 0.3 * log["pcvr"]} for log in logs]
        pairs = zip(logs[::2], logs[1::2], strict=True)
        return np.mean([coverage(*p, truth=truth, sampling_error=sampling_error) for p in pairs])

    assert mean_coverage(False) < 0.75
    assert 0.88 <= mean_coverage(True) <= 0.97


@pytest.mark.parametrize("truth", ["observed", "gaussian"])
def test_it_converges_to_the_papers_adjustment(truth):
    def gap(rows):
        log = samples.episode(rows)
        log["sigma"] = log["pcvr"]
        plain, widened = (
            calibrate_arrays(
                log, {"calibration": {"bins": 3, "truth": truth, "sampling_error": flag}}
            ).bins["adjustment"]
            for flag in (False, True)
        )
        return (widened / plain - 1).abs().max()

    assert gap(2_000_000) < min(0.02, gap(2000) / 10)


@pytest.mark.parametrize("campaign", ["1458", "2997"])
def test_it_reaches_its_target_on_real_logs(campaign, shared):
    past, future = ipinyou(campaign, "train"), ipinyou(campaign, "test")
    assert coverage(past, future, sampling_error=True) >= 0.88


@pytest.mark.parametrize(("rows", "shared"), [(2_000, False), (30_000, True)])
def test_an_adaptive_level_keeps_the_promise_over_drifting_nights(rows, shared):
    assert drifting_coverage(1, True, rows, campaigns=3, shared=shared) == pytest.approx(
        0.9, abs=0.02
    )


def test_three_periods_allow_for_the_drift_that_one_cannot_see():
    one, three = (drifting_coverage(days, False, campaigns=3) for days in (1, 3))
    assert one < 0.87 < three
