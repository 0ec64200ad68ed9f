"""Adjusting the observed model by simulation, so that each station serves as many sessions as it logged.

A fleet or a garage's residents seldom get in each other's way. If the model had them come at random, it would turn
away drivers whom the real station served, and so invent crowding for prices and plans to remove.
"""

from dataclasses import replace

import numpy as np

from evcs_gym.data.fitting.stations import StationFit, rounded
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator

_SHARES = (0.0, 0.6, 1.0)
_STATION_SLOTS = 1_500_000  # of each trial
_NEGLIGIBLE = 0.005
_MOST_ADDED = 1.25


def calibrate(scenario: Scenario, stations: list[StationFit]) -> tuple[Scenario, list[StationFit]]:
    """The scenario with its regular drivers, and the stations' summaries with the shares that it turns away.

    Where even regular drivers meet a full station more often than the log implies, as they do behind very long stays,
    up to a quarter more of them come. Where they meet it less often, fewer come.
    """
    implied, sessions = (np.array([getattr(s, name) for s in stations]) for name in ("blocked_share", "sessions"))
    at_random = _blocked_share(scenario)
    if np.abs(at_random - implied).max() <= _NEGLIGIBLE:
        return scenario, stations
    scenario = _with_regular_drivers(scenario, at_random, implied, sessions)
    blocked = _blocked_share(scenario)
    # Added drivers are turned away more often than the others: the divisor allows for that.
    served = (1 - blocked) / (1 - implied)
    factors = np.clip(1 + (1 / served - 1) / (1 - blocked / 2), 1 - implied, _MOST_ADDED)
    factors[np.abs(blocked - implied) <= _NEGLIGIBLE] = 1
    fitted = [
        station.replace(
            arrivals_per_hour=rounded(factor * np.array(station.arrivals_per_hour), 3),
            weekend_arrivals_per_hour=rounded(factor * np.array(station.weekend_arrivals_per_hour), 3),
        )
        for station, factor in zip(scenario.stations, factors, strict=True)
    ]
    shares = 1 - (1 - implied) / factors
    summaries = [replace(summary, blocked_share=float(share)) for summary, share in zip(stations, shares, strict=True)]
    return scenario.replace(stations=fitted), summaries


def _with_regular_drivers(
    scenario: Scenario, at_random: np.ndarray, implied: np.ndarray, sessions: np.ndarray
) -> Scenario:
    """Give each station the least `regular_share` at which it turns away no more drivers than its log implies.

    A station keeps its random drivers if the difference is within one standard error of the logged count.
    """
    crowded = np.flatnonzero(at_random - implied > np.maximum(np.sqrt(at_random / sessions), _NEGLIGIBLE))
    if len(crowded) == 0:
        return scenario
    fitted = list(scenario.stations)
    trials = scenario.replace(stations=[fitted[i] for i in crowded])
    blocked = [at_random[crowded], *(_blocked_share(trials.replace_stations(regular_share=s)) for s in _SHARES[1:])]
    for i, falling in zip(crowded, np.minimum.accumulate(blocked).T, strict=True):
        fitted[i] = fitted[i].replace(regular_share=round(float(np.interp(-implied[i], -falling, _SHARES)), 2))
    return scenario.replace(stations=fitted)


def _blocked_share(scenario: Scenario) -> np.ndarray:
    """At each station and the reference prices."""
    drivers = scenario.base_rates().sum() * scenario.slot_hours
    copies = int(np.clip(_STATION_SLOTS / (scenario.slots * len(scenario.stations) + drivers), 8, 1000))
    simulator = Simulator(scenario, copies)
    simulator.seed(0, np.arange(copies))
    simulator.reset()
    actions, counts = np.tile(scenario.reference_actions, (copies, 1)), np.zeros((2, len(scenario.stations)))
    for _ in range(scenario.slots):
        reports = simulator.step(actions).reports
        counts += reports["blocked"].sum(axis=0), reports["arrivals"].sum(axis=0)
    return counts[0] / counts[1].clip(1)
