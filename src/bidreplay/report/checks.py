"""The checks and the audit, arranged for reading."""

import pandas as pd

from bidreplay.analysis.audit import revenue_audit
from bidreplay.analysis.wording import amount
from bidreplay.report.layout import Grid, number
from bidreplay.results.runs import Run


def checks_grid(checks: pd.DataFrame) -> Grid:
    return Grid("Checks", ["check", "status", "finding"], checks.to_numpy().tolist())


def counts(checks: pd.DataFrame) -> str:
    """Return a sentence that counts the checks, and names those that failed or warned."""
    parts = []
    for status, names in checks.groupby("status", sort=False)["check"]:
        named = f" ({', '.join(names)})" if status in ("failed", "warned") else ""
        parts.append(f"{len(names)} {status}{named}")
    return f"Checks: {', '.join(parts)}."


def findings(checks: pd.DataFrame) -> list[dict[str, str]]:
    """Return the checks that failed, and then those that warned."""
    rows = checks.to_dict("records")
    return [row for status in ("failed", "warned") for row in rows if row["status"] == status]


def problems(checks: pd.DataFrame, already_shown: list[str]) -> list[str]:
    """Return the findings of the checks that warned, apart from any that the reader has seen."""
    details = checks["detail"][checks["status"] == "warned"]
    return [detail for detail in details if not any(_repeats(detail, t) for t in already_shown)]


def other_warnings(run: Run, checks: pd.DataFrame) -> list[str]:
    """Return the run's warnings that are not the finding of a check."""
    details = " ".join(checks["detail"])
    return [warning for warning in run.warnings if not _repeats(details, warning)]


def _repeats(detail: str, text: str) -> bool:
    return text[1:] in detail  # the first letter may be a capital in one of them


def audit_grids(run: Run) -> list[Grid]:
    if "audit" not in run.tables:
        return []
    table = run.audit
    audits = {"conversions": table, "revenue": revenue_audit(table)}
    header = ["strategy", "wins with a label", "observed", "credited", "z", "z of its lift"]
    return [
        Grid(
            f"Audit: {what} on each strategy's wins that have a label",
            header,
            [
                [
                    row.strategy,
                    number(share, ".0%"),
                    amount(row.observed),
                    amount(row.expected),
                    number(row.z, "+.1f"),
                    number(row.lift_z, "+.1f"),
                ]
                for row, share in zip(audit.itertuples(), table["labelled_share"], strict=True)
            ],
        )
        for what, audit in audits.items()
        if audit is not None
    ]
