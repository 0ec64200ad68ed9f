"""What an appraisal assumes, and what its reader must be warned of."""

import math

import numpy as np

from evcs_gym.policy import Policy
from evcs_gym.scenario import Costs, Scenario
from planning.appraisal.baseline import knows_demand_without_plan
from planning.appraisal.projection import Comparison
from planning.appraisal.records import Returns
from planning.costs import Capital, cost_notes, is_own
from planning.economics.ledger import Ledger
from planning.operation.running import Operation

_THESIS = "Abdalrahman's thesis"


def assumptions(comparison: Comparison, policy: Policy | None) -> tuple[str, ...]:
    """Return the definitions, and the source of every default that the figures rest on."""
    book = comparison.plan.first
    scenario = book.scenario
    costs = scenario.costs
    if comparison.nothing is None:
        baseline = "Building nothing earns nothing, because no station has existing chargers."
    else:
        prices = "today's prices" if comparison.nothing_keeps_todays_prices else "the plan's prices"
        baseline = f"Building nothing keeps the existing equipment, at {prices}."
        if policy is not None:
            baseline += " That is the better of today's prices and the plan's."
        if knows_demand_without_plan(scenario):
            baseline += " Its stations then have the drivers that site.share_without_plan gives them."
    return (
        f"Cash is counted at the end of each of {costs.years} years and discounted at {costs.interest:.1%}, in "
        f"constant {costs.currency} before tax, with no replacement and no residual value. Demand grows by "
        f"{costs.demand_growth:.1%} a year.",
        baseline,
        f"The yearly cash comes from {book.operation.runs} simulated runs of running operation, each counted after "
        "its queues have settled. Intervals show only their sampling error.",
        *cost_notes(scenario),
        *_defaults(scenario, book.capital),
    )


def _defaults(scenario: Scenario, capital: Capital) -> list[str]:
    """Return a sentence that names the relevant costs which are at their defaults, if there are any."""
    costs = scenario.costs
    sources = {"years": "assumed", "interest": "assumed", "maintenance_share": "assumed"}
    if any(station.battery for station in scenario.stations):
        sources |= dict.fromkeys(("storage_per_kw", "storage_per_kwh", "storage_upkeep_per_kwh"), _THESIS)
    if capital.pv:
        sources |= {"pv_per_kw": "Rouhani's thesis", "pv_upkeep_per_kw": "assumed"}
    if costs.upgrades:
        sources |= dict.fromkeys(("transformer_per_kva", "line_per_kva_km"), _THESIS)
    left = [
        f"{name} = {getattr(costs, name):g} ({source})" for name, source in sources.items() if _is_default(costs, name)
    ]
    return [f"These costs are at their defaults: {', '.join(left)}."] if left else []


def _is_default(costs: Costs, name: str) -> bool:
    return getattr(costs, name) == Costs.model_fields[name].default


def cautions(book: Ledger, returns: Returns) -> tuple[str, ...]:
    """Return the reasons why the figures may mislead."""
    scenario = book.scenario
    found = [*_on_costs(scenario, book.capital), *_on_prices(book.operation), *_on_demand(scenario)]
    if returns.price_per_kwh is None:
        found.append("No energy is sold.")
    return tuple(found)


def _on_costs(scenario: Scenario, capital: Capital) -> list[str]:
    costs = scenario.costs
    own = [station for station in scenario.stations if not station.site.competitor]
    found = []
    if free := [s for s in own if not any(s.energy_price_per_kwh or scenario.energy.price_per_kwh)]:
        where = "" if len(free) == len(own) else f" at {len(free)} of the stations"
        found.append(f"Energy costs nothing{where}, so the profit is too high. Set energy.price_per_kwh.")
    bought = {"storage_per_kwh": capital.storage, "pv_per_kw": capital.pv, "line_per_kva_km": capital.grid_upgrades}
    at_default_prices = any(amount and _is_default(costs, name) for name, amount in bought.items())
    if costs.currency != "USD" and (cost_notes(scenario) or at_default_prices):
        found.append(
            f"Some prices of equipment are defaults in US dollars, taken as {costs.currency} without "
            "conversion. Give your own in the costs table."
        )
    if any(any(station.pv_kw) and station.site.pv_peak_kw is None for station in own):
        found.append("PV without a site.pv_peak_kw counts as existing and costs nothing.")
    if any(station.site.new_pv_peak_kw and station.site.weather_energy_per_year is None for station in own):
        found.append(
            "New PV gives the scenario's pv_kw on every day. Real sun varies, which usually saves less on energy and "
            "demand charges, so the net present value is probably too high. PV that the solar planner sizes is valued "
            "in real weather."
        )
    if scenario.energy.demand_charge_per_kw and costs.demand_charge_per_kw_month:
        found.append("Both demand charges are paid: the one for each episode and the monthly one.")
    return found


def _on_prices(operation: Operation) -> list[str]:
    scenario = operation.scenario
    own = [station for station in scenario.stations if not station.site.competitor]
    if not scenario.demand.price_weight and not any(s.elasticity or any(s.price_sensitivity) for s in own):
        if operation.at_todays_prices:
            return []
        return ["No driver responds to prices in this scenario, so higher prices always pay. Give an elasticity."]
    means = operation.evaluation.means
    paid = (means["price"] * means["arrivals"]).sum(axis=0) / means["arrivals"].sum(axis=0).clip(1e-12)
    highest = np.array([station.price_range[1] for station in own])
    raised_to_top = (paid[is_own(scenario)] >= 0.99 * highest) & (highest > [s.current_price for s in own])
    if raised_to_top.mean() < 0.5:
        return []
    return [
        f"Prices are at the top of their range at {raised_to_top.sum()} of the {len(own)} stations. What that gains "
        "rests on the scenario's elasticity and on that limit, so test it before you rely on it."
    ]


def _on_demand(scenario: Scenario) -> list[str]:
    found = []
    hours = scenario.slots * scenario.slot_hours
    if abs(math.remainder(hours, 24)) > 1e-6:
        found.append(
            f"The scenario describes {hours:g} hours, which are repeated all day and all year. If they are the busy "
            "hours, the yearly figures are too high."
        )
    exists = [station.site.existing_chargers > 0 for station in scenario.stations if not station.site.competitor]
    drivers_can_move = scenario.overflow.rule != "leave" or knows_demand_without_plan(scenario)
    if any(exists) and not all(exists) and not drivers_can_move:
        found.append(
            "Building nothing is taken to lose every driver of the new sites. If some of them would use your existing "
            "stations, the net present value is too high. Give those stations a site.share_without_plan."
        )
    return found
