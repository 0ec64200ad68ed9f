"""Size the three stations of Abdalrahman's thesis (section 3.5), and repeat its sensitivity studies.

They are a fast charging station (FCS), an on-road wireless charger (OWC) and a parking lot (PL). The thesis gives their
arrival rates and distances only in figures. Those below are stand-ins, so the sizes differ from its own.
"""

import numpy as np

import evcs_gym
import planning
from evcs_gym.queueing import Routing, modified_offered_load, rerouted_network

Rows = list[dict[str, object]]

STATIONS = [  # name, kind, sessions an hour on one charger, kW, and arrivals in the busiest hour
    ("FCS", "fast", 2, 90, 10),
    ("OWC", "wireless", 6, 22, 12),
    ("PL", "parking", 0.3, 43.5, 7),
]
POSITIONS_KM = np.array([(0, 0), (1, 0.5), (1.5, -1.5)])

# A driver who is blocked at one station (row) tries another (column) with this probability: the thesis's equation 3.1.
ATTRACTION = np.exp(-np.linalg.norm(POSITIONS_KM[:, None] - POSITIONS_KM, axis=2)) * (1 - np.eye(3))
NEXT_STATION = ATTRACTION / ATTRACTION.sum(axis=1, keepdims=True)


def three_stations(slot_minutes: int = 60) -> evcs_gym.Scenario:
    """Return the network before sizing. Arrivals peak in the morning and in the evening."""
    hours = np.arange(slot_minutes / 120, 24, slot_minutes / 60)
    shape = 0.12 + 0.7 * np.exp(-(((hours - 8.5) / 2) ** 2)) + 0.88 * np.exp(-(((hours - 17) / 3) ** 2))
    stations = [
        {
            "name": name,
            "kind": kind,
            "chargers": 1,
            "mean_service_minutes": 60 / service_rate,
            "power_kw": power_kw,
            "arrivals_per_hour": peak * shape,
            "position_km": position,
            "qos_target": 0.9,
            "price_range": (17, 35),
            "site": {"charger_cost": 0.5, "waiting_place_cost": 0.5},
        }
        for (name, kind, service_rate, power_kw, peak), position in zip(STATIONS, POSITIONS_KM.tolist(), strict=True)
    ]
    return evcs_gym.Scenario.from_dict(
        {"name": "three-stations", "slot_minutes": slot_minutes, "overflow": {"rule": "logit"}, "stations": stations}
    )


def size_row(plan: planning.Plan) -> dict[str, object]:
    """Return a plan's sizes, and the service that the queue model promises beside the simulated one."""
    throughput, wait = plan.records["service"]
    return {
        "Slot, minutes": round(plan.scenario.slot_minutes),
        "Chargers": [station.chargers for station in plan.scenario.stations],
        "Waiting places": [station.waiting_places for station in plan.scenario.stations],
        "Throughput promised / simulated": f"{throughput.promised:.3f} / {throughput.simulated:.3f}",
        "Wait in minutes": f"{wait.promised:.1f} / {wait.simulated:.1f}",
    }


def blocking(arrivals: float = 5, service_rate: float = 2, chargers: int = 3, places: int = 2, retry: float = 0) -> str:
    """Return the three stations' blocking in the steady state. The arguments describe the FCS."""
    next_station = NEXT_STATION.copy()
    next_station[0] *= 1 - retry
    next_station[0, 0] = retry
    routing = Routing.from_matrix(next_station, max_moves=2)
    metrics = rerouted_network([arrivals, 5, 1.2], [service_rate, 6, 0.3], [chargers, 2, 5], [places, 0, 2], routing)
    return " / ".join(f"{share:.3f}" for share in metrics.blocking)


def blocking_rows() -> Rows:
    """Show how a change at one station spreads to the others through the drivers whom it turns away."""
    changes = {
        "none": blocking(),
        "7 arrivals an hour, from 5": blocking(arrivals=7),
        "3 sessions an hour, from 2": blocking(service_rate=3),
        "4 chargers, from 3": blocking(chargers=4),
        "4 waiting places, from 2": blocking(places=4),
        "60% of the blocked try it again": blocking(retry=0.6),
    }
    return [
        {"Change at FCS, stationary (Figures 3.4, 3.9)": change, "Blocking at FCS / OWC / PL": shares}
        for change, shares in changes.items()
    ]


def service_rate_rows(sized: evcs_gym.Scenario) -> Rows:
    """Show what a sized network admits if its sessions take longer than it was sized for."""
    chargers = [station.chargers for station in sized.stations]
    places = [station.waiting_places for station in sized.stations]
    routing = Routing.from_matrix(NEXT_STATION, max_moves=20)
    rows: Rows = []
    for service_rates in ([2, 6, 0.3], [1, 6, 0.2]):
        rates = modified_offered_load(sized.base_rates(), service_rates)
        admitted = 1 - rerouted_network(rates, service_rates, chargers, places, routing).blocking
        worst = np.average(admitted, axis=1, weights=rates).min()
        rows.append({"Sessions an hour (Figure 3.10)": service_rates, "Worst slot's throughput": f"{worst:.3f}"})
    return rows


def main() -> None:
    from markdown_table import show

    hourly = planning.size(three_stations(slot_minutes=60))
    finer = planning.size(three_stations(slot_minutes=15))
    show([size_row(hourly), size_row(finer)])
    show(blocking_rows())
    show(service_rate_rows(hourly.scenario))


if __name__ == "__main__":
    main()
