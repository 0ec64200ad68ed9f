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
from planning.costs import charger_price, draw_kw, equipment_costs, existing_banks, with_charger_models
from planning.sizing.checking import Checker
from planning.sizing.network import SizingSummary, queue_model_note
from planning.sizing.simulated_search import needs_simulated_search, peak_offered_load
from planning.sizing.sizes import Records
from planning.sizing.targets import Limit, own_stations
from planning.solving.results import InfeasibleError, Plan, Record, Status

_MOST_OF_A_TYPE = 400


class MixOptions(Table):
    """The settings of the method `charger-mix`. The default chargers are from Rouhani's Table 4.2 and section 4.3.1."""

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
    """A station's mix as planned, with the rating that it keeps under and the number of mixes that would do."""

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
    kept_slow = sum(count for count, power, _ in existing if math.isclose(power, slow.power_kw))
    others = [
        (count, _session_rate(station, power)) for count, power, _ in existing if not math.isclose(power, slow.power_kw)
    ]
    kept_fast, kept_rate = sum(count for count, _ in others), sum(count * rate for count, rate in others)
    spare_kw, room = transformer_kw - draw_kw(existing) + 1e-9, station.site.max_chargers - kept_slow - kept_fast
    fast_draw, slow_draw, mixes = fast.power_kw / fast.efficiency, slow.power_kw / slow.efficiency, []
    for fasts in range(min(math.floor(spare_kw / fast_draw), room, _MOST_OF_A_TYPE) + 1):
        most = min(math.floor((spare_kw - fasts * fast_draw) / slow_draw), room - fasts, _MOST_OF_A_TYPE)
        slows = np.arange(0 if fasts + kept_fast + kept_slow else 1, most + 1)
        pooled = fasts + kept_fast
        rate = (fasts * fast.rate + kept_rate) / pooled if pooled else fast.rate
        blocking = two_type_blocking(arrival_rate, pooled, rate, slows + kept_slow, slow.rate, exact=options.exact)
        mixes += [
            Mix(station.name, fasts, count, share, fasts * fast.cost + count * slow.cost)
            for count, share in zip(slows.tolist(), blocking.tolist(), strict=True)
            if share <= _most_blocking(station, options)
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
    options, started = options or MixOptions(), time.monotonic()
    scenario = _priced_per_kwh(_with_catalogue(load_scenario(scenario), options))
    observed, own = needs_simulated_search(scenario), own_stations(scenario).tolist()
    stations = {i: scenario.stations[i] for i in own}
    peaks = rates_at(scenario, scenario.reference_actions).max(axis=0)
    if observed:  # long stays spread a peak of arrivals over many hours
        peaks = peak_offered_load(scenario) * [s.service_rate for s in scenario.stations]
    ratings = {i: _rating(s, peaks[i], options) for i, s in stations.items()}
    mixes = {i: feasible_mixes(scenario, s, peaks[i], ratings[i], options) for i, s in stations.items()}
    limits = [Limit(s.name, np.array([i]), "first-try", _most_blocking(s, options)) for i, s in stations.items()]
    checker, left, status = Checker(limits, seed, replay, lenient=not observed), dict(mixes), None
    while True:
        for i, station in stations.items():
            if not left[i]:
                raise InfeasibleError(
                    f"no mix at {station.name!r} blocks at most {_most_blocking(station, options):g} within "
                    f"{ratings[i]:g} kW and {station.site.max_chargers} chargers; relax the limit or raise the "
                    "transformer's rating"
                )
        built = [
            _with_mix(scenario, s, left[i][0], options) if i in left else s for i, s in enumerate(scenario.stations)
        ]
        plan = scenario.replace(stations=built)
        costs = equipment_costs(plan).tolist()
        proven = not observed and not any(s.site.existing_chargers for s in stations.values())
        status = status or Status(sum(costs), sum(costs) if proven else None, time.monotonic() - started)
        check = checker(plan)
        if check.met or not repair:
            break
        for k, i in enumerate(own):
            if any(measurement.excess[k].max() > 0 for measurement in check.measurements):
                left[i] = [mix for mix in left[i] if mix.blocking < 0.9 * left[i][0].blocking]
    chosen = [
        ChosenMix(
            **vars(left[i][0]) | {"cost": costs[i]},
            transformer_kw=ratings[i],
            feasible_mixes=len(mixes[i]),
            existing=min(s.site.existing_chargers, s.chargers),
        )
        for i, s in stations.items()
    ]
    service = check.records([1 - mix.blocking for mix in chosen])
    records: Records = {"stations": chosen, "service": service, "mixes": [mix for i in own for mix in mixes[i]]}
    prices = [_price_text(plan, kw) for kw in (options.fast_kw, options.slow_kw)]
    notes = (
        *check.notes(),
        f"Chargers of {options.fast_kw:g} and {options.slow_kw:g} kW cost {' and '.join(prices)}; nobody waits.",
        "Prices are per kWh, so that a session costs the same on every charger and a slow one earns less an hour.",
        queue_model_note(scenario),
    )
    summary = SizingSummary(sum(costs), sum(costs) - status.objective, check.met)
    return Plan.of(plan, "charger-mix", status, summary, records, notes)


def _most_blocking(station: Station, options: MixOptions) -> float:
    return min(options.max_blocking, 1 - (station.site.min_throughput or 0))


def _rating(station: Station, peak_rate: float, options: MixOptions) -> float:
    needed_kw = peak_rate * options.slow_kw / _session_rate(station, options.slow_kw)
    default = max(250, round(2 * needed_kw)) + math.ceil(draw_kw(existing_banks(station)))
    return float(station.site.max_power_kw or options.transformer_kw or default)


def _session_rate(station: Station, power_kw: float) -> float:
    """Return the sessions an hour on a charger of this power. An observed stay grows only if charging needs longer."""
    if station.sessions:
        return station.model_copy(update={"power_kw": power_kw}).service_rate
    return power_kw / station.session_kwh


def _type(scenario: Scenario, station: Station, options: MixOptions, name: str) -> _Type:
    costs, power, efficiency = scenario.costs, getattr(options, f"{name}_kw"), getattr(options, f"{name}_efficiency")
    model = costs.charger_model(station.kind, power)
    if model and model.efficiency and f"{name}_efficiency" not in options.model_fields_set:
        efficiency = model.efficiency
    connection = costs.connection_per_kw * power / efficiency if station.site.connection_kw is None else 0.0
    return _Type(power, efficiency, charger_price(costs, station, power) + connection, _session_rate(station, power))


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
    stations, rules = [], scenario.price_rules
    for station in scenario.stations:
        if station.price_unit == "hour" and not station.site.competitor:
            if isinstance(rules.bands, tuple) or rules.round_to or rules.max_step or rules.cap is not None:
                raise InputError(
                    f"chargers of different powers need prices per kWh, but {station.name!r} and the price_rules are "
                    "per hour; state both per kWh"
                )
            factor, planned = station.billed_per_session / station.session_kwh, station.site.planned_price
            station = station.replace(
                price_unit="kwh",
                price_range=[price * factor for price in station.price_range],
                reference_price=station.reference_price and station.reference_price * factor,
                site=station.site.replace(planned_price=planned * factor) if planned else station.site,
            )
        stations.append(station)
    return scenario.replace(stations=stations)


def _with_mix(scenario: Scenario, station: Station, mix: Mix, options: MixOptions) -> Station:
    new = [(getattr(mix, name), *_type(scenario, station, options, name)[:2]) for name in ("fast", "slow")]
    banks = [bank for bank in (*existing_banks(station), *new) if bank[0]]
    types = [{"count": count, "power_kw": power, "efficiency": efficiency} for count, power, efficiency in banks]
    return station.replace(chargers=sum(count for count, _, _ in banks), waiting_places=0, charger_types=types)
