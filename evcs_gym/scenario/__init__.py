"""The description of a charging network that every other part reads or writes."""

from evcs_gym.scenario.costs import Costs, Site
from evcs_gym.scenario.network import Scenario
from evcs_gym.scenario.sessions import SessionGroup
from evcs_gym.scenario.settings import Demand, Energy, Overflow, PriceRules, Qos, ServiceClass
from evcs_gym.scenario.station import Battery, ChargerType, Service, Station
from evcs_gym.scenario.toml_files import BUILTIN, ScenarioLike, load_scenario, save_scenario

# isort: split
# For `agents`, `planning` and the commands. Only the names in `__all__` are public.
from evcs_gym.scenario.costs import ChargerModel, Upgrade, Years
from evcs_gym.scenario.fields import (
    MAX_AMOUNT,
    MAX_CHARGERS,
    Amount,
    ByName,
    Efficiency,
    Name,
    Positive,
    Series,
    Share,
    SignedAmount,
    Table,
)
from evcs_gym.scenario.geometry import EARTH_RADIUS_KM
from evcs_gym.scenario.load_profile import SessionProfile, session_profile
from evcs_gym.scenario.network import WEEKDAYS, Weekday
from evcs_gym.scenario.qos import qos_loss
from evcs_gym.scenario.resampling import resample
from evcs_gym.scenario.support import unsupported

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
