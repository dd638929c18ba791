"""spark-submit entry point. Takes the arguments of `bidreplay evaluate`."""

import sys

from bidreplay.cli import run

if __name__ == "__main__":
    run(["evaluate", *sys.argv[1:]])
