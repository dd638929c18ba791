"""spark-submit entry point. Takes the arguments of `bidreplay rollout`."""

import sys

from bidreplay.cli import run

if __name__ == "__main__":
    run(["rollout", *sys.argv[1:]])
