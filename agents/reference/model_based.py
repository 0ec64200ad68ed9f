"""The policy that learning has to beat: dynamic programming on the nearest Markov model, improved by simulation."""

import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from scipy import sparse

from agents.policies.base import vehicles_present
from agents.reference.markov.network import NetworkSolution, solve_network
from agents.reference.optimal import solve_optimal, solves_apart
from agents.reference.rules import OccupancyTable
from agents.reference.search import Search
from agents.reference.station_model import NotApplicableError
from evcs_gym.analysis import overflow_links, price_links
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario

_ROUNDS = 30
_CHECKING_ROUNDS = 8
_DRIVERS_A_ROUND = 5e5


@dataclass(frozen=True, eq=False)
class ModelBasedPolicy:
    """Prices from dynamic programming, as `solve_model_based` returns them.

    Attributes:
        rule: The policy that sets the prices.
        method: `exact` for the optimum. Else `markov model`, or `markov model and simulation` if simulation tuned the
            prices.
        seconds: The time that solving took.

    Example:
        >>> policy = solve_model_based("NguyenDupuis")
        >>> policy.stations, policy.predict([0] + [0, 1] * 5)[0].shape
        (5, (5,))
    """

    rule: Any
    method: Literal["exact", "markov model", "markov model and simulation"]
    seconds: float

    @property
    def stations(self) -> int:
        """How many stations it prices."""
        return self.rule.stations

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """Return the actions for one observation or a batch, and the state to pass next time, as SB3's models do.

        The state is None unless the policy is the Bayes-optimal one of a scenario with a hidden demand level.
        """
        return self.rule.predict(observation, state, episode_start, deterministic)

    def for_scenario(self, scenario: Scenario) -> "ModelBasedPolicy":
        """Return the policy of another scenario. Planners call this for each candidate, so it skips the simulation."""
        return solve_model_based(scenario, improve=False)


def solve_model_based(scenario: ScenarioLike, *, improve: bool = True) -> ModelBasedPolicy:
    """Price any scenario by dynamic programming.

    Where `solve_optimal` applies, the result is that optimum. Otherwise each station is modelled as a birth-death
    chain with the scenario's mean stays, and stations that affect each other are solved against each other's means.
    A continuous scenario is solved for its long-run average reward. The prices obey `price_rules`.

    Args:
        scenario: A Scenario, a scenario file or a built-in id.
        improve: Where the model is not exact, tune a few corrections of each station's prices by simulation, and
            keep those that gain on other days. This takes a few seconds.

    Returns:
        The policy. The same scenario always gives the same one.

    Example:
        >>> import evcs_gym
        >>> policy = solve_model_based("NguyenDupuis")
        >>> policy.method
        'exact'
        >>> round(evcs_gym.evaluate(policy, "NguyenDupuis", episodes=1000).mean_return, -1)
        650.0
    """
    return _solve(load_scenario(scenario), bool(improve))


@lru_cache(maxsize=8)
def _solve(scenario: Scenario, improve: bool) -> ModelBasedPolicy:
    started = time.monotonic()
    exact = solves_apart(scenario)
    if not exact:
        try:
            return ModelBasedPolicy(solve_optimal(scenario), "exact", time.monotonic() - started)
        except NotApplicableError:
            pass
    solution = solve_network(scenario)
    if improve and not exact:
        return ModelBasedPolicy(_improved(solution), "markov model and simulation", time.monotonic() - started)
    rule = OccupancyTable(solution.table, solution.model.capacity)
    return ModelBasedPolicy(rule, "exact" if exact else "markov model", time.monotonic() - started)


def _improved(solution: NetworkSolution) -> OccupancyTable:
    """Correct the model's prices by simulation.

    Each station has four parameters. They weigh a constant, how busy the hour usually is, how much fuller the station
    is than usual, and how much fuller its neighbours are than usual.
    """
    scenario = solution.scenario
    model = solution.model
    filled = model.present / model.capacity[model.owner]
    usual = model.by_station(solution.distribution * filled, axis=1)
    surprise = filled - usual[:, model.owner]
    spread = np.sqrt(model.by_station((solution.distribution * surprise**2).mean(axis=0))) + 0.01
    busy_hours = (usual - usual.mean(axis=0)) / (usual.std(axis=0) + 0.01)
    terms = np.array([np.ones(surprise.shape), busy_hours[:, model.owner], surprise / spread[model.owner]])
    terms[1:] = terms[1:].clip(-3, 3) / 2
    affected = (price_links(scenario) + overflow_links(scenario)).astype(float)
    neighbours = sparse.csr_array(affected / (2 * spread[:, None] * np.sqrt(affected.sum(axis=0).clip(1))))

    def pricer(parameters: np.ndarray, slot: int, observations: np.ndarray) -> np.ndarray:
        states = model.first[:-1] + vehicles_present(observations, model.capacity)
        actions = solution.table[slot, states] + sum(parameters[:, k] * terms[k, slot, states] for k in range(3))
        if neighbours.nnz:
            actions += parameters[:, 3] * ((observations[:, 1::2] - usual[slot]) @ neighbours)
        return actions

    search = Search(scenario, _DRIVERS_A_ROUND)
    start = np.zeros((4, len(model.capacity)))
    climbed = search.climb(start, pricer, _ROUNDS, first_step=0.08)
    tuned = search.better_of(start, climbed, pricer, _CHECKING_ROUNDS)
    table = solution.table + (tuned[:3, None, model.owner] * terms).sum(axis=0)
    if not neighbours.nnz:
        return OccupancyTable(table, model.capacity)
    neighbours = sparse.csr_array(neighbours * tuned[3])
    return OccupancyTable(table - (usual @ neighbours)[:, model.owner], model.capacity, neighbours)
