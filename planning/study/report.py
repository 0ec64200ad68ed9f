"""One self-contained page for the study's own case, with the sweep beside it."""

import os
import re
from collections.abc import Mapping
from importlib import resources

from evcs_gym import __version__
from evcs_gym.errors import import_extra
from evcs_gym.io import heading
from planning.appraisal import wording as money
from planning.appraisal.wording import displayed
from planning.solving.results import Rows
from planning.study import wording
from planning.study.outcome import CaseResult, StudyResult

_NUMBER = re.compile(r"[−+]?\d")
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
    environment.filters |= {"heading": heading, "text_columns": _text_columns}
    template = environment.from_string((resources.files(__package__) / "report.html").read_text(encoding="utf-8"))
    own, appraisal = result.cases[0], result.appraisal
    failures = [wording.failure(check) for check in own.checks if not check.passed]
    notes = [note for plan in reversed(list(own.plans.values())) for note in plan.notes]
    if result.study.scenario is not None:
        notes.append(own.scenario.description)
    return template.render(
        name=result.study.name,
        version=__version__,
        currency=appraisal.returns.currency,
        costs=own.scenario.costs,
        decision=wording.decision(appraisal),
        pricing=wording.pricing(own),
        comparison=wording.against_flat_prices(own),
        coverage=wording.coverage(own),
        map_is_wide="site" in own.plans and bool(own.plans["site"].tables.get("demand")),
        verdict=wording.verdict(own.checks),
        failures=failures,
        headline=money.headline(appraisal),
        unit_economics=money.unit_economics(appraisal),
        feeder_own_cost=appraisal.returns.feeder_own_cost and money.rounded(appraisal.returns.feeder_own_cost),
        warnings=_without_folders([text for text in result.warnings if text not in failures], result),
        repairs=own.repairs,
        tables=_tables(result),
        plans=own.plans,
        images=images,
        notes=_without_folders([note for note in notes if note not in result.warnings], result),
    )


def _tables(result: StudyResult) -> dict[str, list[dict[str, str]]]:
    own, appraisal = result.cases[0], result.appraisal
    final, sited = own.plans["simulate"].tables, own.plans["site"].tables if "site" in own.plans else {}
    by_name = {row["station"]: row for row in final["stations"]}
    checks = [
        row | {"check": wording.capitalised(row["check"]), "passed": "yes" if row["passed"] else "NO"}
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
    links = [study.log, study.solar and study.solar.pv, *((study.grid.feeder, study.grid.prices) if study.grid else ())]
    folders = {head + os.sep for link in links if link and (head := link.file.rpartition(os.sep)[0])}
    for folder in sorted(folders, key=len, reverse=True):
        texts = [text.replace(folder, "") for text in texts]
    return list(dict.fromkeys(filter(None, texts)))
