"""How regularly each station's drivers come.

A fleet or a garage's residents seldom get in each other's way. If the model had them come at random, it would turn
away drivers whom the real station served, and so invent crowding for prices and plans to remove.
"""

import numpy as np

from evcs_gym.data.fitting.stations import StationFit
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator

_SHARES = (0.0, 0.6, 1.0)
_STATION_SLOTS = 1_500_000  # of each trial
_NEGLIGIBLE = 0.005


def with_regular_drivers(scenario: Scenario, stations: list[StationFit]) -> Scenario:
    """Give each station the least `regular_share` at which it turns away no more drivers than its log implies.

    A station keeps its random drivers if the difference is within one standard error of the logged count.
    """
    implied, sessions = (np.array([getattr(s, name) for s in stations]) for name in ("blocked_share", "sessions"))
    at_random = _blocked_share(scenario)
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
