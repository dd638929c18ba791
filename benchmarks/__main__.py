"""python -m benchmarks NAME... [--scale S] [--folder DIR]

A name is a benchmark's, or a page's (`results`, `performance`) for all that the page cites. At
full scale, each table is written into its page.
"""

import argparse
import os
import platform
from pathlib import Path

from benchmarks import accuracy, pages, speed

BENCHMARKS = accuracy.BENCHMARKS | speed.BENCHMARKS


def main() -> None:
    cited = {page.stem: pages.cited_by(page) for page in pages.PAGES}
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=[*cited, *BENCHMARKS])
    parser.add_argument("--scale", type=float, default=1.0, help="a share of the full sizes")
    parser.add_argument("--folder", type=Path, default=Path("data/benchmarks"), help="for logs")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    print(f"{os.cpu_count()} cores, {platform.platform()}; scale {options.scale}")
    for name in (name for given in options.names for name in cited.get(given, [given])):
        print(f"\n{name}", flush=True)
        table = BENCHMARKS[name](options.folder.resolve(), options.scale)
        print(pages.as_markdown(table), flush=True)
        if options.scale == 1:
            for page in pages.PAGES:
                pages.write_table(page, name, table)


if __name__ == "__main__":
    main()
