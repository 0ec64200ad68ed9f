"""How an appraisal moves with the inputs that are least certain."""

from evcs_gym.evaluation import half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.appraisal.finance import discount_factors
from planning.appraisal.projection import Comparison, compare, moved
from planning.appraisal.records import PriceResponse, Sensitivity
from planning.economics.ledger import Ledger, ledger
from planning.operation.running import operate

SWING = 0.2
"""Demand, the energy price and capital are moved down and up by this share."""


def elasticity_cases(scenario: Scenario) -> list[tuple[float | None, Scenario]]:
    """Return the elasticity and the scenario for a low, the middle and a high response to prices.

    Where demand responds in another way than by an elasticity, that response is taken at half and at 1.5 times.
    """
    if cases := scenario.elasticity_cases:
        return [(elasticity, scenario.at_elasticity(elasticity)) for elasticity in cases.values()]
    return [(None, scenario.scaled(price_response=factor)) for factor in (0.5, 1, 1.5)]


def sensitivities(comparison: Comparison, policy: Policy | None, seed: int) -> tuple[Sensitivity, ...]:
    """Return the net present value with each input low and high.

    The energy price and capital enter the cash flow linearly. For demand and elasticity, the change is simulated with
    fewer runs on the same drivers, and added to the main estimate.
    """
    book, npv = comparison.plan.first, comparison.npv
    scenario, runs = book.scenario, max(book.operation.runs // 4, 4)
    unchanged = compare(scenario, policy, seed, runs, 3).npv

    def npv_of(changed: Scenario, pricing: Policy | None, believed: Scenario | None = None) -> float:
        return npv + compare(changed, pricing, seed, runs, 3, believed).npv - unchanged

    less, more = (scenario.scaled(demand=1 + change) for change in (-SWING, SWING))
    (low, calm), _, (high, keen) = elasticity_cases(scenario)
    by_elasticity = [npv_of(changed, policy, scenario) if policy else npv for changed in (calm, keen)]
    energy = comparison.plan.energy - (comparison.nothing.energy if comparison.nothing else 0)
    energy_swing = SWING * float(discount_factors(scenario.costs.interest, scenario.costs.years)[1:] @ energy)
    capital_swing = SWING * book.capital.total
    down, up = f"−{SWING:.0%}", f"+{SWING:.0%}"
    ends = ("−50%", "+50%") if low is None or high is None else (f"{low:.2f}", f"{high:.2f}")
    return (
        Sensitivity("demand", down, up, npv_of(less, moved(policy, less)), npv_of(more, moved(policy, more))),
        Sensitivity("elasticity", *ends, *by_elasticity),
        Sensitivity("energy price", down, up, npv - energy_swing, npv + energy_swing),
        Sensitivity("capital cost", down, up, npv + capital_swing, npv - capital_swing),
    )


def price_responses(book: Ledger, policy: Policy | None, seed: int) -> tuple[PriceResponse, ...]:
    """Return the first year at each elasticity, with the policy left as it was made, beside today's prices."""
    if policy is None:
        return ()
    runs, responses = book.operation.runs, []
    today = 365 * ledger(operate(book.scenario, None, seed, runs=runs)).daily_profits.sum(axis=1)
    for name, (elasticity, scenario) in zip(("low", "middle", "high"), elasticity_cases(book.scenario), strict=True):
        priced = book if name == "middle" else ledger(operate(scenario, policy, seed, runs=runs))
        profits = 365 * priced.daily_profits.sum(axis=1)
        gain, margin = float((profits - today).mean()), half_width(profits - today)
        means = float(profits.mean()), float(today.mean())
        responses.append(PriceResponse(name, elasticity, *means, gain, margin, gain > margin))
    return tuple(responses)
