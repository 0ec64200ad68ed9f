"""One self-contained page for the study's own case, with the sweep beside it."""

import os
import re
from collections.abc import Mapping
from importlib import resources

from evcs_gym import __version__
from evcs_gym.errors import import_extra
from planning.appraisal import wording as money
from planning.appraisal.wording import displayed
from planning.solving.results import Rows
from planning.study import wording
from planning.study.outcome import CaseResult, StudyResult, capitalised, failures

_NUMBER = re.compile(r"[−+]?\d")
_STAGE_TITLES = {
    "fit": "The model of the log",
    "site": "Choosing the sites",
    "relocate": "Moving the sites",
    "size": "Sizing the stations",
    "price": "Choosing the prices",
    "solar": "Solar and storage",
    "grid": "Connecting to the feeder",
    "simulate": "The appraisal and the final checks",
}
_SITE_COLUMNS = ("station", "chargers", "charger_kw", "waiting_places", "pv_kw", "battery_kwh", "price_per_kwh")
_SITE_RESULTS = ("kwh_per_session", "utilisation", "peak_kw", "investment", "profit_per_year")
_SERVICE_COLUMNS = (
    "station",
    "served_per_day",
    "turned_away_per_day",
    "mean_wait_minutes",
    "worst_slot_qos",
    "qos_target",
)


def render(result: StudyResult, images: Mapping[str, Mapping[str, str]]) -> str:
    """Return the report as HTML. `images` holds each stage's figures as PNG in base 64."""
    jinja2 = import_extra("jinja2", "The study's report", "planning")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"text_columns": _text_columns}
    template = environment.from_string((resources.files(__package__) / "report.html").read_text(encoding="utf-8"))
    own, appraisal = result.cases[0], result.appraisal
    failed = failures(result.cases)
    feeder_own_cost = appraisal.returns.feeder_own_cost
    return template.render(
        name=result.study.name,
        version=__version__,
        currency=appraisal.returns.currency,
        costs=own.scenario.costs,
        episode_hours=own.scenario.slots * own.scenario.slot_hours,
        decision=wording.decision(appraisal),
        pricing=wording.pricing(own),
        comparison=wording.against_flat_prices(own),
        coverage=wording.coverage(own),
        map_is_wide="site" in own.plans and bool(own.plans["site"].tables.get("demand")),
        verdict=wording.verdict(result.cases),
        failures=failed,
        headline=money.headline(appraisal),
        unit_economics=money.unit_economics(appraisal),
        feeder_own_cost=money.rounded(feeder_own_cost) if feeder_own_cost else None,
        warnings=_without_folders([text for text in result.warnings if text not in failed], result),
        repairs=own.repairs,
        tables=_tables(result),
        plans=own.plans,
        images=images,
        titles=_STAGE_TITLES,
        notes=_notes_by_title(result),
    )


def _notes_by_title(result: StudyResult) -> dict[str, list[str]]:
    """Return the notes of the study's own case by stage. One that two stages give stands with the earlier."""
    study, own = result.study, result.cases[0]
    groups = {_STAGE_TITLES[stage]: list(plan.notes) for stage, plan in own.plans.items()}
    if study.scenario is not None:
        groups = {"The scenario": [own.scenario.description]} | groups
    if study.traffic and study.energy.model_fields_set:
        groups[_STAGE_TITLES["site"]].append(
            "The sites were chosen without the study's own electricity prices, which all later stages use."
        )
    seen = set(result.warnings)
    notes = {}
    for title, texts in groups.items():
        if new := _without_folders([text for text in texts if text not in seen], result):
            notes[title] = new
        seen.update(texts)
    return notes


def _tables(result: StudyResult) -> dict[str, list[dict[str, str]]]:
    own, appraisal = result.cases[0], result.appraisal
    final = own.plans["simulate"].tables
    sited = own.plans["site"].tables if "site" in own.plans else {}
    by_name = {row["station"]: row for row in final["stations"]}
    checks = [
        row | {"check": capitalised(row["check"]), "passed": "yes" if row["passed"] else "NO"}
        for row in final["checks"]
    ]
    upgrades = [
        upgrade.model_dump() | {"feeder_cost": upgrade.feeder_cost or None} for upgrade in own.scenario.costs.upgrades
    ]
    return {
        "sites": displayed(_site_rows(own), (*_SITE_COLUMNS, *_SITE_RESULTS)),
        "capital": displayed(money.capital_rows(appraisal)),
        "cash": displayed(money.cash_rows(appraisal)),
        "years": displayed(money.year_rows(appraisal)),
        "price_responses": displayed(final["price_responses"]),
        "flat_prices": displayed(_flat_price_rows(own)),
        "checks": displayed(checks),
        "service": displayed([by_name[row["station"]] | row for row in final["sites"]], _SERVICE_COLUMNS),
        "upgrades": displayed(upgrades),
        "feeder_days": displayed(final.get("feeder_days", [])),
        "cases": wording.case_table(result) if len(result.cases) > 1 else [],
    } | {
        name: displayed(sited.get(name, []))
        for name in ("served", "districts", "methods", "rollout", "strategies", "purchases")
    }


def _site_rows(case: CaseResult) -> Rows:
    rows = case.plans["simulate"].tables["sites"]
    if all(row["new_chargers"] == row["chargers"] for row in rows):
        return rows
    rows = sorted(rows, key=lambda row: not row["investment"])  # the sites with something to build come first
    return [row | {"chargers": f"{row['chargers']:,} ({row['new_chargers']:,} new)"} for row in rows]


def _flat_price_rows(case: CaseResult) -> Rows:
    return [
        {
            "station": station.name,
            "per": "kWh" if station.price_unit == "kwh" else "hour",
            "today's price": f"{station.current_price:,.2f}",
            "planned price": f"{station.site.planned_price:,.2f}",
        }
        for station in case.scenario.stations
        if station.site.planned_price is not None and not station.site.competitor
    ]


def _text_columns(rows: list[dict[str, str]]) -> list[str]:
    """Return the headings of the columns that hold words. The others hold numbers, which are set flush right."""
    return [key for key in rows[0] if any(row[key] and not _NUMBER.match(row[key]) for row in rows)]


def _without_folders(texts: list[str], result: StudyResult) -> list[str]:
    """Return the distinct texts without the folders of the input files, because the report is handed on."""
    study = result.study
    tables = [study.log, study.tariffs, study.site.sites]
    if study.solar:
        tables.append(study.solar.pv)
    if study.grid:
        tables += [study.grid.feeder, study.grid.prices]
    files = [table.file for table in tables if table]
    if study.traffic:
        files += map(str, study.traffic.files)
    folders = {folder + os.sep for file in files if (folder := file.rpartition(os.sep)[0])}
    for folder in sorted(folders, key=len, reverse=True):
        texts = [text.replace(folder, "") for text in texts]
    return list(dict.fromkeys(filter(None, texts)))
