"""Turning chosen sites into a Scenario."""

from collections.abc import Sequence
from itertools import count, pairwise
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from evcs_gym.errors import option
from evcs_gym.scenario import Scenario
from planning.siting.locations import Location
from planning.siting.world import EFFICIENCY, ENERGY_PRICES, World
from planning.solving.results import InfeasibleError
from planning.town.drivers import Purpose
from planning.traffic import RoadNetwork

Fields = dict[str, Any]
"""A station's table in a scenario file."""

ELASTICITY = 0.76
NOTE = (
    f"Prices to drivers, an elasticity of {ELASTICITY}, QoS targets and energy at {min(ENERGY_PRICES)} to "
    f"{max(ENERGY_PRICES)} a kWh are assumed; edit them in the file."
)
_QOS_TARGETS = {"fast": 0.9, "wireless": 0.95, "parking": 0.85}
_HIGHEST_PRICE = 1.6  # times today's
_PARTS_OF_DAY = (0, 5, 10, 13, 16, 19, 24)  # in each of which a slow station's mix of purposes is taken as constant
_NEIGHBOURS = 12  # to which a station's road distance is written down
_SEARCHES_AT_ONCE = 32

# The powers and service times are those of Abdalrahman's thesis. The prices are per hour, and assumed.
_IN_THE_THESIS: dict[str, Fields] = {
    "fast": {"power_kw": 90, "mean_service_minutes": 30, "price_range": (17, 35)},
    "wireless": {"power_kw": 22, "mean_service_minutes": 15, "price_range": (20, 40)},
    "parking": {"power_kw": 43.5, "mean_service_minutes": 180, "price_range": (13, 25)},
}


def placed(network: RoadNetwork, kind: str, place: int) -> Fields:
    """Return the name and position of a station with one charger. `place` is a link for a lane, and else a node."""
    nodes = [network.tails[place], network.heads[place]] if kind == "wireless" else [place]
    node = "→".join(network.nodes[k] for k in nodes)
    name = f"lane-{place + 1}" if kind == "wireless" else f"{kind}-{node}"
    fields: Fields = {"name": name, "kind": kind, "chargers": 1, "site": {"node": node}}
    fields |= {"qos_target": _QOS_TARGETS[kind], "elasticity": ELASTICITY}
    if network.positions is not None:
        x, y = network.positions[nodes].mean(axis=0).round(6).tolist()
        fields |= {"longitude": x, "latitude": y} if network.geographic else {"position_km": (x, y)}
    return fields


def first_node(network: RoadNetwork, site_node: str) -> int:
    """Return the index of the node in a station's `site.node`. For a lane it is the node that the lane leaves."""
    return int(network.index_of([site_node.partition("→")[0]], "stations")[0])


def at_location(network: RoadNetwork, kind: str, location: Location) -> Fields:
    """Return `placed` with a place's own name, position and costs, and with what exists there marked as existing."""
    place = location.place
    fields = placed(network, kind, location.node)
    if place.name != network.nodes[location.node]:
        fields["name"] = place.name[:180] if place.stands or place.kind else f"{place.name[:180]} ({kind})"
    if place.longitude is not None and place.latitude is not None and network.geographic:
        fields |= {"longitude": round(place.longitude, 6), "latitude": round(place.latitude, 6)}
    if place.stands:
        fields["chargers"] = fields["site"]["existing_chargers"] = place.chargers
        if kind == "fast":
            fields["site"]["existing_waiting_places"] = int(usual_waiting_places(kind, place.chargers))
    elif place.cost is not None:
        fields["site"]["fixed_cost"] = place.cost
    if place.max_chargers:
        fields["site"]["max_chargers"] = max(place.max_chargers, place.chargers if place.stands else 1)
    return fields


def usual_waiting_places(kind: str, chargers: Any) -> Any:
    """Return one waiting place for every two fast chargers. Nobody waits for a charger that is taken for hours."""
    return (chargers + 1) // 2 if kind == "fast" else np.zeros_like(chargers)


def drivers_at(world: World, kind: str, power_kw: float, purposes: Sequence[Purpose], arrivals: np.ndarray) -> Fields:
    """Return a station's demand, sessions and prices in the shared world.

    Args:
        world: The world.
        kind: The kind of station.
        power_kw: The power of its chargers.
        purposes: The purposes that it serves.
        arrivals: The drivers of each purpose who come in each hour, (purposes, 24).
    """
    price = world.tariff(kind)
    fields: Fields = {
        "power_kw": power_kw,
        "efficiency": world.efficiency(kind, power_kw),
        "price_unit": "kwh",
        "price_range": (price, round(_HIGHEST_PRICE * price, 6)),
        "arrivals_per_hour": np.floor(1e5 * arrivals.sum(axis=0)) / 1e5,  # rounded down, never to exceed the demand
    }
    if len(purposes) == 1 and purposes[0].stay_hours <= purposes[0].session_kwh / power_kw:
        return fields | {"mean_energy_kwh": purposes[0].session_kwh}  # they leave as soon as they have charged
    if kind == "parking":
        fields["site"] = {"max_waiting_places": 0}  # nobody waits for a charger that is taken for hours
    parts = [(0, 24)] if len(purposes) == 1 else pairwise(_PARTS_OF_DAY)
    return fields | {"sessions": [_session_group(purposes, arrivals, hours) for hours in parts]}


def _session_group(purposes: Sequence[Purpose], arrivals: np.ndarray, hours: tuple[int, int]) -> Fields:
    """Return the mix of the purposes' sessions among the drivers who come in these hours."""
    drivers = arrivals[:, slice(*hours)].sum(axis=1) + 1e-15
    shares = (drivers / drivers.sum()).round(4)
    present = [purpose for purpose, share in zip(purposes, shares, strict=True) if share]
    return {
        "hours": hours,
        "weights": shares[shares > 0].tolist(),
        "stay_hours": [round(purpose.stay_hours, 3) for purpose in present],
        "energy_kwh": [round(purpose.session_kwh, 3) for purpose in present],
        "spread": [round(purpose.spread, 3) for purpose in present],
    }


def drivers_in_thesis(kind: str, rates: np.ndarray) -> Fields:
    """Return a station's demand with the sessions of Abdalrahman's thesis."""
    return _IN_THE_THESIS[kind] | {"arrivals_per_hour": np.round(rates, 5), "efficiency": EFFICIENCY}


def merged(*parts: Fields) -> Fields:
    """Return the fields of all parts. Later ones take precedence, also within `site`."""
    fields = {key: value for part in parts for key, value in part.items()}
    return fields | {"site": {key: value for part in parts for key, value in part.get("site", {}).items()}}


def scenario_of(world: World, method: str, stations: list[Fields]) -> Scenario:
    """Return the scenario of these stations, with the world's costs and the road distances between neighbours.

    Raises:
        InfeasibleError: If there is no station.
    """
    network = world.town.network
    if not stations:
        raise InfeasibleError(
            f"{method} builds no station on {network.name}; raise {option('ev_share')}, the counts or the budget"
        )
    names = _distinct([station["name"] for station in stations])
    nodes = np.array([first_node(network, station["site"]["node"]) for station in stations])
    fields = {
        "name": f"{network.name}-{method}"[:200],
        "description": f"Sited by {method}. {NOTE}",
        "objective": "profit",
        "energy": {"price_per_kwh": ENERGY_PRICES},
        "costs": world.costs,
        "distances_km": _distances_km(network, nodes, names),
        "stations": [station | {"name": name} for station, name in zip(stations, names, strict=True)],
    }
    if any("sessions" in station for station in stations):
        fields["operation"] = "continuous"  # a day does not start with the overnight chargers empty
    return Scenario.from_dict(fields, f"the {method} plan")


def _distances_km(network: RoadNetwork, nodes: np.ndarray, names: list[str]) -> dict[str, dict[str, float]]:
    """Return the road distances from each station to its nearest neighbours, by their names."""
    graph = network.graph(network.length_km)
    batches = np.array_split(nodes, len(nodes) // _SEARCHES_AT_ONCE + 1)
    rows = (km for batch in batches for km in dijkstra(graph, directed=False, indices=batch)[:, nodes])
    distances = {}
    for i, km in enumerate(rows):
        if near := [j for j in np.argsort(km)[: _NEIGHBOURS + 1] if j != i and np.isfinite(km[j])]:
            distances[names[i]] = {names[j]: round(km[j], 3) for j in near}
    return distances


def _distinct(names: list[str]) -> list[str]:
    """Return the names, with a number from 2 after each that is taken already."""
    distinct: list[str] = []
    for name in names:
        if name in distinct:
            name = next(f"{name} {number}" for number in count(2) if f"{name} {number}" not in distinct)
        distinct.append(name)
    return distinct
