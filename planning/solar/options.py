"""The aim, the limits and the prices of solar sizing."""

from typing import Annotated, Literal

from pydantic import Field

from evcs_gym.scenario import Amount, Positive, Scenario, Table
from planning.costs import with_costs

METHODS_OF = {
    **dict.fromkeys(("max_grid_share", "confidence", "windows", "window_days", "sizes"), ("self-sufficiency",)),
    **dict.fromkeys(("area_per_bay_m2", "module_kw", "module_kwh"), ("npv",)),
}
"""Maps each option that only one method uses to that method."""
COST_FIELDS = {"pv_cost_per_kw": "pv_per_kw", "battery_cost_per_kwh": "storage_per_kwh"}
"""Maps each option that sets a field of the scenario's `costs` to that field."""


class SolarOptions(Table):
    """How `size_solar` sizes PV and batteries. The defaults for self-sufficiency are Rouhani's (section 4.3).

    Prices come from the scenario's `costs`. A price that is given here replaces the one there, and is written into
    the plan.

    Example:
        >>> SolarOptions(method="npv", pv_cost_per_kw=1200).area_per_bay_m2
        12.5
    """

    max_grid_share: Annotated[float, Field(ge=0, lt=1)] = 0.05
    """Self-sufficiency: the largest share of a window's load that may come from the grid."""
    confidence: Annotated[float, Field(ge=0.5, lt=1)] = 0.95
    """Self-sufficiency: the share of windows in which that limit must hold."""
    windows: Annotated[int, Field(ge=2, le=5000)] = 100
    """Self-sufficiency: how many windows of load and sun are sampled."""
    window_days: Annotated[int, Field(ge=1, le=366)] = 30
    """Self-sufficiency: the length of each window."""
    sizes: Annotated[int, Field(ge=2, le=500)] = 30
    """Self-sufficiency: the points on each sizing curve."""
    battery: bool = True
    """Whether a battery may be bought. If false, PV is sized alone."""
    pv_cost_per_kw: Amount = 2500.0
    """Installed cost of a kW of peak PV power. If it is not given, the scenario's holds."""
    battery_cost_per_kwh: Amount = 460.0
    """Cost of a battery's capacity. The default is for self-sufficiency, in a scenario that prices no storage."""
    method: Literal["self-sufficiency", "npv"] = "self-sufficiency"
    """The cheapest sizes that keep the grid's share under its limit, or the sizes with the highest NPV."""
    area_per_bay_m2: Amount = 12.5
    """NPV: the assumed canopy over each charger and waiting place, at a site that gives no `pv_area_m2`."""
    module_kw: Positive = 10.0
    """NPV: battery power is bought in multiples of this. The default is an assumption."""
    module_kwh: Positive = 10.0
    """NPV: nominal battery capacity is bought in multiples of this. The default is an assumption."""


def with_solar_costs(scenario: Scenario, options: SolarOptions) -> Scenario:
    """Write the prices that the options give into the scenario."""
    return with_costs(scenario, options, COST_FIELDS)
