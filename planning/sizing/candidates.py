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
from planning.costs import is_own
from planning.economics.ledger import ledger
from planning.operation.running import FlatPrices, Operation, affordable_runs, episode_days, operate
from planning.operation.slot_pooling import SlotPooling
from planning.sizing.checking import Checker
from planning.sizing.sizes import resized, sizes_of
from planning.sizing.targets import Limit

PRICE_LEVELS = 20
"""A flat price is searched in this many equal steps from the lowest price to the highest."""

_DRIVERS = 3e5
_DAYS = 7
_FEWEST_DRIVERS = 100  # with fewer simulated drivers, a slot's QoS is mostly chance
_MOST_SINGLE_MOVES = 20
_CONFIRMING_EFFORT = 4  # times that of one candidate
_MOST_CONFIRMATIONS = 10

PolicyMaker = Callable[[Scenario], Policy]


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

    def needs_check_at_reference_prices(self, sized: Scenario) -> bool:
        """Tell whether these sizes may miss the limits at the reference prices, where the smallest sizes keep them.

        More chargers never hurt there, but more waiting places lengthen the waits.
        """
        return self.also_at_reference_prices and bool((sizes_of(sized)[:, 1] > self.low[:, 1]).any())


class Candidates:
    """Simulates candidates on common random numbers. Without a policy, flat prices are part of the search.

    Attributes:
        tried: The candidates simulated so far, by their point.
    """

    def __init__(self, scenario: Scenario, make_policy: PolicyMaker | None, rules: Rules, seed: int) -> None:
        self._scenario = scenario
        self._make_policy = make_policy
        self._rules = rules
        self._seed = seed
        if rules.episodes is None:
            self._runs = affordable_runs(scenario, _DRIVERS, _DAYS)
        else:
            self._runs = math.ceil(rules.episodes * scenario.slots / max(scenario.slots_in(_DAYS), scenario.slots))
        self._own = is_own(scenario)
        self._linked = price_links(scenario).nnz > 0 or overflow_links(scenario).nnz > 0
        has_choice = [station.price_range[0] < station.price_range[1] for station in scenario.stations]
        top_levels = np.where(self._own & has_choice, 0 if make_policy else PRICE_LEVELS, 0)
        self._low = np.column_stack([rules.low, np.zeros_like(top_levels)])
        self._high = np.column_stack([rules.high, top_levels])
        # The winner is later repaired with whole chargers. A flat price can cheaply leave a margin against that, so it
        # must keep the limits outright. Under a policy, chance alone should not buy a charger.
        self._checker = Checker(rules.limits, seed, lenient=make_policy is not None, drivers=_DRIVERS)
        self.tried: dict[bytes, Trial] = {}

    def best(self, start: np.ndarray, deadline: float) -> Trial:
        """Run a pattern search, with long steps along each axis, then short ones, and then combined ones."""
        stations = len(start)
        short = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
        strides = np.column_stack([np.maximum(start[:, 0] // 5, 1), np.full(stations, 2), np.full(stations, 3)])
        if self._make_policy:
            combined = itertools.product((-1, 0, 1), range(-3, 4), (0,))
        else:
            combined = itertools.product((-1, 0, 1), (-2, 0, 2), range(-2, 3))
        current = self._trial(start)
        for steps in (short[:, None] * strides, short, np.array(list(combined))):
            while time.monotonic() < deadline and (better := self._step(current, steps, deadline)) is not current:
                current = better
        return current

    def confirmed(self, trial: Trial, seed: int) -> tuple[Trial, np.ndarray]:
        """Add chargers where four times as many other days miss a QoS target.

        Returns:
            The candidate, and each station's shortfall on those days.
        """
        for attempt in range(_MOST_CONFIRMATIONS + 1):
            operation = operate(trial.scenario, trial.policy, seed, runs=_CONFIRMING_EFFORT * self._runs, days=_DAYS)
            shortfall = self._qos_shortfall(operation)
            if attempt == _MOST_CONFIRMATIONS:
                break
            larger = self._trial(trial.point + np.outer(shortfall > 0, (1, 0, 0)))
            if larger is trial:
                break
            trial = larger
        return trial, shortfall

    def _step(self, current: Trial, steps: np.ndarray, deadline: float) -> Trial:
        """Let all stations take each step at once, and combine each one's best. Returns the best network tried."""
        trials = [current]
        trials += [self._trial(current.point + step, current) for step in steps if time.monotonic() < deadline]
        stations = np.arange(len(current.point))
        own_best = [max(trials, key=lambda trial: (-trial.shortfall[i], trial.profit[i])) for i in stations]
        wished = np.array([trial.point[i] for i, trial in enumerate(own_best)])
        together = self._trial(wished)
        trials.append(together)
        # Where one station's gain may be another's loss, the moves are also tried a few at a time.
        if self._linked or (self._rules.limits and together.merit <= current.merit):
            for group in self._groups_to_move(current, own_best):
                if time.monotonic() < deadline:
                    trials.append(self._trial(np.where(np.isin(stations, group)[:, None], wished, current.point)))
        return max(trials, key=lambda trial: trial.merit)

    def _groups_to_move(self, current: Trial, own_best: list[Trial]) -> list[list[int]]:
        """Return groups of the stations that gain by moving, with those that gain most first."""

        def loss(i: int) -> tuple[float, float]:
            return own_best[i].shortfall[i] - current.shortfall[i], current.profit[i] - own_best[i].profit[i]

        movers = sorted((i for i, best in enumerate(own_best) if (best.point[i] != current.point[i]).any()), key=loss)
        singles = [[i] for i in movers[:_MOST_SINGLE_MOVES]]
        if self._linked:
            return singles
        # The stations share only a limit, so the best half, quarter and so on are tried, and the next three alone.
        halves = [movers[: len(movers) // 2**k] for k in range(1, len(movers).bit_length())]
        return halves + singles[1:4]

    def _trial(self, point: np.ndarray, rival: Trial | None = None) -> Trial:
        """Simulate the nearest point within the limits on size, unless it has been simulated before.

        If a `rival` meets every target and earns more at every station, the point's service is not measured.
        """
        point = np.clip(point, self._low, self._high)
        if point.tobytes() not in self.tried:
            sized = resized(self._scenario, point[:, :2])
            policy = self._make_policy(sized) if self._make_policy else self._flat_prices(point)
            operation = operate(sized, policy, self._seed, runs=self._runs, days=_DAYS)
            profit = ledger(operation).daily_profits.mean(axis=0) * episode_days(sized)
            if rival and not rival.shortfall.any() and (profit <= rival.profit).all():
                shortfall = np.full(len(profit), np.inf)
            else:
                shortfall = self._qos_shortfall(operation) + self._service_shortfall(sized, policy)
            self.tried[point.tobytes()] = Trial(point, sized, policy, profit, shortfall)
        return self.tried[point.tobytes()]

    def _flat_prices(self, point: np.ndarray) -> FlatPrices:
        """Return the policy that a point's price levels stand for. Competitors keep their reference prices."""
        return FlatPrices(np.where(self._own, 2 * point[:, 2] / PRICE_LEVELS - 1, self._scenario.reference_actions))

    def _qos_shortfall(self, operation: Operation) -> np.ndarray:
        """Return the drivers an episode by which each own station's slots miss its QoS target."""
        drivers = operation.evaluation.means["arrivals"]
        gaps = drivers * (self._scenario.qos_targets - self._rules.qos_tolerance - operation.evaluation.pooled_qos)
        shortfall = np.zeros(len(self._own))
        for i in np.flatnonzero(self._own):
            pool = SlotPooling.of(self._scenario, drivers[:, i] * operation.episodes, least=_FEWEST_DRIVERS)
            shortfall[i] = pool(gaps[:, i])[pool.drivers >= _FEWEST_DRIVERS].clip(0).sum()
        return shortfall.round(9)

    def _service_shortfall(self, sized: Scenario, policy: Policy) -> np.ndarray:
        """Share each missed limit's excess, in drivers an episode, among the stations that cause it."""
        shortfall = np.zeros(len(self._own))
        if not self._rules.limits:
            return shortfall
        measurements = [self._checker.simulate(sized, policy)]
        if self._rules.needs_check_at_reference_prices(sized):
            measurements.append(self._checker.simulate(sized))
        for measured in measurements:
            for limit, excess in zip(measured.limits, measured.excess.clip(0), strict=True):
                if excess.any():
                    blame = limit.excess_by_station(measured.counts).clip(0)
                    drivers = measured.counts.new[..., limit.stations].sum(axis=2).mean(axis=0)
                    unit = max(limit.most, 1.0) if limit.on_wait else 1.0  # a wait counts relative to its limit
                    shortfall += blame / blame.sum(axis=0).clip(1e-12) @ (excess * drivers / unit)
        return shortfall
