"""The cheapest sizes that the queue model accepts.

Without overflow each station adds its own part to every limit, so the problem is a multiple-choice knapsack, which is
solved exactly. Overflow only adds load: that optimum is then a bound, and plans are corrected towards the full model.
"""

import time

import numpy as np

from planning.sizing.knapsack import Options, solve_knapsack
from planning.sizing.queue_model import QueueModel
from planning.solving.results import InfeasibleError, Status

_SLACK, _ROUGH_GAP = 1e-7, 3e-3
_MOST_COMBINATIONS, _MOST_CANDIDATES = 3e7, 400_000


class Search:
    """Searches the queue model. Here a plan is an array that holds the index of one option for each station."""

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
        return np.sum([options.rows[k] for options, k in zip(self.options, plan, strict=True)], axis=0)

    def _promised(self, plan: np.ndarray) -> np.ndarray:
        return self.model.promised(self.sizes(plan)).reshape(*plan.shape[:-1], -1)

    def _accepts(self, plan: np.ndarray) -> np.ndarray:
        return (self._promised(plan) <= self._most + _SLACK).all(axis=-1)

    def solve(self, seconds: float, gap: float) -> tuple[np.ndarray, Status]:
        """Return the cheapest plan found within `seconds`, and its status. Raises InfeasibleError if none fits."""
        started = time.monotonic()
        coupled = self.model.routing is not None
        bounding = [self.model.options(i, as_bound=True) for i in range(len(self.options))] if coupled else self.options
        first = solve_knapsack(bounding, self._most, self._scale, seconds / (4 if coupled else 1), gap)
        if first is None:
            raise self._infeasible(self._promised(self._roomiest()), self._roomiest())
        plan, bound, timed_out = first
        if coupled:
            start, repaired = plan, self._repaired(plan)
            plan = self._trimmed(repaired)
            if (proven := self._cheapest_below(bounding, plan)) is None:
                other = min([repaired, *self._with_room_for_overflow(start, started + seconds)], key=self.cost)
                if other is not repaired:
                    plan = min(plan, self._trimmed(other), key=self.cost)
                    proven = self._cheapest_below(bounding, plan)
            if proven is not None:
                plan, bound = proven, self.cost(proven)
        return plan, Status(self.cost(plan), min(bound, self.cost(plan)), time.monotonic() - started, gap, timed_out)

    def _with_room_for_overflow(self, plan: np.ndarray, deadline: float) -> list[np.ndarray]:
        """Solve the knapsack again and again, leaving room in each limit for what overflow adds."""
        plans, room = [], self._most
        for left in range(10, 0, -1):
            room = np.minimum(
                room * np.clip(self._most / self._promised(plan).clip(1e-12), 0.5, 1.4) ** 0.5, self._most
            )
            seconds = (deadline - time.monotonic()) / left
            if seconds < 0 or (again := solve_knapsack(self.options, room, self._scale, seconds, _ROUGH_GAP)) is None:
                break
            plan = again.plan
            plans.append(self._repaired(plan))
        return plans

    def _roomiest(self) -> np.ndarray:
        """The most chargers, with the waiting places that do most for the limits."""
        excess = [(o.rows / self._scale).max(axis=1) + 1e9 * (o.sizes[:, 0] < o.sizes[-1, 0]) for o in self.options]
        return np.array([values.argmin() for values in excess])

    def _infeasible(self, values: np.ndarray, plan: np.ndarray) -> InfeasibleError:
        row = int(((values - self._most) / self._scale).argmax())
        limit, slot = self.model.limits[row // self.model.scenario.slots], row % self.model.scenario.slots
        worst = max(limit.stations, key=lambda i: self.options[i].rows[plan[i], row])
        return InfeasibleError(
            f"{limit.name} cannot reach {limit.shown(limit.most):g}: it is "
            f"{limit.shown(values[row]):.3g} in slot {slot} "
            f"with {self.sizes(plan)[worst, 0]} chargers at {self.model.scenario.names[worst]!r}; relax the target, or "
            "raise that station's site.max_chargers, site.max_power_kw or power_cap_kw"
        )

    def tightened(self, plan: np.ndarray, values: np.ndarray, seconds: float) -> np.ndarray:
        """Solve again with tighter limits wherever the plan's measured losses, `values`, are too high.

        The limits stay tight in later calls.
        """
        values, alone = values.ravel(), self._alone(plan)
        shrunk = alone * np.clip(0.995 * self._most / values.clip(1e-12), 0.7, 1)
        self._room = np.where(values > self._most, np.minimum(self._room, shrunk), self._room)
        again = solve_knapsack(self.options, self._room, self._scale, seconds, _ROUGH_GAP)
        if again is None or np.array_equal(again.plan, plan):
            return self.grown(plan, values)
        return again.plan

    def grown(self, plan: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add what removes most excess for its cost, a step a station at most, until `values` should be in limits."""
        plan, values, grew = plan.copy(), values.ravel(), 0

        def excess(candidates: np.ndarray) -> np.ndarray:
            return ((candidates - self._most).clip(0) / self._scale).sum(axis=-1)

        while excess(values) > 0 and grew < len(plan):
            offers = []
            for i, options in enumerate(self.options):
                more = options.sizes - options.sizes[plan[i]]
                # A charger may replace waiting places: those lengthen the wait.
                steps = np.flatnonzero(
                    ((more[:, 0] == 1) & (more[:, 1] <= 0)) | ((more[:, 0] == 0) & (more[:, 1] == 1))
                )
                after = values + options.rows[steps] - options.rows[plan[i]]
                floor = 0.5 * np.ptp(options.costs) / len(np.unique(options.sizes[:, 0])) * more[steps, 0] + 1e-9
                worth = (excess(values) - excess(after)) / np.maximum(
                    options.costs[steps] - options.costs[plan[i]], floor
                )
                offers += [(worth[k], i, steps[k], after[k]) for k in range(len(steps)) if worth[k] > 0]
            if not offers:
                break
            _, i, plan[i], values = max(offers, key=lambda offer: offer[0])
            grew += 1
        if not grew:
            raise self._infeasible(values, plan)
        return plan

    def _repaired(self, plan: np.ndarray) -> np.ndarray:
        while not self._accepts(plan):
            plan = self.grown(plan, self._promised(plan))
        return plan

    def _trimmed(self, plan: np.ndarray) -> np.ndarray:
        """Make each station in turn cheaper by a step, as long as the full model accepts it."""
        for _ in range(max(300 // len(plan), 2)):
            before, tightest = plan, self._tightest_slots(plan)[0]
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
        """Try every cheaper plan that the bound leaves open, cheapest first. None if there are too many."""
        plans, costs, rows = np.zeros((1, 0), int), np.zeros(1), np.zeros((1, len(self._most)), np.float32)
        fitting = [np.flatnonzero((o.rows <= self._most + _SLACK).all(axis=1)) for o in bounding]
        cheapest = [o.costs[kept].min() for o, kept in zip(bounding, fitting, strict=True)]
        for i, (options, kept) in enumerate(zip(bounding, fitting, strict=True)):
            if len(plans) * len(kept) > _MOST_COMBINATIONS:
                return None
            old, new = np.nonzero(
                costs[:, None] + options.costs[kept] + sum(cheapest[i + 1 :]) < self.cost(plan) - 1e-6
            )
            if (fits := self._fitting_pairs(rows, options.rows[kept], old, new)) is None:
                return None
            old, new = old[fits], new[fits]
            new = kept[new]
            plans, costs, rows = (
                np.column_stack([plans[old], new]),
                costs[old] + options.costs[new],
                rows[old] + options.rows[new],
            )
        if len(plans) > _MOST_CANDIDATES:
            return None
        plans = plans[np.argsort(costs, kind="stable")]
        tightest = self._tightest_slots(plan)
        for batch in np.array_split(plans, 1 + len(plans) // 10_000):
            for slot, quick in [*((slot, True) for slot in tightest[:4]), *((slot, False) for slot in tightest)]:
                batch = self._accepted_in(slot, batch, quick=quick)
            if len(batch):
                return batch[0]
        return plan

    def _fitting_pairs(
        self, rows: np.ndarray, added: np.ndarray, old: np.ndarray, new: np.ndarray
    ) -> np.ndarray | None:
        """The k for which `rows[old[k]] + added[new[k]]` is within the limits. None as soon as there are too many."""
        found, tightest = [], np.argsort(-added.mean(axis=0) / self._scale)
        for pairs in np.array_split(np.arange(len(old)), 1 + len(old) // 100_000):
            for row in tightest:
                pairs = pairs[rows[old[pairs], row] + added[new[pairs], row] <= self._most[row] + 1e-5]
            found.append(pairs)
            if sum(map(len, found)) * len(self._most) > _MOST_COMBINATIONS:
                return None
        return np.concatenate(found)

    def _tightest_slots(self, plan: np.ndarray) -> np.ndarray:
        return np.argsort(-(self._promised(plan) / self._scale).reshape(len(self.model.most), -1).max(axis=0))

    def _accepted_in(self, slot: int, plans: np.ndarray, *, quick: bool = False) -> np.ndarray:
        if not len(plans):
            return plans
        values = self.model.promised(self.sizes(plans), slice(slot, slot + 1), quick=quick)
        return plans[(values <= self.model.most + _SLACK).all(axis=(1, 2))]
