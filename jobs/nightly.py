"""spark-submit entry point. Takes the arguments of `bidreplay nightly`."""

import sys

from bidreplay.cli import run

if __name__ == "__main__":
    run(["nightly", *sys.argv[1:]])
