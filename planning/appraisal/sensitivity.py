"""How an appraisal moves with the inputs that are least certain."""

from evcs_gym.evaluation import half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.appraisal.projection import Comparison, compare, fitted_to, present_value
from planning.appraisal.records import PriceResponse, Sensitivity
from planning.economics.ledger import Ledger, ledger
from planning.operation.running import operate

SWING = 0.2
"""Demand, the energy price and capital are moved down and up by this share."""

_RESPONSE_SWING = 0.5  # the same for a response to prices that is not an elasticity
_SIMULATED_YEARS = 3


def elasticity_cases(scenario: Scenario) -> list[tuple[float | None, Scenario]]:
    """Return the elasticity and the scenario for a low, the middle and a high response to prices.

    Where demand responds in another way than by an elasticity, that response is taken at half and at 1.5 times.
    """
    if cases := scenario.elasticity_cases:
        return [(elasticity, scenario.at_elasticity(elasticity)) for elasticity in cases.values()]
    return [(None, scenario.scaled(price_response=factor)) for factor in (1 - _RESPONSE_SWING, 1, 1 + _RESPONSE_SWING)]


def sensitivities(comparison: Comparison, policy: Policy | None, seed: int) -> tuple[Sensitivity, ...]:
    """Return the net present value with each input low and high.

    The energy price and capital enter the cash flow linearly. For demand and elasticity, the change is simulated with
    fewer runs on the same drivers, and added to the main estimate.
    """
    book, npv = comparison.plan.first, comparison.npv
    scenario = book.scenario
    runs = max(book.operation.runs // 4, 4)
    unchanged = compare(scenario, policy, seed, runs, _SIMULATED_YEARS).npv

    def npv_of(changed: Scenario, pricing: Policy | None, believed: Scenario | None = None) -> float:
        return npv + compare(changed, pricing, seed, runs, _SIMULATED_YEARS, believed).npv - unchanged

    demands = [scenario.scaled(demand=1 + change) for change in (-SWING, SWING)]
    by_demand = [npv_of(changed, fitted_to(policy, changed)) for changed in demands]

    (low, at_low), _, (high, at_high) = elasticity_cases(scenario)
    elasticities = _changes(_RESPONSE_SWING) if low is None or high is None else (f"{low:.2f}", f"{high:.2f}")
    by_elasticity = [npv, npv]  # at today's prices, the response to prices has no effect
    if policy is not None:
        by_elasticity = [npv_of(changed, policy, believed=scenario) for changed in (at_low, at_high)]

    energy = comparison.plan.energy - (comparison.nothing.energy if comparison.nothing else 0)
    energy_swing = SWING * present_value(energy, scenario.costs)
    capital_swing = SWING * book.capital.total
    return (
        Sensitivity("demand", *_changes(SWING), *by_demand),
        Sensitivity("elasticity", *elasticities, *by_elasticity),
        Sensitivity("energy price", *_changes(SWING), npv - energy_swing, npv + energy_swing),
        Sensitivity("capital cost", *_changes(SWING), npv + capital_swing, npv - capital_swing),
    )


def _changes(share: float) -> tuple[str, str]:
    return f"−{share:.0%}", f"+{share:.0%}"


def price_responses(book: Ledger, policy: Policy | None, seed: int) -> tuple[PriceResponse, ...]:
    """Return the first year at each elasticity, with the policy left as it was made, beside today's prices."""
    if policy is None:
        return ()
    runs = book.operation.runs
    responses = []
    today = 365 * ledger(operate(book.scenario, None, seed, runs=runs)).daily_profits.sum(axis=1)
    for name, (elasticity, scenario) in zip(("low", "middle", "high"), elasticity_cases(book.scenario), strict=True):
        priced = book if name == "middle" else ledger(operate(scenario, policy, seed, runs=runs))
        profits = 365 * priced.daily_profits.sum(axis=1)
        gains = profits - today
        gain, margin = float(gains.mean()), half_width(gains)
        means = float(profits.mean()), float(today.mean())
        responses.append(PriceResponse(name, elasticity, *means, gain, margin, gain > margin))
    return tuple(responses)
