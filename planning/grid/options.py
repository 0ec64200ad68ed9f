"""Costs and limits of a grid connection."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from evcs_gym.scenario.fields import Amount, Efficiency, Positive, Share, Table
from planning.costs import present_value_factor

Season = Literal["winter", "spring", "summer", "autumn"]


class GridOptions(Table):
    """The costs, steps and limits are those of Abdalrahman's Table 3.1 and section 3.5.3."""

    storage_cost_per_kw: Amount = 175.0
    storage_cost_per_kwh: Amount = 305.0
    storage_upkeep_per_kwh: Amount = 15.0
    """A year."""
    substation_cost_per_kva: Amount = 788.0
    """Also of any other transformer."""
    line_cost_per_kva_km: Amount = 120.0
    years: Annotated[int, Field(ge=1, le=100)] = 5
    interest: Share = 0.01
    module_kw: Positive = 100.0
    module_kwh: Positive = 100.0
    substation_step_kva: Positive = 500.0
    line_step_kva: Positive = 250.0
    max_storage_kw: Amount = 2000.0
    """New, at one station. Assumed, as is the next."""
    max_storage_kwh: Amount = 10_000.0
    storage_efficiency: Efficiency = 0.9
    """Each way."""
    initial_share: Share = 0.5
    """Stored at midnight."""
    lowest_share: Annotated[float, Field(ge=0, le=0.9)] = 0.1
    min_voltage: Annotated[float, Field(ge=0.7, le=1)] = 0.9
    """Per unit."""
    max_voltage: Annotated[float, Field(ge=1, le=1.5)] = 1.1
    substation_kva: Positive | None = None
    """Of each supply point. By default assumed from the feeder's own peak, like any missing rating."""
    season: Season = "winter"
    """Whose day of prices, dispatch and headroom is written into the scenario."""
    cap_power: bool = False
    """Also cap each station at what its bus can take, which keeps random peaks off the feeder and costs service."""
    gap: Annotated[float, Field(ge=1e-7, le=0.5)] = 1e-3
    time_limit: Positive = 240.0
    """Seconds."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.initial_share < self.lowest_share:
            raise ValueError("initial_share is below lowest_share; raise it")
        return self

    @property
    def present_value(self) -> float:
        return present_value_factor(self.years, self.interest)

    def storage_cost(self, kw: np.ndarray | float, kwh: np.ndarray | float) -> np.ndarray | float:
        """The first term of (3.11)."""
        return (
            self.storage_cost_per_kw * kw
            + (self.storage_cost_per_kwh + self.storage_upkeep_per_kwh * self.present_value) * kwh
        )
