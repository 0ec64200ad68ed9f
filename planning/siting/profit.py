"""Sites and chargers for the most profit, where blocked drivers try one neighbour (Zhang et al.).

The numbers of equations, problems and algorithms are those of the paper.
"""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evcs_gym.queueing import NetworkMetrics, Routing, rerouted_network
from planning.solving.results import Status


@dataclass(frozen=True, eq=False)
class ProfitProblem:
    """The candidates, with one value each in an array. A plan is their chargers, with 0 where nothing is built."""

    rates: np.ndarray
    """Arrivals in each site's zone, (hours, sites)."""
    transfers: np.ndarray
    """The chance α that a driver who is blocked at one site tries another, (hours, from, to)."""
    site_cost: np.ndarray
    """The cost a day of opening each site."""
    charger_cost: np.ndarray
    """The cost a day of one charger at each site."""
    max_chargers: np.ndarray
    max_working: np.ndarray
    """The chargers that can work under the power cap (5). It broadcasts to (hours, sites)."""
    existing: np.ndarray
    """The chargers that each site has already, which stay."""
    revenue: float = 5.0
    """What one session earns, after the cost of its energy."""
    service_rate: np.ndarray | float = 3.0
    """The sessions an hour on one charger, at each site or at all."""
    waiting_places: int = 10

    @property
    def stands(self) -> np.ndarray:
        """For each site, whether it has a station already."""
        return self.existing > 0

    @cached_property
    def _routing(self) -> Routing:
        return Routing.from_matrix(self.transfers)

    def metrics(self, plan: np.ndarray) -> NetworkMetrics:
        """Return the queues at the fixed point of (9)–(17), where the paper interpolates (16) between two bounds."""
        working = np.minimum(plan[..., None, :], self.max_working)
        return rerouted_network(self.rates, self.service_rate, working, self.waiting_places, self._routing)

    def profit(self, plan: np.ndarray) -> np.ndarray:
        """Return the profit a day of one plan, or of each of several."""
        costs = (plan > 0) * self.site_cost + plan * self.charger_cost
        return (self.revenue * self.metrics(plan).served.sum(axis=-2) - costs).sum(axis=-1)

    def best_alone(self, offered: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best chargers of each of `sites` under these arrivals, and its profit (problems A1 and A2)."""
        service_rates = np.broadcast_to(self.service_rate, len(self.existing))[sites]
        # With twice the load and six more, hardly anybody is blocked, so that no further charger can pay.
        enough = max(2 * (offered[:, sites] / service_rates).max(initial=0) + 6, self.existing.max())
        counts = np.arange(1, int(min(self.max_chargers.max(), enough)) + 1)[:, None]
        working = np.minimum(counts[:, None], np.broadcast_to(self.max_working, self.rates.shape)[:, sites])
        served = rerouted_network(offered[:, sites], service_rates, working, self.waiting_places, None).served
        profits = self.revenue * served.sum(axis=1) - self.site_cost[sites] - counts * self.charger_cost[sites]
        profits = np.where((self.existing[sites] <= counts) & (counts <= self.max_chargers[sites]), profits, -np.inf)
        return profits.argmax(axis=0) + 1, profits.max(axis=0)

    def offered(self, blocking: np.ndarray) -> np.ndarray:
        """Return the arrivals at each site, including those whom its neighbours turn away."""
        return self.rates + np.einsum("tj,tji->ti", self.rates * blocking, self.transfers)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each site's profit if no neighbour sends it drivers, and if all are closed."""
        everyone = np.arange(len(self.existing))
        return self.best_alone(self.rates, everyone)[1], self.best_alone(self.offered(np.ones(1)), everyone)[1]

    def classes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the masks of the sites that never pay, that depend on their neighbours, and that always pay."""
        lower, upper = self.bounds()
        never, always = upper < 0, lower > 0
        return never, ~never & ~always, always

    def sized(self, plan: np.ndarray, changed: np.ndarray) -> np.ndarray:
        """Return the plan with the open sites among `changed` and their neighbours sized for their new arrivals."""
        sites = np.flatnonzero((plan > 0) & (changed | self.transfers[:, changed].any(axis=(0, 1))))
        plan = plan.copy()
        plan[sites] = self.best_alone(self.offered(plan == 0), sites)[0]
        plan[sites] = self.best_alone(self.metrics(plan).offered, sites)[0]
        return plan


def every_profitable_site(problem: ProfitProblem) -> np.ndarray:
    """Return the paper's benchmark, which builds each site that would pay if it stood alone."""
    chargers, profits = problem.best_alone(problem.rates, np.arange(len(problem.existing)))
    return np.where((profits > 0) | problem.stands, chargers, 0)


def remove_and_merge(problem: ProfitProblem) -> np.ndarray:
    """Open every site that may pay, then close those that lose money or that a neighbour replaces (Algorithm 1)."""
    sites = np.arange(len(problem.existing))

    def without(plan: np.ndarray, site: int) -> np.ndarray:
        return problem.sized(np.where(sites == site, 0, plan), changed=sites == site)

    never_pays, _, _ = problem.classes()
    plan = problem.sized((~never_pays | problem.stands).astype(int), changed=np.ones(len(sites), bool))
    while (closable := np.flatnonzero((plan > 0) & ~problem.stands)).size:
        _, profits = problem.best_alone(problem.metrics(plan).offered, closable)
        if profits.min() >= 0:
            break
        plan = without(plan, closable[profits.argmin()])
    for site in closable.tolist():
        plan = max(plan, without(plan, site), key=lambda option: float(problem.profit(option)))
    return plan


def local_search(problem: ProfitProblem, plan: np.ndarray, time_limit: float = 120.0) -> tuple[np.ndarray, Status]:
    """Open, close or move a station to a neighbour, or change one by a charger, for as long as profit rises."""
    started = time.monotonic()
    one_site = np.eye(len(plan), dtype=bool)
    sends = problem.transfers.any(axis=0)
    two_neighbours = [one_site[i] | one_site[j] for i, j in np.argwhere(np.triu(sends | sends.T, 1))]
    toggles = [toggle for toggle in (*one_site, *two_neighbours) if not problem.stands[toggle].any()]
    profit = float(problem.profit(plan))
    improved = True
    while improved and not (timed_out := time.monotonic() - started > time_limit):
        improved = False
        for toggle in toggles:
            if toggle.sum() == 1 or (plan[toggle] > 0).sum() == 1:  # a move needs one open and one closed site
                trial = problem.sized(np.where(toggle, plan == 0, plan), toggle)
                if (value := float(problem.profit(trial))) > profit + 1e-9:
                    plan, profit, improved = trial, value, True
        while plan.any():
            one_more = one_site[plan > 0].astype(int)
            trials = plan + np.concatenate([one_more, -one_more])
            trials = np.clip(trials, np.maximum(plan > 0, problem.existing), problem.max_chargers)
            if (values := problem.profit(trials)).max() <= profit + 1e-9:
                break
            plan, profit, improved = trials[values.argmax()], float(values.max()), True
    _, upper = problem.bounds()
    bound = np.where(problem.stands, upper, upper.clip(0)).sum()
    return plan, Status(profit, float(bound), time.monotonic() - started, timed_out=timed_out)
