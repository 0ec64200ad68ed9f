"""Train a pricing policy: the same as `evcs train`."""

import sys

from evcs_cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
