"""Made-up cities of any size. Every number in them is assumed."""

from typing import Any

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario.fields import MAX_STATIONS
from evcs_gym.scenario.geometry import Distances
from evcs_gym.scenario.network import Scenario

# Share of stations, session minutes, kW, lowest price an hour, waiting places a charger, QoS target.
_KINDS = {
    "fast": (0.5, 30, 90, 17, 0.3, 0.9),
    "parking": (0.35, 150, 11, 2.5, 0.1, 0.85),
    "wireless": (0.15, 15, 22, 6, 0.0, 0.95),
}


def synthetic_city(
    stations: int,
    seed: int = 0,
    *,
    chargers_per_station: int = 10,
    peak_load: float = 1.3,
    neighbours: int = 3,
    **fields: Any,
) -> Scenario:
    """Make up a city: stations of all three kinds, one to a square kilometre, with morning and evening peaks.

    Args:
        stations: How many.
        seed: Fixes the city.
        chargers_per_station: The exact mean.
        peak_load: Typical demand ÷ capacity in the busiest hour, at the lowest prices.
        neighbours: Half of the drivers that a price turns away go to this many nearest stations. 0 for none.
        fields: Other fields of the Scenario, such as `objective` or `overflow={"rule": "nearest"}`.

    Returns:
        A made-up scenario with 24 hourly slots.

    Example:
        >>> sum(station.chargers for station in synthetic_city(50).stations)
        500
    """
    if not 1 <= stations <= MAX_STATIONS or chargers_per_station < 1 or neighbours < 0:
        raise InputError(f"give 1 to {MAX_STATIONS} stations, at least 1 charger each, and 0 or more neighbours")
    generator, hours = np.random.default_rng(seed), np.arange(24)
    chargers = 1 + generator.multinomial(stations * (chargers_per_station - 1), generator.dirichlet([5] * stations))
    kinds = generator.choice(list(_KINDS), stations, p=[kind[0] for kind in _KINDS.values()])
    positions = generator.uniform(0, np.sqrt(stations), (stations, 2)).round(3)
    described = []
    for i, kind in enumerate(kinds):
        _, minutes, kw, price, waiting, target = _KINDS[kind]
        peaks = generator.uniform(0.3, 1, (2, 1)) * np.exp(-(((hours - generator.normal([[9], [18]], 1)) / 3) ** 2))
        shape = 0.12 + peaks.sum(axis=0)
        peak = peak_load * generator.uniform(0.7, 1.3) * chargers[i] * 60 / minutes
        described.append(
            {
                "name": f"{kind}-{i}",
                "kind": str(kind),
                "chargers": int(chargers[i]),
                "waiting_places": round(waiting * chargers[i]),
                "mean_service_minutes": minutes,
                "power_kw": kw,
                "efficiency": 0.93,
                "qos_target": target,
                "price_range": (price, 2 * price),
                "arrivals_per_hour": (peak * shape / shape.max()).round(3),
                "elasticity": round(generator.uniform(0.5, 0.9), 2),
                "position_km": positions[i].tolist(),
            }
        )
    tariff = np.where((hours >= 7) & (hours < 21), 0.14, 0.08)
    defaults = {"name": f"synthetic-{stations}", "objective": "throughput", "energy": {"price_per_kwh": tariff}}
    city = Scenario.from_dict(defaults | fields | {"stations": described}, "synthetic_city")
    return _with_substitution(city, neighbours) if neighbours else city


def _with_substitution(city: Scenario, neighbours: int) -> Scenario:
    demand = city.base_rates().mean(axis=0).clip(1e-9)
    gains: list[dict[str, float]] = [{} for _ in demand]
    for i, (station, near) in enumerate(zip(city.stations, Distances(city).nearest(neighbours), strict=True)):
        for j, _ in near:  # each takes its part of the drivers in proportion to its own demand
            gains[j][station.name] = round(
                min(0.5 * station.elasticity * demand[i] / sum(demand[k] for k, _ in near), 0.5), 4
            )
    return city.replace(stations=[s.replace(cross_elasticity=g) for s, g in zip(city.stations, gains, strict=True)])
