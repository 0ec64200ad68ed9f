"""What an appraisal assumes, and what its reader must be warned of."""

import numpy as np

from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.appraisal.baseline import knows_demand_without_plan
from planning.appraisal.projection import Comparison
from planning.appraisal.records import Returns
from planning.costs import Capital, cost_notes
from planning.economics.ledger import Ledger

_THESIS = "Abdalrahman's thesis"


def assumptions(comparison: Comparison, policy: Policy | None) -> tuple[str, ...]:
    """Return the definitions, and the source of every default that the figures rest on."""
    book = comparison.plan.first
    scenario, costs = book.scenario, book.scenario.costs
    if comparison.nothing is None:
        baseline = "Building nothing earns nothing, because no station has existing chargers."
    else:
        prices = "today's prices" if comparison.nothing_keeps_todays_prices else "the plan's prices"
        better = " That is the better of today's prices and the plan's." if policy else ""
        baseline = f"Building nothing keeps the existing equipment, at {prices}.{better}"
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
    costs = scenario.costs
    sources = {"years": "assumed", "interest": "assumed", "maintenance_share": "assumed"}
    if any(station.battery for station in scenario.stations):
        sources |= dict.fromkeys(("storage_per_kw", "storage_per_kwh", "storage_upkeep_per_kwh"), _THESIS)
    if capital.pv:
        sources |= {"pv_per_kw": "Rouhani's thesis", "pv_upkeep_per_kw": "assumed"}
    if costs.upgrades:
        sources |= dict.fromkeys(("transformer_per_kva", "line_per_kva_km"), _THESIS)
    left = [
        f"{name} = {getattr(costs, name):g} ({source})"
        for name, source in sources.items()
        if getattr(costs, name) == type(costs).model_fields[name].default
    ]
    return [f"These costs are at their defaults: {', '.join(left)}."] if left else []


def cautions(book: Ledger, returns: Returns) -> tuple[str, ...]:
    """Return the reasons why the figures may mislead."""
    scenario, found = book.scenario, []
    own = [station for station in scenario.stations if not station.site.competitor]
    free = [s for s in own if not any(s.energy_price_per_kwh or scenario.energy.price_per_kwh)]
    if free:
        where = "" if len(free) == len(own) else f" at {len(free)} of the stations"
        found.append(f"Energy costs nothing{where}, so the profit is too high. Set energy.price_per_kwh.")
    if (hours := scenario.slots * scenario.slot_hours) % 24 > 1e-6 and 24 - hours % 24 > 1e-6:
        found.append(
            f"The scenario describes {hours:g} hours, which are repeated all day and all year. If they are the busy "
            "hours, the yearly figures are too high."
        )
    if scenario.costs.currency != "USD" and (cost_notes(scenario) or _foreign_defaults(scenario, book.capital)):
        found.append(
            f"Some prices of equipment are defaults in US dollars, taken as {scenario.costs.currency} without "
            "conversion. Give your own in the costs table."
        )
    if any(any(s.pv_kw) and s.site.pv_peak_kw is None for s in own):
        found.append("PV without a site.pv_peak_kw counts as existing and costs nothing.")
    if scenario.energy.demand_charge_per_kw and scenario.costs.demand_charge_per_kw_month:
        found.append("Both demand charges are paid: the one for each episode and the monthly one.")
    responds = scenario.demand.price_weight or any(s.elasticity or any(s.price_sensitivity) for s in own)
    if not responds and not book.operation.at_todays_prices:
        found.append("No driver responds to prices in this scenario, so higher prices always pay. Give an elasticity.")
    highest = np.array([s.price_range[1] for s in own])
    means, is_own = book.operation.evaluation.means, [not s.site.competitor for s in scenario.stations]
    paid = (means["price"] * means["arrivals"]).sum(axis=0) / means["arrivals"].sum(axis=0).clip(1e-12)
    capped = (paid[is_own] >= 0.99 * highest) & (highest > [s.current_price for s in own])
    if responds and capped.mean() >= 0.5:
        found.append(
            f"Prices are at the top of their range at {capped.sum()} of the {len(own)} stations. What that gains "
            "rests on the scenario's elasticity and on that limit, so test it before you rely on it."
        )
    existing = sum(bool(station.site.existing_chargers) for station in own)
    if 0 < existing < len(own) and scenario.overflow.rule == "leave" and not knows_demand_without_plan(scenario):
        found.append(
            "Building nothing is taken to lose every driver of the new sites. If some of them would use your existing "
            "stations, the net present value is too high. Give those stations a site.share_without_plan."
        )
    if returns.price_per_kwh is None:
        found.append("No energy is sold.")
    return tuple(found)


def _foreign_defaults(scenario: Scenario, capital: Capital) -> bool:
    used = {"storage_per_kwh": capital.storage, "pv_per_kw": capital.pv, "line_per_kva_km": capital.grid_upgrades}
    defaults = type(scenario.costs).model_fields
    return any(amount and getattr(scenario.costs, name) == defaults[name].default for name, amount in used.items())
