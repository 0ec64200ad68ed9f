"""Which features of a scenario each shortcut supports. What the table does not list is unsupported.

The simulator handles every scenario. Five methods handle only some, and would give wrong answers on the others:

- `fast_path`: the event loop that serves drivers in their order of arrival (`simulator/kernel/in_order.py`).
- `basic_kernel`: the simulator without its optional `extras`, which is quicker to compile and to run.
- `exact`: the solvers and bounds that take the slot and the vehicles present as the whole state.
- `queue_formulas`: the Markov queue formulas of the planners. Elsewhere they are only a first guess, to be simulated.
- `generalist`: the shipped policy, which knows the kinds of network that it was trained on.

Every method supports a field at its default. `TABLE` says who supports its other values.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Literal, get_args

from evcs_gym.scenario.fields import Table
from evcs_gym.scenario.network import Scenario
from evcs_gym.scenario.station import Station

Method = Literal["fast_path", "basic_kernel", "exact", "queue_formulas", "generalist"]
METHODS: tuple[Method, ...] = get_args(Method)


@dataclass(frozen=True)
class Feature:
    """What it means for the methods that a field is not at its default."""

    description: str
    """The words that complete "the scenario has …" in a message."""
    supported_by: tuple[Method, ...]
    """The methods that give right answers with it."""
    matters: Callable[[Scenario, Any], object] = lambda scenario, table: True
    """Tells from the scenario, and the table that has the field, whether the field has any effect there."""


def _pays_for_energy(scenario: Scenario, _: Any) -> bool:
    return scenario.objective in ("profit", "grid")


def _earns_from_pv(scenario: Scenario, station: Station) -> bool:
    return _pays_for_energy(scenario, station) and any(station.pv_kw)


def _same_for(feature: Feature, table: str, fields: str) -> dict[str, Feature]:
    """Return entries of `TABLE` for several fields of one table, whose names are separated by spaces."""
    return dict.fromkeys((f"{table}.{name}".lstrip(".") for name in fields.split()), feature)


_PLAIN = Feature("", METHODS)  # every method supports it
_ALL_BUT_EXACT: tuple[Method, ...] = ("fast_path", "basic_kernel", "queue_formulas", "generalist")
_VARYING_DAYS = Feature("a hidden factor on each day's demand", ("fast_path", "generalist"))
_CURVED_DEMAND = Feature("demand that is not linear", ("fast_path", "exact", "queue_formulas", "generalist"))
_ON_SITE = Feature("PV or a battery", _ALL_BUT_EXACT, _pays_for_energy)
_OTHER_STAYS = Feature("service times that are not exponential", ("fast_path", "generalist"))
_OVERFLOW = Feature("blocked drivers who drive on to other stations", _ALL_BUT_EXACT)

# A key is a field's place in a scenario. A field with named choices has a key for each, as `place=choice`.
# A key for a table covers all of its fields.
TABLE: dict[str, Feature] = {
    **_same_for(_PLAIN, "", "format_version=1 name description fitted slot_minutes days timezone distances_km costs"),
    **_same_for(_PLAIN, "", "objective=utilization objective=throughput objective=profit objective=grid"),
    **_same_for(_PLAIN, "", "first_day=monday first_day=tuesday first_day=wednesday first_day=thursday"),
    **_same_for(_PLAIN, "", "first_day=friday first_day=saturday first_day=sunday operation=episodic"),
    "operation=continuous": Feature("continuous operation", ("fast_path", "basic_kernel", "queue_formulas")),
    **_same_for(_PLAIN, "qos", "blocking_weight margin penalty"),
    **_same_for(_PLAIN, "demand", "model=linear elasticity_range return_hours"),
    "demand.model=constant-elasticity": Feature(_CURVED_DEMAND.description, METHODS),
    "demand.model=logit": _CURVED_DEMAND,
    **_same_for(_PLAIN, "demand", "price_weight distance_weight_per_km stay_away_share max_neighbours"),
    **_same_for(_VARYING_DAYS, "demand", "daily_cv station_daily_cv daily_levels"),
    "demand.draw_elasticity": Feature("a hidden elasticity that is drawn for each episode", _ALL_BUT_EXACT),
    "demand.return_share": Feature("priced-away drivers who come back later", ("fast_path",)),
    **_same_for(
        Feature("price rules", ("fast_path", "queue_formulas", "generalist")),
        "price_rules",
        "bands round_to max_step cap",
    ),
    **_same_for(_OVERFLOW, "overflow", "rule=transfer rule=nearest rule=logit"),
    **_same_for(_PLAIN, "overflow", "rule=leave speed_kmh distance_weight_per_km max_distance_km max_neighbours"),
    "overflow.max_moves": _PLAIN,
    # The exact optimum refuses demand charges and the grid objective itself; its bounds hold with them.
    **_same_for(_PLAIN, "energy", "price_per_kwh export_price_per_kwh demand_charge_per_kw feeder_headroom_kw"),
    "energy.overload_penalty_per_kwh": _PLAIN,
    **_same_for(_PLAIN, "classes", "name qos_target quality_sensitivity cross_quality_sensitivity"),
    **_same_for(_PLAIN, "classes", "min_throughput max_wait_minutes"),
    **_same_for(_PLAIN, "stations", "name kind=fast kind=wireless kind=parking chargers waiting_places power_kw"),
    **_same_for(_PLAIN, "stations", "mean_service_minutes mean_energy_kwh efficiency energy_price_per_kwh"),
    **_same_for(_PLAIN, "stations", "qos_target qos_penalty service_class operator site transfer"),
    **_same_for(_PLAIN, "stations", "price_range reference_price price_unit=hour price_unit=kwh"),
    **_same_for(_PLAIN, "stations", "arrivals_per_hour weekend_arrivals_per_hour position_km latitude longitude"),
    **_same_for(_PLAIN, "stations", "price_sensitivity cross_sensitivity elasticity cross_elasticity"),
    **_same_for(_PLAIN, "stations", "patience_distribution=exponential patience_distribution=fixed"),
    **_same_for(_PLAIN, "stations.service", "distribution=exponential cv minutes energy_kwh"),
    **_same_for(_OTHER_STAYS, "stations.service", "distribution=fixed distribution=normal distribution=lognormal"),
    **_same_for(_OTHER_STAYS, "stations.service", "distribution=triangular distribution=empirical"),
    "stations.sessions": Feature("observed sessions, whose stays depend on the hour of arrival", ("fast_path",)),
    "stations.regular_share": Feature("drivers who come regularly", ("fast_path",)),
    "stations.charger_types": Feature("mixed chargers", ("generalist",), lambda _, station: len(station.banks) > 1),
    "stations.power_cap_kw": Feature("a power cap", ("queue_formulas", "generalist")),
    "stations.patience_minutes": Feature(
        "impatient drivers", ("generalist",), lambda _, station: station.waiting_places > 0
    ),
    "stations.pv_kw": Feature(_ON_SITE.description, _ALL_BUT_EXACT, _earns_from_pv),
    "stations.battery": _ON_SITE,
    "stations.export_limit_kw": _PLAIN,  # it has an effect only with PV or a battery
}


def unsupported(scenario: Scenario, method: Method) -> list[str]:
    """Say why `method` does not apply to the scenario.

    Returns:
        A clause for each feature that the method cannot handle, such as "station 'north' has a power cap". The list is
        empty if the method applies.
    """
    return list(dict.fromkeys(reason for feature, reason in _features(scenario) if method not in feature.supported_by))


@lru_cache(maxsize=8)
def _features(scenario: Scenario) -> tuple[tuple[Feature, str], ...]:
    """Return each feature in use, with a clause that names the first place where it is used."""
    found: dict[str, tuple[Feature, str]] = {}
    for key, table, owner in _changed_fields(scenario, "", "the scenario"):
        feature = TABLE.get(key, Feature(f"{key}, which only the simulator is known to handle", ()))
        if feature is not _PLAIN and key not in found and feature.matters(scenario, table):
            found[key] = feature, f"{owner} has {feature.description}"
    return tuple(found.values())


def _changed_fields(table: Table, prefix: str, owner: str) -> Iterator[tuple[str, Table, str]]:
    """Yield the key of each field that is not at its default, the table that has it, and a name for their owner."""
    for name, default in _defaults(type(table)).items():
        value = getattr(table, name)
        key = prefix + name
        if value is default or value == default:
            continue
        if key in TABLE:
            yield key, table, owner
        elif isinstance(value, Table):
            yield from _changed_fields(value, f"{key}.", owner)
        elif isinstance(value, tuple) and value and isinstance(value[0], Table):
            for item in value:
                item_owner = f"station {item.name!r}" if isinstance(item, Station) else owner
                yield from _changed_fields(item, f"{key}.", item_owner)
        elif isinstance(value, str | int):  # one of several named choices
            yield f"{key}={value}", table, owner
        else:
            yield key, table, owner


@cache
def _defaults(kind: type[Table]) -> dict[str, Any]:
    return {
        name: field.get_default(call_default_factory=True, validated_data={})
        for name, field in kind.model_fields.items()
    }
