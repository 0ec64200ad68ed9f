"""The choices and limits of a grid connection."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from evcs_gym.scenario import Amount, Efficiency, Positive, Share, Table
from planning.costs import present_value_factor
from planning.onsite.equipment import StorageModules

UPGRADE_COST_FIELDS = {"substation_cost_per_kva": "transformer_per_kva", "line_cost_per_kva_km": "line_per_kva_km"}
COST_FIELDS = {
    "storage_cost_per_kw": "storage_per_kw",
    "storage_cost_per_kwh": "storage_per_kwh",
    "storage_upkeep_per_kwh": "storage_upkeep_per_kwh",
    **UPGRADE_COST_FIELDS,
    "years": "years",
    "interest": "interest",
}
"""Maps each option that sets a field of the scenario's `costs` to that field."""


class GridOptions(Table):
    """How `connect` plans a connection, and the limits that it and `check_feeder` hold the feeder to.

    Prices come from the scenario's `costs`. A price, `years` or `interest` that is given here replaces the one there,
    and is written into the plan. The modules, steps and limits are those of Abdalrahman's thesis, Table 3.1.

    Example:
        >>> GridOptions(min_voltage=0.95, module_kwh=50).view
        'owner'
    """

    storage_cost_per_kw: Amount = 175.0
    """Cost of a battery's power. If it is not given, the scenario's holds."""
    storage_cost_per_kwh: Amount = 305.0
    """Cost of a battery's nominal capacity. If it is not given, the scenario's holds."""
    storage_upkeep_per_kwh: Amount = 15.0
    """Yearly maintenance of a battery's nominal capacity. If it is not given, the scenario's holds."""
    substation_cost_per_kva: Amount = 788.0
    """Cost of enlarging a substation or another transformer. If it is not given, the scenario's holds."""
    line_cost_per_kva_km: Amount = 120.0
    """Cost of reinforcing a line. If it is not given, the scenario's holds."""
    years: Annotated[int, Field(ge=1, le=100)] = 5
    """Years over which costs are counted. If it is not given, the owner's view takes the scenario's."""
    interest: Share = 0.01
    """The discount rate a year. If it is not given, the owner's view takes the scenario's."""
    module_kw: Positive = 100.0
    """Battery power is bought in multiples of this."""
    module_kwh: Positive = 100.0
    """Nominal battery capacity is bought in multiples of this."""
    substation_step_kva: Positive = 500.0
    """A substation or another transformer is enlarged in multiples of this."""
    line_step_kva: Positive = 250.0
    """A line is reinforced in multiples of this."""
    max_storage_kw: Amount = 2000.0
    """The most new battery power at one station. The default is an assumption."""
    max_storage_kwh: Amount = 10_000.0
    """The most new nominal battery capacity at one station. The default is an assumption."""
    storage_efficiency: Efficiency = 0.9
    """Efficiency of a new battery, once on charging and once on discharging."""
    initial_share: Share = 0.5
    """Share of the nominal capacity that is stored when an episode starts, and in the thesis's view every midnight."""
    lowest_share: Annotated[float, Field(ge=0, le=0.9)] = 0.1
    """Share of the nominal capacity that is never used."""
    min_voltage: Annotated[float, Field(ge=0.7, le=1)] = 0.9
    """The lowest voltage allowed at any bus, per unit."""
    max_voltage: Annotated[float, Field(ge=1, le=1.5)] = 1.1
    """The highest voltage allowed at any bus, per unit."""
    substation_kva: Positive | None = None
    """Rating of each supply point. By default it is assumed from the feeder's own peak, like any missing rating."""
    season: Literal["winter", "spring", "summer", "autumn", "year"] = "winter"
    """The season whose prices and headroom the scenario gets. `year` gives the mean prices and the least headroom."""
    cap_power: bool = False
    """Also cap each station at what its bus can take, which keeps random peaks off the feeder and costs service."""
    gap: Annotated[float, Field(ge=1e-7, le=0.5)] = 1e-3
    """A plan counts as optimal when its cost is within this share of the bound."""
    time_limit: Positive = 240.0
    """Seconds after which the search returns its best plan."""
    view: Literal["owner", "thesis"] = "owner"
    """Whose cost is minimised: that of the stations' owner, or that of a feeder's owner who buys all its energy."""
    load_quantile: Annotated[float, Field(ge=0.5, lt=1)] | None = None
    """Plan for the hourly load that each station stays under on this share of days. By default it is the mean."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.initial_share < self.lowest_share:
            raise ValueError("initial_share is below lowest_share; raise it")
        return self

    @property
    def present_value(self) -> float:
        """What 1 a year is worth today in the thesis's view, where it is paid at the start of each of the `years`.

        Example:
            >>> GridOptions(years=2, interest=0.25).present_value
            1.8
        """
        return present_value_factor(self.years, self.interest)

    def storage_cost(self, kw: np.ndarray | float, kwh: np.ndarray | float) -> np.ndarray | float:
        """Return a battery's price and discounted upkeep at these options' prices (Abdalrahman's equation 3.11).

        Args:
            kw: The battery's power.
            kwh: Its nominal capacity.

        Example:
            >>> round(GridOptions().storage_cost(kw=100, kwh=100))
            55353
        """
        return (
            self.storage_cost_per_kw * kw
            + (self.storage_cost_per_kwh + self.storage_upkeep_per_kwh * self.present_value) * kwh
        )


def storage_modules(options: GridOptions) -> StorageModules:
    """Return the battery modules that the options offer."""
    usable = round(1 - options.lowest_share, 9)
    return StorageModules(
        module_kw=options.module_kw,
        module_kwh=options.module_kwh,
        max_kw=options.max_storage_kw,
        max_kwh=options.max_storage_kwh,
        efficiency=options.storage_efficiency,
        usable_share=usable,
        initial_share=round((options.initial_share - options.lowest_share) / usable, 6),
    )
