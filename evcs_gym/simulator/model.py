"""A Scenario laid out as the kernel's arrays."""

import math
from functools import lru_cache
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
    """Return the arrays for simulating `horizon_slots` slots. Simulators share them, so do not write to them."""
    rules = _rules(scenario, horizon_slots, replay)
    rows = _distinct_slots(scenario, horizon_slots, continuous=bool(rules["continuous"][0]))
    stations = _stations(scenario)  # the functions below note in it where each station's part of their array lies
    banks, working = _banks(scenario, stations, rows, replay)
    samples = _samples(scenario, stations, rules)
    links = price_links(scenario, stations)
    routes, transfers = _routes(scenario, stations, rows)
    slots = _slots(scenario, stations, rows, replay)
    _add_rates(scenario, stations, slots, links)
    sessions, groups = session_tables.session_types(scenario, stations)
    replayed = np.zeros(0, np.int64)
    if replay:
        logged, first_rows = session_tables.replayed_sessions(scenario, replay, slots, int(rules["warm_up_slots"][0]))
        replayed = first_rows + len(sessions)
        sessions = np.concatenate([sessions, logged])
        stations["has_stays"] = True
    parts = kernel_parts(
        in_order=not unsupported(scenario, "fast_path"),
        overflow=scenario.overflow.rule != "leave",
        extras=replay is not None or bool(unsupported(scenario, "basic_kernel")),
        stations=len(stations),
    )
    return Model(
        rules=rules,
        stations=stations,
        slots=slots,
        banks=banks,
        working=working,
        samples=samples,
        links=links,
        routes=routes,
        transfers=transfers,
        headroom_kw=np.array(scenario.by_slot(scenario.energy.feeder_headroom_kw or [math.inf], rows), float),
        sessions=sessions,
        groups=groups,
        replayed=replayed,
        parts=parts,
    )


def kernel_parts(*, in_order: bool, overflow: bool, extras: bool, stations: int = 0) -> Records:
    """Return the marker of the parts to compile.

    `extras` is everything that `support.TABLE` does not list for the basic kernel. The general event loop always has
    `extras`, because it is slower anyway and each combination takes time to compile.
    """
    needed = {
        "in_order": in_order,
        "overflow": overflow,
        "extras": extras or not in_order,
        "large_city": in_order and overflow and stations >= _STATIONS_WORTH_PREFETCHING,
    }
    return parts_marker(name for name in needed if needed[name])


def _distinct_slots(scenario: Scenario, horizon_slots: int, continuous: bool) -> int:
    """Return the number of slots after which the model's arrays repeat."""
    if not any(station.weekend_arrivals_per_hour for station in scenario.stations):
        return scenario.slots
    cycle = math.lcm(scenario.days, 7) * scenario.profile_slots  # then the weekdays repeat too
    return cycle if continuous else max(scenario.slots, min(horizon_slots, cycle))


def _add_rates(scenario: Scenario, stations: Records, slots: Records, links: Records) -> None:
    """Fill in the arrival rates that follow from the base rates: at the reference prices, at most, and of regulars."""
    slots["reference_rate"] = reference_rates(scenario, stations, slots, links)
    slots["ceiling"] = ceilings(scenario, stations, slots, links)
    regulars = slots["reference_rate"] * stations["regular_share"] * scenario.slot_hours
    slots["regulars_before"] = regulars.cumsum(axis=0) - regulars
    stations["regulars_per_cycle"] = regulars.sum(axis=0)
    if not slots["ceiling"].max() <= 10 * MAX_RATE:  # written so that NaN fails too
        name = scenario.names[int(slots["ceiling"].max(axis=0).argmax())]
        raise InputError(f"stations[{name!r}]: prices can cause over a million arrivals an hour; lower the cross terms")


def _sigma(cv: float) -> float:
    """Return the standard deviation of the logarithm of a lognormal with this coefficient of variation."""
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
    for record, s in zip(stations, scenario.stations, strict=True):
        record["chargers"] = s.chargers
        record["waiting_places"] = s.waiting_places
        record["line_length"] = s.capacity if s.power_cap_kw else s.waiting_places  # a cap can send everyone back
        record["leaves"] = 1 << (s.chargers - 1).bit_length()  # the next power of two
        record["session_kwh"] = s.session_kwh
        record["distribution"] = records.DISTRIBUTIONS[s.service.distribution]
        record["shape_a"], record["shape_b"] = _shape(s.service)
        record["patience_hours"] = (s.patience_minutes or 0) / 60
        record["fixed_patience"] = s.patience_distribution == "fixed"
        record["lowest_price"] = s.price_range[0]
        record["price_span"] = s.price_range[1] - s.price_range[0]
        record["reference_price"] = s.current_price
        record["lowest_allowed"], record["highest_allowed"] = scenario.price_rules.limits(s.price_range)
        record["per_kwh"] = s.price_unit == "kwh"
        record["billed_per_session"] = s.billed_per_session
        record["elasticity"] = s.elasticity
        record["regular_share"] = s.regular_share
        record["mean_energy_price"] = fmean(s.energy_price_per_kwh or scenario.energy.price_per_kwh)
        record["export_limit_kw"] = math.inf if s.export_limit_kw is None else s.export_limit_kw
        if s.battery:
            record["battery_kwh"] = s.battery.capacity_kwh
            record["battery_kw"] = s.battery.power_kw
            record["battery_efficiency"] = s.battery.efficiency
            record["battery_initial_kwh"] = s.battery.initial_share * s.battery.capacity_kwh
    sizes = {"charger": stations["chargers"], "place": stations["line_length"], "node": 2 * stations["leaves"]}
    for name, size in sizes.items():
        stations[f"first_{name}"] = size.cumsum() - size
    stations["qos_target"], stations["penalty"] = scenario.qos_targets, scenario.qos_penalties
    stations["stay_away_weight"] = scenario.demand.stay_away_share / (1 - scenario.demand.stay_away_share)
    return stations


def _shape(service: Service) -> tuple[float, float]:
    """Return the two parameters with which the kernel draws from a service distribution.

    A lognormal has σ. A normal has its coefficient of variation cv, and the mean of 1 + cv·Z where that is positive.
    Draws are divided by that mean.
    """
    if not service.cv:
        return 0.0, 0.0
    if service.distribution == "lognormal":
        return _sigma(service.cv), 0.0
    return service.cv, 1 + service.cv * NormalDist().pdf(1 / service.cv) / NormalDist().cdf(1 / service.cv)


def _samples(scenario: Scenario, stations: Records, rules: Records) -> np.ndarray:
    """Return the lists of numbers that the kernel picks from, joined into one array."""
    energies = pack(stations, "sample", [_sample_energies(station) for station in scenario.stations], float)
    bands = pack(stations, "band", [scenario.price_rules.band_prices(s.price_range) for s in scenario.stations], float)
    stations["first_band"] += len(energies)
    stations["end_band"] += len(energies)
    rules["first_level"], rules["levels"] = len(energies) + len(bands), len(scenario.demand.daily_levels)
    return np.concatenate([energies, bands, scenario.demand.daily_levels])


def _sample_energies(station: Station) -> list[float]:
    """Return the points of an empirical or triangular service distribution, in kWh."""
    kwh_per_unit = station.power_kw / 60 if station.service.minutes else 1
    return [point * kwh_per_unit for point in station.service.points]


def _banks(scenario: Scenario, stations: Records, rows: int, replay: Replay | None) -> tuple[Records, np.ndarray]:
    """Return the banks of all stations, and how many chargers of each bank work in each slot."""
    banks = pack(stations, "bank", [_banks_of(station, replay) for station in scenario.stations], BANK)
    if not any(station.power_cap_kw for station in scenario.stations):
        rows = 1
    working = [column for station in scenario.stations for column in working_chargers(scenario, station, rows)]
    return banks, np.ascontiguousarray(np.array(working, np.int32).T)


def _banks_of(station: Station, replay: Replay | None) -> list[tuple[float, ...]]:
    """Return the fields of a `BANK` for each of the station's types of charger."""
    banks: list[tuple[float, ...]] = []
    first, fastest_kw = 0, station.banks[0][1]
    for count, kw, efficiency in station.banks:
        takes_what_it_took = replay is not None and kw == fastest_kw  # a real session is not slowed on these chargers
        least_hours_per_kwh = 0.0 if takes_what_it_took else 1 / kw
        billed_per_hour = kw if station.price_unit == "kwh" else 1.0
        banks.append((kw, 1 / kw, least_hours_per_kwh, kw / efficiency, billed_per_hour, first, first + count))
        first += count
    return banks


def working_chargers(scenario: Scenario, station: Station, slots: int) -> list[np.ndarray]:
    """Return, for each of the station's banks, how many chargers fit under the power cap in each slot."""
    if not station.power_cap_kw:
        return [np.full(slots, count) for count, _, _ in station.banks]
    left_kw, columns = scenario.by_slot(station.power_cap_kw, slots), []
    for count, kw, efficiency in station.banks:
        columns.append(np.clip(np.floor(left_kw * efficiency / kw + 1e-9), 0, count))
        left_kw = left_kw - columns[-1] * kw / efficiency
    return columns


def _routes(scenario: Scenario, stations: Records, slots: int) -> tuple[Records, np.ndarray]:
    """Return the routes that blocked drivers may take, and the transfer rule's cumulative chances in each slot."""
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
            # The logit's weights are relative to the nearest station's, so that they cannot all round to zero.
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
