"""The benchmarks of docs/results.md, by name."""

from benchmarks import (
    alarms,
    audit,
    censoring,
    dear_markets,
    experiments,
    incomplete,
    known_answers,
    leagues,
    models,
    paper,
    production,
    real_decisions,
    revenue,
    rules,
    windows,
)
from benchmarks.pages import Benchmark

BENCHMARKS: dict[str, Benchmark] = {
    "audit": audit.real_logs,
    "real-decisions": real_decisions.all_designs,
    "aa-tests": rules.aa_tests,
    "answers": known_answers.all_markets,
    "repeat-exposures": rules.repeat_tests,
    "models": models.simulated,
    "window-gains": windows.gains,
    "incomplete": incomplete.all_cases,
    "prices": censoring.missing_prices,
    "revenue": revenue.intervals,
    "daily-looks": experiments.daily_looks,
    "live-tests": experiments.whole_logs,
    "alarms": alarms.no_drop,
    "leagues": leagues.leagues,
    "dear-markets": dear_markets.shares,
    "conditions": production.conditions,
    "stops": production.budget_stops,
    "paper": paper.experiments,
    "bound": paper.when_the_bound_pays,
}
