"""A study's price stage: the policy against the best flat prices."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from evcs_gym import Replay
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.costs import equipment_costs
from planning.sizing import PriceAwareOptions, Targets, size_with_policy
from planning.sizing.sizes import resized
from planning.solving.results import Plan

FLAT = "flat prices"
"""What `size_with_policy` recommends where flat prices do better than the policy."""


def price_stage(
    scenario: Scenario,
    make_policy: Callable[[Scenario], Policy],
    options: PriceAwareOptions,
    targets: Targets | None,
    replay: Replay | None,
    *,
    sizes: Literal["free", "at-least", "fixed"],
    allow_flat: bool,
    seed: int,
) -> Plan:
    """Return the better of the policy's plan and the best plan under flat prices.

    Flat prices are written into the scenario as each site's `planned_price`, which the later stages then use.
    """
    plan = size_with_policy(scenario, make_policy, options, seed=seed, targets=targets, replay=replay, sizes=sizes)
    chosen = plan.scenario.replace(objective=scenario.objective) if sizes == "fixed" else plan.scenario
    policy_is_flat = abs(plan.summary.gain_over_flat) + plan.summary.gain_ci95 < 1e-6
    uses_flat_prices = allow_flat and (policy_is_flat or plan.summary.recommended == FLAT)
    if not uses_flat_prices:
        return replace(plan, scenario=chosen)
    rows = plan.tables["stations"]
    chosen = resized(chosen, np.array([(row["flat_chargers"], row["flat_waiting_places"]) for row in rows]))
    chosen = _with_planned_prices(chosen, [row["flat_price"] for row in rows])
    summary = replace(plan.summary, capital_cost=float(equipment_costs(chosen).sum()))
    return replace(plan, scenario=chosen).with_summary(summary)


def has_planned_prices(scenario: Scenario) -> bool:
    """Tell whether any station has a planned flat price."""
    return any(station.site.planned_price is not None for station in scenario.stations)


def without_planned_prices(scenario: Scenario) -> Scenario:
    """Return the scenario with no planned flat price at any station."""
    return _with_planned_prices(scenario, [None] * len(scenario.stations))


def _with_planned_prices(scenario: Scenario, prices: Sequence[float | None]) -> Scenario:
    stations = list(scenario.stations)
    for i, (station, price) in enumerate(zip(scenario.stations, prices, strict=True)):
        if station.site.planned_price != price:
            stations[i] = station.replace(site=station.site.replace(planned_price=price))
    return scenario.replace(stations=stations)
