"""spark-submit entry point. Takes the arguments of `bidreplay experiment`."""

import sys

from bidreplay.cli import run

if __name__ == "__main__":
    run(["experiment", *sys.argv[1:]])
