"""Regenerate four of the built-in scenarios: python scripts/make_scenarios.py DATA_FOLDER

docs/scenarios.md lists the public files that the folder must hold, and explains each assumption.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import evcs_gym
from evcs_gym import Scenario
from evcs_gym.queueing import modified_offered_load
from evcs_gym.scenario.geometry import EARTH_RADIUS_KM

THESIS = "Abdalrahman, PEV Charging Infrastructure Integration into Smart Grid"

# The Nguyen-Dupuis network. The tables are those of Abdalrahman's thesis.
VEHICLES = 1500
NEED_A_CHARGE = 0.65  # ν of Table 3.1
PEAK_SHARE_OF_TRIPS = 0.07  # an hour with more of the day's trips than this is a peak hour
TRIPS = {(1, 2): 11000, (1, 3): 24000, (4, 2): 13000, (4, 3): 6000}  # Table 2.3, by origin and destination


class Route(NamedTuple):
    """A row of Table 2.4. The flows are normalised."""

    pair: tuple[int, int]
    links: tuple[int, ...]
    peak_flow: float
    off_peak_flow: float


ROUTES = [
    Route((1, 2), (2, 18, 11), 1.000, 1.000),
    Route((1, 3), (1, 5, 7, 10, 16), 0.603, 0.714),
    Route((1, 3), (2, 17, 8, 14, 16), 0.803, 0.669),
    Route((1, 3), (2, 17, 7, 10, 16), 0.740, 0.451),
    Route((1, 3), (1, 6, 13, 19), 0.036, 0.334),
    Route((1, 3), (1, 5, 8, 14, 16), 0.000, 0.012),
    Route((4, 2), (3, 5, 7, 9, 11), 0.340, 0.443),
    Route((4, 2), (4, 12, 14, 15), 0.842, 0.738),
    Route((4, 3), (3, 5, 7, 10, 16), 0.143, 0.189),
    Route((4, 3), (4, 13, 19), 0.402, 0.356),
]
KINDS = {  # a kind's share of the drivers comes from σ and β of Table 3.1
    "wireless": {"share": 0.7 * 0.4, "minutes": 15, "kw": 22, "prices": (20, 40), "slope": 0.15, "target": 0.95},
    "fast": {"share": 0.7 * 0.6, "minutes": 30, "kw": 90, "prices": (17, 35), "slope": 0.6, "target": 0.9},
    "parking": {"share": 0.3, "minutes": 180, "kw": 43.5, "prices": (13, 25), "slope": 2.5, "target": 0.85},
}
FACILITIES = [  # the name, the kind, the links that lead past or into it, the chargers and the waiting places
    ("OWC-1", "wireless", {5}, 4, 0),
    ("OWC-2", "wireless", {16}, 4, 0),
    ("FCS-1", "fast", {8, 12}, 5, 2),
    ("FCS-2", "fast", {2}, 11, 2),
    ("PL", "parking", {16, 19}, 30, 10),
]

# Shenzhen. The elasticity, and the share of priced-away drivers who charge within reach, are from Kuang et al. (2024).
SHENZHEN_GROWTH = 4
ELASTICITY = 0.76
SPILLOVER_SHARE = 0.8948
REACH_KM = 3.45
SLOW_KW = 7


def two_stations(name: str, cross_sensitivity: float) -> Scenario:
    """Return Example 1 of the thesis."""
    angle = 2 * np.pi * np.arange(24) / 24
    stations = [
        {
            "name": own,
            "chargers": 5,
            "waiting_places": 3,
            "mean_service_minutes": 20,
            "power_kw": 90,
            "qos_target": target,
            "price_range": [17, 35],
            "arrivals_per_hour": (21 + 10 * wave(angle)).round(6),
            "price_sensitivity": 20,
            "cross_sensitivity": {other: cross_sensitivity} if cross_sensitivity else {},
        }
        for own, other, target, wave in (("north", "south", 0.8, np.sin), ("south", "north", 0.9, np.cos))
    ]
    return Scenario(name=name, description=f"Example 1 of {THESIS}. Power and prices are assumed.", stations=stations)


def route_flows(data: Path) -> list[np.ndarray]:
    """Return each route's trips in each hour of the day."""
    hourly = pd.read_csv(data / "energy/nts0502_weekday_trip_starts.csv")["all_purposes"].to_numpy()
    weights = np.array([np.where(hourly > PEAK_SHARE_OF_TRIPS, each.peak_flow, each.off_peak_flow) for each in ROUTES])
    flows = []
    for route, weight in zip(ROUTES, weights, strict=True):
        alternatives = [other.pair == route.pair for other in ROUTES]
        flows.append(TRIPS[route.pair] * hourly * weight / weights[alternatives].sum(axis=0))
    return flows


def nguyen_dupuis(data: Path) -> Scenario:
    """Return Example 2 of the thesis."""
    flows = route_flows(data)
    charging_share = VEHICLES / sum(TRIPS.values()) * NEED_A_CHARGE
    stations = []
    for name, kind, links, chargers, waiting in FACILITIES:
        typical = KINDS[kind]
        passing = sum(flow for route, flow in zip(ROUTES, flows, strict=True) if links & set(route.links))
        rates = modified_offered_load(charging_share * typical["share"] * passing, 60 / typical["minutes"])
        stations.append(
            {
                "name": name,
                "kind": kind,
                "service_class": kind,
                "chargers": chargers,
                "waiting_places": waiting,
                "mean_service_minutes": typical["minutes"],
                "power_kw": typical["kw"],
                "price_range": typical["prices"],
                "arrivals_per_hour": rates.round(3),
                "price_sensitivity": round(typical["slope"] * np.ptp(typical["prices"]), 6),
            }
        )
    classes = [
        {
            "name": kind,
            "qos_target": typical["target"],
            "quality_sensitivity": 3,
            "cross_quality_sensitivity": {other: 1 for other in KINDS if other != kind},
        }
        for kind, typical in KINDS.items()
    ]
    description = (
        f"Example 2 of {THESIS}. Arrivals are a stand-in, by equation (3.4) for {VEHICLES} vehicles. The hourly "
        "profile is from table NTS0502b of the UK Department for Transport's National Travel Survey (Crown copyright)."
    )
    return Scenario(
        name="NguyenDupuis", description=description, objective="throughput", classes=classes, stations=stations
    )


def shenzhen(data: Path) -> Scenario:
    """Return 36 zones of UrbanEV, each as one station."""
    folder = data / "prices_occupancy"
    zones = pd.read_csv(folder / "urbanev_36zones/inf.csv")
    kwh, energy_price, fee = (  # each has the shape (days, hours, zones)
        pd.read_csv(folder / f"urbanev_36zones/{name}.csv", index_col=0).to_numpy().reshape(-1, 24, len(zones))
        for name in ("volume", "e_price", "s_price")
    )
    chargers = zones["charge_count"].to_numpy()
    power = np.maximum(SLOW_KW, (kwh.max(axis=(0, 1)) / chargers).round())
    session_kwh = np.where(power > SLOW_KW, 30, 20)
    busy = kwh.mean(axis=0) / power
    # Busy chargers follow m' = λ − μ·m, so the arrivals that explain them are λ = m' + μ·m.
    rates = (np.roll(busy, -1, axis=0) - np.roll(busy, 1, axis=0)) / 2 + busy * power / session_kwh
    rates = SHENZHEN_GROWTH * rates.clip(0)
    tariff = (energy_price + fee).mean(axis=(0, 1))

    # The drivers that a zone's highest price turns away spread evenly over all of the city's chargers within reach.
    city = pd.read_csv(folder / "urbanev_stations_inf.csv")
    in_reach = np.array([city["charge_count"][km(zone, city) <= REACH_KM].sum() for _, zone in zones.iterrows()])
    near = np.array([km(zone, zones) <= REACH_KM for _, zone in zones.iterrows()]) & ~np.eye(len(zones), dtype=bool)
    rival_chargers = np.maximum(in_reach - chargers, near @ chargers).clip(1)
    leaving = SPILLOVER_SHARE * ELASTICITY * rates.mean(axis=0)
    passed = leaving[:, None] * chargers / rival_chargers[:, None]  # from the row's zone to the column's, if near
    names = [f"zone-{number:02}" for number in zones["TAZID"]]
    stations = [
        {
            "name": name,
            "kind": "fast" if power[i] > SLOW_KW else "parking",
            "chargers": chargers[i],
            "mean_energy_kwh": session_kwh[i],
            "power_kw": power[i],
            "qos_target": 0.9,
            "price_unit": "kwh",
            "price_range": [round(tariff[i], 3), 2 * round(tariff[i], 3)],
            "arrivals_per_hour": rates[:, i].round(2),
            "elasticity": ELASTICITY,
            "cross_sensitivity": {names[j]: round(passed[j, i], 3) for j in np.flatnonzero(near[i])},
            "latitude": round(zones["latitude"][i], 5),
            "longitude": round(zones["longitude"][i], 5),
            "energy_price_per_kwh": energy_price[..., i].mean(axis=0).round(3),
        }
        for i, name in enumerate(names)
    ]
    description = (
        "36 zones of UrbanEV (Li et al. 2025, CC0), in yuan, with the elasticity and spillover of Kuang et al. (2024). "
        f"Demand is {SHENZHEN_GROWTH} times that observed. Charger power, session energy, the highest prices, the QoS "
        "target and its penalty are assumed."
    )
    return Scenario(
        name="Shenzhen", description=description, objective="profit", qos={"penalty": 50}, stations=stations
    )


def km(origin: pd.Series, places: pd.DataFrame) -> np.ndarray:
    """Return the distance to each place, on a plane that touches the globe at the origin."""
    north, east = (np.radians(places[axis] - origin[axis]).to_numpy() for axis in ("latitude", "longitude"))
    return EARTH_RADIUS_KM * np.hypot(north, east * np.cos(np.radians(origin["latitude"])))


def build_all(data: Path) -> dict[str, Scenario]:
    """Return the scenarios by id. Boulder's are left out: the fit may improve, but an id's scenario never changes."""
    first_versions = [
        two_stations("TwoStations", 0),
        two_stations("TwoStationsCoupled", 10),
        nguyen_dupuis(data),
        shenzhen(data),
    ]
    return {f"{scenario.name}-v0": scenario for scenario in first_versions}


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for name, built in build_all(Path(sys.argv[1])).items():
        evcs_gym.save_scenario(built, Path(__file__).parents[1] / f"evcs_gym/scenario/builtin/{name}.toml", force=True)
