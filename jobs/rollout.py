"""spark-submit entry point. Takes the arguments of `bidreplay rollout`."""

import sys

from bidreplay.cli import main

if __name__ == "__main__":
    sys.exit(main(["rollout", *sys.argv[1:]]))
