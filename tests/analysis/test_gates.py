import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bidreplay import Run
from bidreplay.analysis.gates import judge
from bidreplay.settings.config import Gates

CAMPAIGNS = [f"c{number}" for number in range(20)]


def night(seed=0, **changes):
    """Twenty healthy campaigns, the first two with the values in `changes`."""
    noise = np.random.default_rng(seed).normal(0, 0.01, 20)
    facts = pd.DataFrame({"campaign": CAMPAIGNS, "score": 0.9 + noise}).assign(
        strategy="pred", ceiling=2, spend=10, conversions=1, target_cpa=10, period="2", role="test"
    )
    facts = facts.assign(coverage=0.9, target=0.9, uncalibrated=False, rows=100, pcvr_shift=0.0)
    for name, values in changes.items():
        facts.loc[:1, name] = values
    usual = facts.assign(role="calibrate", period="1", rows=100, pcvr_shift=np.nan)
    tables = {
        "scores": pd.concat([facts, facts.assign(strategy="true", score=1.0)]),
        "coverage": facts,
        "episodes": pd.concat([facts, usual]),
    }
    return Run(
        {"tables": tables}, None, lambda name: pa.Table.from_pandas(tables[name], None, False)
    )


@pytest.mark.parametrize(
    ("gate", "change"),
    [
        ({"min_ratio": {"pred": 0.85}}, {"score": [0.1, 0]}),
        ({"min_share_of_ceiling": {"pred": 0.42}}, {"score": [0.1, 0]}),
        ({"max_coverage_shortfall": 0.05}, {"coverage": [0.2, 0.1]}),
        ({"max_over_target": {"pred": 0.05}}, {"spend": [11, 12]}),
        ({"max_row_change": 0.3}, {"rows": [500, 600]}),
        ({"max_row_change": 0.05}, {"rows": [2, 1]}),
        ({"max_pcvr_shift": 0.05}, {"pcvr_shift": [0.8, 0.9]}),
    ],
)
def test_a_gate_passes_a_healthy_night_and_names_who_failed_it(gate, change):
    [healthy], [failed] = (judge(run, [], Gates(**gate)) for run in (night(), night(**change)))
    assert (healthy["status"], healthy["campaigns"]) == ("passed", [])
    assert (failed["status"], failed["campaigns"]) == ("failed", ["c1", "c0"])


def test_a_drop_is_judged_against_the_trailing_nights():
    earlier, gates = [night(seed) for seed in range(1, 8)], Gates(no_drop=["pred"])
    lower = night()
    lower.manifest["tables"]["scores"].eval("score = score - 0.03 * (score < 1)", inplace=True)
    cases = [(night(), earlier), (lower, earlier), (lower, earlier[:2])]
    found = [next(judge(*case, gates))["status"] for case in cases]
    assert found == ["passed", "failed", "skipped"]
