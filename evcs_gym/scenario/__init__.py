"""The description of a charging network that every other part reads or writes.

A `Scenario` is made of the classes here, each of which is one table of a scenario file. Wherever a field takes one of
them, a dictionary with the same keys does as well. All are immutable: `replace` returns a changed copy.

Example:
    >>> from evcs_gym.scenario import Demand, Scenario, Station
    >>> north = Station(
    ...     name="north", chargers=5, mean_service_minutes=20, power_kw=90, qos_target=0.8,
    ...     price_range=(17, 35), arrivals_per_hour=[21, 24, 26], elasticity=0.7,
    ... )
    >>> Scenario(stations=[north], objective="profit", demand=Demand(daily_cv=0.2)).slots
    3
"""

from evcs_gym.scenario.costs import ChargerModel, Costs, KindCosts, Site, Upgrade
from evcs_gym.scenario.network import Scenario
from evcs_gym.scenario.sessions import SessionGroup, SessionTypes
from evcs_gym.scenario.settings import Demand, Energy, FittedTo, Overflow, PriceRules, Qos, ServiceClass
from evcs_gym.scenario.station import Battery, ChargerType, Service, Station
from evcs_gym.scenario.toml_files import BUILTIN, ScenarioLike, load_scenario, save_scenario

# isort: split
# For `agents`, `planning` and the commands. Only the names in `__all__` are public.
from evcs_gym.scenario.costs import Years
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
    "ChargerModel",
    "ChargerType",
    "Costs",
    "Demand",
    "Energy",
    "FittedTo",
    "KindCosts",
    "Overflow",
    "PriceRules",
    "Qos",
    "Scenario",
    "ScenarioLike",
    "Service",
    "ServiceClass",
    "SessionGroup",
    "SessionTypes",
    "Site",
    "Station",
    "Upgrade",
    "load_scenario",
    "save_scenario",
]
