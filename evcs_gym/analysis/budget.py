"""How many episodes a given effort buys. Every simulation whose length depends on the scenario is sized here."""

import numpy as np

from evcs_gym.analysis.coupling import rates_at
from evcs_gym.scenario import Scenario

_DRIVERS_PER_DECISION = 5  # one station's price costs about as much to decide as this many drivers to simulate
_DRIVERS_PER_FIXED_PRICE = 1  # and one station's slot about this much, when there is nothing to decide


def episodes_for(
    scenario: Scenario, drivers: float, least: int, most: int, *, at_reference_prices: bool = False
) -> int:
    """Return how many episodes cost about as much as simulating `drivers` drivers, from `least` to `most`.

    Args:
        scenario: The network.
        drivers: The effort, as a number of simulated drivers.
        least: The fewest episodes to return.
        most: The most episodes to return.
        at_reference_prices: Count the drivers who come at the reference prices, with no policy to run. By default a
            policy is allowed for, which may post the lowest prices and so bring the most drivers.
    """
    if at_reference_prices:
        effort = rates_at(scenario, scenario.reference_actions) * scenario.slot_hours + _DRIVERS_PER_FIXED_PRICE
    else:
        effort = rates_at(scenario, -1.0) * scenario.slot_hours + _DRIVERS_PER_DECISION
    return int(np.clip(drivers / effort.sum(), least, most))
