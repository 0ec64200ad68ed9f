"""Run the named sections, or all, and write their tables into the docs.

The docs get the measurements alone. `results.md` in this folder has them beside our targets.
"""

import argparse
import importlib
import os
import pkgutil
import re
from pathlib import Path

from benchmarks.measuring import ROOT, Table

MODULES = [module.name for module in pkgutil.iter_modules([str(ROOT / "benchmarks")]) if module.name != "__main__"]
SECTIONS = {
    name: section
    for module in MODULES
    for name, section in getattr(importlib.import_module(f"benchmarks.{module}"), "SECTIONS", {}).items()
}
LONG = ("leaderboard", "headline", "plain-tuning", "thesis")
RESULTS = ROOT / "benchmarks/results.md"


def markdown(rows: Table) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def publish(name: str, result: Table | str) -> None:
    """Write a section's result into the docs, and into `RESULTS` too if it has targets."""
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    if isinstance(result, str):
        return _replace(pages, name, result)
    _replace(pages, name, markdown([{key: cell for key, cell in row.items() if key != "Target"} for row in result]))
    if any(row.get("Target") for row in result):
        if f"<!-- {name} -->" not in (recorded := RESULTS.read_text(encoding="utf-8")):
            RESULTS.write_text(f"{recorded}\n## {name}\n\n<!-- {name} -->\n<!-- end -->\n", encoding="utf-8")
        _replace([RESULTS], name, markdown(result))


def _replace(pages: list[Path], name: str, text: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- end -->`."""
    for page in pages:
        old = page.read_text(encoding="utf-8")
        new = re.sub(
            rf"(<!-- {name} -->\n).*?(<!-- end -->)", lambda found: f"{found[1]}{text}\n{found[2]}", old, flags=re.S
        )
        if new != old:
            page.write_text(new, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help=f"leave out {', '.join(LONG)}, which take longest")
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
        publish(name, result)


if __name__ == "__main__":
    main()
