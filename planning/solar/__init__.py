"""PV and a battery at each station, sized for the highest NPV or for self-sufficiency."""

from planning.solar.npv import NpvStation, NpvSummary
from planning.solar.options import SolarOptions
from planning.solar.plan import size_solar
from planning.solar.self_sufficiency import CurvePoint, SolarStation, SolarSummary

__all__ = ["CurvePoint", "NpvStation", "NpvSummary", "SolarOptions", "SolarStation", "SolarSummary", "size_solar"]
