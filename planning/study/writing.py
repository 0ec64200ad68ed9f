"""A study's files. They are derived from its stages, so they are always replaced."""

import json
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from evcs_gym.errors import InputError, option
from evcs_gym.io import storage, write_csv, write_text
from evcs_gym.scenario import save_scenario
from planning.appraisal.workbook import write_workbook
from planning.siting import plan_geojson
from planning.solving.results import Rows
from planning.study.outcome import CaseResult, StudyResult
from planning.study.report import render

_SUMMARY = "summary.json"
_OUTPUTS = ("report.html", "plan.toml", "ledger.xlsx", "sites.geojson", _SUMMARY, "plans", "tables")


def check_folder(folder: Path, *, force: bool) -> None:
    """Raise InputError if the folder holds files that a study would replace, but no study."""
    taken = [name for name in _OUTPUTS if (folder / name).exists()]
    if taken and not force and not (folder / "stages").is_dir():
        remedy = f"choose another {option('out')} or replace it with {option('force', True)}"
        raise InputError(f"{folder}: holds {taken[0]} but no study; {remedy}")


def write_outputs(result: StudyResult, images: Mapping[str, Mapping[str, str]]) -> None:
    """Write the plans, tables, workbook, report and summary. `images` holds each stage's figures as PNG in base 64."""
    folder = result.folder
    written = []

    def path(name: str) -> Path:
        written.append(name)
        return folder / name

    tables: dict[str, Rows] = defaultdict(list, {"cases": result.rows})
    for number, case in enumerate(result.cases, 1):
        if not case.error:
            save_scenario(case.scenario, path(f"plans/case-{number}.toml"), force=True)
        for stage, plan in case.plans.items():
            for name, rows in plan.tables.items():
                tables[f"{stage}-{name}"] += [{"case": number} | row for row in rows]
    for name, rows in tables.items():
        if rows:
            write_csv(pd.DataFrame(rows).assign(format_version=storage.FORMAT_VERSION), path(f"tables/{name}.csv"))
    save_scenario(result.scenario, path("plan.toml"), force=True)
    if layers := _geojson(result.cases[0]):
        write_text(path("sites.geojson"), json.dumps(storage.plain(layers), indent=1))
    write_text(path("report.html"), render(result, images))
    more = {"Checks": [check.row() for check in result.cases[0].checks], "Cases": result.rows}
    write_workbook(result.appraisal, path("ledger.xlsx"), force=True, more=more)
    _remove_stale_files(folder, written)
    storage.write_json(folder / _SUMMARY, result.to_dict() | {"files": written})


def _remove_stale_files(folder: Path, written: list[str]) -> None:
    """Remove what an earlier run wrote for a case or a stage that is gone. The user's own files stay."""
    summary = folder / _SUMMARY
    is_ours = summary.is_file() and b'"format_version"' in summary.read_bytes()[:40]
    if not is_ours:
        return
    earlier = storage.read_json(summary).get("files", [])
    for file in [*folder.glob("plans/*"), *folder.glob("tables/*"), *folder.glob("sites.geojson")]:
        name = file.relative_to(folder).as_posix()
        if name in earlier and name not in written:
            file.unlink()


def _geojson(case: CaseResult) -> dict[str, Any] | None:
    """Return the plan's map layers, with each station's equipment and results as its properties."""
    layers = plan_geojson(case.scenario, case.plans["site"].tables if "site" in case.plans else None)
    if layers is None:
        return None
    results = {row["station"]: row for row in case.plans["simulate"].tables["sites"]}
    for station, feature in zip(case.scenario.stations, layers["features"], strict=False):
        existing = station.site.existing_chargers or None
        feature["properties"] |= {"of_which_existing": existing, "bus": station.site.bus}
        feature["properties"] |= results.get(station.name, {})
    return layers
