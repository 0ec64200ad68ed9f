"""Made-up cities of any size. Every number in them is assumed."""

from typing import Any, NamedTuple

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario.fields import MAX_STATIONS
from evcs_gym.scenario.geometry import Distances
from evcs_gym.scenario.network import Scenario


class _StationKind(NamedTuple):
    share_of_stations: float
    session_minutes: float
    power_kw: float
    lowest_price_per_hour: float
    waiting_places_per_charger: float
    qos_target: float


_KINDS = {
    "fast": _StationKind(0.5, 30, 90, 17, 0.3, 0.9),
    "parking": _StationKind(0.35, 150, 11, 2.5, 0.1, 0.85),
    "wireless": _StationKind(0.15, 15, 22, 6, 0.0, 0.95),
}
_HOURS = np.arange(24)
_PEAK_HOURS = [[9], [18]]
_PEAK_WIDTH_HOURS = 3
_NIGHT_DEMAND = 0.12  # on the scale of the peaks, whose heights run from 0.3 to 1
_ENERGY_PRICE_PER_KWH = np.where((_HOURS >= 7) & (_HOURS < 21), 0.14, 0.08)
_SHARE_TO_NEIGHBOURS = 0.5  # of the drivers that a price turns away
_MOST_CROSS_ELASTICITY = 0.5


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
        stations: The number of stations.
        seed: Fixes the city.
        chargers_per_station: The mean number of chargers at a station. The city's total is exact.
        peak_load: The typical demand ÷ what the chargers can serve, in the busiest hour and at the lowest prices.
        neighbours: Half of the drivers that a price turns away go to this many nearest stations. With 0, no price
            affects another station.
        fields: Other fields of the Scenario, such as `objective` or `overflow={"rule": "nearest"}`.

    Returns:
        A made-up scenario with 24 hourly slots. Its objective is `throughput` unless you give another.

    Raises:
        InputError: If a number is out of its range, or one of the `fields` is wrong.

    Example:
        >>> sum(station.chargers for station in synthetic_city(50).stations)
        500
    """
    if not 1 <= stations <= MAX_STATIONS or chargers_per_station < 1 or neighbours < 0:
        raise InputError(f"give 1 to {MAX_STATIONS} stations, at least 1 charger each, and 0 or more neighbours")
    generator = np.random.default_rng(seed)
    shares_of_chargers = generator.dirichlet([5] * stations)
    chargers = 1 + generator.multinomial(stations * (chargers_per_station - 1), shares_of_chargers)
    kinds = generator.choice(list(_KINDS), stations, p=[kind.share_of_stations for kind in _KINDS.values()])
    positions = generator.uniform(0, np.sqrt(stations), (stations, 2)).round(3)
    described = []
    for i, kind in enumerate(kinds.tolist()):
        station = _draw_station(generator, kind, int(chargers[i]), peak_load)
        described.append(station | {"name": f"{kind}-{i}", "position_km": positions[i].tolist()})
    defaults = {
        "name": f"synthetic-{stations}",
        "objective": "throughput",
        "energy": {"price_per_kwh": _ENERGY_PRICE_PER_KWH},
    }
    city = Scenario.from_dict(defaults | fields | {"stations": described}, "synthetic_city")
    return _with_substitution(city, neighbours) if neighbours > 0 else city


def _draw_station(generator: np.random.Generator, kind: str, chargers: int, peak_load: float) -> dict[str, Any]:
    """Return a station's fields, with a daily profile and an elasticity of its own."""
    typical = _KINDS[kind]
    heights = generator.uniform(0.3, 1, (2, 1))
    centres = generator.normal(_PEAK_HOURS, 1)
    peaks = heights * np.exp(-(((_HOURS - centres) / _PEAK_WIDTH_HOURS) ** 2))
    shape = _NIGHT_DEMAND + peaks.sum(axis=0)
    highest_rate = peak_load * generator.uniform(0.7, 1.3) * chargers * 60 / typical.session_minutes
    return {
        "kind": kind,
        "chargers": chargers,
        "waiting_places": round(typical.waiting_places_per_charger * chargers),
        "mean_service_minutes": typical.session_minutes,
        "power_kw": typical.power_kw,
        "efficiency": 0.93,
        "qos_target": typical.qos_target,
        "price_range": (typical.lowest_price_per_hour, 2 * typical.lowest_price_per_hour),
        "arrivals_per_hour": (highest_rate * shape / shape.max()).round(3),
        "elasticity": round(generator.uniform(0.5, 0.9), 2),
    }


def _with_substitution(city: Scenario, neighbours: int) -> Scenario:
    """Add the cross elasticities. A station's neighbours share its drivers in proportion to their own demand."""
    demand = city.base_rates().mean(axis=0).clip(1e-9)
    cross_elasticities: list[dict[str, float]] = [{} for _ in city.stations]
    for i, nearest in enumerate(Distances(city).nearest(neighbours)):
        station = city.stations[i]
        passed_on = _SHARE_TO_NEIGHBOURS * station.elasticity * demand[i]
        neighbours_demand = sum(demand[j] for j, _ in nearest)
        for j, _ in nearest:
            cross_elasticities[j][station.name] = round(min(passed_on / neighbours_demand, _MOST_CROSS_ELASTICITY), 4)
    stations = zip(city.stations, cross_elasticities, strict=True)
    return city.replace(stations=[station.replace(cross_elasticity=cross) for station, cross in stations])
