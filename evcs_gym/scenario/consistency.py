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


def names_are_unique(scenario: Scenario) -> None:
    for table, names in (("stations", scenario.names), ("classes", [c.name for c in scenario.classes])):
        for name, count in Counter(names).items():
            if count > 1:
                raise ValueError(f"{table}: {count} are named {name!r}; give each its own name")


def references_resolve(scenario: Scenario) -> None:
    def check(place: str, used: Iterable[str], known: Collection[str], own: str | None = None) -> None:
        for name in used:
            if name == own:
                raise ValueError(f"{place}: refers to {own!r} itself; remove that entry")
            if name not in known:
                raise ValueError(f"{place}: unknown name {name!r}; {suggest(name, known)}")

    stations, classes = dict.fromkeys(scenario.names), [c.name for c in scenario.classes]
    for s in scenario.stations:
        for field in ("cross_sensitivity", "cross_elasticity", "transfer"):
            check(f"stations[{s.name!r}].{field}", getattr(s, field), stations, s.name)
        check(f"stations[{s.name!r}].service_class", filter(None, [s.service_class]), classes)
    for c in scenario.classes:
        check(f"classes[{c.name!r}].cross_quality_sensitivity", c.cross_quality_sensitivity, classes, c.name)
    check("distances_km", scenario.distances_km, stations)
    for origin, row in scenario.distances_km.items():
        check(f"distances_km.{origin}", row, stations)


def profiles_agree(scenario: Scenario) -> None:
    length = scenario.profile_slots
    for s in scenario.stations:
        for field in ("arrivals_per_hour", "weekend_arrivals_per_hour"):
            if (profile := getattr(s, field)) and len(profile) != length:
                raise ValueError(
                    f"stations[{s.name!r}].{field}: has {len(profile)} values but the first station's arrivals have "
                    f"{length}; give one value a slot"
                )
    has_calendar = scenario.days > 1 or any(s.weekend_arrivals_per_hour or s.sessions for s in scenario.stations)
    if has_calendar and not math.isclose(length * scenario.slot_minutes, 1440):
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
    for place, series in _series(scenario):
        if series and len(series) not in allowed:
            raise ValueError(f"{place}: has {len(series)} values; give {' or '.join(map(str, allowed))}")


def _series(scenario: Scenario) -> Iterator[tuple[str, tuple[float, ...] | None]]:
    for field in scenario.energy.series_fields():
        yield f"energy.{field}", getattr(scenario.energy, field)
    for s in scenario.stations:
        for field in s.series_fields():
            yield f"stations[{s.name!r}].{field}", getattr(s, field)
        if s.battery:
            yield f"stations[{s.name!r}].battery.grid_target_kw", s.battery.grid_target_kw
        for name, series in s.transfer.items():
            yield f"stations[{s.name!r}].transfer.{name}", series


def demand_fields_suit_the_model(scenario: Scenario) -> None:
    model = scenario.demand.model
    priced_from_zero = {s.name for s in scenario.stations if s.price_range[0] == 0}
    for s in scenario.stations:
        place = f"stations[{s.name!r}]"
        if model != "linear" and (any(s.price_sensitivity) or s.cross_sensitivity):
            raise ValueError(f"{place}: sensitivities belong to linear demand, not {model}; remove them")
        if model == "logit" and (s.elasticity or s.cross_elasticity):
            raise ValueError(f"{place}: logit demand takes demand.price_weight; remove the elasticities")
        if s.elasticity and any(s.price_sensitivity):
            raise ValueError(f"{place}: give price_sensitivity or elasticity, not both")
        if model == "logit" and s.current_price != s.price_range[0]:
            raise ValueError(f"{place}: logit demand is stated at the lowest prices; remove reference_price")
        for name in [s.name, *s.cross_elasticity] if s.elasticity else s.cross_elasticity:
            if name in priced_from_zero:
                raise ValueError(f"stations[{name!r}].price_range: an elasticity needs a lowest price above zero")
    if scenario.demand.price_weight and model != "logit":
        raise ValueError('demand.price_weight belongs to logit demand; set demand.model = "logit" or remove it')


def elasticity_lies_in_its_range(scenario: Scenario) -> None:
    if not scenario.demand.elasticity_range:
        return
    (low, high), mean = scenario.demand.elasticity_range, scenario.mean_elasticity
    if not mean:
        raise ValueError("demand.elasticity_range: no station has an elasticity; give them one, or remove the range")
    if not low - 1e-9 <= mean <= high + 1e-9:
        raise ValueError(f"demand.elasticity_range: the stations' mean elasticity of {mean:g} is outside it; widen it")


def price_rules_leave_a_choice(scenario: Scenario) -> None:
    rules = scenario.price_rules
    for price_range, name in {s.price_range: s.name for s in scenario.stations}.items():
        (low, high), bands = rules.limits(price_range), rules.band_prices(price_range)
        if low > high or (rules.bands is not None and not bands):
            raise ValueError(f"price_rules: they allow no price in the price_range of {name!r}; change one of them")
        gap = float(np.diff(bands).max(initial=0)) if bands else rules.round_to or 0
        if rules.max_step and gap > rules.max_step + 1e-9:
            raise ValueError(f"price_rules.max_step: the prices of {name!r} lie {gap:g} apart; allow at least that")


def transfers_are_probabilities(scenario: Scenario) -> None:
    senders = [s for s in scenario.stations if s.transfer]
    if senders and scenario.overflow.rule != "transfer":
        raise ValueError(f'stations[{senders[0].name!r}].transfer: remove it or set overflow.rule = "transfer"')
    for s in senders:
        total = np.sum([scenario.by_slot(series) for series in s.transfer.values()], axis=0)
        if total.max() > 1 + 1e-9:
            raise ValueError(
                f"stations[{s.name!r}].transfer: adds up to {total.max():g} in slot {total.argmax()}; keep it at most 1"
            )


def distances_are_known(scenario: Scenario) -> None:
    ways = ["plane" if s.position_km else "globe" if s.latitude is not None else None for s in scenario.stations]
    for s, way in zip(scenario.stations, ways, strict=True):
        if way != ways[0]:
            raise ValueError(f"stations[{s.name!r}]: give every station a position in the same way, or none")
    needed = scenario.overflow.rule in ("nearest", "logit") or scenario.demand.model == "logit"
    if needed and len(ways) > 1 and not (ways[0] or scenario.distances_km):
        raise ValueError("choosing stations by distance needs each station's position_km, or a distances_km table")


def grid_has_a_feeder(scenario: Scenario) -> None:
    if scenario.objective == "grid" and scenario.energy.feeder_headroom_kw is None:
        raise ValueError("the grid objective needs energy.feeder_headroom_kw; add it")


CHECKS = (
    names_are_unique,
    references_resolve,
    profiles_agree,
    series_fit_the_episode,
    demand_fields_suit_the_model,
    elasticity_lies_in_its_range,
    price_rules_leave_a_choice,
    transfers_are_probabilities,
    distances_are_known,
    grid_has_a_feeder,
)
