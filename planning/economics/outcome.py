"""What a plan earns under a policy in one episode of running operation."""

from dataclasses import dataclass

import numpy as np

from evcs_gym.evaluation import Evaluation, half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Costs, Scenario, Share, Table, Years
from planning.costs import is_own, with_costs
from planning.economics.ledger import Ledger, ledger
from planning.operation.running import episode_days, operate, priced_away
from planning.solving.results import Record, Rows

PRICED_AWAY = "drivers priced away"
"""The name of the measure that counts the drivers who would come at today's prices and do not."""


class Lifetime(Table):
    """The years and the interest over which capital is spread. Values given here are written into `Scenario.costs`.

    Example:
        >>> Lifetime(years=2, interest=0).days
        730.0
    """

    years: Years = 10
    """Years over which the investment must pay back."""
    interest: Share = 0.05
    """The real discount rate a year."""

    @property
    def days(self) -> float:
        """The present value of earning 1 a day over the lifetime. Capital divided by this is its cost a day."""
        return Costs(years=self.years, interest=self.interest).days

    def applied_to(self, scenario: Scenario) -> Scenario:
        """Return the scenario with the values that were given here written into its costs."""
        return with_costs(scenario, self, {"years": "years", "interest": "interest"})


@dataclass(frozen=True)
class Measure(Record):
    """One measure of an episode in running operation: its mean, and half the width of its 95% interval."""

    measure: str
    mean: float
    ci95: float


def outcome(book: Ledger) -> tuple[list[Measure], np.ndarray]:
    """Return the measures of a mean episode at the own stations, and each run's profit an episode after all capital."""
    scenario, operation = book.scenario, book.operation
    days = episode_days(scenario)
    own = np.flatnonzero(is_own(scenario))
    total = {name: days * values[:, own].sum(axis=1) for name, values in operation.daily.items()}
    profit = days * book.daily_profits.sum(axis=1)
    capital = days * book.capital.total / scenario.costs.days
    upkeep = -days * (book.yearly.maintenance + book.yearly.rent) / 365
    measures = {
        "chargers": sum(scenario.stations[i].chargers for i in own),
        "waiting places": sum(scenario.stations[i].waiting_places for i in own),
        "drivers served": total["served"],
        PRICED_AWAY: days * priced_away(operation)[:, own].sum(axis=1),
        "drivers lost": total["lost"],
        "peak load, kW": operation.network_peak_kw,
        "revenue": total["revenue"],
        "grid cost": total["revenue"] - upkeep - capital - profit,
        "maintenance and rent": upkeep,
        "capital": capital,
        "profit": profit,
    }
    samples = {name: np.broadcast_to(values, operation.runs) for name, values in measures.items()}
    return [Measure(name, float(runs.mean()), round(half_width(runs), 9)) for name, runs in samples.items()], profit


def station_profit(result: Evaluation) -> np.ndarray:
    """Return each station's mean revenue in an episode, less its energy and the episode's demand charge."""
    return (result.means["revenue"] - result.means["energy_cost"] - result.means["demand_charge"]).sum(axis=0)


def outcome_rows(policy: Policy, scenario: Scenario, lifetime: Lifetime, seed: int) -> tuple[Rows, np.ndarray]:
    """Simulate running operation, and return its `outcome` as plain rows."""
    measures, profit = outcome(ledger(operate(lifetime.applied_to(scenario), policy, seed)))
    return [measure.row() for measure in measures], profit
