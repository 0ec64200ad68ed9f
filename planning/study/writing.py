"""A study's files. They are derived from its stages, so they are always replaced."""

import json
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from evcs_gym import storage
from evcs_gym.errors import InputError
from evcs_gym.files import write_text
from evcs_gym.scenario import Scenario, save_scenario
from evcs_gym.text import write_csv
from planning.results import Rows
from planning.study.outcome import StudyResult
from planning.study.report import render, station_rows

_SUMMARY = "summary.json"


def check_folder(folder: Path, *, force: bool) -> None:
    taken = [
        name
        for name in ("report.html", "plan.toml", "sites.geojson", _SUMMARY, "plans", "tables")
        if (folder / name).exists()
    ]
    if taken and not force and not (folder / "stages").is_dir():
        raise InputError(f"{folder}: holds {taken[0]} but no study; choose another --out or replace it with --force")


def write_outputs(result: StudyResult, figures: Mapping[str, Mapping[str, str]]) -> None:
    folder, written = result.folder, []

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
    if result.scenario.stations[0].latitude is not None:
        write_text(
            path("sites.geojson"), json.dumps(_geojson(result.scenario, station_rows(result.cases[0])), indent=1)
        )
    write_text(path("report.html"), render(result, figures))
    earlier = storage.read_json(folder / _SUMMARY).get("files", []) if _is_summary(folder / _SUMMARY) else []
    for file in [*folder.glob("plans/*"), *folder.glob("tables/*"), *folder.glob("sites.geojson")]:
        if (
            name := file.relative_to(folder).as_posix()
        ) in earlier and name not in written:  # of a case or stage that is gone
            file.unlink()
    storage.write_json(folder / _SUMMARY, result.to_dict() | {"files": written})


def _is_summary(path: Path) -> bool:
    return path.is_file() and b'"format_version"' in path.read_bytes()[:40]


def _geojson(scenario: Scenario, rows: Rows) -> dict[str, Any]:
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": [s.longitude, s.latitude]}, "properties": row}
        for s, row in zip(scenario.stations, rows, strict=True)
    ]
    return {"type": "FeatureCollection", "format_version": storage.FORMAT_VERSION, "features": features}
