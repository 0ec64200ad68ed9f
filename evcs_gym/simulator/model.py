"""A Scenario laid out as the kernel's arrays."""

import math
from functools import lru_cache
from itertools import accumulate
from statistics import NormalDist
from typing import Any, get_args

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario, Service, Station
from evcs_gym.scenario.fields import MAX_RATE, Table
from evcs_gym.scenario.geometry import Distances
from evcs_gym.simulator.records import BANK, LINK, ROUTE, RULES, SLOT, STATION, Model, Records


@lru_cache(maxsize=8)
def build_model(scenario: Scenario, horizon_slots: int) -> Model:
    """The arrays for simulating `horizon_slots` slots. They are shared between simulators: do not write to them."""
    rows = scenario.slots
    if horizon_slots > rows and any(s.weekend_arrivals_per_hour for s in scenario.stations):
        rows = min(horizon_slots, math.lcm(scenario.days, 7) * scenario.profile_slots)
    stations = _stations(scenario)
    banks, working = _banks(scenario, stations, rows)
    samples = _samples(scenario, stations)
    links = _links(scenario, stations)
    routes, transfers = _routes(scenario, stations, rows)
    slots = _slots(scenario, stations, rows)
    slots["ceiling"] = _ceilings(scenario, stations, slots, links)
    if not slots["ceiling"].max() <= 10 * MAX_RATE:
        name = scenario.names[int(slots["ceiling"].max(axis=0).argmax())]
        raise InputError(f"stations[{name!r}]: prices can cause over a million arrivals an hour; lower the cross terms")
    headroom = scenario.by_slot(scenario.energy.feeder_headroom_kw or [math.inf], rows)
    return Model(
        _rules(scenario, horizon_slots), stations, slots, banks, working, samples, links, routes, transfers, headroom
    )


def _fill(dtype: np.dtype, count: int, **columns: Any) -> Records:
    records = np.zeros(count, dtype)
    for name, values in columns.items():
        records[name] = values
    return records


def _code(table: Table, field: str) -> int:
    """The codes in `records` follow the order of each field's choices."""
    return get_args(type(table).model_fields[field].annotation).index(getattr(table, field))


def _sigma(cv: float) -> float:
    """Of the logarithm of a lognormal with this coefficient of variation."""
    return math.sqrt(math.log1p(cv**2))


def _pack(stations: Records, part: str, rows: list[list[Any]], dtype: Any) -> np.ndarray:
    """Join each station's rows into one array, and note where its part lies."""
    lengths = np.array([len(row) for row in rows])
    stations[f"end_{part}"] = np.cumsum(lengths)
    stations[f"first_{part}"] = stations[f"end_{part}"] - lengths
    return np.array([item for row in rows for item in row], dtype)


def _rules(scenario: Scenario, horizon_slots: int) -> Records:
    overflow, demand = scenario.overflow, scenario.demand
    return _fill(
        RULES,
        1,
        slot_hours=scenario.slot_hours,
        blocking_weight=scenario.qos.blocking_weight,
        margin=scenario.qos.margin,
        export_price=scenario.energy.export_price_per_kwh,
        demand_charge=scenario.energy.demand_charge_per_kw,
        overload_penalty=scenario.energy.overload_penalty_per_kwh,
        daily_sigma=_sigma(demand.daily_cv),
        station_sigma=_sigma(demand.station_daily_cv),
        price_weight=demand.price_weight,
        objective=_code(scenario, "objective"),
        demand_model=_code(demand, "model"),
        overflow_rule=_code(overflow, "rule"),
        max_moves={"leave": 0, "transfer": 1}.get(overflow.rule, overflow.max_moves),
        episode_slots=scenario.slots,
        horizon_slots=horizon_slots,
        capped=any(s.power_cap_kw for s in scenario.stations),
        in_order=not any(s.power_cap_kw or s.patience_minutes or len(s.banks) > 1 for s in scenario.stations),
    )


def _stations(scenario: Scenario) -> Records:
    stations = np.zeros(len(scenario.stations), STATION)
    chargers = places = nodes = 0
    for record, s in zip(stations, scenario.stations, strict=True):
        record["chargers"], record["waiting_places"] = s.chargers, s.waiting_places
        record["first_charger"], record["first_place"] = chargers, places
        record["line_length"] = line = s.capacity if s.power_cap_kw else s.waiting_places  # a cap can stop everyone
        leaves = 1 << (s.chargers - 1).bit_length()
        record["first_node"], record["leaves"] = nodes, leaves
        chargers, places, nodes = chargers + s.chargers, places + line, nodes + 2 * leaves
        record["session_kwh"], record["distribution"] = s.session_kwh, _code(s.service, "distribution")
        record["shape_a"], record["shape_b"] = _shape(s.service)
        record["patience_hours"] = (s.patience_minutes or 0) / 60
        record["fixed_patience"] = s.patience_distribution == "fixed"
        record["lowest_price"], record["price_span"] = s.price_range[0], s.price_range[1] - s.price_range[0]
        record["per_kwh"], record["elasticity"] = s.price_unit == "kwh", s.elasticity
        record["billed_per_session"] = s.billed_per_session
        if battery := s.battery:
            record["battery_kwh"], record["battery_kw"] = battery.capacity_kwh, battery.power_kw
            record["battery_efficiency"] = battery.efficiency
            record["battery_initial_kwh"] = battery.initial_share * battery.capacity_kwh
    stations["qos_target"], stations["penalty"] = scenario.qos_targets, scenario.qos_penalties
    stations["stay_away_weight"] = scenario.demand.stay_away_share / (1 - scenario.demand.stay_away_share)
    return stations


def _shape(service: Service) -> tuple[float, float]:
    """Lognormal: σ. Normal: the cv, and the mean of 1 + cv·Z above zero, by which draws are divided."""
    if not service.cv:
        return 0.0, 0.0
    if service.distribution == "lognormal":
        return _sigma(service.cv), 0.0
    return service.cv, 1 + service.cv * NormalDist().pdf(1 / service.cv) / NormalDist().cdf(1 / service.cv)


def _samples(scenario: Scenario, stations: Records) -> np.ndarray:
    rows = [[x * (s.power_kw / 60 if s.service.minutes else 1) for x in s.service.points] for s in scenario.stations]
    return _pack(stations, "sample", rows, float)


def _banks(scenario: Scenario, stations: Records, rows: int) -> tuple[Records, np.ndarray]:
    described = []
    for banks in (s.banks for s in scenario.stations):
        ends = accumulate(count for count, _, _ in banks)
        described.append([(kw, 1 / kw, kw / e, end - n, end) for (n, kw, e), end in zip(banks, ends, strict=True)])
    rows = rows if any(s.power_cap_kw for s in scenario.stations) else 1
    working = [column for s in scenario.stations for column in working_chargers(scenario, s, rows)]
    return _pack(stations, "bank", described, BANK), np.ascontiguousarray(np.array(working, np.int32).T)


def working_chargers(scenario: Scenario, station: Station, slots: int) -> list[np.ndarray]:
    """For each of the station's banks, how many chargers fit under the power cap in each slot."""
    if not station.power_cap_kw:
        return [np.full(slots, count) for count, _, _ in station.banks]
    left_kw, columns = scenario.by_slot(station.power_cap_kw, slots), []
    for count, kw, efficiency in station.banks:
        columns.append(np.clip(np.floor(left_kw * efficiency / kw + 1e-9), 0, count))
        left_kw = left_kw - columns[-1] * kw / efficiency
    return columns


def _links(scenario: Scenario, stations: Records) -> Records:
    index = {name: i for i, name in enumerate(scenario.names)}
    lowest, span = stations["lowest_price"], stations["price_span"]
    rows: list[list[tuple[float, float, int]]] = []
    if scenario.demand.model == "logit":
        demand, costs = scenario.demand, lowest * stations["billed_per_session"]
        for i, others in enumerate(Distances(scenario).nearest(demand.max_neighbours)):
            choices, km = np.array([i] + [j for j, _ in others]), np.array([0.0] + [d for _, d in others])
            utility = -demand.price_weight * costs[choices] - demand.distance_weight_per_km * km
            weights = np.exp(utility - utility.max())
            rows.append([(0.0, share, j) for share, j in zip(weights / weights.sum(), choices, strict=True)])
    else:
        per_money = 1 / np.where(lowest > 0, lowest, 1) if scenario.demand.model == "linear" else np.ones(len(span))
        for s in scenario.stations:
            absolute = [(gain / (span[index[n]] or 1), 0.0, index[n]) for n, gain in s.cross_sensitivity.items()]
            rows.append(absolute + [(0.0, e * per_money[index[n]], index[n]) for n, e in s.cross_elasticity.items()])
    return _pack(stations, "link", rows, LINK)


def _routes(scenario: Scenario, stations: Records, slots: int) -> tuple[Records, np.ndarray]:
    overflow, index = scenario.overflow, {name: i for i, name in enumerate(scenario.names)}
    rows: list[list[tuple[float, float, int]]] = []
    transfers: list[np.ndarray] = []
    if overflow.rule == "transfer":
        distances = Distances(scenario)
        for i, s in enumerate(scenario.stations):
            targets = sorted(s.transfer, key=index.__getitem__)
            rows.append([(distances.between(i, index[n]) / overflow.speed_kmh, 0.0, index[n]) for n in targets])
            transfers.extend(np.cumsum([scenario.by_slot(s.transfer[n], slots) for n in targets], axis=0))
    elif overflow.rule == "leave":
        rows = [[] for _ in index]
    else:
        for others in Distances(scenario).nearest(overflow.max_neighbours, overflow.max_distance_km):
            total = np.cumsum([math.exp(-overflow.distance_weight_per_km * (km - others[0][1])) for _, km in others])
            rows.append([(km / overflow.speed_kmh, t / total[-1], j) for (j, km), t in zip(others, total, strict=True)])
    return _pack(stations, "route", rows, ROUTE), np.ascontiguousarray(np.reshape(transfers, (-1, slots)).T, float)


def _slots(scenario: Scenario, stations: Records, rows: int) -> Records:
    slots = np.zeros((rows, len(stations)), SLOT)
    slots["base_rate"] = scenario.base_rates(rows)
    for column, s in zip(slots.T, scenario.stations, strict=True):
        low, high = s.price_range
        if s.elasticity:
            column["slope"] = s.elasticity * np.maximum(column["base_rate"], 0) / low
        elif high > low:
            column["slope"] = scenario.by_slot(s.price_sensitivity, rows) / (high - low)
        column["energy_price"] = scenario.by_slot(s.energy_price_per_kwh or scenario.energy.price_per_kwh, rows)
        column["pv_kw"] = scenario.by_slot(s.pv_kw, rows)
        if s.battery:
            column["grid_target_kw"] = scenario.by_slot(s.battery.grid_target_kw, rows)
    return slots


def owners(stations: Records, part: str) -> np.ndarray:
    """The station to which each link or route belongs."""
    return np.repeat(np.arange(len(stations)), stations[f"end_{part}"] - stations[f"first_{part}"])


def _ceilings(scenario: Scenario, stations: Records, slots: Records, links: Records) -> np.ndarray:
    """The rate at a station's lowest price with all others at their highest, which no prices exceed."""
    owner, other, count = owners(stations, "link"), links["station"], len(stations)
    base, span = np.maximum(slots["base_rate"], 0), stations["price_span"][other]
    if scenario.demand.model == "linear":
        gained = np.bincount(owner, links["absolute"] * span, count)
        return np.maximum(slots["base_rate"] + gained + base * np.bincount(owner, links["relative"] * span, count), 0)
    if scenario.demand.model == "constant-elasticity":
        logs = np.bincount(owner, links["relative"] * np.log1p(span / stations["lowest_price"][other]), count)
        return base * np.exp(np.minimum(logs, 100))
    cheapest, away = links["relative"], stations["stay_away_weight"][owner]
    dearest = cheapest * np.exp(-scenario.demand.price_weight * span * stations["billed_per_session"][other])
    rivals = np.maximum(np.bincount(owner, dearest, count)[owner] - dearest, 0)
    share = (1 + away) * cheapest / np.maximum(away + rivals + cheapest, 1e-300)
    return np.array([np.bincount(other, row[owner] * share, count) for row in base])
