"""A station's limits on size, what its sizes cost, and a scenario with other sizes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from evcs_gym.scenario import Costs, Scenario, Station
from planning.costs import equipment_costs, station_capital, waiting_place_price
from planning.solving.results import InfeasibleError, Record, Rows

Records = Mapping[str, Sequence[Record]]
"""A plan's typed tables by name."""


@dataclass(frozen=True)
class StationSize(Record):
    """A station as planned. `cost` is that of its new chargers and waiting places, with their grid connection."""

    station: str
    kind: str
    chargers: int
    waiting_places: int
    cost: float


def charger_range(station: Station) -> tuple[int, int]:
    """Return the fewest and the most chargers. A competitor, and a station with mixed chargers, keep what they have.

    Raises:
        InfeasibleError: If the site has no room for one charger, or for those that exist.
    """
    site = station.site
    if station.charger_types or site.competitor:
        return station.chargers, station.chargers
    least, most = max(site.existing_chargers, 1), site.max_chargers
    if site.max_power_kw:
        most = min(most, int(site.max_power_kw * station.efficiency / station.power_kw + 1e-9))
    if most < least:
        limit = "max_chargers" if site.max_chargers < least else "max_power_kw"
        raise InfeasibleError(f"stations[{station.name!r}].site.{limit} leaves no room for {least} chargers; raise it")
    return least, most


def place_range(station: Station) -> tuple[int, int]:
    """Return the fewest and the most waiting places."""
    if station.site.competitor or station.kind == "wireless":
        return station.waiting_places, station.waiting_places
    return 0, max(station.site.max_waiting_places, station.site.existing_waiting_places)


def size_limits(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Return the smallest and the largest sizes, each (stations, 2)."""
    ranges = np.array([(charger_range(station), place_range(station)) for station in scenario.stations])
    return ranges[..., 0], ranges[..., 1]


def sizes_of(scenario: Scenario) -> np.ndarray:
    """Return each station's chargers and waiting places, (stations, 2)."""
    return np.array([(station.chargers, station.waiting_places) for station in scenario.stations])


def resized(scenario: Scenario, sizes: np.ndarray) -> Scenario:
    """Return the scenario with other chargers and waiting places. `sizes` has the shape (stations, 2)."""
    stations = []
    for station, (chargers, places) in zip(scenario.stations, sizes.tolist(), strict=True):
        unchanged = (station.chargers, station.waiting_places) == (chargers, places)
        stations.append(station if unchanged else station.replace(chargers=chargers, waiting_places=places))
    return scenario.replace(stations=stations)


def size_costs(costs: Costs, station: Station, sizes: np.ndarray) -> np.ndarray:
    """Return the ledger's cost of the station's equipment at each of several sizes, which are (options, 2)."""
    counts, index = np.unique(sizes[:, 0], return_inverse=True)
    parts = [station_capital(costs, station.model_copy(update={"chargers": count})) for count in counts.tolist()]
    new_places = (sizes[:, 1] - station.site.existing_waiting_places).clip(0)
    place_price = 0.0 if station.site.competitor else waiting_place_price(costs, station)
    return np.array([part.chargers + part.connection for part in parts])[index] + place_price * new_places


def station_records(scenario: Scenario) -> list[StationSize]:
    """Return each station's size and cost."""
    pairs = zip(scenario.stations, equipment_costs(scenario).tolist(), strict=True)
    return [StationSize(s.name, s.kind, s.chargers, s.waiting_places, cost) for s, cost in pairs]


def station_rows(scenario: Scenario) -> Rows:
    """Return the `station_records` as flat dictionaries."""
    return [record.row() for record in station_records(scenario)]


def keeping_chargers(scenario: Scenario) -> Scenario:
    """Return the scenario with its chargers, waiting places and batteries marked as existing, so that they are free."""
    stations = []
    for station in scenario.stations:
        existing: dict[str, float] = {"existing_chargers": station.chargers}
        if station.waiting_places:
            existing["existing_waiting_places"] = station.waiting_places
        if battery := station.battery:
            existing |= {"existing_storage_kwh": battery.capacity_kwh, "existing_storage_kw": battery.power_kw}
        stations.append(station.replace(site=station.site.replace(**existing)))
    return scenario.replace(stations=stations)
