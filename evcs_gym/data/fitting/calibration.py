"""Adjusting the observed model by simulation, so that each station serves as many sessions as it logged.

A fleet or a garage's residents seldom get in each other's way. If the model had them come at random, it would turn
away drivers whom the real station served, and so invent crowding for prices and plans to remove.
"""

from dataclasses import replace

import numpy as np

from evcs_gym.data.activity import reference_reports
from evcs_gym.data.fitting.stations import StationFit, rounded
from evcs_gym.scenario import Scenario

_TRIED_SHARES = (0.0, 0.6, 1.0)  # of regular drivers; the blocking at other shares is interpolated
_STATION_SLOTS = 1_500_000  # of each trial, with each driver counted as one more
_NEGLIGIBLE = 0.005  # as a difference between two shares of blocked drivers
_LARGEST_FACTOR = 1.25


def calibrate(scenario: Scenario, stations: list[StationFit]) -> tuple[Scenario, list[StationFit]]:
    """Return the scenario with its regular drivers, and the stations' summaries with the shares that it turns away.

    Where even regular drivers meet a full station more often than the log implies, as they do behind very long stays,
    up to a quarter more of them come. Where they meet it less often, fewer come.
    """
    implied = np.array([station.blocked_share for station in stations])
    sessions = np.array([station.sessions for station in stations])
    at_random = _blocked_share(scenario)
    if np.abs(at_random - implied).max() <= _NEGLIGIBLE:
        return scenario, stations
    blocked = at_random
    # A station keeps its random drivers if the difference is within one standard error of the logged count.
    crowded = np.flatnonzero(at_random - implied > np.maximum(np.sqrt(at_random / sessions), _NEGLIGIBLE))
    if len(crowded):
        scenario = _with_regular_drivers(scenario, crowded, at_random, implied)
        blocked = _blocked_share(scenario)
    served = (1 - blocked) / (1 - implied)  # as a share of the logged sessions
    # Added drivers are turned away more often than the others, and the divisor allows for that.
    factors = np.clip(1 + (1 / served - 1) / (1 - blocked / 2), 1 - implied, _LARGEST_FACTOR)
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
    scenario: Scenario, crowded: np.ndarray, at_random: np.ndarray, implied: np.ndarray
) -> Scenario:
    """Give each `crowded` station the least `regular_share` at which it blocks no more drivers than its log implies."""
    stations = list(scenario.stations)
    trial = scenario.replace(stations=[stations[i] for i in crowded])
    blocked = [at_random[crowded]]
    for share in _TRIED_SHARES[1:]:
        blocked.append(_blocked_share(trial.replace_stations(regular_share=share)))
    for i, falling in zip(crowded, np.minimum.accumulate(blocked).T, strict=True):
        share = float(np.interp(-implied[i], -falling, _TRIED_SHARES))  # `interp` needs rising values
        stations[i] = stations[i].replace(regular_share=round(share, 2))
    return scenario.replace(stations=stations)


def _blocked_share(scenario: Scenario) -> np.ndarray:
    """Return the share of drivers that each station turns away at the reference prices."""
    drivers = scenario.base_rates().sum() * scenario.slot_hours
    episodes = int(np.clip(_STATION_SLOTS / (scenario.slots * len(scenario.stations) + drivers), 8, 1000))
    blocked, arrivals = np.zeros((2, len(scenario.stations)))
    for reports in reference_reports(scenario, episodes, seed=0):
        blocked += reports["blocked"].sum(axis=0)
        arrivals += reports["arrivals"].sum(axis=0)
    return blocked / arrivals.clip(1)
