"""The description of a charging network that every other part reads or writes."""

from evcs_gym.scenario.costs import Costs, Site
from evcs_gym.scenario.network import Scenario
from evcs_gym.scenario.sessions import SessionGroup
from evcs_gym.scenario.settings import Demand, Energy, Overflow, PriceRules, Qos, ServiceClass
from evcs_gym.scenario.station import Battery, ChargerType, Service, Station
from evcs_gym.scenario.toml_files import BUILTIN, ScenarioLike, load_scenario, save_scenario

__all__ = [
    "BUILTIN",
    "Battery",
    "ChargerType",
    "Costs",
    "Demand",
    "Energy",
    "Overflow",
    "PriceRules",
    "Qos",
    "Scenario",
    "ScenarioLike",
    "Service",
    "ServiceClass",
    "SessionGroup",
    "Site",
    "Station",
    "load_scenario",
    "save_scenario",
]
