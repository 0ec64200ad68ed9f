"""A station's limits on size, and a scenario with other sizes."""

import numpy as np

from evcs_gym.scenario import Scenario, Station
from planning.costs import equipment_costs
from planning.results import InfeasibleError, Rows


def charger_range(station: Station) -> tuple[int, int]:
    """The fewest and the most chargers. A station with mixed chargers keeps them."""
    if station.charger_types:
        return station.chargers, station.chargers
    site, least = station.site, max(station.site.existing_chargers, 1)
    by_power = (
        int(site.max_power_kw * station.efficiency / station.power_kw + 1e-9)
        if site.max_power_kw
        else site.max_chargers
    )
    if min(site.max_chargers, by_power) < least:
        limit = "max_chargers" if site.max_chargers < least else "max_power_kw"
        raise InfeasibleError(f"stations[{station.name!r}].site.{limit} leaves no room for {least} chargers; raise it")
    return least, min(site.max_chargers, by_power)


def most_places(station: Station) -> int:
    return 0 if station.kind == "wireless" else station.site.max_waiting_places


def resized(scenario: Scenario, sizes: np.ndarray) -> Scenario:
    """`sizes` is (stations, 2): chargers and waiting places."""
    pairs = zip(scenario.stations, sizes.tolist(), strict=True)
    return scenario.replace(stations=[s.replace(chargers=c, waiting_places=b) for s, (c, b) in pairs])


def station_rows(scenario: Scenario) -> Rows:
    return [
        {
            "station": s.name,
            "kind": s.kind,
            "chargers": s.chargers,
            "waiting_places": s.waiting_places,
            "cost": float(cost),
        }
        for s, cost in zip(scenario.stations, equipment_costs(scenario), strict=True)
    ]


def keeping_chargers(scenario: Scenario) -> Scenario:
    """With the present chargers marked as existing."""
    return scenario.replace(
        stations=[s.replace(site=s.site.replace(existing_chargers=s.chargers)) for s in scenario.stations]
    )
