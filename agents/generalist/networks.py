"""Randomly drawn networks, and the ranges that they cover."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from evcs_gym.analysis import rates_at
from evcs_gym.scenario import Scenario, unsupported

RANGES = {
    "chargers": (1, 500),
    "waiting places per charger": (0.0, 3.0),
    "mean stay in slots": (0.15, 150.0),
    "peak demand ÷ capacity": (0.05, 60.0),
    "QoS target": (0.7, 0.97),
    "blocking weight": (0.75, 0.75),
}
_PENALTY = {"throughput": (0.5, 6.0), "profit": (0.02, 3.0)}  # in drivers, or in sessions at the highest price
_CHARGERS = {"any": (0.9, 30), "large": (30, 500), "busy": (6, 30), "long stays": (3, 40), "long lines": (2.5, 12)}
_PLACES_PER_CHARGER = {"large": (0, 0.2), "long lines": (1, 3)}

TRAINING_MIX = {"large": 0.1, "busy": 0.15, "long stays": 0.17, "long lines": 0.08}
"""The shares of special kinds of station in training. They are otherwise rare, or have most to gain from pricing.

The networks on which the generalist is scored are drawn without this mix.
"""


def random_network(
    stations: int, objective: str, seed: int, *, coupled: float = 0.0, mix: Mapping[str, float] | None = None
) -> Scenario:
    """Draw a network within `RANGES`. Its episode is a day of hourly slots.

    Args:
        stations: How many stations it has.
        objective: `"throughput"` or `"profit"`.
        seed: Fixes the network.
        coupled: The share of the stations that come in groups of two to four, and take drivers from each other.
        mix: The shares of the special kinds of station, such as `TRAINING_MIX`.
    """
    shares = dict(mix or {})
    kinds = [*shares, "any"]
    edges = np.cumsum(list(shares.values()))
    chance_of_a_group = coupled / (3 - 2 * coupled)  # a group has three stations on average
    generator = np.random.default_rng([seed, stations])
    drawn: list[dict[str, Any]] = []
    while len(drawn) < stations:
        size = 1
        if generator.random() < chance_of_a_group:
            size = min(int(generator.integers(2, 5)), stations - len(drawn))
        market = _market(generator)
        kind = kinds[np.searchsorted(edges, generator.random())]
        group = [_station(generator, f"s{len(drawn) + k}", objective, market, kind) for k in range(size)]
        _link(group, diverted=generator.uniform(0.1, 0.9))
        drawn += group
    return Scenario.from_dict({"name": f"random-{objective}-{seed}", "objective": objective, "stations": drawn})


def _link(group: list[dict[str, Any]], diverted: float) -> None:
    """Send up to a share `diverted` of the drivers whom a station prices away to the group's other stations."""
    for station in group:
        station["cross_sensitivity"] = {}
        for other in group:
            if other is not station:
                relative_size = min(station["arrivals_per_hour"].mean() / other["arrivals_per_hour"].mean(), 1)
                sent = diverted * np.mean(other["price_sensitivity"]) * relative_size
                station["cross_sensitivity"][other["name"]] = sent / (len(group) - 1)


def _log_uniform(generator: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(generator.uniform(np.log(low), np.log(high))))


def _daily_profile(generator: np.random.Generator) -> np.ndarray:
    """Draw 24 hourly values with one to three peaks. The highest value is 1."""
    peaks = int(generator.integers(1, 4))
    apart = (np.arange(24) - generator.uniform(0, 24, (peaks, 1)) + 12) % 24 - 12
    bumps = generator.uniform(0.3, 1, (peaks, 1)) * np.exp(-((apart / generator.uniform(1.5, 6, (peaks, 1))) ** 2))
    shape = (_log_uniform(generator, 0.02, 1) + bumps.sum(axis=0)) * generator.lognormal(
        0, generator.uniform(0, 0.25), 24
    )
    return shape / shape.max()


def _market(generator: np.random.Generator) -> dict[str, Any]:
    """Draw the prices that a group's stations share. The highest price is 1 an hour, and a charger draws 1 kW."""
    lowest = generator.uniform(0.3, 0.75)
    cost = lowest * generator.uniform(0, 0.9) * (1 - generator.uniform(0, 0.8) * _daily_profile(generator))
    return {"price_range": (lowest, 1.0), "energy_price_per_kwh": cost}


def _station(
    generator: np.random.Generator, name: str, objective: str, market: dict[str, Any], kind: str
) -> dict[str, Any]:
    """Draw the fields of one station. The order of the draws fixes the networks behind the published scores."""
    chargers = round(_log_uniform(generator, *_CHARGERS[kind]))
    if generator.random() < 0.93 and kind != "long stays":
        hours = _log_uniform(generator, 0.15, 1 if kind == "busy" else 6)
    else:
        hours = _log_uniform(generator, 6, 150)
    hours = max(hours, chargers / 400)  # at most 400 sessions an hour, which keeps the simulation quick
    load = _log_uniform(generator, 0.5, 4) if generator.random() < 0.8 else _log_uniform(generator, 0.05, 8)
    rates = min(load * max(hours / 5, 1), 60) * chargers / hours * _daily_profile(generator)
    response = rates if generator.random() < 0.6 else np.full(24, rates.mean() * generator.uniform(1, 2))
    waiting_places = 0
    if generator.random() < 0.6 or kind == "long lines":
        waiting_places = round(chargers * generator.uniform(*_PLACES_PER_CHARGER.get(kind, (0, 1))))
    return market | {
        "name": name,
        "chargers": chargers,
        "waiting_places": waiting_places,
        "mean_service_minutes": 60 * hours,
        "power_kw": 1,
        "qos_target": generator.uniform(*RANGES["QoS target"]),
        "qos_penalty": _log_uniform(generator, *_PENALTY[objective]) * (hours if objective == "profit" else 1),
        "arrivals_per_hour": rates,
        "price_sensitivity": response * generator.uniform(0.3, 1.1),
    }


def outside_ranges(scenario: Scenario) -> list[str]:
    """Return a clause for each thing in the scenario that the generalist has not been trained on."""
    stations = scenario.stations
    chargers, service_rate = np.array([(s.chargers, s.service_rate) for s in stations]).T
    values = {
        "chargers": chargers,
        "waiting places per charger": np.array([s.waiting_places for s in stations]) / chargers,
        "mean stay in slots": 1 / (service_rate * scenario.slot_hours),
        "peak demand ÷ capacity": rates_at(scenario, -1.0).max(axis=0) / (chargers * service_rate),
        "QoS target": scenario.qos_targets,
        "blocking weight": np.array([scenario.qos.blocking_weight] * len(stations)),
        "penalty": scenario.qos_penalties,
    }
    if scenario.objective == "profit":
        billed = [s.price_range[1] * s.billed_per_session for s in stations]
        values["penalty"] = scenario.qos_penalties / np.maximum(billed, 1e-9)
    remarks = []
    for name, (low, high) in (RANGES | {"penalty": _PENALTY[scenario.objective]}).items():
        if (beyond := (values[name] < low * (1 - 1e-9)) | (values[name] > high * (1 + 1e-9))).any():
            i = int(beyond.argmax())
            remarks.append(f"{name} is {values[name][i]:.3g} at {stations[i].name!r}, not {low:g} to {high:g}")
    unseen = {
        "blocked drivers drive on": scenario.overflow.rule != "leave",
        "there is a demand charge": scenario.objective == "profit" and scenario.energy.demand_charge_per_kw,
        "there is PV or a battery": scenario.objective == "profit" and any(any(s.pv_kw) or s.battery for s in stations),
        "there are power caps": any(s.power_cap_kw for s in stations),
    }
    return remarks + [remark for remark, holds in unseen.items() if holds] + unsupported(scenario, "generalist")
