"""What the methods that choose among candidate sites share."""

from typing import Any

import numpy as np

from evcs_gym.scenario import Scenario
from planning.costs import capital_costs
from planning.economics import Lifetime
from planning.results import Plan, Rows, Status
from planning.siting.options import SiteOptions
from planning.sizing.sizes import station_rows

CAPITAL_PER_DAILY_COST = Lifetime().days


def summed_by(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    return values @ (groups[:, None] == np.arange(count))


def zone_plan(
    scenario: Scenario,
    options: SiteOptions,
    status: Status,
    facts: dict[str, Any],
    service: Rows,
    note: str,
    **tables: Rows,
) -> Plan:
    facts = {"capital_cost": float(capital_costs(scenario).sum())} | facts
    return Plan(
        scenario,
        options.method,
        status,
        facts,
        {"stations": station_rows(scenario), "service": service} | tables,
        (note,),
    )
