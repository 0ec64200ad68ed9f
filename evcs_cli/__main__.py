"""Lets `python -m evcs_cli` stand in for `evcs`."""

import sys

from evcs_cli import main

if __name__ == "__main__":
    sys.exit(main())
