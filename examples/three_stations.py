"""Abdalrahman's three stations (section 3.5) and their sensitivity studies.

The thesis gives its arrival rates and distances only in figures. These are stand-ins, so the sizes differ from its own.
"""

import numpy as np

import evcs_gym
import planning
from evcs_gym.queueing import Routing, modified_offered_load, rerouted_network

POSITIONS = np.array([(0, 0), (1, 0.5), (1.5, -1.5)])
CHOICE = np.exp(-np.linalg.norm(POSITIONS[:, None] - POSITIONS, axis=2)) * (1 - np.eye(3))
CHOICE /= CHOICE.sum(axis=1, keepdims=True)  # (3.1)


def three_stations(slot_minutes: int = 60) -> evcs_gym.Scenario:
    hours = np.arange(slot_minutes / 120, 24, slot_minutes / 60)
    shape = 0.12 + 0.7 * np.exp(-(((hours - 8.5) / 2) ** 2)) + 0.88 * np.exp(-(((hours - 17) / 3) ** 2))
    kinds = [("FCS", "fast", 2, 90, 10), ("OWC", "wireless", 6, 22, 12), ("PL", "parking", 0.3, 43.5, 7)]
    stations = [
        {
            "name": name,
            "kind": kind,
            "chargers": 1,
            "mean_service_minutes": 60 / rate,
            "power_kw": kw,
            "arrivals_per_hour": peak * shape,
        }
        | {
            "position_km": place,
            "qos_target": 0.9,
            "price_range": (17, 35),
            "site": {"charger_cost": 0.5, "waiting_place_cost": 0.5},
        }
        for (name, kind, rate, kw, peak), place in zip(kinds, POSITIONS.tolist(), strict=True)
    ]
    return evcs_gym.Scenario.from_dict(
        {"name": "three-stations", "slot_minutes": slot_minutes, "overflow": {"rule": "logit"}, "stations": stations}
    )


def main() -> None:
    from markdown_table import show

    plans = {minutes: planning.size(three_stations(minutes)) for minutes in (60, 15)}
    show(
        [
            {
                "Slot, minutes": minutes,
                "Chargers": [s.chargers for s in plan.scenario.stations],
                "Waiting places": [s.waiting_places for s in plan.scenario.stations],
                "Throughput promised / simulated": "{promised:.3f} / {simulated:.3f}".format(
                    **plan.tables["service"][0]
                ),
                "Wait in minutes": "{promised:.1f} / {simulated:.1f}".format(**plan.tables["service"][1]),
            }
            for minutes, plan in plans.items()
        ]
    )

    base = {"fast_rate": 5, "service": 2, "chargers": 3, "places": 2, "retry": 0.0}

    def blocking(fast_rate: float, service: float, chargers: int, places: int, retry: float) -> str:
        routing = Routing.from_matrix(
            np.vstack([retry * np.eye(3)[0] + (1 - retry) * CHOICE[0], CHOICE[1:]]), max_moves=2
        )
        metrics = rerouted_network([fast_rate, 5, 1.2], [service, 6, 0.3], [chargers, 2, 5], [places, 0, 2], routing)
        return " / ".join(f"{share:.3f}" for share in metrics.blocking)

    changes = {
        "none": {},
        "7 arrivals an hour, from 5": {"fast_rate": 7},
        "3 sessions an hour, from 2": {"service": 3},
        "4 chargers, from 3": {"chargers": 4},
        "4 waiting places, from 2": {"places": 4},
        "60% of the blocked try it again": {"retry": 0.6},
    }
    show(
        [
            {
                "Change at FCS, stationary (Figures 3.4, 3.9)": name,
                "Blocking at FCS / OWC / PL": blocking(**base | change),
            }
            for name, change in changes.items()
        ]
    )

    sized, rows = plans[60].scenario, []
    sizes = np.array([(s.chargers, s.waiting_places) for s in sized.stations]).T
    for service in ([2, 6, 0.3], [1, 6, 0.2]):
        rates = modified_offered_load(sized.base_rates(), service)
        admitted = 1 - rerouted_network(rates, service, *sizes, Routing.from_matrix(CHOICE, max_moves=20)).blocking
        rows.append(
            {
                "Sessions an hour (Figure 3.10)": service,
                "Worst slot's throughput": f"{np.average(admitted, 1, rates).min():.3f}",
            }
        )
    show(rows)


if __name__ == "__main__":
    main()
