"""Confirming optional equipment in the ledger. What does not raise the NPV there is taken out again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from evcs_gym.evaluation import half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.economics.ledger import ledger
from planning.onsite.equipment import Equipment, equipped
from planning.onsite.meter import Meter
from planning.onsite.weather import with_weather_costs
from planning.operation.running import affordable_runs, operate

_DRIVERS, _MOST_RUNS = 2e6, 40
"""The effort of one simulation for the ledger."""


def with_equipment(meters: Sequence[Meter], equipment: Sequence[Equipment]) -> Scenario:
    """Return the meters' scenario with each station's equipment added, and with what real weather then costs."""
    scenario = meters[0].scenario
    stations = [
        with_weather_costs(meter, equipped(scenario, meter.station, added, meter.modules, meter.sun))
        for meter, added in zip(meters, equipment, strict=True)
    ]
    return scenario.replace(stations=stations)


def present_values(scenario: Scenario, policy: Policy | None, seed: int) -> np.ndarray:
    """Return the ledger's NPV of each station in each run, (runs, stations). Calls with one seed are paired."""
    operation = operate(scenario, policy, seed, runs=min(affordable_runs(scenario, _DRIVERS), _MOST_RUNS))
    return ledger(operation).daily_profits * scenario.costs.days


def confirmed(
    meters: Sequence[Meter],
    equipment: Sequence[Equipment],
    policy: Policy | None,
    seed: int,
    upgrade_cost: Callable[[Sequence[Equipment]], float] = lambda equipment: 0.0,
) -> tuple[list[Equipment], np.ndarray]:
    """Keep only the batteries and PV whose gain in the ledger exceeds its 95% sampling error.

    Args:
        meters: The stations.
        equipment: What the search chose for each.
        policy: Sets the prices.
        seed: Fixes the drivers. It should differ from the seed of the load that the search saw.
        upgrade_cost: What the feeder's upgrades cost with given equipment; infinite if no upgrade is enough. The
            upgrades that a battery avoids count towards its gain.

    Returns:
        The equipment that stays, and the NPV that it adds at each station in each run, apart from upgrades.
    """
    kept = list(equipment)
    if not any(map(_changes_anything, kept)):
        return kept, np.zeros((2, len(kept)))  # two runs are the fewest that have a sampling error
    simulated = cache(lambda scenario: present_values(scenario, policy, seed))

    def values(chosen: Sequence[Equipment]) -> np.ndarray:
        return simulated(with_equipment(meters, chosen))

    # One station's equipment does not change another's bills, so one simulation tests a removal at all of them.
    settled = False
    while not settled:
        settled = True
        for without in (_without_storage, _without_pv, _without_anything):
            fewer = [without(added) for added in kept]
            gains = values(kept) - values(fewer)
            for i, reduced in enumerate(fewer):
                if reduced is kept[i]:
                    continue
                trial = [*kept[:i], reduced, *kept[i + 1 :]]
                avoided = upgrade_cost(trial) - upgrade_cost(kept)
                if math.isfinite(avoided) and gains[:, i].mean() + avoided <= half_width(gains[:, i]):
                    kept = trial
                    settled = False
    return kept, values(kept) - values([_without_anything(added) for added in kept])


def _changes_anything(added: Equipment) -> bool:
    return added.has_storage or added.pv_kw > 0 or added.target_kw is not None


def _without_storage(added: Equipment) -> Equipment:
    return replace(added, storage_kw=0.0, storage_kwh=0.0, target_kw=None) if added.has_storage else added


def _without_pv(added: Equipment) -> Equipment:
    return replace(added, pv_kw=0.0) if added.pv_kw else added


def _without_anything(added: Equipment) -> Equipment:
    return Equipment(export_limit_kw=added.export_limit_kw) if _changes_anything(added) else added
