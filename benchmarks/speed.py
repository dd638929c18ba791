"""The benchmarks of docs/performance.md, by name."""

from benchmarks import jobs, kernels, live, sizes, weights

BENCHMARKS = {
    "kernels": kernels.compare,
    "job": jobs.against_floor,
    "small": jobs.small_log,
    "reading": jobs.against_reading,
    "cluster": jobs.on_cluster,
    "plain": jobs.against_plain,
    "missing": jobs.missing_prices,
    "outcomes": jobs.outcome_model,
    "live": live.against_replays,
    "shapes": sizes.hard_shapes,
    "many-campaigns": sizes.many_campaigns,
    "many-files": sizes.many_files,
    "memory": sizes.memory,
    "scale": sizes.scaling,
    "weights": weights.cost,
}
