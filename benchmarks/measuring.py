"""Timing, memory and table rows."""

import json
import os
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
Table = list[dict[str, Any]]

# A process inherits the peak memory of the one that starts it, so a small one stands between.
_WATCHED = """import resource, subprocess, sys
code = subprocess.call([sys.executable, "-c", "import sys, evcs_cli; sys.exit(evcs_cli.main())", *sys.argv[1:]])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(code)"""


def data(name: str) -> Path:
    if not (path := Path(os.environ["EVCS_DATA"], name).resolve()).exists():
        raise FileNotFoundError(f"{name} is not in EVCS_DATA")
    return path


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def in_turns(works: dict[Any, Callable[[], float]], rounds: int = 9) -> dict[Any, float]:
    """Median seconds for each unit of work. Each callable returns its units; they take turns, to share any noise."""
    samples = [{name: timed(work) for name, work in works.items()} for _ in range(rounds + 1)][1:]
    return {name: statistics.median(sample[name][1] / sample[name][0] for sample in samples) for name in works}


def peak_bytes(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def command(*arguments: Any, folder: str) -> tuple[dict[str, Any], float, float]:
    """The JSON, the seconds and the peak GB of an `evcs` command in a process of its own."""
    line = [sys.executable, "-c", _WATCHED, *map(str, arguments), "--json"]
    done, seconds = timed(lambda: subprocess.run(line, cwd=folder, capture_output=True, text=True, check=False))
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout), seconds, int(done.stderr.split()[-1]) / (1e9 if sys.platform == "darwin" else 1e6)


def row(what: str, measured: str, target: str = "", met: bool = True) -> dict[str, str]:
    return {"Case": what, "Measured": measured, "Target": target + ("" if met else " (**missed**)")}
