"""A Scenario laid out as the kernel's arrays."""

import math
from functools import lru_cache
from itertools import accumulate
from statistics import NormalDist, fmean

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import PriceRules, Scenario, Service, Station
from evcs_gym.scenario.fields import MAX_RATE
from evcs_gym.scenario.geometry import Distances
from evcs_gym.scenario.network import WEEKDAYS
from evcs_gym.scenario.support import unsupported
from evcs_gym.simulator import records, session_tables
from evcs_gym.simulator.demand_tables import ceilings, price_links, reference_rates, response_range
from evcs_gym.simulator.kernel.compiling import parts_marker
from evcs_gym.simulator.records import BANK, ROUTE, RULES, SLOT, STATION, Model, Records, filled, pack
from evcs_gym.simulator.replay import WEEK_HOURS, Replay

_STATIONS_WORTH_PREFETCHING = 1000


@lru_cache(maxsize=8)
def build_model(scenario: Scenario, horizon_slots: int, replay: Replay | None = None) -> Model:
    """The arrays for simulating `horizon_slots` slots. They are shared between simulators: do not write to them."""
    rules = _rules(scenario, horizon_slots, replay)
    rows = scenario.slots
    if any(s.weekend_arrivals_per_hour for s in scenario.stations):  # the rows repeat when the weekdays do
        cycle = math.lcm(scenario.days, 7) * scenario.profile_slots
        rows = cycle if rules["continuous"][0] else max(rows, min(horizon_slots, cycle))
    stations = _stations(scenario)
    banks, working = _banks(scenario, stations, rows, replay)
    samples = _samples(scenario, stations, rules)
    links = price_links(scenario, stations)
    routes, transfers = _routes(scenario, stations, rows)
    slots = _slots(scenario, stations, rows, replay)
    slots["reference_rate"] = reference_rates(scenario, stations, slots, links)
    slots["ceiling"] = ceilings(scenario, stations, slots, links)
    regulars = slots["reference_rate"] * stations["regular_share"] * scenario.slot_hours
    slots["regulars_before"], stations["regulars_per_cycle"] = regulars.cumsum(axis=0) - regulars, regulars.sum(axis=0)
    if not slots["ceiling"].max() <= 10 * MAX_RATE:
        name = scenario.names[int(slots["ceiling"].max(axis=0).argmax())]
        raise InputError(f"stations[{name!r}]: prices can cause over a million arrivals an hour; lower the cross terms")
    headroom = scenario.by_slot(scenario.energy.feeder_headroom_kw or [math.inf], rows)
    sessions, groups = session_tables.session_types(scenario, stations)
    replayed = np.zeros(0, np.int64)
    if replay:
        logged, replayed = session_tables.replayed_sessions(scenario, replay, slots, int(rules["warm_up_slots"][0]))
        sessions, replayed, stations["has_stays"] = np.concatenate([sessions, logged]), replayed + len(sessions), True
    parts = kernel_parts(
        in_order=not unsupported(scenario, "fast_path"),
        overflow=scenario.overflow.rule != "leave",
        extras=replay is not None or bool(unsupported(scenario, "basic_kernel")),
        stations=len(stations),
    )
    tables = (banks, working, samples, links, routes, transfers, headroom, sessions, groups, replayed)
    return Model(rules, stations, slots, *tables, parts)


def kernel_parts(*, in_order: bool, overflow: bool, extras: bool, stations: int = 0) -> Records:
    """The marker of the parts to compile.

    `extras` is everything that `support.TABLE` does not list for the basic kernel.
    The general event loop always has `extras`: it is slower anyway, and each combination takes time to compile.
    """
    needed = {"in_order": in_order, "overflow": overflow, "extras": extras or not in_order}
    needed["large_city"] = in_order and overflow and stations >= _STATIONS_WORTH_PREFETCHING
    return parts_marker(name for name in needed if needed[name])


def _sigma(cv: float) -> float:
    """Of the logarithm of a lognormal with this coefficient of variation."""
    return math.sqrt(math.log1p(cv**2))


def _rules(scenario: Scenario, horizon_slots: int, replay: Replay | None) -> Records:
    overflow, demand, price_rules = scenario.overflow, scenario.demand, scenario.price_rules
    continuous = scenario.operation == "continuous" or replay is not None
    warm_up_slots = scenario.slots_in(session_tables.warm_up_days(scenario, replay)) if continuous else 0
    first_hour = 24 * WEEKDAYS.index(scenario.first_day)
    least_response, most_response = response_range(scenario)
    return filled(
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
        objective=records.OBJECTIVES[scenario.objective],
        demand_model=records.DEMAND_MODELS[demand.model],
        overflow_rule=records.OVERFLOW_RULES[overflow.rule],
        max_moves={"leave": 0, "transfer": 1}.get(overflow.rule, overflow.max_moves),
        episode_slots=scenario.slots,
        horizon_slots=horizon_slots,
        capped=any(s.power_cap_kw for s in scenario.stations),
        continuous=continuous,
        warm_up_slots=warm_up_slots,
        hour_of_week_at_zero=(first_hour - warm_up_slots * scenario.slot_hours) % WEEK_HOURS,
        least_response=least_response,
        most_response=most_response,
        return_share=demand.return_share,
        return_hours=demand.return_hours,
        has_price_rules=price_rules != PriceRules(),
        round_to=price_rules.round_to or 0,
        max_step=price_rules.max_step or math.inf,
        growth=replay.growth if replay else 1,
        replayed_slots=replay.slots(scenario) if replay else 0,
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
        record["session_kwh"], record["distribution"] = s.session_kwh, records.DISTRIBUTIONS[s.service.distribution]
        record["shape_a"], record["shape_b"] = _shape(s.service)
        record["patience_hours"] = (s.patience_minutes or 0) / 60
        record["fixed_patience"] = s.patience_distribution == "fixed"
        record["lowest_price"], record["price_span"] = s.price_range[0], s.price_range[1] - s.price_range[0]
        record["per_kwh"], record["elasticity"] = s.price_unit == "kwh", s.elasticity
        record["billed_per_session"], record["reference_price"] = s.billed_per_session, s.current_price
        record["lowest_allowed"], record["highest_allowed"] = scenario.price_rules.limits(s.price_range)
        record["mean_energy_price"] = fmean(s.energy_price_per_kwh or scenario.energy.price_per_kwh)
        record["regular_share"] = s.regular_share
        record["export_limit_kw"] = math.inf if s.export_limit_kw is None else s.export_limit_kw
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


def _samples(scenario: Scenario, stations: Records, rules: Records) -> np.ndarray:
    """The lists of numbers that the kernel picks from, joined into one array."""
    rows = [[x * (s.power_kw / 60 if s.service.minutes else 1) for x in s.service.points] for s in scenario.stations]
    energies = pack(stations, "sample", rows, float)
    bands = pack(stations, "band", [scenario.price_rules.band_prices(s.price_range) for s in scenario.stations], float)
    stations["first_band"] += len(energies)
    stations["end_band"] += len(energies)
    rules["first_level"], rules["levels"] = len(energies) + len(bands), len(scenario.demand.daily_levels)
    return np.concatenate([energies, bands, scenario.demand.daily_levels])


def _banks(scenario: Scenario, stations: Records, rows: int, replay: Replay | None) -> tuple[Records, np.ndarray]:
    described = []
    for s in scenario.stations:
        banks = s.banks
        ends = accumulate(count for count, _, _ in banks)
        unlimited_kw = banks[0][1] if replay else None  # on the fastest chargers a real session takes what it took
        described.append(
            [
                (
                    kw,
                    1 / kw,
                    0.0 if kw == unlimited_kw else 1 / kw,
                    kw / efficiency,
                    kw if s.price_unit == "kwh" else 1.0,
                    end - count,
                    end,
                )
                for (count, kw, efficiency), end in zip(banks, ends, strict=True)
            ]
        )
    rows = rows if any(s.power_cap_kw for s in scenario.stations) else 1
    working = [column for s in scenario.stations for column in working_chargers(scenario, s, rows)]
    return pack(stations, "bank", described, BANK), np.ascontiguousarray(np.array(working, np.int32).T)


def working_chargers(scenario: Scenario, station: Station, slots: int) -> list[np.ndarray]:
    """For each of the station's banks, how many chargers fit under the power cap in each slot."""
    if not station.power_cap_kw:
        return [np.full(slots, count) for count, _, _ in station.banks]
    left_kw, columns = scenario.by_slot(station.power_cap_kw, slots), []
    for count, kw, efficiency in station.banks:
        columns.append(np.clip(np.floor(left_kw * efficiency / kw + 1e-9), 0, count))
        left_kw = left_kw - columns[-1] * kw / efficiency
    return columns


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
    return pack(stations, "route", rows, ROUTE), np.ascontiguousarray(np.reshape(transfers, (-1, slots)).T, float)


def _slots(scenario: Scenario, stations: Records, rows: int, replay: Replay | None) -> Records:
    slots = np.zeros((rows, len(stations)), SLOT)
    slots["base_rate"] = scenario.base_rates(rows)
    for column, s in zip(slots.T, scenario.stations, strict=True):
        low, high = s.price_range
        if s.elasticity:
            if replay:  # a real driver responds to the price also in an hour in which the model expects nobody
                column["base_rate"] = np.maximum(column["base_rate"], 1e-9)
            column["slope"] = s.elasticity * np.maximum(column["base_rate"], 0) / s.current_price
        elif high > low:
            column["slope"] = scenario.by_slot(s.price_sensitivity, rows) / (high - low)
        column["energy_price"] = scenario.by_slot(s.energy_price_per_kwh or scenario.energy.price_per_kwh, rows)
        column["pv_kw"] = scenario.by_slot(s.pv_kw, rows)
        if s.battery:
            column["grid_target_kw"] = scenario.by_slot(s.battery.grid_target_kw, rows)
    return slots
