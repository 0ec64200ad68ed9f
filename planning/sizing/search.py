"""The cheapest sizes that the queue model accepts.

Without overflow each station adds its own part to every limit, so the problem is a multiple-choice knapsack, which is
solved exactly. Overflow only adds load: that optimum is then a bound, and plans are corrected towards the full model.
"""

import time
from typing import NamedTuple

import numpy as np

from planning.sizing.knapsack import Choice, Options, solve_knapsack
from planning.sizing.queue_model import QueueModel
from planning.solving.results import InfeasibleError, Status

_SLACK = 1e-7  # by which a loss may pass its limit through rounding
_ROUGH_GAP = 3e-3  # of the knapsacks that only suggest a plan
_ROUNDS_FOR_OVERFLOW = 10
_STATION_TRIMS = 300  # the effort of trimming: a small network gets many passes, and a large one two
# The proof by enumeration is given up beyond these sizes.
_MOST_COMBINATIONS = 3e7
_MOST_CANDIDATES = 400_000


class _Step(NamedTuple):
    """A larger option for one station, the excess that it removes for each unit of cost, and the losses after it."""

    relief_for_cost: float
    station: int
    option: int
    losses: np.ndarray


class Search:
    """Searches the queue model.

    Here a plan is an array that holds the index of one option for each station, and losses are flat, with one row for
    each limit and slot.
    """

    def __init__(self, model: QueueModel) -> None:
        self.model = model
        self.options = [model.options(i) for i in range(len(model.scenario.stations))]
        self._most = np.broadcast_to(model.most, (len(model.limits), model.scenario.slots)).ravel()
        self._room = self._most
        self._scale = np.maximum(self._most, 1e-4)

    def sizes(self, plan: np.ndarray) -> np.ndarray:
        """Return the chargers and waiting places of one plan or several, (…, stations, 2)."""
        return np.stack([options.sizes[plan[..., i]] for i, options in enumerate(self.options)], axis=-2)

    def cost(self, plan: np.ndarray) -> float:
        """Return the cost of a plan's equipment."""
        return float(sum(options.costs[k] for options, k in zip(self.options, plan, strict=True)))

    def _alone(self, plan: np.ndarray) -> np.ndarray:
        """Return a plan's losses if no driver went on to another station."""
        return np.sum([options.rows[k] for options, k in zip(self.options, plan, strict=True)], axis=0)

    def _promised(self, plan: np.ndarray) -> np.ndarray:
        """Return the losses of one plan or several in the full model."""
        return self.model.promised(self.sizes(plan)).reshape(*plan.shape[:-1], -1)

    def _accepts(self, plan: np.ndarray) -> np.ndarray:
        return (self._promised(plan) <= self._most + _SLACK).all(axis=-1)

    def solve(self, seconds: float, gap: float) -> tuple[np.ndarray, Status]:
        """Return the cheapest plan found within `seconds`, and its status. Raises InfeasibleError if none fits."""
        started = time.monotonic()
        if self.model.routing is None:
            plan, bound, timed_out = self._cheapest_of(self.options, seconds, gap)
        else:
            bounding = [self.model.options(i, as_bound=True) for i in range(len(self.options))]
            without_overflow, bound, timed_out = self._cheapest_of(bounding, seconds / 4, gap)
            plan, proven = self._with_overflow(without_overflow, bounding, started + seconds)
            if proven:
                bound = self.cost(plan)
        return plan, Status(self.cost(plan), min(bound, self.cost(plan)), time.monotonic() - started, gap, timed_out)

    def _cheapest_of(self, options: list[Options], seconds: float, gap: float) -> Choice:
        choice = solve_knapsack(options, self._most, self._scale, seconds, gap)
        if choice is None:
            largest = self._largest()
            raise self._infeasible(self._promised(largest), largest)
        return choice

    def _with_overflow(self, start: np.ndarray, bounding: list[Options], deadline: float) -> tuple[np.ndarray, bool]:
        """Turn the optimum without overflow into a plan that the full model accepts, and say if it is the cheapest."""
        repaired = self._repaired(start)
        plan = self._trimmed(repaired)
        cheapest = self._cheapest_below(bounding, plan)
        if cheapest is None:
            other = min([repaired, *self._with_room_for_overflow(start, deadline)], key=self.cost)
            if other is not repaired:
                plan = min(plan, self._trimmed(other), key=self.cost)
                cheapest = self._cheapest_below(bounding, plan)
        return (plan, False) if cheapest is None else (cheapest, True)

    def _with_room_for_overflow(self, plan: np.ndarray, deadline: float) -> list[np.ndarray]:
        """Solve the knapsack again and again, leaving room in each limit for what overflow adds."""
        plans = []
        room = self._most
        for rounds_left in range(_ROUNDS_FOR_OVERFLOW, 0, -1):
            correction = np.clip(self._most / self._promised(plan).clip(1e-12), 0.5, 1.4)
            room = np.minimum(room * correction**0.5, self._most)  # the square root damps the steps
            seconds = (deadline - time.monotonic()) / rounds_left
            if seconds < 0 or (again := solve_knapsack(self.options, room, self._scale, seconds, _ROUGH_GAP)) is None:
                break
            plan = again.plan
            plans.append(self._repaired(plan))
        return plans

    def _largest(self) -> np.ndarray:
        """Return the plan with the most chargers, and with the waiting places that do most for the limits."""
        plan = []
        for options in self.options:
            worst_loss = (options.rows / self._scale).max(axis=1)
            has_most_chargers = options.sizes[:, 0] == options.sizes[-1, 0]
            plan.append(np.where(has_most_chargers, worst_loss, np.inf).argmin())
        return np.array(plan)

    def _infeasible(self, values: np.ndarray, plan: np.ndarray) -> InfeasibleError:
        """Return the error that names the limit which the plan's losses miss most, and the station at fault."""
        row = int(((values - self._most) / self._scale).argmax())
        number, slot = divmod(row, self.model.scenario.slots)
        limit = self.model.limits[number]
        worst = max(limit.stations, key=lambda i: self.options[i].rows[plan[i], row])
        return InfeasibleError(
            f"{limit.name} cannot reach {limit.target:g}: it is {limit.shown(values[row]):.3g} in slot {slot} "
            f"with {self.sizes(plan)[worst, 0]} chargers at {self.model.scenario.names[worst]!r}; relax the target, or "
            "raise that station's site.max_chargers, site.max_power_kw or power_cap_kw"
        )

    def tightened(self, plan: np.ndarray, values: np.ndarray, seconds: float) -> np.ndarray:
        """Solve again with tighter limits wherever the plan's measured losses, `values`, are too high.

        The limits stay tight in later calls.
        """
        values = values.ravel()
        # A limit is tightened by the ratio by which it is missed, and a little more, but by 30% at most.
        shrunk = self._alone(plan) * np.clip(0.995 * self._most / values.clip(1e-12), 0.7, 1)
        self._room = np.where(values > self._most, np.minimum(self._room, shrunk), self._room)
        again = solve_knapsack(self.options, self._room, self._scale, seconds, _ROUGH_GAP)
        if again is None or np.array_equal(again.plan, plan):
            return self.grown(plan, values)
        return again.plan

    def grown(self, plan: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Take the steps that remove most excess for their cost, until the losses `values` should be within the limits.

        It takes at most as many steps as there are stations.

        Raises:
            InfeasibleError: If no step helps.
        """
        plan, values = plan.copy(), values.ravel()
        steps = 0
        while self._excess(values) > 0 and steps < len(plan):
            offers = [offer for i in range(len(plan)) for offer in self._steps_up(i, plan[i], values)]
            if not offers:
                break
            best = max(offers, key=lambda offer: offer.relief_for_cost)
            plan[best.station] = best.option
            values = best.losses
            steps += 1
        if not steps:
            raise self._infeasible(values, plan)
        return plan

    def _excess(self, losses: np.ndarray) -> np.ndarray:
        """Return by how much losses pass their limits, each relative to its limit, in all."""
        return ((losses - self._most).clip(0) / self._scale).sum(axis=-1)

    def _steps_up(self, i: int, current: int, values: np.ndarray) -> list[_Step]:
        """Return the steps from station i's `current` option that lower the excess of the losses `values`."""
        options = self.options[i]
        chargers, places = (options.sizes - options.sizes[current]).T
        # A charger may replace waiting places, which lengthen the wait.
        steps = np.flatnonzero(((chargers == 1) & (places <= 0)) | ((chargers == 0) & (places == 1)))
        after = values + options.rows[steps] - options.rows[current]
        # Such a swap may cost nothing, so a charger is counted at no less than half of its mean price.
        mean_price = np.ptp(options.costs) / len(np.unique(options.sizes[:, 0]))
        cost = np.maximum(options.costs[steps] - options.costs[current], 0.5 * mean_price * chargers[steps] + 1e-9)
        relief = (self._excess(values) - self._excess(after)) / cost
        return [_Step(relief[k], i, steps[k], after[k]) for k in np.flatnonzero(relief > 0)]

    def _repaired(self, plan: np.ndarray) -> np.ndarray:
        while not self._accepts(plan):
            plan = self.grown(plan, self._promised(plan))
        return plan

    def _trimmed(self, plan: np.ndarray) -> np.ndarray:
        """Make each station in turn cheaper by a step, as long as the full model accepts it."""
        for _ in range(max(_STATION_TRIMS // len(plan), 2)):
            before = plan
            tightest = self._tightest_slots(plan)[0]
            for i, options in enumerate(self.options):
                near = np.abs(options.sizes - options.sizes[plan[i]]).max(axis=1) <= 1
                steps = np.flatnonzero(near & (options.costs < options.costs[plan[i]]))
                trials = self._accepted_in(tightest, np.where(np.arange(len(plan)) == i, steps[:, None], plan))
                if len(trials) and (good := self._accepts(trials)).any():
                    plan = trials[good][options.costs[trials[good, i]].argmin()]
                    tightest = self._tightest_slots(plan)[0]
            if plan is before:
                break
        return plan

    def _cheapest_below(self, bounding: list[Options], plan: np.ndarray) -> np.ndarray | None:
        """Return the cheapest plan that the full model accepts, by trying all that cost less than `plan`.

        Returns None if there are too many of them.
        """
        plans = self._plans_within_bound(bounding, self.cost(plan))
        if plans is None or len(plans) > _MOST_CANDIDATES:
            return None
        tightest = self._tightest_slots(plan)
        for batch in np.array_split(plans, 1 + len(plans) // 10_000):
            for slot in tightest[:4]:  # a quick look at these slots rules out most plans
                batch = self._accepted_in(slot, batch, quick=True)
            for slot in tightest:
                batch = self._accepted_in(slot, batch)
            if len(batch):
                return batch[0]
        return plan

    def _plans_within_bound(self, bounding: list[Options], cost: float) -> np.ndarray | None:
        """List the plans below `cost` that keep the limits without overflow, cheapest first; None if too many.

        The list grows one station at a time, and drops a partial plan as soon as it misses a limit or is too dear.
        """
        plans = np.zeros((1, 0), int)
        costs = np.zeros(1)
        rows = np.zeros((1, len(self._most)), np.float32)
        fitting = [np.flatnonzero((options.rows <= self._most + _SLACK).all(axis=1)) for options in bounding]
        cheapest = [options.costs[kept].min() for options, kept in zip(bounding, fitting, strict=True)]
        for i, (options, kept) in enumerate(zip(bounding, fitting, strict=True)):
            if len(plans) * len(kept) > _MOST_COMBINATIONS:
                return None
            least_cost = costs[:, None] + options.costs[kept] + sum(cheapest[i + 1 :])
            old, new = np.nonzero(least_cost < cost - 1e-6)
            fits = self._fitting_pairs(rows, options.rows[kept], old, new)
            if fits is None:
                return None
            old, new = old[fits], kept[new[fits]]
            plans = np.column_stack([plans[old], new])
            costs = costs[old] + options.costs[new]
            rows = rows[old] + options.rows[new]
        return plans[np.argsort(costs, kind="stable")]

    def _fitting_pairs(
        self, rows: np.ndarray, added: np.ndarray, old: np.ndarray, new: np.ndarray
    ) -> np.ndarray | None:
        """Return each k for which `rows[old[k]] + added[new[k]]` keeps the limits, or None if there are too many."""
        found = []
        tightest = np.argsort(-added.mean(axis=0) / self._scale)
        for pairs in np.array_split(np.arange(len(old)), 1 + len(old) // 100_000):
            for row in tightest:
                pairs = pairs[rows[old[pairs], row] + added[new[pairs], row] <= self._most[row] + 1e-5]
            found.append(pairs)
            if sum(map(len, found)) * len(self._most) > _MOST_COMBINATIONS:
                return None
        return np.concatenate(found)

    def _tightest_slots(self, plan: np.ndarray) -> np.ndarray:
        """Return the slots, with those in which the plan is nearest to a limit first."""
        return np.argsort(-(self._promised(plan) / self._scale).reshape(len(self.model.most), -1).max(axis=0))

    def _accepted_in(self, slot: int, plans: np.ndarray, *, quick: bool = False) -> np.ndarray:
        """Return those of the plans that keep every limit in one slot."""
        if not len(plans):
            return plans
        values = self.model.promised(self.sizes(plans), slice(slot, slot + 1), quick=quick)
        return plans[(values <= self.model.most + _SLACK).all(axis=(1, 2))]
