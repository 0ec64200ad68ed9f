"""The cheapest PV and battery that keep the share of load drawn from the grid under a limit (Rouhani 4.2)."""

from planning.solar.options import SolarOptions
from planning.solar.plan import size_solar

__all__ = ["SolarOptions", "size_solar"]
