"""The benchmarks of docs/performance.md, by name."""

from benchmarks import jobs, serving, sizes
from benchmarks.pages import Benchmark

BENCHMARKS: dict[str, Benchmark] = {
    "cluster": jobs.on_cluster,
    "local-master": jobs.local_master,
    "local-engine": jobs.local_engine,
    "small": jobs.small_log,
    "many-campaigns": jobs.many_campaigns,
    "scaling": sizes.ten_times,
    "memory": sizes.memory,
    "serving": serving.latency,
}
