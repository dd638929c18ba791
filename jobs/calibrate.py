"""spark-submit entry point. Takes the arguments of `bidreplay calibrate`."""

import sys

from bidreplay.cli import run

if __name__ == "__main__":
    run(["calibrate", *sys.argv[1:]])
