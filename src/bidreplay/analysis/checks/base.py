"""What a check is."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Status = Literal["passed", "warned", "failed", "untestable"]


class Check(NamedTuple):
    """The test of one assumption. If it failed, the comparison is invalid."""

    name: str
    status: Status
    findings: list[str]  # each starts in lower case, and has no final full stop

    @classmethod
    def of(cls, name: str, problems: Iterable[str], status: Status, otherwise: str) -> "Check":
        """Return a check with that status if there are problems, and else one that passed."""
        found = list(problems)
        return cls(name, status, found) if found else cls(name, "passed", [otherwise])

    @property
    def is_problem(self) -> bool:
        return self.status in ("warned", "failed")

    @property
    def detail(self) -> str:
        return " ".join(f"{finding[0].upper()}{finding[1:]}." for finding in self.findings)

    def row(self) -> dict[str, str]:
        return {"check": self.name, "status": self.status, "detail": self.detail}


def untestable(name: str, reason: str) -> Check:
    return Check(name, "untestable", [reason])
