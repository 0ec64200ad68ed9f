"""Keeping each station's quality of service at its target while its prices maximise profit.

A station's QoS is pooled over all its drivers of the week. Where the target binds, the station gets the penalty at
which the best flat price just meets it, which is the constraint's Lagrange multiplier. Every kind of policy is then
tuned for that same reward, and its prices are shifted until it meets the target too. The stations of a fitted
scenario do not affect each other, so all of them are adjusted at once.
"""

from dataclasses import dataclass, replace

import numpy as np

from agents.policies.base import BatchPolicy
from agents.policies.network import NetworkPolicy
from agents.reference.rules import SchedulePolicy
from evcs_gym.analysis import episodes_for
from evcs_gym.evaluation import Evaluation, evaluate
from evcs_gym.policy import Policy
from evcs_gym.scenario import PriceRules, Scenario

TOLERANCE = 0.01
"""A station counts as meeting its target if its simulated QoS is at most this far below."""

_LEVELS = np.linspace(-1, 1, 7)  # the flat actions that are simulated; splines fill in between them
_MOST_SHIFTS = 5
_CLOSE_ENOUGH = 0.003  # of QoS
_LEAST_SLOPE = 0.03  # of QoS by action, so that a flat curve cannot cause a huge shift
_LOWEST_SHIFT = -0.5  # only a station with a penalty may be shifted down
_HIGHEST_SHIFT = 2.0  # the whole range of an action


@dataclass(frozen=True, eq=False)
class ShiftedPolicy(BatchPolicy):
    """Another policy's actions, plus a constant for each station."""

    tied_to_network = True

    policy: Policy
    shifts: np.ndarray

    @property
    def stations(self) -> int:
        """How many stations it prices."""
        return len(self.shifts)

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the shifted actions, (batch, stations)."""
        return self.policy.predict(observations, deterministic=True)[0] + self.shifts


def without_penalties(scenario: Scenario) -> Scenario:
    """Return the scenario whose return is its profit and nothing else."""
    if all(station.qos_penalty == 0 for station in scenario.stations):  # a copy would check every station again
        return scenario
    return scenario.replace_stations(qos_penalty=0.0)


def without_rules(scenario: Scenario) -> Scenario:
    """Return the scenario in which any price of a station's range may be posted."""
    return scenario if scenario.price_rules == PriceRules() else scenario.replace(price_rules=PriceRules())


def station_qos(result: Evaluation) -> np.ndarray:
    """Return each station's QoS, pooled over all its drivers."""
    return np.array([row["qos"] for row in result.by_station()])


def _station_profit(result: Evaluation) -> np.ndarray:
    return result.means["station_reward"].sum(axis=0)


class Targets:
    """The penalties that hold a scenario's QoS targets, and the shifts that make a policy meet them.

    Args:
        scenario: A network of independent stations under the profit objective.
        seed: Chooses the simulated weeks.
        drivers: The effort of each simulation, as `episodes_for` counts it.
    """

    def __init__(self, scenario: Scenario, seed: int, drivers: float) -> None:
        self._plain = without_penalties(scenario)
        self._seed = seed
        self._episodes = episodes_for(scenario, drivers, 8, 2000)
        self._targets = scenario.qos_targets
        free = without_rules(self._plain)
        flats = (SchedulePolicy(np.full((1, len(scenario.stations)), level)) for level in _LEVELS)
        results = [evaluate(policy, free, max(self._episodes // 2, 8), seed) for policy in flats]
        profit = np.array([_station_profit(result) for result in results])
        qos = np.array([station_qos(result) for result in results])
        shortfall = np.array([result.means["shortfall"].sum(axis=0) for result in results])
        columns = zip(profit.T, qos.T, shortfall.T, self._targets, strict=True)
        self.penalties, self._slopes = np.array([_multiplier_and_slope(*column) for column in columns]).T
        """The money that each station's reward loses for each driver of shortfall. It is 0 where there is room."""

    @property
    def bind(self) -> bool:
        """Whether any station's target keeps it from its most profitable flat price."""
        return bool(self.penalties.any())

    def penalised(self, scenario: Scenario) -> Scenario:
        """Return a copy of the scenario with the penalties."""
        pairs = zip(scenario.stations, self.penalties, strict=True)
        return scenario.replace(stations=[s.replace(qos_penalty=float(f"{penalty:.4g}")) for s, penalty in pairs])

    def hold(self, policy: Policy) -> Policy:
        """Return the policy with each station's prices shifted to the most profitable level that meets its target.

        A station that cannot meet its target gets the shift that comes closest.
        """
        shifts = np.zeros(len(self._targets))
        lowest = np.where(self.penalties > 0, _LOWEST_SHIFT, 0.0)
        best_shifts = shifts
        best_gaps = np.full(len(shifts), np.inf)
        best_profits = np.zeros(len(shifts))
        for _ in range(_MOST_SHIFTS):
            result = evaluate(ShiftedPolicy(policy, shifts), self._plain, self._episodes, self._seed)
            gaps = self._targets - station_qos(result)
            profits = _station_profit(result)
            short = np.where(gaps > _CLOSE_ENOUGH, gaps, 0)
            better = (short < best_gaps) | ((short == best_gaps) & (profits > best_profits))
            best_shifts = np.where(better, shifts, best_shifts)
            best_gaps = np.where(better, short, best_gaps)
            best_profits = np.where(better, profits, best_profits)
            newton_step = np.clip(shifts + gaps / self._slopes, lowest, _HIGHEST_SHIFT)
            moved = np.where(abs(gaps) > _CLOSE_ENOUGH, newton_step, shifts)
            if np.array_equal(moved, shifts):
                break
            shifts = moved
        if isinstance(policy, NetworkPolicy):  # it has a place for shifts, which its files keep
            return replace(policy, offsets=policy.offsets + best_shifts)
        return ShiftedPolicy(policy, best_shifts) if best_shifts.any() else policy


def _multiplier_and_slope(
    profit: np.ndarray, qos: np.ndarray, shortfall: np.ndarray, target: float
) -> tuple[float, float]:
    """From one station's results at `_LEVELS`, return its penalty and the rise of its QoS for each unit of action."""
    from scipy.interpolate import CubicSpline

    actions = np.linspace(-1, 1, 201)
    curves = CubicSpline(_LEVELS, np.column_stack([profit, qos, shortfall]))
    profits, qualities, _ = curves(actions).T
    allowed = (qualities >= target) | (actions == 1)
    chosen = np.where(allowed, profits, -np.inf).argmax()
    profit_slope, qos_slope, shortfall_slope = curves(actions[chosen], 1)
    binds = chosen != profits.argmax() and profit_slope < 0 and shortfall_slope < 0
    return (profit_slope / shortfall_slope if binds else 0.0), max(qos_slope, _LEAST_SLOPE)
