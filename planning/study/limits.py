"""The limits of a plan that need no planner to check: room at the sites, the budget and the quality of service."""

import numpy as np

from evcs_gym.scenario import Scenario
from planning.costs import draw_kw, equipment_costs
from planning.operation.running import Operation
from planning.solving.results import Check

_FEWEST_DRIVERS = 100  # with fewer simulated drivers, a slot's quality of service is mostly chance


def site_checks(scenario: Scenario) -> list[Check]:
    """Check every limit that a station's `site` table sets. Each check reports the station that is nearest to it."""
    found: dict[str, list[tuple[float, float, str]]] = {}
    for station in scenario.stations:
        site, default = station.site, type(station.site)()
        limits = {
            "Chargers at a site": (station.chargers, site.max_chargers, default.max_chargers),
            "Waiting places at a site": (station.waiting_places, site.max_waiting_places, default.max_waiting_places),
            "Chargers' draw at a site, kW": (draw_kw(station.banks), site.max_power_kw, None),
            "PV area at a site, m²": ((site.pv_peak_kw or 0) * scenario.costs.pv_m2_per_kw, site.pv_area_m2, None),
        }
        for name, (value, limit, unset) in limits.items():
            if limit is not None and limit != unset and not site.competitor:
                found.setdefault(name, []).append((value, limit, station.name))
    checks = []
    for name, cases in found.items():
        value, limit, where = max(cases, key=lambda case: case[0] - case[1])
        checks.append(Check(name, limit, value, value <= limit * (1 + 1e-6) + 1e-2, f"tightest at {where}"))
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
    short = int((room < 0).any(axis=0).sum())
    place = f"{scenario.names[i]} in hour {slot * scenario.slot_hours % 24:g}"
    detail = f"tightest at {place}, with a tolerance of {tolerance:g}"
    if short:
        detail = f"missed at {short} of the stations, most at {place}"
    target = float(scenario.qos_targets[i])
    return Check("Quality of service in the worst slot", target, float(qos[slot, i]), not short, detail)
