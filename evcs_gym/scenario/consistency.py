"""Named checks that span several tables of a scenario. Each raises ValueError with the place and the remedy."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from evcs_gym.errors import suggest
from evcs_gym.scenario.fields import MAX_SLOTS, MAX_STATION_SLOTS

if TYPE_CHECKING:
    from evcs_gym.scenario.network import Scenario
    from evcs_gym.scenario.station import Station

_ROUNDING_ERROR = 1e-9


def names_are_unique(scenario: Scenario) -> None:
    class_names = [service_class.name for service_class in scenario.classes]
    for table, names in (("stations", scenario.names), ("classes", class_names)):
        for name, count in Counter(names).items():
            if count > 1:
                raise ValueError(f"{table}: {count} are named {name!r}; give each its own name")


def references_resolve(scenario: Scenario) -> None:
    station_names = dict.fromkeys(scenario.names)  # ordered for the message, and quick to search
    class_names = [service_class.name for service_class in scenario.classes]
    for station in scenario.stations:
        for field in ("cross_sensitivity", "cross_elasticity", "transfer"):
            _check_names(f"{_place(station)}.{field}", getattr(station, field), station_names, station.name)
        if station.service_class is not None:
            _check_names(f"{_place(station)}.service_class", [station.service_class], class_names)
    for service_class in scenario.classes:
        place = f"classes[{service_class.name!r}].cross_quality_sensitivity"
        _check_names(place, service_class.cross_quality_sensitivity, class_names, service_class.name)
    _check_names("distances_km", scenario.distances_km, station_names)
    for origin, row in scenario.distances_km.items():
        _check_names(f"distances_km.{origin}", row, station_names)


def _check_names(place: str, used: Iterable[str], known: Collection[str], own: str | None = None) -> None:
    for name in used:
        if name == own:
            raise ValueError(f"{place}: refers to {own!r} itself; remove that entry")
        if name not in known:
            raise ValueError(f"{place}: unknown name {name!r}; {suggest(name, known)}")


def profiles_agree(scenario: Scenario) -> None:
    length = scenario.profile_slots
    for station in scenario.stations:
        for field in ("arrivals_per_hour", "weekend_arrivals_per_hour"):
            profile = getattr(station, field)
            if profile is not None and len(profile) != length:
                raise ValueError(
                    f"{_place(station)}.{field}: has {len(profile)} values but the first station's arrivals have "
                    f"{length}; give one value a slot"
                )
    follows_the_clock = any(station.weekend_arrivals_per_hour or station.sessions for station in scenario.stations)
    if (scenario.days > 1 or follows_the_clock) and not math.isclose(length * scenario.slot_hours, 24):
        raise ValueError(
            f"sessions, days and weekend profiles need arrivals that span 24 hours, "
            f"not {length * scenario.slot_hours:g}; change slot_minutes or the number of values"
        )
    if scenario.slots > MAX_SLOTS or scenario.slots * len(scenario.stations) > MAX_STATION_SLOTS:
        raise ValueError(
            f"an episode may have {MAX_SLOTS:,} slots and {MAX_STATION_SLOTS:,} slots × stations; "
            "use fewer days or longer slots"
        )


def series_fit_the_episode(scenario: Scenario) -> None:
    allowed = sorted({1, scenario.profile_slots, scenario.slots})
    for place, series in _all_series(scenario):
        if series is not None and len(series) not in allowed:
            raise ValueError(f"{place}: has {len(series)} values; give {' or '.join(map(str, allowed))}")


def _all_series(scenario: Scenario) -> Iterator[tuple[str, tuple[float, ...] | None]]:
    """Yield the place and the values of every field that may have one value a slot."""
    for field in scenario.energy.series_fields():
        yield f"energy.{field}", getattr(scenario.energy, field)
    for station in scenario.stations:
        place = _place(station)
        for field in station.series_fields():
            yield f"{place}.{field}", getattr(station, field)
        if station.battery:
            yield f"{place}.battery.grid_target_kw", station.battery.grid_target_kw
        for name, series in station.transfer.items():
            yield f"{place}.transfer.{name}", series


def demand_fields_suit_the_model(scenario: Scenario) -> None:
    model = scenario.demand.model
    for station in scenario.stations:
        place = _place(station)
        if model != "linear" and (any(station.price_sensitivity) or station.cross_sensitivity):
            raise ValueError(f"{place}: sensitivities belong to linear demand, not {model}; remove them")
        if model == "logit" and (station.elasticity or station.cross_elasticity):
            raise ValueError(f"{place}: logit demand takes demand.price_weight; remove the elasticities")
        if station.elasticity and any(station.price_sensitivity):
            raise ValueError(f"{place}: give price_sensitivity or elasticity, not both")
        if model == "logit" and station.current_price != station.price_range[0]:
            raise ValueError(f"{place}: logit demand is stated at the lowest prices; remove reference_price")
    if scenario.demand.price_weight and model != "logit":
        raise ValueError('demand.price_weight belongs to logit demand; set demand.model = "logit" or remove it')


def elastic_prices_are_above_zero(scenario: Scenario) -> None:
    """An elasticity refers to a change in per cent, which a price of zero does not have."""
    named_by_others = {name for station in scenario.stations for name in station.cross_elasticity}
    for station in scenario.stations:
        if station.price_range[0] == 0 and (station.elasticity or station.name in named_by_others):
            raise ValueError(f"{_place(station)}.price_range: an elasticity needs a lowest price above zero")


def elasticity_lies_in_its_range(scenario: Scenario) -> None:
    if scenario.demand.elasticity_range is None:
        return
    low, high = scenario.demand.elasticity_range
    mean = scenario.mean_elasticity
    if mean == 0:
        raise ValueError("demand.elasticity_range: no station has an elasticity; give them one, or remove the range")
    if not low - _ROUNDING_ERROR <= mean <= high + _ROUNDING_ERROR:
        raise ValueError(f"demand.elasticity_range: the stations' mean elasticity of {mean:g} is outside it; widen it")


def price_rules_leave_a_choice(scenario: Scenario) -> None:
    rules = scenario.price_rules
    one_name_per_range = {station.price_range: station.name for station in scenario.stations}
    for price_range, name in one_name_per_range.items():
        low, high = rules.limits(price_range)
        bands = rules.band_prices(price_range)
        if low > high or (rules.bands is not None and not bands):
            raise ValueError(f"price_rules: they allow no price in the price_range of {name!r}; change one of them")
        gap = float(np.diff(bands).max(initial=0)) if bands else rules.round_to
        if gap is not None and rules.max_step is not None and gap > rules.max_step + _ROUNDING_ERROR:
            raise ValueError(f"price_rules.max_step: the prices of {name!r} lie {gap:g} apart; allow at least that")


def transfers_are_probabilities(scenario: Scenario) -> None:
    for station in scenario.stations:
        if not station.transfer:
            continue
        place = f"{_place(station)}.transfer"
        if scenario.overflow.rule != "transfer":
            raise ValueError(f'{place}: remove it or set overflow.rule = "transfer"')
        total = np.sum([scenario.by_slot(series) for series in station.transfer.values()], axis=0)
        if total.max() > 1 + _ROUNDING_ERROR:
            raise ValueError(f"{place}: adds up to {total.max():g} in slot {total.argmax()}; keep it at most 1")


def distances_are_known(scenario: Scenario) -> None:
    first = _kind_of_position(scenario.stations[0])
    for station in scenario.stations:
        if _kind_of_position(station) != first:
            raise ValueError(f"{_place(station)}: give every station a position in the same way, or none")
    needed = scenario.overflow.rule in ("nearest", "logit") or scenario.demand.model == "logit"
    if needed and len(scenario.stations) > 1 and first is None and not scenario.distances_km:
        raise ValueError("choosing stations by distance needs each station's position_km, or a distances_km table")


def _kind_of_position(station: Station) -> str | None:
    if station.position_km is not None:
        return "plane"
    return None if station.latitude is None else "globe"


def grid_has_a_feeder(scenario: Scenario) -> None:
    if scenario.objective == "grid" and scenario.energy.feeder_headroom_kw is None:
        raise ValueError("the grid objective needs energy.feeder_headroom_kw; add it")


def _place(station: Station) -> str:
    return f"stations[{station.name!r}]"


CHECKS = (
    names_are_unique,
    references_resolve,
    profiles_agree,
    series_fit_the_episode,
    demand_fields_suit_the_model,
    elastic_prices_are_above_zero,
    elasticity_lies_in_its_range,
    price_rules_leave_a_choice,
    transfers_are_probabilities,
    distances_are_known,
    grid_has_a_feeder,
)
