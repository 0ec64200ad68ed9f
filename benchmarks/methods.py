"""The tables that the examples print, and how close the approximations come."""

import re
import subprocess
import sys
from functools import partial

from benchmarks.measuring import ROOT


def _printed(*arguments: str) -> str:
    return subprocess.check_output([sys.executable, *arguments], cwd=ROOT, text=True).strip()


def _from_test(name: str) -> str:
    """The tests hold the exact references; these ones print a table."""
    return "\n".join(re.findall(r"\|.*\|", _printed("-m", "pytest", "-qs", "-k", name)))


SECTIONS = {
    **{
        f"{paper}-comparison": partial(_printed, "examples/siting_papers.py", paper)
        for paper in ("abdalrahman", "zhang", "wu", "tang")
    },
    "three-stations": partial(_printed, "examples/three_stations.py"),
    "heuristic-gaps": partial(_from_test, "test_profit_heuristics_against_enumeration"),
}
