"""One self-contained page for the study's own case, with the sweep beside it."""

import os
from collections.abc import Mapping
from importlib import resources

from evcs_gym import __version__
from evcs_gym.errors import import_extra
from evcs_gym.scenario import Scenario
from evcs_gym.text import heading, readable
from planning.results import Rows
from planning.study.outcome import CaseResult, StudyResult


def station_rows(case: CaseResult) -> Rows:
    """What to build at each station."""
    solar = case.plans["solar"].tables["stations"] if "solar" in case.plans else None
    return [
        {
            "station": s.name,
            "kind": s.kind,
            "chargers": s.chargers,
            "of_which_existing": s.site.existing_chargers or None,
            "waiting_places": s.waiting_places,
        }
        | {"bus": s.site.bus, "battery_kwh": s.battery and s.battery.capacity_kwh, "pv_kw": solar and solar[i]["pv_kw"]}
        for i, s in enumerate(case.scenario.stations)
    ]


def render(result: StudyResult, figures: Mapping[str, Mapping[str, str]]) -> str:
    """`figures` holds each stage's SVGs in base 64."""
    jinja2 = import_extra("jinja2", "The study's report", "planning")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"readable": readable, "heading": heading}
    template = environment.from_string((resources.files(__package__) / "report.html").read_text(encoding="utf-8"))
    own, folders = result.cases[0], _folders(result)
    notes = [
        *result.warnings,
        *(note for plan in own.plans.values() for note in plan.notes),
        own.scenario.description * (not result.study.traffic and not result.study.log),
    ]
    for folder in folders:  # the report is handed on, and its reader has other folders
        notes = [note.replace(folder, "") for note in notes]
    return template.render(
        name=result.study.name,
        version=__version__,
        summary=own.summary(),
        period=_period(own.scenario),
        costs=[{"item": item, "cost": cost} for item, cost in (own.costs | {"total": sum(own.costs.values())}).items()],
        stations=station_rows(own),
        plans=own.plans,
        figures=figures,
        missed=[
            row for row in own.plans["simulate"].tables["stations"] if row["worst_slot_qos"] < row["qos_target"] - 0.02
        ],
        promises=[
            {"stage": stage} | row for stage, plan in own.plans.items() for row in plan.tables.get("service", ())
        ],
        cases=result.rows,
        notes=list(dict.fromkeys(filter(None, notes))),
    )


def _folders(result: StudyResult) -> list[str]:
    study = result.study
    links = [study.log, study.solar and study.solar.pv, *((study.grid.feeder, study.grid.prices) if study.grid else ())]
    return sorted(
        {head + os.sep for link in links if link and (head := link.file.rpartition(os.sep)[0])}, key=len, reverse=True
    )


def _period(scenario: Scenario) -> str:
    hours = scenario.slots * scenario.slot_hours
    return "a day" if hours == 24 else f"in {hours / 24:g} days" if hours > 24 else f"in {hours:g} hours"
