"""Writing a benchmark's table into the manual, between the comments that name it."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

Table = Sequence[Mapping[str, object]]  # rows of cells by their headings, formatted for reading
Benchmark = Callable[[Path, float], Table]  # of a folder for logs, and a share of the full sizes

PAGES = [Path(__file__).parent.parent / "docs" / name for name in ("results.md", "performance.md")]
_SLOT = re.compile(r"<!-- benchmark (?P<name>[\w-]+) -->\n.*?<!-- end -->", re.DOTALL)


def cited_by(page: Path) -> list[str]:
    return [slot["name"] for slot in _SLOT.finditer(page.read_text(encoding="utf-8"))]


def as_markdown(table: Table) -> str:
    headings = list(dict.fromkeys(heading for row in table for heading in row))
    header, *rows = [headings, *([str(row.get(name, "")) for name in headings] for row in table)]
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def write_table(page: Path, name: str, table: Table) -> None:
    def filled(slot: re.Match[str]) -> str:
        if slot["name"] != name:
            return slot[0]
        return f"<!-- benchmark {name} -->\n{as_markdown(table)}\n<!-- end -->"

    page.write_text(_SLOT.sub(filled, page.read_text(encoding="utf-8")), encoding="utf-8")
