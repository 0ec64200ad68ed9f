"""The limit, the sampling and the costs of solar sizing."""

from typing import Annotated

from pydantic import Field

from evcs_gym.scenario.fields import Amount, Table


class SolarOptions(Table):
    """The defaults are those of Rouhani's section 4.3."""

    max_grid_share: Annotated[float, Field(ge=0, lt=1)] = 0.05
    """δ: of a window's load."""
    confidence: Annotated[float, Field(ge=0.5, lt=1)] = 0.95
    """γ: the share of windows in which the limit must hold."""
    windows: Annotated[int, Field(ge=2, le=5000)] = 100
    window_days: Annotated[int, Field(ge=1, le=366)] = 30
    sizes: Annotated[int, Field(ge=2, le=500)] = 30
    """Points on each sizing curve."""
    battery: bool = True
    """False sizes PV alone."""
    pv_cost_per_kw: Amount = 2500.0
    battery_cost_per_kwh: Amount = 460.0
