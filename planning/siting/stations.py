"""Turning chosen sites into a Scenario. Powers and service times are Abdalrahman's; prices and elasticity are
assumed."""

from typing import Any

import numpy as np

from evcs_gym.scenario import Scenario
from planning.results import InfeasibleError
from planning.traffic import RoadNetwork

_KINDS: dict[str, dict[str, Any]] = {
    "fast": {"power_kw": 90, "mean_service_minutes": 30, "price_range": (17, 35), "qos_target": 0.9},
    "wireless": {"power_kw": 22, "mean_service_minutes": 15, "price_range": (20, 40), "qos_target": 0.95},
    "parking": {"power_kw": 43.5, "mean_service_minutes": 180, "price_range": (13, 25), "qos_target": 0.85},
}
ENERGY_PRICES = (0.06,) * 7 + (0.1,) * 4 + (0.08,) * 6 + (0.12,) * 2 + (0.06,) * 5
NOTE = "Prices, an elasticity of 0.76, QoS targets and energy at 0.06 to 0.12 a kWh are assumed; edit them in the file."


def station_at(network: RoadNetwork, kind: str, place: int, rates: np.ndarray, **fields: Any) -> dict[str, Any]:
    """`place` is a link for a wireless lane and a node otherwise."""
    nodes = [network.tails[place], network.heads[place]] if kind == "wireless" else [place]
    node = "→".join(network.nodes[k] for k in nodes)
    position: dict[str, Any] = {}
    if network.positions is not None:
        x, y = network.positions[nodes].mean(axis=0).round(6).tolist()
        position = {"longitude": x, "latitude": y} if network.geographic else {"position_km": (x, y)}
    described = {"name": f"lane-{place + 1}" if kind == "wireless" else f"{kind}-{node}", "kind": kind, "chargers": 1}
    demand = {"arrivals_per_hour": np.round(rates, 5), "elasticity": 0.76, "efficiency": 0.95}
    merged = described | _KINDS[kind] | demand | position | fields | {"site": {"node": node} | fields.get("site", {})}
    return {key: value for key, value in merged.items() if value is not None}


def scenario_of(network: RoadNetwork, method: str, stations: list[dict[str, Any]], **fields: Any) -> Scenario:
    if not stations:
        raise InfeasibleError(
            f"{method} builds no station on {network.name}; raise --ev-share or the counts, or shorten --range-km"
        )
    nodes = network.index_of([station["site"]["node"].split("→")[0] for station in stations], "stations")
    km, names = network.distances_km(nodes)[:, nodes], [station["name"] for station in stations]
    nearest = [[j for j in np.argsort(row)[:13] if j != i and np.isfinite(row[j])] for i, row in enumerate(km)]
    described = {
        "name": f"{network.name}-{method}"[:200],
        "description": f"Sited by {method}. {NOTE}",
        "objective": "profit",
        "energy": {"price_per_kwh": ENERGY_PRICES},
        "distances_km": {
            names[i]: {names[j]: round(km[i, j], 3) for j in near} for i, near in enumerate(nearest) if near
        },
        "stations": stations,
    }
    return Scenario.from_dict(described | fields, f"the {method} plan")
