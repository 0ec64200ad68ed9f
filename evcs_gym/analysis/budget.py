"""How many episodes a given effort buys."""

import numpy as np

from evcs_gym.analysis.coupling import rates_at
from evcs_gym.scenario import Scenario

_DRIVERS_PER_DECISION = 5  # one station's price costs about as much to decide as this many drivers to simulate


def episodes_for(scenario: Scenario, drivers: float, least: int, most: int) -> int:
    """Return how many episodes cost about as much as simulating `drivers` drivers, from `least` to `most`."""
    effort = (rates_at(scenario, -1.0) * scenario.slot_hours + _DRIVERS_PER_DECISION).sum()
    return int(np.clip(drivers / effort, least, most))
