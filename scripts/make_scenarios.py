"""Regenerate the built-in scenarios: python scripts/make_scenarios.py DATA_FOLDER

docs/scenarios.md lists the public files that the folder must hold, and explains each assumption.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import evcs_gym
from evcs_gym import Scenario
from evcs_gym.queueing import modified_offered_load
from evcs_gym.scenario.geometry import EARTH_RADIUS_KM

NGUYEN_DUPUIS_GROWTH, SHENZHEN_GROWTH = 1, 4


def two_stations(name: str, cross: float) -> Scenario:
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
            "cross_sensitivity": {other: cross} if cross else {},
        }
        for own, other, target, wave in (("north", "south", 0.8, np.sin), ("south", "north", 0.9, np.cos))
    ]
    credit = "Example 1 of Abdalrahman, PEV Charging Infrastructure Integration into Smart Grid."
    return Scenario(name=name, description=f"{credit} Power and prices are assumed.", stations=stations)


def nguyen_dupuis(data: Path) -> Scenario:
    trips = {(1, 2): 11000, (1, 3): 24000, (4, 2): 13000, (4, 3): 6000}  # Table 2.3
    routes = [  # Table 2.4: origin and destination, links, and normalised flow at and off the peak
        ((1, 2), (2, 18, 11), 1.000, 1.000),
        ((1, 3), (1, 5, 7, 10, 16), 0.603, 0.714),
        ((1, 3), (2, 17, 8, 14, 16), 0.803, 0.669),
        ((1, 3), (2, 17, 7, 10, 16), 0.740, 0.451),
        ((1, 3), (1, 6, 13, 19), 0.036, 0.334),
        ((1, 3), (1, 5, 8, 14, 16), 0.000, 0.012),
        ((4, 2), (3, 5, 7, 9, 11), 0.340, 0.443),
        ((4, 2), (4, 12, 14, 15), 0.842, 0.738),
        ((4, 3), (3, 5, 7, 10, 16), 0.143, 0.189),
        ((4, 3), (4, 13, 19), 0.402, 0.356),
    ]
    hourly = pd.read_csv(data / "energy/nts0502_weekday_trip_starts.csv")["all_purposes"].to_numpy()
    weights = np.array([np.where(hourly > 0.07, peak, other) for _, _, peak, other in routes])
    pairs = np.array([pair for pair, *_ in routes])
    flows = [
        trips[p] * hourly * w / weights[(pairs == p).all(axis=1)].sum(axis=0)
        for (p, *_), w in zip(routes, weights, strict=True)
    ]
    charging = NGUYEN_DUPUIS_GROWTH * 1500 / sum(trips.values()) * 0.65  # penetration × ν, with σ and β of Table 3.1
    kinds = {
        "wireless": {"share": 0.7 * 0.4, "minutes": 15, "kw": 22, "prices": (20, 40), "slope": 0.15},
        "fast": {"share": 0.7 * 0.6, "minutes": 30, "kw": 90, "prices": (17, 35), "slope": 0.6},
        "parking": {"share": 0.3, "minutes": 180, "kw": 43.5, "prices": (13, 25), "slope": 2.5},
    }
    facilities = [  # with the links that lead past or into each
        ("OWC-1", "wireless", {5}, 4, 0),
        ("OWC-2", "wireless", {16}, 4, 0),
        ("FCS-1", "fast", {8, 12}, 5, 2),
        ("FCS-2", "fast", {2}, 11, 2),
        ("PL", "parking", {16, 19}, 30, 10),
    ]
    stations = []
    for name, kind, links, chargers, waiting in facilities:
        spec = kinds[kind]
        passing = sum(flow for (_, route, *_), flow in zip(routes, flows, strict=True) if links & set(route))
        rates = modified_offered_load(charging * spec["share"] * passing, 60 / spec["minutes"])
        stations.append(
            {
                "name": name,
                "kind": kind,
                "service_class": kind,
                "chargers": chargers,
                "waiting_places": waiting,
                "mean_service_minutes": spec["minutes"],
                "power_kw": spec["kw"],
                "price_range": spec["prices"],
                "arrivals_per_hour": rates.round(3),
                "price_sensitivity": round(NGUYEN_DUPUIS_GROWTH * spec["slope"] * np.ptp(spec["prices"]), 6),
            }
        )
    classes = [
        {
            "name": kind,
            "qos_target": target,
            "quality_sensitivity": 3 * NGUYEN_DUPUIS_GROWTH,
            "cross_quality_sensitivity": {other: NGUYEN_DUPUIS_GROWTH for other in kinds if other != kind},
        }
        for kind, target in zip(kinds, (0.95, 0.9, 0.85), strict=True)
    ]
    description = (
        "Example 2 of Abdalrahman, PEV Charging Infrastructure Integration into Smart Grid. Arrivals are a stand-in, "
        f"by equation (3.4) for {1500 * NGUYEN_DUPUIS_GROWTH} vehicles. The hourly profile is from table NTS0502b of "
        "the UK Department for Transport's National Travel Survey (Crown copyright)."
    )
    return Scenario(
        name="NguyenDupuis", description=description, objective="throughput", classes=classes, stations=stations
    )


def shenzhen(data: Path) -> Scenario:
    folder = data / "prices_occupancy"
    zones = pd.read_csv(folder / "urbanev_36zones/inf.csv")
    kwh, energy_price, fee = (
        pd.read_csv(folder / f"urbanev_36zones/{name}.csv", index_col=0).to_numpy().reshape(-1, 24, len(zones))
        for name in ("volume", "e_price", "s_price")
    )
    piles = zones["charge_count"].to_numpy()
    power = np.maximum(7, (kwh.max(axis=(0, 1)) / piles).round())
    session_kwh = np.where(power > 7, 30, 20)
    busy = kwh.mean(axis=0) / power
    # Busy chargers follow m' = λ − μ·m, so the arrivals that explain them are λ = m' + μ·m.
    rates = (np.roll(busy, -1, axis=0) - np.roll(busy, 1, axis=0)) / 2 + busy * power / session_kwh
    rates = SHENZHEN_GROWTH * rates.clip(0)
    tariff = (energy_price + fee).mean(axis=(0, 1))

    city = pd.read_csv(folder / "urbanev_stations_inf.csv")
    in_reach = np.array([city["charge_count"][km(zone, city) <= 3.45].sum() for _, zone in zones.iterrows()])
    near = np.array([km(zone, zones) <= 3.45 for _, zone in zones.iterrows()]) & ~np.eye(len(zones), dtype=bool)
    rival_piles = np.maximum(in_reach - piles, near @ piles).clip(1)
    passed = 0.8948 * 0.76 * rates.mean(axis=0)[:, None] * near * piles / rival_piles[:, None]  # from row to column
    names = [f"zone-{number:02}" for number in zones["TAZID"]]
    stations = [
        {
            "name": name,
            "kind": "fast" if power[i] > 7 else "parking",
            "chargers": piles[i],
            "mean_energy_kwh": session_kwh[i],
            "power_kw": power[i],
            "qos_target": 0.9,
            "price_unit": "kwh",
            "price_range": [round(tariff[i], 3), 2 * round(tariff[i], 3)],
            "arrivals_per_hour": rates[:, i].round(2),
            "elasticity": 0.76,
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
    north, east = (np.radians(places[axis] - origin[axis]).to_numpy() for axis in ("latitude", "longitude"))
    return EARTH_RADIUS_KM * np.hypot(north, east * np.cos(np.radians(origin["latitude"])))


def build_all(data: Path) -> dict[str, Scenario]:
    """The Boulder scenarios are not among them: the fit may improve, but an id's scenario never changes."""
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
