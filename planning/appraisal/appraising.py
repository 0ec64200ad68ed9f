"""Appraising a plan: its cash flow by year, and the measures of return."""

import numpy as np

from evcs_gym.envs import check_seed
from evcs_gym.errors import InputError
from evcs_gym.evaluation import Progress, half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from planning.appraisal import finance, notes
from planning.appraisal.projection import Comparison, compare, demand_by_year, present_value
from planning.appraisal.records import Appraisal, Returns, SiteResult, Year
from planning.appraisal.sensitivity import price_responses, sensitivities
from planning.costs import is_own
from planning.economics.ledger import Cash, Ledger
from planning.operation.running import FlatPrices, affordable_runs, priced_away, todays_prices

_SIMULATED_YEARS = 6


def appraise(
    scenario: ScenarioLike, policy: Policy | None = None, *, seed: int = 0, progress: Progress | None = None
) -> Appraisal:
    """Work out what a plan costs and earns over its life, against building nothing.

    The prices of equipment, the lifetime, the interest and the growth of demand are those in `scenario.costs`. The
    cash comes from simulations of running operation.

    Args:
        scenario: The plan: a Scenario, its file or a built-in id.
        policy: Sets the charging prices. By default each station keeps its `site.planned_price`, or else today's.
        seed: Fixes the simulated drivers.
        progress: Is called with the steps done and their number.

    Returns:
        The capital and yearly cash by item, the cash flow by year, NPV, IRR, payback and their sensitivities.

    Raises:
        InputError: If every station is a competitor's, or a planned price is outside its station's range.

    Example:
        >>> result = appraise("TwoStations")
        >>> result.capital.chargers, len(result.years)
        (400000.0, 11)
    """
    return appraise_with_ledger(load_scenario(scenario), policy, check_seed(seed), progress)[0]


def appraise_with_ledger(
    scenario: Scenario, policy: Policy | None, seed: int, progress: Progress | None = None
) -> tuple[Appraisal, Ledger]:
    """Return what `appraise` does, and the ledger of the first year."""
    if not is_own(scenario).any():
        raise InputError(f"{scenario.name}: every station is a competitor's; remove site.competitor from your own")
    report = progress or (lambda done, total: None)
    if policy is None:
        policy = planned_prices(scenario)
    comparison = compare(scenario, policy, seed, affordable_runs(scenario), _SIMULATED_YEARS)
    book = comparison.plan.first
    report(1, 3)
    moves = sensitivities(comparison, policy, seed)
    report(2, 3)
    responses = price_responses(book, policy, seed)
    report(3, 3)
    returns = _returns(comparison)
    appraisal = Appraisal(
        scenario,
        returns,
        book.capital,
        book.yearly,
        comparison.nothing.first.yearly if comparison.nothing else Cash(),
        _years(comparison),
        _sites(book),
        moves,
        responses,
        notes.assumptions(comparison, policy),
        notes.cautions(book, returns),
    )
    return appraisal, book


def planned_prices(scenario: Scenario) -> FlatPrices | None:
    """Return the flat prices that the scenario plans, or None if it keeps today's prices everywhere."""
    today = todays_prices(scenario).actions
    actions = np.array(today, float)
    for i, station in enumerate(scenario.stations):
        price = station.site.planned_price
        if price is None:
            continue
        low, high = station.price_range
        if not low <= price <= high:
            raise InputError(
                f"stations[{station.name!r}].site.planned_price: {price:g} is outside price_range; change one of them"
            )
        if high > low:
            actions[i] = 2 * (price - low) / (high - low) - 1
    return None if np.allclose(actions, today, rtol=0, atol=1e-9) else FlatPrices(actions)


def _returns(comparison: Comparison) -> Returns:
    plan, flows = comparison.plan, comparison.flows
    book = plan.first
    scenario = book.scenario
    costs = scenario.costs
    factors = finance.discount_factors(costs.interest, costs.years)
    own = is_own(scenario)
    daily = {name: float(values.mean(axis=0) @ own) for name, values in book.operation.daily.items()}
    sold_kwh, revenue, cash = (present_value(by_year, costs) for by_year in (plan.sold_kwh, plan.revenue, plan.cash))
    chargers = float(own @ [station.chargers for station in scenario.stations])
    return Returns(
        currency=costs.currency,
        investment=book.capital.total,
        npv=comparison.npv,
        npv_ci95=half_width(factors[1:] @ comparison.gain_by_run),
        irr=finance.internal_rate(flows),
        payback_years=finance.payback_years(flows),
        discounted_payback_years=finance.payback_years(flows * factors),
        profit_per_year=365 * book.daily_profit,
        profit_ci95=365 * book.daily_profit_ci95,
        cost_per_kwh=_ratio(book.capital.total + revenue - cash, sold_kwh),
        price_per_kwh=_ratio(daily["revenue"], daily["energy_kwh"]),
        break_even_price_per_kwh=_ratio(revenue - comparison.npv, sold_kwh),
        utilisation=daily["charging_hours"] / 24 / chargers,
        served_per_day=daily["served"],
        turned_away_per_day=daily["lost"],
        priced_away_per_day=float(priced_away(book.operation).mean(axis=0) @ own),
        feeder_own_cost=float(sum(upgrade.feeder_cost for upgrade in costs.upgrades)),
    )


def _years(comparison: Comparison) -> tuple[Year, ...]:
    plan = comparison.plan
    costs = plan.first.scenario.costs
    flows = comparison.flows.tolist()
    discounted = (comparison.flows * finance.discount_factors(costs.interest, costs.years)).tolist()
    years = [
        Year(
            year=0,
            demand=None,
            sold_kwh=0.0,
            turned_away_per_day=0.0,
            capital=flows[0],
            **Cash().row(),
            cash=flows[0],
            building_nothing=0.0,
            net=flows[0],
            discounted=flows[0],
        )
    ]
    for k, demand in enumerate(demand_by_year(costs).tolist()):
        year = Year(
            year=k + 1,
            demand=demand,
            sold_kwh=float(plan.sold_kwh[k]),
            turned_away_per_day=float(plan.turned_away[k]),
            capital=0.0,
            **Cash(*plan.items[k].tolist()).row(),
            cash=float(plan.cash[k]),
            building_nothing=float(comparison.cash_of_nothing[k]),
            net=flows[k + 1],
            discounted=discounted[k + 1],
        )
        years.append(year)
    return tuple(years)


def _sites(book: Ledger) -> tuple[SiteResult, ...]:
    daily = {name: values.mean(axis=0).tolist() for name, values in book.operation.daily.items()}
    peaks = book.operation.monthly_peak_kw.mean(axis=0)
    profits = 365 * book.daily_profits.mean(axis=0)
    return tuple(
        SiteResult(
            station=station.name,
            chargers=station.chargers,
            new_chargers=max(station.chargers - station.site.existing_chargers, 0),
            charger_kw=" and ".join(f"{power:.4g}" for _, power, _ in station.banks),
            waiting_places=station.waiting_places,
            pv_kw=station.site.pv_peak_kw or None,
            battery_kwh=station.battery.capacity_kwh if station.battery else None,
            served_per_day=daily["served"][i],
            turned_away_per_day=daily["lost"][i],
            kwh_per_session=_ratio(daily["energy_kwh"][i], daily["served"][i]),
            price_per_kwh=_ratio(daily["revenue"][i], daily["energy_kwh"][i]),
            utilisation=daily["charging_hours"][i] / 24 / station.chargers,
            peak_kw=float(peaks[i]),
            investment=book.capital_by_station[i].total,
            profit_per_year=float(profits[i]),
        )
        for i, station in enumerate(book.scenario.stations)
        if not station.site.competitor
    )


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None
