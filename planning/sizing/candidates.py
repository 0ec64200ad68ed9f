"""The search of price-aware sizing: sizes, and flat prices, compared in running operation on the same drivers."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from evcs_gym.analysis import overflow_links, price_links
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.economics.ledger import ledger
from planning.operation.running import FlatPrices, Operation, affordable_runs, operate
from planning.operation.slot_pooling import SlotPooling
from planning.sizing.checking import Checker
from planning.sizing.sizes import resized, sizes_of
from planning.sizing.targets import Limit

PRICE_LEVELS = 20
_DRIVERS, _DAYS = 3e5, 7
_LEAST_DRIVERS = 100  # with fewer simulated drivers, a slot's QoS is mostly chance
_MOST_SINGLE_MOVES = 20

Maker = Callable[[Scenario], Policy]


@dataclass(frozen=True, eq=False)
class Trial:
    """One candidate and what it gave.

    Attributes:
        point: (stations, 3): chargers, waiting places, and the level of the flat price if there is no policy.
        scenario: The network at those sizes.
        policy: What priced it.
        profit: Each station's profit an episode, after its capital and maintenance.
        shortfall: How far each station misses the targets, in drivers an episode.
    """

    point: np.ndarray
    scenario: Scenario
    policy: Policy
    profit: np.ndarray
    shortfall: np.ndarray

    @property
    def merit(self) -> tuple[float, float]:
        """What is maximised: first the targets, and then profit."""
        return -float(self.shortfall.sum()), float(self.profit.sum())


@dataclass(frozen=True, eq=False)
class Rules:
    """What every candidate must keep, and how long it is simulated.

    Attributes:
        low: The smallest sizes, (stations, 2).
        high: The largest sizes.
        qos_tolerance: How far a slot's QoS may be below the station's target.
        limits: Limits on throughput and waits.
        also_at_reference_prices: Whether those limits must hold even if drivers ignore the prices.
        episodes: Episodes for each candidate, or None for as many as hold about 300,000 drivers.
    """

    low: np.ndarray
    high: np.ndarray
    qos_tolerance: float
    limits: Sequence[Limit]
    also_at_reference_prices: bool
    episodes: int | None


class Candidates:
    """Simulates candidates on common random numbers. Without a policy, flat prices are part of the search."""

    def __init__(self, scenario: Scenario, make: Maker | None, rules: Rules, seed: int) -> None:
        self._scenario, self._make, self._rules, self._seed = scenario, make, rules, seed
        self.runs = affordable_runs(scenario, _DRIVERS, _DAYS)
        if rules.episodes:
            self.runs = math.ceil(rules.episodes * scenario.slots / max(scenario.slots_in(_DAYS), scenario.slots))
        self._own = np.array([not station.site.competitor for station in scenario.stations])
        levels = np.where(self._own, 0 if make else PRICE_LEVELS, 0)
        self._low, self._high = np.column_stack([rules.low, 0 * levels]), np.column_stack([rules.high, levels])
        # The winner is later repaired with whole chargers. A flat price can cheaply leave a margin against that, so it
        # must keep the limits outright. Under a policy, chance alone should not buy a charger.
        self._checker = Checker(rules.limits, seed, lenient=make is not None, drivers=_DRIVERS)
        self.tried: dict[bytes, Trial] = {}

    def flat_actions(self, point: np.ndarray) -> np.ndarray:
        """Return the actions that a point's price levels stand for. Competitors keep their reference prices."""
        return np.where(self._own, 2 * point[:, 2] / PRICE_LEVELS - 1, self._scenario.reference_actions)

    def trial(self, point: np.ndarray, rival: Trial | None = None) -> Trial:
        """Simulate the nearest point within the limits on size, unless it has been simulated before.

        If a `rival` meets every target and earns more at every station, the point's service is not measured.
        """
        point = np.clip(point, self._low, self._high)
        if point.tobytes() not in self.tried:
            sized = resized(self._scenario, point[:, :2])
            policy = self._make(sized) if self._make else FlatPrices(self.flat_actions(point))
            operation = operate(sized, policy, self._seed, runs=self.runs, days=_DAYS)
            profit = ledger(operation).daily_profits.mean(axis=0) * sized.slots * sized.slot_hours / 24
            if rival and not rival.shortfall.any() and (profit <= rival.profit).all():
                shortfall = np.full(len(profit), np.inf)
            else:
                shortfall = self.qos_shortfall(operation) + self._service_shortfall(sized, policy)
            self.tried[point.tobytes()] = Trial(point, sized, policy, profit, shortfall)
        return self.tried[point.tobytes()]

    def qos_shortfall(self, operation: Operation) -> np.ndarray:
        """Return the drivers an episode by which each own station's slots miss its QoS target."""
        scenario, result = self._scenario, operation.evaluation
        drivers, shortfall = result.means["arrivals"], np.zeros(len(self._own))
        gaps = drivers * (scenario.qos_targets - self._rules.qos_tolerance - result.pooled_qos)
        for i in np.flatnonzero(self._own):
            pool = SlotPooling.of(scenario, drivers[:, i] * operation.episodes, least=_LEAST_DRIVERS)
            shortfall[i] = pool(gaps[:, i])[pool.drivers >= _LEAST_DRIVERS].clip(0).sum()
        return shortfall.round(9)

    def _service_shortfall(self, sized: Scenario, policy: Policy) -> np.ndarray:
        """Share each missed limit's excess among the stations that cause it."""
        shortfall = np.zeros(len(self._own))
        if not self._rules.limits:
            return shortfall
        policies: list[Policy | None] = [policy]
        # More chargers never hurt at the reference prices, but more waiting places lengthen the waits.
        if self._rules.also_at_reference_prices and (sizes_of(sized)[:, 1] > self._rules.low[:, 1]).any():
            policies.append(None)
        for measured in (self._checker.simulate(sized, pricer) for pricer in policies):
            for limit, excess in zip(measured.limits, measured.excess.clip(0), strict=True):
                if excess.any():
                    blame = limit.excess_by_station(measured.counts).clip(0)
                    drivers = measured.counts.new[..., limit.stations].sum(axis=2).mean(axis=0)
                    unit = max(limit.most, 1.0) if limit.on_wait else 1.0
                    shortfall += blame / blame.sum(axis=0).clip(1e-12) @ (excess * drivers / unit)
        return shortfall

    def best(self, start: np.ndarray, deadline: float) -> Trial:
        """Run a pattern search, with long steps along each axis, then short ones, and then combined ones."""
        current, count = self.trial(start), len(start)
        places, prices = (range(-3, 4), (0,)) if self._make else ((-2, 0, 2), range(-2, 3))
        combined = np.array(list(itertools.product((-1, 0, 1), places, prices)))
        axes = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
        stride = np.column_stack([np.maximum(start[:, 0] // 5, 1), np.full(count, 2), np.full(count, 3)])
        for steps in (axes[:, None] * stride, axes, combined):
            while time.monotonic() < deadline and (better := self._step(current, steps, deadline)) is not current:
                current = better
        return current

    def _step(self, current: Trial, steps: np.ndarray, deadline: float) -> Trial:
        """All stations take each step at once, and each keeps its best. The network as a whole must then agree."""
        count = len(current.point)
        trials = [
            current,
            *(self.trial(current.point + step, current) for step in steps if time.monotonic() < deadline),
        ]
        own_best = [max(trials, key=lambda t: (-t.shortfall[i], t.profit[i])) for i in range(count)]
        wished = np.array([trial.point[i] for i, trial in enumerate(own_best)])
        trials.append(together := self.trial(wished))
        linked = price_links(self._scenario).nnz or overflow_links(self._scenario).nnz
        if linked or (
            self._rules.limits and together.merit <= current.merit
        ):  # one station's gain may be another's loss
            gains = [
                (t.shortfall[i] - current.shortfall[i], current.profit[i] - t.profit[i]) for i, t in enumerate(own_best)
            ]
            movers = [i for i in sorted(range(count), key=gains.__getitem__) if (wished[i] != current.point[i]).any()]
            groups = [[i] for i in movers[:_MOST_SINGLE_MOVES]]
            if not linked:  # they share only a limit, so the keenest half, quarter and so on are tried together
                groups = [movers[: len(movers) >> k] for k in range(1, len(movers).bit_length())] + groups[1:4]
            for group in groups:
                if time.monotonic() < deadline:
                    trials.append(
                        self.trial(np.where(np.isin(np.arange(count), group)[:, None], wished, current.point))
                    )
        return max(trials, key=lambda t: t.merit)

    def confirmed(self, trial: Trial, seed: int) -> tuple[Trial, np.ndarray]:
        """Add chargers where four times as many other days miss a QoS target.

        Returns:
            The candidate, and each station's shortfall on those days.
        """
        for _ in range(10):
            short = self.qos_shortfall(operate(trial.scenario, trial.policy, seed, runs=4 * self.runs, days=_DAYS))
            if (more := self.trial(trial.point + np.outer(short > 0, (1, 0, 0)))) is trial:
                break
            trial = more
        return trial, short
