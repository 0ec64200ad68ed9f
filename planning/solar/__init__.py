"""PV and a battery at each station, sized for the highest NPV or for self-sufficiency."""

from planning.solar.options import SolarOptions
from planning.solar.plan import size_solar

__all__ = ["SolarOptions", "size_solar"]
