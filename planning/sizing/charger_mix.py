"""Every mix of fast and slow chargers that meets a blocking limit within a transformer's rating (Rouhani 4.4)."""

import math
import time
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from evcs_gym.analysis import rates_at
from evcs_gym.errors import InputError
from evcs_gym.queueing import two_type_blocking
from evcs_gym.scenario import (
    Amount,
    ChargerModel,
    Efficiency,
    Positive,
    Scenario,
    ScenarioLike,
    Station,
    Table,
    load_scenario,
)
from evcs_gym.simulator import Replay
from planning.costs import (
    added_charger_cost,
    charger_price,
    charger_types,
    draw_kw,
    equipment_costs,
    existing_banks,
    with_charger_models,
)
from planning.sizing.checking import Checker, ServiceCheck
from planning.sizing.network import SizingSummary, queue_model_note
from planning.sizing.simulated_search import needs_simulated_search, peak_offered_load
from planning.sizing.sizes import Records
from planning.sizing.targets import Limit, own_stations
from planning.solving.results import InfeasibleError, Plan, Record, Status

_MOST_OF_A_TYPE = 400
_USUAL_TRANSFORMER_KW = 250
_BETTER_MIX = 0.9  # after a missed check, only mixes with less than this share of the blocking are tried


class MixOptions(Table):
    """The settings of the method `charger-mix`, which `SizeOptions.mix` holds.

    The default chargers are those of Rouhani's thesis, Table 4.2 and section 4.3.1.

    Example:
        >>> from planning import SizeOptions
        >>> SizeOptions(method="charger-mix", mix=MixOptions(fast_kw=150, fast_cost=70_000)).mix.slow_kw
        11.0
    """

    max_blocking: Annotated[float, Field(gt=0, le=1)] = 0.1
    """The largest share of a station's drivers who find no charger. By default it is 1 − `min_throughput`."""
    transformer_kw: Positive | None = None
    """The rating where a site has no `max_power_kw`. By default new chargers get twice the peak draw, or 250 kW."""
    fast_kw: Positive = 50.0
    """The power of a fast charger."""
    slow_kw: Positive = 11.0
    """The power of a slow charger."""
    fast_efficiency: Efficiency = 0.98
    """Energy delivered ÷ energy drawn, for a fast charger."""
    slow_efficiency: Efficiency = 0.96
    """Energy delivered ÷ energy drawn, for a slow charger."""
    fast_cost: Amount = 16_500.0
    """The price of a fast charger. The default applies only if the scenario has no price for this power."""
    slow_cost: Amount = 800.0
    """The price of a slow charger. The default applies only if the scenario has no price for this power."""
    exact: bool = True
    """Whether blocking is computed exactly. Otherwise Rouhani's chain is used, which understates it."""


@dataclass(frozen=True)
class Mix(Record):
    """The new fast and slow chargers of one station, the blocking that the formula gives with them, and their cost."""

    station: str
    fast: int
    slow: int
    blocking: float
    cost: float


@dataclass(frozen=True)
class ChosenMix(Mix):
    """A station's mix as planned, with its transformer's rating, its number of feasible mixes and its kept chargers."""

    transformer_kw: float
    feasible_mixes: int
    existing: int


class _Type(NamedTuple):
    """A type of charger at one station. `rate` is its sessions an hour."""

    power_kw: float
    efficiency: float
    cost: float
    rate: float


def feasible_mixes(
    scenario: Scenario, station: Station, arrival_rate: float, transformer_kw: float, options: MixOptions
) -> list[Mix]:
    """Return every mix that keeps the blocking limit within the site's room and rating, cheapest first.

    The formula knows two types. Existing chargers of another power are pooled with the fast ones, at their mean rate.
    """
    fast, slow = (_type(scenario, station, options, name) for name in ("fast", "slow"))
    existing = existing_banks(station)
    kept_slow = kept_fast = 0
    kept_fast_rate = 0.0  # of all those chargers together
    for count, power, _ in existing:
        if math.isclose(power, slow.power_kw):
            kept_slow += count
        else:
            kept_fast += count
            kept_fast_rate += count * _session_rate(station, power)
    spare_kw = transformer_kw - draw_kw(existing) + 1e-9
    room = station.site.max_chargers - kept_slow - kept_fast
    fast_draw, slow_draw = fast.power_kw / fast.efficiency, slow.power_kw / slow.efficiency
    most_blocking = _most_blocking(station, options)
    mixes = []
    for new_fast in range(min(math.floor(spare_kw / fast_draw), room, _MOST_OF_A_TYPE) + 1):
        all_fast = new_fast + kept_fast
        fewest_slow = 0 if all_fast + kept_slow else 1
        most_slow = min(math.floor((spare_kw - new_fast * fast_draw) / slow_draw), room - new_fast, _MOST_OF_A_TYPE)
        new_slow = np.arange(fewest_slow, most_slow + 1)
        rate = (new_fast * fast.rate + kept_fast_rate) / all_fast if all_fast else fast.rate
        blocking = two_type_blocking(arrival_rate, all_fast, rate, new_slow + kept_slow, slow.rate, exact=options.exact)
        mixes += [
            Mix(station.name, new_fast, count, share, new_fast * fast.cost + count * slow.cost)
            for count, share in zip(new_slow.tolist(), blocking.tolist(), strict=True)
            if share <= most_blocking
        ]
    return sorted(mixes, key=lambda mix: (mix.cost, mix.blocking))


def size_charger_mix(
    scenario: ScenarioLike,
    options: MixOptions | None = None,
    *,
    repair: bool = True,
    seed: int = 0,
    replay: Replay | None = None,
) -> Plan:
    """Size each station alone, without waiting places, for its busiest slot. The arguments are those of `size`."""
    started = time.monotonic()
    options = options or MixOptions()
    scenario = _priced_per_kwh(_with_catalogue(load_scenario(scenario), options))
    observed = needs_simulated_search(scenario)
    stations = {i: scenario.stations[i] for i in own_stations(scenario).tolist()}
    if observed:  # long stays spread a peak of arrivals over many hours
        peaks = peak_offered_load(scenario) * [station.service_rate for station in scenario.stations]
    else:
        peaks = rates_at(scenario, scenario.reference_actions).max(axis=0)
    ratings = {i: _rating(s, peaks[i], options) for i, s in stations.items()}
    mixes = {i: feasible_mixes(scenario, s, peaks[i], ratings[i], options) for i, s in stations.items()}

    left = dict(mixes)  # each station's mixes that have not been ruled out; the first is the cheapest
    plan = _with_cheapest(scenario, left, ratings, options)
    least_cost = sum(equipment_costs(plan).tolist())
    proven = not observed and not any(station.site.existing_chargers for station in stations.values())
    status = Status(least_cost, least_cost if proven else None, time.monotonic() - started)
    limits = [Limit(s.name, np.array([i]), "first-try", _most_blocking(s, options)) for i, s in stations.items()]
    checker = Checker(limits, seed, replay, lenient=not observed)
    while True:
        replayed = checker.replayed(plan)
        if repair and replayed is not None and not replayed.met:  # a replay is much quicker than the simulation
            missed = replayed
        else:
            check = ServiceCheck(checker.simulate(plan), replayed)
            if check.met or not repair:
                break
            missed = check.simulated
        for i, excess in zip(stations, missed.excess, strict=True):
            if excess.max() > 0:
                left[i] = [mix for mix in left[i] if mix.blocking < _BETTER_MIX * left[i][0].blocking]
        plan = _with_cheapest(scenario, left, ratings, options)

    costs = equipment_costs(plan).tolist()
    chosen = [
        ChosenMix(
            **vars(left[i][0]) | {"cost": costs[i]},
            transformer_kw=ratings[i],
            feasible_mixes=len(mixes[i]),
            existing=min(station.site.existing_chargers, station.chargers),
        )
        for i, station in stations.items()
    ]
    service = check.records([1 - mix.blocking for mix in chosen])
    all_mixes = [mix for of_station in mixes.values() for mix in of_station]
    records: Records = {"stations": chosen, "service": service, "mixes": all_mixes}
    prices = [_price_text(plan, kw) for kw in (options.fast_kw, options.slow_kw)]
    notes = (
        *check.notes(),
        f"Chargers of {options.fast_kw:g} and {options.slow_kw:g} kW cost {' and '.join(prices)}; nobody waits.",
        "Prices are per kWh, so that a session costs the same on every charger and a slow one earns less an hour.",
        queue_model_note(scenario),
    )
    summary = SizingSummary(sum(costs), sum(costs) - status.objective, check.met)
    return Plan.of(plan, "charger-mix", status, summary, records, notes)


def _with_cheapest(
    scenario: Scenario, mixes: dict[int, list[Mix]], ratings: dict[int, float], options: MixOptions
) -> Scenario:
    """Return the scenario with the first of each own station's mixes.

    Raises:
        InfeasibleError: If a station has none.
    """
    stations = list(scenario.stations)
    for i, of_station in mixes.items():
        station = stations[i]
        if not of_station:
            raise InfeasibleError(
                f"no mix at {station.name!r} blocks at most {_most_blocking(station, options):g} within "
                f"{ratings[i]:g} kW and {station.site.max_chargers} chargers; relax the limit or raise the "
                "transformer's rating"
            )
        stations[i] = _with_mix(scenario, station, of_station[0], options)
    return scenario.replace(stations=stations)


def _most_blocking(station: Station, options: MixOptions) -> float:
    if station.site.min_throughput is None:
        return options.max_blocking
    return min(options.max_blocking, 1 - station.site.min_throughput)


def _rating(station: Station, peak_rate: float, options: MixOptions) -> float:
    """Return the rating in kW that all of a station's chargers must stay under."""
    for given in (station.site.max_power_kw, options.transformer_kw):
        if given is not None:
            return float(given)
    needed_kw = peak_rate * options.slow_kw / _session_rate(station, options.slow_kw)
    return float(max(_USUAL_TRANSFORMER_KW, round(2 * needed_kw)) + math.ceil(draw_kw(existing_banks(station))))


def _session_rate(station: Station, power_kw: float) -> float:
    """Return the sessions an hour on a charger of this power. An observed stay grows only if charging needs longer."""
    if station.sessions:
        return station.model_copy(update={"power_kw": power_kw}).service_rate
    return power_kw / station.session_kwh


def _type(scenario: Scenario, station: Station, options: MixOptions, name: str) -> _Type:
    """Return the `fast` or the `slow` type. The catalogue's efficiency holds unless the options give one."""
    power, efficiency = getattr(options, f"{name}_kw"), getattr(options, f"{name}_efficiency")
    model = scenario.costs.charger_model(station.kind, power)
    if model and model.efficiency and f"{name}_efficiency" not in options.model_fields_set:
        efficiency = model.efficiency
    cost = added_charger_cost(scenario.costs, station, power, efficiency)
    return _Type(power, efficiency, cost, _session_rate(station, power))


def _price_text(scenario: Scenario, power_kw: float) -> str:
    prices = sorted({charger_price(scenario.costs, scenario.stations[i], power_kw) for i in own_stations(scenario)})
    return f"{prices[0]:,.0f}" if len(prices) == 1 else f"{prices[0]:,.0f} to {prices[-1]:,.0f}"


def _with_catalogue(scenario: Scenario, options: MixOptions) -> Scenario:
    """Give both types a price in the scenario. A price that the options set replaces the scenario's own."""
    for name in ("fast", "slow"):
        power, cost = getattr(options, f"{name}_kw"), getattr(options, f"{name}_cost")
        listed = [model for model in scenario.costs.chargers if math.isclose(model.power_kw, power)]
        models = [] if any(model.kind is None for model in listed) else [ChargerModel(power_kw=power, cost=cost)]
        if f"{name}_cost" in options.model_fields_set:
            models += [model.replace(cost=cost) for model in listed]
            stations = [
                s.replace(site=s.site.replace(charger_cost=None)) if s.power_kw == power else s
                for s in scenario.stations
            ]
            scenario = scenario.replace(stations=stations)
        scenario = with_charger_models(scenario, models)
    return scenario


def _priced_per_kwh(scenario: Scenario) -> Scenario:
    """Turn hourly prices into prices per kWh at which a mean session costs what it did, so that demand is unchanged."""
    rules = scenario.price_rules
    stations = []
    for station in scenario.stations:
        if station.price_unit == "hour" and not station.site.competitor:
            if isinstance(rules.bands, tuple) or rules.round_to or rules.max_step or rules.cap is not None:
                raise InputError(
                    f"chargers of different powers need prices per kWh, but {station.name!r} and the price_rules are "
                    "per hour; state both per kWh"
                )
            factor = station.billed_per_session / station.session_kwh
            reference, planned = station.reference_price, station.site.planned_price
            station = station.replace(
                price_unit="kwh",
                price_range=[price * factor for price in station.price_range],
                reference_price=None if reference is None else reference * factor,
                site=station.site if planned is None else station.site.replace(planned_price=planned * factor),
            )
        stations.append(station)
    return scenario.replace(stations=stations)


def _with_mix(scenario: Scenario, station: Station, mix: Mix, options: MixOptions) -> Station:
    """Return the station with its existing chargers, the mix's new ones, and no waiting places."""
    fast, slow = (_type(scenario, station, options, name) for name in ("fast", "slow"))
    new = [(mix.fast, fast.power_kw, fast.efficiency), (mix.slow, slow.power_kw, slow.efficiency)]
    types = charger_types([*existing_banks(station), *new])
    return station.replace(chargers=sum(each.count for each in types), waiting_places=0, charger_types=types)
