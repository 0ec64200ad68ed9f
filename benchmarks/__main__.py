"""Run the named sections, or all, and write their tables into the docs."""

import argparse
import os
import re
from pathlib import Path

from benchmarks import methods, planners, pricing, simulator
from benchmarks.measuring import ROOT, Table

SECTIONS = simulator.SECTIONS | pricing.SECTIONS | planners.SECTIONS | methods.SECTIONS
LONG = ("leaderboard", "thesis")


def markdown(rows: Table) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def publish(name: str, text: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- end -->`."""
    for page in (ROOT / "docs").glob("*.md"):
        old = page.read_text(encoding="utf-8")
        new = re.sub(
            rf"(<!-- {name} -->\n).*?(<!-- end -->)", lambda found: f"{found[1]}{text}\n{found[2]}", old, flags=re.S
        )
        if new != old:
            page.write_text(new, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help=f"leave out {' and '.join(LONG)}, which take an hour each")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}")
    os.environ.setdefault("EVCS_DATA", str(Path(ROOT.parent, "shared", "data")))
    for name in arguments.sections or [name for name in SECTIONS if not (arguments.quick and name in LONG)]:
        try:
            result = SECTIONS[name]()
        except FileNotFoundError as missing:
            print(f"{name}: skipped, as {missing}")
            continue
        text = result if isinstance(result, str) else markdown(result)
        print(f"\n{name}\n{text}", flush=True)
        publish(name, text)


if __name__ == "__main__":
    main()
