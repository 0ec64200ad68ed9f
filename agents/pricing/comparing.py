"""Choosing among the ways of pricing, and measuring the choice on other days."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from agents.export import PriceTable
from agents.pricing.result import ElasticityCase, Gain, GainSplit, GrowthCase, Performance, StationPrices
from agents.pricing.targets import TOLERANCE, Targets, station_qos, without_penalties, without_rules
from agents.reference import tuning
from agents.reference.model_based import solve_model_based
from agents.reference.rules import SchedulePolicy
from evcs_gym.analysis import episodes_for
from evcs_gym.evaluation import Evaluation, evaluate
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Purpose, Replay, seed_for

RULES: dict[str, Callable[[Scenario, float], Policy]] = {
    "flat": tuning.best_flat,
    "time-of-use": tuning.best_schedule,
    "threshold": tuning.best_threshold,
}
"""The simple rules, and the functions that tune them for a scenario with an effort."""
LIVE = ("threshold", "td3", "model-based")
"""The policies that see the occupancy."""
WORTH_THE_TROUBLE = 0.005
"""A more complex policy is recommended only if it adds at least this share to the profit."""
LITTLE_GAIN = 0.02
"""Below this share of the profit, varying prices is said to gain little."""

_BY_SIMPLICITY = (*RULES, "td3", "model-based")
_GROWTHS = (1.5, 2, 3, 5, 10, 20)
_DRIVERS = 4e6  # in one evaluation, at an effort of 1


def uncertain(scenario: Scenario) -> Scenario:
    """Return the scenario that draws its elasticity from its range in each week."""
    return scenario.replace(demand=scenario.demand.replace(draw_elasticity=True))


def targets_for(scenario: Scenario, seed: int, effort: float) -> Targets:
    """Return the QoS targets of a scenario, held on average over the range of its elasticity."""
    return Targets(uncertain(scenario), seed_for(Purpose.CALIBRATION, seed), effort * _DRIVERS)


class Weeks:
    """A set of weeks on which policies earn profit from the same potential drivers.

    Args:
        scenario: The network. Its QoS penalties are left out of the returns.
        seed: Chooses the weeks.
        effort: Multiplies their number.
        replay: Real sessions to run in place of simulated drivers.
    """

    def __init__(self, scenario: Scenario, seed: int, effort: float, replay: Replay | None = None) -> None:
        self._scenario = without_penalties(scenario)
        self._seed = seed
        self._replay = replay
        self._episodes = episodes_for(scenario, effort * _DRIVERS, 20, 4000)
        self._results: dict[tuple[Policy, bool], Evaluation] = {}

    def run(self, policy: Policy, *, rules: bool = True) -> Evaluation:
        """Evaluate a policy, under the operator's price rules or without them. The result is remembered."""
        if (policy, rules) not in self._results:
            scenario = self._scenario if rules else without_rules(self._scenario)
            self._results[policy, rules] = evaluate(policy, scenario, self._episodes, self._seed, replay=self._replay)
        return self._results[policy, rules]

    @cached_property
    def today(self) -> Evaluation:
        """The result of today's prices, which need not obey the new rules."""
        return self.run(SchedulePolicy(self._scenario.reference_actions[None]), rules=False)

    def run_all(self, policies: Mapping[str, Policy]) -> dict[str, Evaluation]:
        """Evaluate today's prices, under the name `current`, and each of the policies."""
        return {"current": self.today} | {name: self.run(policy) for name, policy in policies.items()}


class Trial(NamedTuple):
    """The simulated weeks and the replayed ones on which prices are measured at one elasticity."""

    elasticity: float
    simulated: Weeks
    replayed: Weeks


def trials_for(scenario: Scenario, replay: Replay, seed: int, effort: float) -> dict[str, Trial]:
    """Return the trials at the `low`, `middle` and `high` elasticity."""
    trials = {}
    for case, elasticity in scenario.elasticity_cases.items():
        world = without_penalties(scenario if case == "middle" else scenario.at_elasticity(elasticity))
        trials[case] = Trial(elasticity, Weeks(world, seed, effort), Weeks(world, seed, effort, replay))
    return trials


def choose(policies: Mapping[str, Policy], weeks: Weeks) -> tuple[str, str, str]:
    """Return the names of the policy to recommend, of the best simple rule, and of the best that sees occupancy.

    The recommendation is the simplest policy that no other beats both beyond sampling error and by enough to be worth
    the trouble.
    """
    results = {name: weeks.run(policy) for name, policy in policies.items()}

    def is_beaten(name: str) -> bool:
        gains = (Gain.between(results[rival], results[name]) for rival in _BY_SIMPLICITY if rival != name)
        worthwhile = WORTH_THE_TROUBLE * abs(results[name].mean_return)
        return any(gain.is_clear and gain.per_week > worthwhile for gain in gains)

    chosen = next(name for name in _BY_SIMPLICITY if not is_beaten(name))
    best_rule, best_live = (max(names, key=lambda name: results[name].mean_return) for names in (RULES, LIVE))
    return chosen, best_rule, best_live


def performance(name: str, simulated: Mapping[str, Evaluation], replayed: Mapping[str, Evaluation]) -> Performance:
    """Summarise one policy's results against those of `current`."""
    result = simulated[name]
    means = result.means
    qos = station_qos(result)
    scenario = result.scenario
    return Performance(
        policy=name,
        profit=result.mean_return,
        gain=Gain.between(result, simulated["current"]),
        replayed_profit=replayed[name].mean_return,
        replayed_gain=Gain.between(replayed[name], replayed["current"]),
        sessions=result.served,
        mean_price=float((means["price"] * means["admitted"]).sum() / max(means["admitted"].sum(), 1e-9)),
        turned_away_share=float(means["blocked"].sum() / max(means["arrivals"].sum(), 1e-9)),
        lowest_qos=float(qos.min()),
        stations_below_target=tuple(np.array(scenario.names)[qos < scenario.qos_targets - TOLERANCE].tolist()),
    )


def by_station(table: PriceTable, result: Evaluation, today: Evaluation) -> tuple[StationPrices, ...]:
    """Set each station's prices and QoS under the table beside today's."""
    columns = zip(table.scenario.stations, table.prices, station_qos(today), station_qos(result), strict=True)
    return tuple(
        StationPrices(
            station=station.name,
            chargers=station.chargers,
            todays_price=station.current_price,
            lowest_price=float(prices.min()),
            highest_price=float(prices.max()),
            todays_qos=float(todays_qos),
            qos=float(qos),
        )
        for station, prices, todays_qos, qos in columns
    )


def split_gain(results: Mapping[str, Evaluation], live: str) -> GainSplit:
    """Split the gain of the policy `live` into the steps from today's prices to flat ones, to a schedule and to it."""
    today, flat, by_time = (results[name] for name in ("current", "flat", "time-of-use"))
    return GainSplit(
        price_level=Gain.between(flat, today),
        time_of_day=Gain.between(by_time, flat, today),
        occupancy=Gain.between(results[live], by_time, today),
        live_policy=live,
    )


def elasticity_cases(policy: Policy, trials: Mapping[str, Trial]) -> tuple[ElasticityCase, ...]:
    """Compare a policy with today's prices at the low, middle and high elasticity."""
    cases = []
    for case, (elasticity, simulated, replayed) in trials.items():
        result = simulated.run(policy)
        gain = Gain.between(result, simulated.today)
        replayed_gain = Gain.between(replayed.run(policy), replayed.today)
        verdict: Literal["yes", "no", "unclear"] = "unclear"
        if gain.is_clear and (gain.per_week > 0) == (replayed_gain.per_week > 0):
            verdict = "yes" if gain.per_week > 0 else "no"
        change = result.served / max(simulated.today.served, 1e-9) - 1
        lowest_qos = float(station_qos(result).min())
        cases.append(ElasticityCase(case, elasticity, gain, replayed_gain, change, lowest_qos, verdict))
    return tuple(cases)


def halfway(table: PriceTable) -> PriceTable:
    """Return the table whose prices lie halfway between today's and this table's."""
    pairs = zip(table.scenario.stations, table.prices, strict=True)
    return replace(table, prices=tuple((prices + station.current_price) / 2 for station, prices in pairs))


def growth_cases(scenario: Scenario, growth: float, seed: int, effort: float) -> tuple[GrowthCase, ...]:
    """Raise demand until prices by time and occupancy gain more than a little over the best flat ones."""
    cases = []
    for factor in _GROWTHS:
        grown = scenario.scaled(demand=factor)
        targets = targets_for(grown, seed, effort / 4)
        solved = uncertain(targets.penalised(grown))
        weeks = Weeks(grown, seed, effort / 2)
        varying = weeks.run(targets.hold(_quick_policy("model-based", solved, effort)))
        flat = weeks.run(targets.hold(_quick_policy("flat", solved, effort)))
        gain = Gain.between(varying, flat)
        is_worthwhile = gain.is_clear and gain.share is not None and gain.share >= LITTLE_GAIN
        cases.append(GrowthCase(factor * growth, gain, is_worthwhile))
        if is_worthwhile:
            break
    return tuple(cases)


def _quick_policy(name: str, scenario: Scenario, effort: float) -> Policy:
    """Return the named rule, or for any other name dynamic programming without its correction by simulation."""
    return RULES[name](scenario, effort) if name in RULES else solve_model_based(scenario, improve=False)


def cost_of_rules(scenario: Scenario, targets: Targets, weeks: Weeks, seed: int, effort: float) -> Gain:
    """Return what dynamic programming earns without the price rules, above what it earns with them."""
    free = without_rules(scenario)
    ruled = targets.hold(_quick_policy("model-based", uncertain(scenario), effort))
    unruled = targets_for(free, seed, effort).hold(_quick_policy("model-based", uncertain(free), effort))
    return Gain.between(weeks.run(unruled, rules=False), weeks.run(ruled), weeks.today)


def cost_of_targets(name: str, scenario: Scenario, targets: Targets, weeks: Weeks, effort: float) -> Gain:
    """Return what the best policy of the named kind earns without the QoS targets, above what it earns with them."""
    held = targets.hold(_quick_policy(name, uncertain(scenario), effort))
    free = _quick_policy(name, uncertain(without_penalties(scenario)), effort)
    return Gain.between(weeks.run(free), weeks.run(held), weeks.today)
