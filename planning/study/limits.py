"""The limits of a plan that need no planner to check: room at the sites, the budget and the quality of service."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from evcs_gym.scenario import Scenario
from planning.costs import draw_kw, equipment_costs
from planning.operation.running import Operation
from planning.solving.results import Check

_FEWEST_DRIVERS = 100  # with fewer simulated drivers, a slot's quality of service is mostly chance


class _Use(NamedTuple):
    """How much of one of its site's limits a station uses."""

    station: str
    value: float
    limit: float


def site_checks(scenario: Scenario) -> list[Check]:
    """Check every limit that a station's `site` table sets. Each check reports the station that is nearest to it."""
    uses_by_limit: dict[str, list[_Use]] = defaultdict(list)
    for station in scenario.stations:
        site = station.site
        if site.competitor:
            continue
        pv_area_m2 = (site.pv_peak_kw or 0) * scenario.costs.pv_m2_per_kw
        for label, field, value in (
            ("Chargers at a site", "max_chargers", station.chargers),
            ("Waiting places at a site", "max_waiting_places", station.waiting_places),
            ("Chargers' draw at a site, kW", "max_power_kw", draw_kw(station.banks)),
            ("PV area at a site, m²", "pv_area_m2", pv_area_m2),
        ):
            limit = getattr(site, field)
            if limit is not None and limit != type(site).model_fields[field].default:
                uses_by_limit[label].append(_Use(station.name, value, limit))
    checks = []
    for label, uses in uses_by_limit.items():
        tightest = max(uses, key=lambda use: use.value - use.limit)
        passed = tightest.value <= tightest.limit * (1 + 1e-6) + 1e-2  # sizes are rounded in a scenario
        checks.append(Check(label, tightest.limit, tightest.value, passed, f"tightest at {tightest.station}"))
    return checks


def budget_check(scenario: Scenario, budget: float) -> Check:
    """Check the cost of the chargers and waiting places against the budget of the size stage."""
    cost = float(equipment_costs(scenario).sum())
    return Check(f"Budget for chargers and waiting places, {scenario.costs.currency}", budget, cost, cost <= budget)


def qos_check(operation: Operation, tolerance: float) -> Check:
    """Check each own station's `qos_target` in every slot, allowing `tolerance` and three standard errors."""
    scenario, qos = operation.scenario, operation.evaluation.pooled_qos
    drivers = operation.evaluation.means["arrivals"] * operation.episodes
    counted = (drivers >= _FEWEST_DRIVERS) & [not station.site.competitor for station in scenario.stations]
    # Drivers of one slot meet the same queue, so the slots that had any driver count as the sample.
    error = np.sqrt(qos.clip(0, 1) * (1 - qos.clip(0, 1)) / np.minimum(drivers, operation.episodes).clip(1))
    room = np.where(counted, qos + 3 * error + tolerance - scenario.qos_targets, np.inf)
    slot, i = np.unravel_index(room.argmin(), room.shape)
    stations_missing = int((room < 0).any(axis=0).sum())
    place = f"{scenario.names[i]} in hour {slot * scenario.slot_hours % 24:g}"
    detail = f"tightest at {place}, with a tolerance of {tolerance:g}"
    if stations_missing:
        detail = f"missed at {stations_missing} of the stations, most at {place}"
    target = float(scenario.qos_targets[i])
    return Check("Quality of service in the worst slot", target, float(qos[slot, i]), not stations_missing, detail)
