"""The demand that existing stations would have if the plan were not built.

A new site may take drivers from the owner's existing stations, and those drivers are no gain. A plan therefore records
each existing station's `site.share_without_plan`. It is a share of the plan's own demand, so that it stays right when
the scenario's demand is scaled.
"""

from collections.abc import Iterable

import numpy as np

from evcs_gym.scenario import Scenario, Station


def demand_kwh(station: Station) -> float:
    """Return the energy that a station's drivers want in a mean hour, at the reference price."""
    rate = float(np.mean(station.arrivals_per_hour))
    if station.weekend_arrivals_per_hour:
        rate = (5 * rate + 2 * float(np.mean(station.weekend_arrivals_per_hour))) / 7
    return rate * station.session_kwh


def own_demand_kwh(scenario: Scenario) -> float:
    """Return the `demand_kwh` of all stations that are not a competitor's."""
    return sum(demand_kwh(station) for station in scenario.stations if not station.site.competitor)


def with_kwh_today(scenario: Scenario, kwh_a_day: Iterable[float]) -> Scenario:
    """Record the energy that drivers would want at the existing stations if nothing were built.

    Args:
        scenario: The plan.
        kwh_a_day: A value for each station with existing chargers, in the scenario's order. Stations after the last
            value keep their drivers.
    """
    planned_kwh = 24 * own_demand_kwh(scenario)
    if not planned_kwh:
        return scenario
    stations = list(scenario.stations)
    existing = [i for i, station in enumerate(stations) if station.site.existing_chargers]
    for i, kwh in zip(existing, kwh_a_day, strict=False):
        share = float(f"{kwh / planned_kwh:.6g}")
        stations[i] = stations[i].replace(site=stations[i].site.replace(share_without_plan=share))
    return scenario.replace(stations=stations)


def with_drivers_today(scenario: Scenario, arrivals: np.ndarray) -> Scenario:
    """Do what `with_kwh_today` does, given the arrivals in each hour, (24, existing stations)."""
    session_kwh = [station.session_kwh for station in scenario.stations if station.site.existing_chargers]
    drivers = arrivals.sum(axis=0)
    return with_kwh_today(scenario, drivers * session_kwh[: len(drivers)])
