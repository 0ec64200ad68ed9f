"""The docs' tables that an example or a test prints."""

import re
import subprocess
import sys
from functools import partial

from benchmarks.measuring import ROOT


def _printed(*arguments: str) -> str:
    return subprocess.check_output([sys.executable, *arguments], cwd=ROOT, text=True).strip()


def _from_test(test: str) -> str:
    """Return the table that a test prints. The tests hold the exact references that it is measured against."""
    return "\n".join(re.findall(r"\|.*\|", _printed("-m", "pytest", "-qs", test)))


SECTIONS = {
    "abdalrahman-comparison": partial(_printed, "examples/siting_papers.py", "abdalrahman"),
    "wu-comparison": partial(_printed, "examples/siting_papers.py", "wu"),
    "three-stations": partial(_printed, "examples/three_stations.py"),
    "heuristic-gaps": partial(_from_test, "tests/test_siting.py::test_profit_heuristics_against_enumeration"),
}
