"""The ledger's last word on optional equipment: what does not raise the NPV is taken out again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from evcs_gym.evaluation import half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.economics.ledger import ledger
from planning.onsite.equipment import Equipment, equipped
from planning.onsite.meter import Meter
from planning.operation.running import affordable_runs, operate


def with_equipment(meters: Sequence[Meter], equipment: Sequence[Equipment]) -> Scenario:
    """Return the meters' scenario with each station's equipment added."""
    scenario = meters[0].scenario
    pairs = zip(meters, equipment, strict=True)
    return scenario.replace(stations=[equipped(scenario, m.station, added, m.modules, m.sun) for m, added in pairs])


def present_values(scenario: Scenario, policy: Policy | None, seed: int) -> np.ndarray:
    """Return the ledger's NPV of each station in each run, (runs, stations). Calls with one seed are paired."""
    operation = operate(scenario, policy, seed, runs=min(affordable_runs(scenario, 2e6), 40))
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
    kept, known = list(equipment), dict[Scenario, np.ndarray]()

    def values(chosen: Sequence[Equipment]) -> np.ndarray:
        if (scenario := with_equipment(meters, chosen)) not in known:
            known[scenario] = present_values(scenario, policy, seed)
        return known[scenario]

    def without_storage(added: Equipment) -> Equipment:
        return replace(added, storage_kw=0.0, storage_kwh=0.0, target_kw=None) if _has_storage(added) else added

    def without_pv(added: Equipment) -> Equipment:
        return replace(added, pv_kw=0.0) if added.pv_kw else added

    def without_either(added: Equipment) -> Equipment:
        return Equipment(export_limit_kw=added.export_limit_kw) if _changes_anything(added) else added

    if not any(map(_changes_anything, kept)):
        return kept, np.zeros((2, len(kept)))
    settled = False
    while not settled:
        settled = True
        for without in (without_storage, without_pv, without_either):
            fewer = [without(added) for added in kept]
            gains = values(kept) - values(fewer)
            for i in (i for i, added in enumerate(fewer) if added is not kept[i]):
                trial = [*kept[:i], fewer[i], *kept[i + 1 :]]
                avoided = upgrade_cost(trial) - upgrade_cost(kept)
                if math.isfinite(avoided) and gains[:, i].mean() + avoided <= half_width(gains[:, i]):
                    kept, settled = trial, False
    return kept, values(kept) - values([without_either(added) for added in kept])


def _has_storage(equipment: Equipment) -> bool:
    return bool(equipment.storage_kw or equipment.storage_kwh)


def _changes_anything(equipment: Equipment) -> bool:
    return _has_storage(equipment) or bool(equipment.pv_kw) or equipment.target_kw is not None
