"""Every mix of fast and slow chargers that meets a blocking limit under a transformer's rating (Rouhani 4.4)."""

import time
from typing import Annotated

import numpy as np
from pydantic import Field

from evcs_gym.coupling import rates_at
from evcs_gym.queueing import two_type_blocking
from evcs_gym.scenario import ScenarioLike, Station, load_scenario
from evcs_gym.scenario.fields import Amount, Efficiency, Positive, Table
from planning.results import InfeasibleError, Plan, Rows, Status
from planning.service_check import simulate_service, worst_slot_row

_MOST_OF_A_TYPE = 400


class MixOptions(Table):
    """The chargers are those of Rouhani's Table 4.2 and section 4.3.1."""

    max_blocking: Annotated[float, Field(gt=0, le=1)] = 0.1
    transformer_kw: Positive | None = None
    """For stations without `site.max_power_kw`. By default twice the busiest slot's mean draw, and at least 250."""
    fast_kw: Positive = 50.0
    slow_kw: Positive = 11.0
    fast_efficiency: Efficiency = 0.98
    slow_efficiency: Efficiency = 0.96
    fast_cost: Amount = 16_500.0
    slow_cost: Amount = 800.0
    exact: bool = True
    """False uses Rouhani's chain, which understates blocking."""


def feasible_mixes(arrival_rate: float, session_kwh: float, transformer_kw: float, options: MixOptions) -> Rows:
    """All of them, cheapest first."""
    fast_draw, slow_draw = options.fast_kw / options.fast_efficiency, options.slow_kw / options.slow_efficiency
    rates, mixes = (options.fast_kw / session_kwh, options.slow_kw / session_kwh), []
    for fast in range(min(int(transformer_kw / fast_draw + 1e-9), _MOST_OF_A_TYPE) + 1):
        slows = np.arange(
            fast == 0, min(int((transformer_kw - fast * fast_draw) / slow_draw + 1e-9), _MOST_OF_A_TYPE) + 1
        )
        blocking = two_type_blocking(arrival_rate, fast, rates[0], slows, rates[1], exact=options.exact)
        mixes += [
            {"fast": fast, "slow": slow, "blocking": share, "cost": fast * options.fast_cost + slow * options.slow_cost}
            for slow, share in zip(slows.tolist(), blocking.tolist(), strict=True)
            if share <= options.max_blocking
        ]
    return sorted(mixes, key=lambda mix: (mix["cost"], mix["blocking"]))


def size_charger_mix(
    scenario: ScenarioLike, options: MixOptions | None = None, *, repair: bool = True, seed: int = 0
) -> Plan:
    """Each station alone, without waiting places, for the rate of its busiest slot."""
    scenario, options, started = load_scenario(scenario), options or MixOptions(), time.monotonic()
    ratings, mixes = [], []
    for s, peak in zip(scenario.stations, rates_at(scenario, -1.0).max(axis=0), strict=True):
        ratings.append(s.site.max_power_kw or options.transformer_kw or max(250.0, round(2 * peak * s.session_kwh)))
        fitting = feasible_mixes(peak, s.session_kwh, ratings[-1], options)
        mixes.append(
            [mix for mix in fitting if s.site.existing_chargers <= mix["fast"] + mix["slow"] <= s.site.max_chargers]
        )
    left, status = [list(station_mixes) for station_mixes in mixes], None
    while True:
        for station, rating, remaining in zip(scenario.stations, ratings, left, strict=True):
            if not remaining:
                raise InfeasibleError(
                    f"no mix at {station.name!r} blocks at most {options.max_blocking:g} within {rating:g} kW and "
                    f"{station.site.max_chargers} chargers; relax the limit or raise the transformer's rating"
                )
        cost = sum(remaining[0]["cost"] for remaining in left)
        status = status or Status(cost, cost, time.monotonic() - started)
        plan = scenario.replace(
            stations=[_with_mix(s, m[0], options) for s, m in zip(scenario.stations, left, strict=True)]
        )
        counts = simulate_service(plan, seed)
        served = [counts.throughput(np.array([i]), "first-try") for i in range(len(left))]
        short = [i for i, (share, margin) in enumerate(served) if (share + margin).min() < 1 - options.max_blocking]
        if not short or not repair:
            break
        for i in short:
            left[i] = [mix for mix in left[i] if mix["blocking"] < 0.9 * left[i][0]["blocking"]]
    names = scenario.names
    tables = {
        "stations": [
            {"station": n} | m[0] | {"transformer_kw": kw, "feasible_mixes": len(every)}
            for n, m, kw, every in zip(names, left, ratings, mixes, strict=True)
        ],
        "service": [
            worst_slot_row(
                f"{n}: throughput (first-try)", 1 - options.max_blocking, 1 - m[0]["blocking"], by_slot, highest=False
            )
            for n, m, by_slot in zip(names, left, served, strict=True)
        ],
        "mixes": [{"station": name} | mix for name, every in zip(names, mixes, strict=True) for mix in every],
    }
    facts = {"capital_cost": cost, "added_cost": cost - status.objective, "targets_met": not short}
    note = (
        f"Chargers of {options.fast_kw:g} and {options.slow_kw:g} kW cost "
        f"{options.fast_cost:,.0f} and {options.slow_cost:,.0f}; nobody waits."
    )
    return Plan(plan, "charger-mix", status, facts, tables, (note,))


def _with_mix(station: Station, mix: dict[str, int], options: MixOptions) -> Station:
    types = [
        {"count": mix["fast"], "power_kw": options.fast_kw, "efficiency": options.fast_efficiency},
        {"count": mix["slow"], "power_kw": options.slow_kw, "efficiency": options.slow_efficiency},
    ]
    return station.replace(
        chargers=mix["fast"] + mix["slow"], waiting_places=0, charger_types=[t for t in types if t["count"]]
    )
