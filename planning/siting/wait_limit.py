"""The cheapest stations and chargers under a limit on the worst moment's wait, by genetic search.

The model is equations 5 to 11 of Tang et al.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evcs_gym.errors import import_extra
from evcs_gym.queueing import erlang_c, worst_wait_hours
from planning.siting.charging_trips import CHARGER_KW, ChargingTrips
from planning.sizing.wait_limit import fewest_chargers
from planning.solving.results import InfeasibleError, Status

PAPER_CHARGER_COST = 200.0
PAPER_MAX_CHARGERS = 300
_MOST_ENUMERATED = 5  # candidates; a population of 20 would hold most of their placements, and breed only duplicates
_ENDLESS_WAIT_HOURS = 48.0  # what the search counts for a station that cannot keep up

Fitness = tuple[float, float]
"""By how much a plan breaks the limits, and what it costs. Less is better, in that order."""


@dataclass(frozen=True, eq=False)
class WaitProblem:
    """Candidates and the trips that charge. A plan is each candidate's number of chargers.

    The default costs and limits are the paper's Table 2.

    Attributes:
        trips: A sample of the trips that charge.
        covers: Each row marks candidates of which at least one must be open.
        site_cost: The cost of opening each candidate.
        existing: The chargers that each candidate has already, which stay.
        charger_cost: The cost of a charger.
        max_chargers: The most chargers at a site.
        max_wait_hours: The longest mean wait at any moment.
        customer: What queues: a `vehicle`, or as in the paper a `kwh`.
        charger_kw: The energy that a charger delivers in an hour of use, at each candidate or at all.
    """

    trips: ChargingTrips
    covers: np.ndarray
    site_cost: np.ndarray
    existing: np.ndarray
    charger_cost: float = PAPER_CHARGER_COST
    max_chargers: int = PAPER_MAX_CHARGERS
    max_wait_hours: float = 0.5
    customer: str = "vehicle"
    charger_kw: np.ndarray | float = CHARGER_KW
    # The searches meet the same queues again and again, and solving one is by far their slowest step.
    _fewest: dict[bytes, int] = field(default_factory=dict, init=False, repr=False)
    _excess: dict[bytes, dict[int, float]] = field(default_factory=dict, init=False, repr=False)

    def queues(self, opened: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """Return the arrival rates and the service rate of each open station."""
        vehicles, kwh = self.trips.loads(opened)
        powers = np.broadcast_to(self.charger_kw, len(opened))
        queues = []
        for site in np.flatnonzero(opened):
            if self.customer == "kwh":
                queues.append((kwh[:, site], float(powers[site])))
            elif vehicles[:, site].any():
                queues.append((vehicles[:, site], powers[site] * vehicles[:, site].sum() / kwh[:, site].sum()))
            else:
                queues.append((vehicles[:, site], 1.0))  # nobody comes, so any service rate will do
        return queues

    def cost(self, plan: np.ndarray) -> float:
        """Return the cost of a plan's sites and chargers."""
        return float(self.site_cost @ (plan > 0) + self.charger_cost * plan.sum())

    def waits(self, plan: np.ndarray) -> np.ndarray:
        """Return each open station's mean wait at its worst moment, in hours."""
        pairs = zip(self.queues(plan > 0), plan[plan > 0].tolist(), strict=True)
        return np.array([worst_wait_hours(*queue, chargers) for queue, chargers in pairs])

    def excess(self, plan: np.ndarray) -> float:
        """Return the sum of the shares by which the stations' worst waits exceed the limit."""
        pairs = zip(self.queues(plan > 0), plan[plan > 0].tolist(), strict=True)
        return float(np.sum([self._excess_at(*queue, chargers) for queue, chargers in pairs]))

    def _excess_at(self, rates: np.ndarray, service_rate: float, chargers: int) -> float:
        known = self._excess.setdefault(_key(rates, service_rate), {})
        if chargers in known:
            return known[chargers]
        # The limit holds if it does with fewer chargers, or if it would hold even were the peak to last for ever.
        spare_rate = chargers * service_rate - rates.max()
        if any(fewer < chargers and excess == 0 for fewer, excess in known.items()) or (
            spare_rate > 0 and erlang_c(rates.max() / service_rate, chargers) <= self.max_wait_hours * spare_rate
        ):
            known[chargers] = 0.0
        else:
            wait = worst_wait_hours(rates, service_rate, chargers, give_up_above=self.max_wait_hours)
            known[chargers] = max(min(wait, _ENDLESS_WAIT_HOURS) / self.max_wait_hours - 1, 0.0)
        return known[chargers]

    def sized(self, opened: np.ndarray) -> np.ndarray:
        """Return the fewest chargers at the open sites. A site for which `max_chargers` is too few gets one more."""
        plan = np.zeros(len(opened), int)
        for site, (rates, service_rate) in zip(np.flatnonzero(opened), self.queues(opened), strict=True):
            key = _key(rates, service_rate)
            if key not in self._fewest:
                found = fewest_chargers(rates, service_rate, self.max_wait_hours, most=self.max_chargers)
                self._fewest[key] = self.max_chargers + 1 if found is None else found
            plan[site] = max(self._fewest[key], self.existing[site])
        return plan

    def reachable(self, opened: np.ndarray) -> np.ndarray:
        """Open further candidates until every route has one within reach (the paper's constraint 8)."""
        opened = opened | (self.existing > 0)
        while True:
            unmet = self.covers[~(self.covers & opened).any(axis=1)]
            if opened.any() and not len(unmet):
                return opened
            opened[unmet.sum(axis=0).argmax()] = True


def _key(rates: np.ndarray, service_rate: float) -> bytes:
    return np.append(rates, service_rate).tobytes()


def search_placements(problem: WaitProblem, seed: int = 0, time_limit: float = 60.0) -> tuple[np.ndarray, Status]:
    """Search over placements alone, with the chargers by bisection, and finish by opening, closing and moving sites.

    Raises:
        InfeasibleError: If no placement that it finds keeps the limit.
    """
    started = time.monotonic()
    sites = len(problem.existing)

    def fitness(opened: np.ndarray) -> Fitness:
        plan = problem.sized(opened > 0)
        return float((plan > problem.max_chargers).sum()) / (opened > 0).sum(), problem.cost(plan)

    def repair(genes: np.ndarray) -> np.ndarray:
        return problem.reachable(genes > 0).astype(int)

    def has_time() -> bool:
        return time.monotonic() - started <= time_limit

    if (problem.existing == 0).sum() <= _MOST_ENUMERATED:
        choices = [(1,) if chargers else (0, 1) for chargers in problem.existing]
        genes = min(map(repair, np.array(list(itertools.product(*choices)))), key=fitness)
    else:
        genes = _evolve(fitness, repair, np.ones(sites, int), seed, time_limit / 2, population=20, generations=12)
    best = genes > 0
    one_site = np.eye(sites, dtype=bool)
    while has_time():
        toggles = [*one_site, *(closed | opened for closed in one_site[best] for opened in one_site[~best])]
        better = best
        best_fitness = fitness(best)
        for toggle in toggles:
            if not has_time():
                break
            trial = problem.reachable(best ^ toggle)
            if (trial_fitness := fitness(trial)) < best_fitness:
                better, best_fitness = trial, trial_fitness
        if better is best:
            break
        best = better
    violation, cost = fitness(best)
    if violation:
        raise InfeasibleError(
            f"no placement found keeps the wait under {60 * problem.max_wait_hours:g} minutes with at most "
            f"{problem.max_chargers} chargers a site; allow more sites or a longer wait"
        )
    return problem.sized(best), Status(cost, None, time.monotonic() - started, timed_out=not has_time())


def search_jointly(problem: WaitProblem, seed: int = 0, time_limit: float = 60.0) -> tuple[np.ndarray, Status] | None:
    """Run the paper's search over sites and chargers together. Return None if no plan that it finds keeps the limit."""
    started = time.monotonic()
    sites = len(problem.existing)

    # The first half of the genes says which sites are open, and the second half gives their chargers.
    def plan_of(genes: np.ndarray) -> np.ndarray:
        return genes[:sites] * genes[sites:]

    def fitness(genes: np.ndarray) -> Fitness:
        return problem.excess(plan_of(genes)), problem.cost(plan_of(genes))

    def repair(genes: np.ndarray) -> np.ndarray:
        chargers = np.maximum(genes[sites:].clip(1), problem.existing)
        return np.concatenate([problem.reachable(genes[:sites] > 0), chargers])

    _, kwh = problem.trips.loads(np.ones(sites, bool))
    peak_load = kwh.sum(axis=1).max() / np.min(problem.charger_kw)
    ample = int(min(problem.max_chargers, max(1.5 * peak_load + 5, problem.existing.max())))
    genes = _evolve(fitness, repair, np.repeat([1, ample], sites), seed, time_limit, population=30, generations=60)
    excess, cost = fitness(genes)
    if excess:
        return None
    seconds = time.monotonic() - started
    return plan_of(genes), Status(cost, None, seconds, timed_out=seconds > time_limit)


def _evolve(
    fitness: Callable[[np.ndarray], Fitness],
    repair: Callable[[np.ndarray], np.ndarray],
    highest: np.ndarray,
    seed: int,
    seconds: float,
    *,
    population: int,
    generations: int,
) -> np.ndarray:
    """Run pymoo's genetic algorithm over whole numbers from 0 to `highest`, and return the fittest genes."""
    import_extra("pymoo", "Siting by wait-limit", "planning")
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.core.repair import Repair
    from pymoo.operators.crossover.ux import UX
    from pymoo.operators.mutation.pm import PM

    class Plans(ElementwiseProblem):
        def _evaluate(self, genes: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["G"], out["F"] = fitness(genes.astype(int))

    class RoundAndRepair(Repair):
        def _do(self, _: Any, genes: np.ndarray, **__: Any) -> np.ndarray:
            return np.array([repair(row) for row in np.clip(genes.round(), 0, highest).astype(int)])

    deadline = time.monotonic() + seconds
    generator = np.random.default_rng(seed)
    # Good plans have few stations, so the first ones are drawn from sparse to dense.
    switched_on = generator.random((population, len(highest))) < np.geomspace(0.05, 0.7, population)[:, None]
    first = np.where(highest == 1, switched_on, generator.integers(0, highest + 1, switched_on.shape))
    search = GA(population, first, crossover=UX(), mutation=PM(prob=1.0, eta=1, vtype=float), repair=RoundAndRepair())
    plans = Plans(n_var=len(highest), n_ieq_constr=1, xl=-0.49, xu=highest + 0.49)  # rounding then favours no value
    search.setup(plans, termination=("n_gen", generations), seed=seed)
    search.next()
    while search.has_next() and time.monotonic() < deadline:
        search.next()
    return search.opt[0].X.astype(int)
