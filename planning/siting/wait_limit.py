"""The cheapest stations and chargers under a limit on the worst moment's wait (Tang et al. 5–11), by genetic search."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evcs_gym.errors import import_extra
from evcs_gym.queueing import worst_wait_hours
from planning.siting.charging_trips import CHARGER_KW, ChargingTrips
from planning.sizing.wait_limit import fewest_chargers
from planning.solving.results import InfeasibleError, Status


@dataclass(frozen=True, eq=False)
class WaitProblem:
    """A plan is each candidate's number of chargers. The default costs and limits are the paper's Table 2."""

    trips: ChargingTrips
    covers: np.ndarray
    """Each row marks candidates of which at least one must be open."""
    site_cost: np.ndarray
    existing: np.ndarray
    """The chargers that each candidate has already, which stay."""
    charger_cost: float = 200.0
    max_chargers: int = 300
    max_wait_hours: float = 0.5
    customer: str = "vehicle"
    charger_kw: float = CHARGER_KW
    _fewest: dict[bytes, int] = field(default_factory=dict, repr=False)

    def queues(self, opened: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """Return the arrival rates and the service rate of each open station."""
        vehicles, kwh = (load[:, opened].T for load in self.trips.loads(opened))
        if self.customer == "kwh":
            return [(energy, self.charger_kw) for energy in kwh]
        pairs = zip(vehicles, kwh, strict=True)
        return [(n, self.charger_kw * n.sum() / energy.sum() if n.any() else 1.0) for n, energy in pairs]

    def cost(self, plan: np.ndarray) -> float:
        """Return the cost of a plan's sites and chargers."""
        return float(self.site_cost @ (plan > 0) + self.charger_cost * plan.sum())

    def waits(self, plan: np.ndarray, give_up_above: float = np.inf) -> np.ndarray:
        """Return each open station's mean wait at its worst moment, in hours."""
        pairs = zip(self.queues(plan > 0), plan[plan > 0], strict=True)
        return np.array([worst_wait_hours(*queue, int(n), give_up_above=give_up_above) for queue, n in pairs])

    def sized(self, opened: np.ndarray) -> np.ndarray:
        """Return the fewest chargers at the open sites. A site for which `max_chargers` is too few gets one more."""
        plan = np.zeros(len(opened), int)
        for site, (rates, service_rate) in zip(np.flatnonzero(opened), self.queues(opened), strict=True):
            if (key := np.append(rates, service_rate).tobytes()) not in self._fewest:
                found = fewest_chargers(rates, service_rate, self.max_wait_hours, most=self.max_chargers)
                self._fewest[key] = found or self.max_chargers + 1
            plan[site] = max(self._fewest[key], self.existing[site])
        return plan

    def reachable(self, opened: np.ndarray) -> np.ndarray:
        """Open further candidates until every route has one within reach (the paper's constraint 8)."""
        opened = opened | (self.existing > 0)
        while len(lacking := self.covers[~(self.covers & opened).any(axis=1)]) or not opened.any():
            opened[lacking.sum(axis=0).argmax()] = True
        return opened


def search_placements(problem: WaitProblem, seed: int = 0, time_limit: float = 60.0) -> tuple[np.ndarray, Status]:
    """Search over placements alone, with the chargers by bisection, and finish by opening, closing and moving sites."""
    started, sites = time.monotonic(), len(problem.existing)

    def fitness(opened: np.ndarray) -> tuple[float, float]:
        plan = problem.sized(opened > 0)
        return float((plan > problem.max_chargers).sum()) / (opened > 0).sum(), problem.cost(plan)

    def repair(genes: np.ndarray) -> np.ndarray:
        return problem.reachable(genes > 0).astype(int)

    best = _evolve(fitness, repair, np.ones(sites, int), 20, 12, seed, time_limit / 2) > 0
    each = np.eye(sites, dtype=bool)
    while not (timed_out := time.monotonic() - started > time_limit):
        toggles = [*each, *(one | other for one in each[best] for other in each[~best])]
        trials = (problem.reachable(best ^ toggle) for toggle in toggles if time.monotonic() - started <= time_limit)
        if (better := min([best, *trials], key=fitness)) is best:
            break
        best = better
    if fitness(best)[0]:
        raise InfeasibleError(
            f"no placement found keeps the wait under {60 * problem.max_wait_hours:g} minutes with at most "
            f"{problem.max_chargers} chargers a site; allow more sites or a longer wait"
        )
    return problem.sized(best), Status(fitness(best)[1], None, time.monotonic() - started, timed_out=timed_out)


def search_jointly(problem: WaitProblem, seed: int = 0, time_limit: float = 60.0) -> tuple[np.ndarray, Status] | None:
    """Run the paper's search over sites and chargers together. Return None if no plan that it finds keeps the limit."""
    started, sites = time.monotonic(), len(problem.existing)

    def fitness(genes: np.ndarray) -> tuple[float, float]:
        plan = genes[:sites] * genes[sites:]
        waits = problem.waits(plan, problem.max_wait_hours).clip(max=48)
        return float((waits / problem.max_wait_hours - 1).clip(0).sum()), problem.cost(plan)

    def repair(genes: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [problem.reachable(genes[:sites] > 0), np.maximum(genes[sites:].clip(1), problem.existing)]
        )

    peak_load = problem.trips.loads(np.ones(sites, bool))[1].sum(axis=1).max() / problem.charger_kw
    highest = np.repeat([1, int(min(problem.max_chargers, max(1.5 * peak_load + 5, problem.existing.max())))], sites)
    genes = _evolve(fitness, repair, highest, 30, 60, seed, time_limit)
    excess, cost = fitness(genes)
    return None if excess else (genes[:sites] * genes[sites:], Status(cost, None, time.monotonic() - started))


def _evolve(
    fitness: Callable[[np.ndarray], tuple[float, float]],
    repair: Callable[[np.ndarray], np.ndarray],
    highest: np.ndarray,
    population: int,
    generations: int,
    seed: int,
    seconds: float,
) -> np.ndarray:
    """Run pymoo's genetic algorithm over whole numbers from 0 to `highest`. `fitness` gives (violation, cost)."""
    import_extra("pymoo", "Siting by wait-limit", "planning")
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.core.repair import Repair
    from pymoo.operators.crossover.ux import UX
    from pymoo.operators.mutation.pm import PM

    class Plans(ElementwiseProblem):
        def _evaluate(self, genes: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["G"], out["F"] = fitness(genes.astype(int))

    class Mend(Repair):
        def _do(self, _: Any, genes: np.ndarray, **__: Any) -> np.ndarray:
            return np.array([repair(row) for row in np.clip(genes.round(), 0, highest).astype(int)])

    generator, deadline = np.random.default_rng(seed), time.monotonic() + seconds
    # Good plans have few stations, so the first ones are drawn from sparse to dense.
    switched_on = generator.random((population, len(highest))) < np.geomspace(0.05, 0.7, population)[:, None]
    first = np.where(highest == 1, switched_on, generator.integers(0, highest + 1, switched_on.shape))
    search = GA(population, first, crossover=UX(), mutation=PM(prob=1.0, eta=1, vtype=float), repair=Mend())
    search.setup(
        Plans(n_var=len(highest), n_ieq_constr=1, xl=-0.49, xu=highest + 0.49),
        termination=("n_gen", generations),
        seed=seed,
    )
    search.next()
    while search.has_next() and time.monotonic() < deadline:
        search.next()
    return search.opt[0].X.astype(int)
