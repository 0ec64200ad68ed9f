"""How far competing operators' prices are from an equilibrium, by each operator's exact best response."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from agents.reference.price_grid import check_levels, price_combinations
from agents.reference.rules import JointTable
from agents.reference.station_model import (
    NotApplicableError,
    StationModel,
    explained,
    shows_qos,
    station_models,
    why_not_exact,
)
from evcs_gym.errors import InputError, option
from evcs_gym.policy import Policy, observations_for
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import quote

_MOST_ROWS = 2e5  # joint states × one operator's combinations of prices
_OTHER_QOS = (0.0, 0.5, 0.85)  # a policy is shown these, to find out whether it reacts to the observed QoS


@dataclass(frozen=True, eq=False)
class Exploitability:
    """What each operator earns, and what it could gain by changing only its own prices. `exploitability` returns it.

    Attributes:
        returns: Each operator's exact mean return.
        gains: What each operator's best response adds to its return.
        best_responses: For each operator, the network's policy in which it plays its best response and the others are
            unchanged.

    Example:
        >>> import agents
        >>> result = exploitability(agents.load_policy("highest", "TwoOperators"), "TwoOperators", levels=3)
        >>> sorted(result.gains), result.gains["red"] > 0
        (['blue', 'red'], True)
    """

    returns: Mapping[str, float]
    gains: Mapping[str, float]
    best_responses: Mapping[str, Policy]

    @property
    def total(self) -> float:
        """The sum of the gains (NashConv). It is zero at a Nash equilibrium."""
        return sum(self.gains.values())


def exploitability(
    policies: Mapping[str, Policy] | Policy,
    scenario: ScenarioLike,
    *,
    observe: Literal["own", "all"] = "own",
    levels: int = 41,
) -> Exploitability:
    """Find each operator's exact best response to the others' policies, by backward induction on the joint chain.

    Operators are the agents of `PricingParallelEnv(scenario, agents="operator")`. A best response sees all stations.

    Args:
        policies: A policy for each operator's name, or one policy that prices the whole network.
        scenario: A Scenario, a scenario file or a built-in id.
        observe: What each operator's policy is shown, as in `PricingParallelEnv`.
        levels: How many evenly spaced prices a station's best response chooses from, besides its present one.

    Returns:
        The operators' returns, gains and best responses.

    Raises:
        NotApplicableError: If the scenario has no exact model or is too large, or if a policy is random, has memory or
            reacts to the observed QoS. The slot and the occupancies would then not be the whole state.
        InputError: If the policies do not match the operators.

    Example:
        >>> import agents
        >>> cartel = agents.solve_optimal("TwoOperators", levels=11)
        >>> exploitability(cartel, "TwoOperators", levels=11).total > 100
        True
    """
    scenario = load_scenario(scenario)
    grid = np.linspace(-1, 1, check_levels(levels))
    if observe not in ("own", "all"):
        raise InputError(f"{option('observe')} must be 'own' or 'all', not {observe!r}")
    operators: dict[str, list[int]] = {}
    for i, station in enumerate(scenario.stations):
        operators.setdefault(station.operator or station.name, []).append(i)
    capacity = np.array([s.capacity for s in scenario.stations])
    with explained(scenario, "no exact best response", "train a response to the policies instead"):
        if reason := why_not_exact(scenario):
            raise NotApplicableError(reason)
        if scenario.objective == "utilization":
            raise NotApplicableError("the objective is a product over all operators' stations")
        if np.log(capacity + 1).sum() + max(map(len, operators.values())) * np.log(levels) > np.log(_MOST_ROWS):
            raise NotApplicableError("its stations must be solved together, which is too many states and prices")
        present = np.indices(tuple(capacity + 1)).reshape(len(capacity), -1).T
        table = _tabulate(policies, operators, observe, scenario, present / capacity)
        models = station_models(scenario)
        returns = {}
        gains = {}
        responses = {}
        for name, own in operators.items():
            returns[name], _ = _respond(scenario, models, present, table, own, np.zeros((0, len(own))))
            best, response = _respond(scenario, models, present, table, own, price_combinations(grid, len(own)))
            gains[name] = max(best - returns[name], 0.0)
            by_station = np.moveaxis(response, -1, 0).reshape(len(capacity), scenario.slots, *(capacity + 1))
            responses[name] = JointTable(tuple(by_station), capacity)
    return Exploitability(returns, gains, responses)


def _tabulate(
    policies: Mapping[str, Policy] | Policy,
    operators: dict[str, list[int]],
    observe: str,
    scenario: Scenario,
    filled: np.ndarray,
) -> np.ndarray:
    """Return the policies' actions, (slots, joint states, stations). `filled` holds each state's occupancies."""
    everyone = list(range(filled.shape[1]))
    slots = scenario.slots
    other_qos = _OTHER_QOS if shows_qos(scenario) else ()
    observations = np.ones((slots * len(filled), 2 * len(everyone) + 1), np.float32)
    observations[:, 0] = np.repeat(np.arange(slots) / slots, len(filled))
    observations[:, 1::2] = np.tile(filled, (slots, 1))
    if not isinstance(policies, Mapping):
        return _actions_of(policies, observations, len(everyone), other_qos).reshape(slots, *filled.shape)
    if set(policies) != set(operators):
        raise InputError(f"the policies are for {list(policies)}; give one for each of the operators {list(operators)}")
    table = np.zeros((len(observations), len(everyone)))
    for name, own in operators.items():
        columns = [0]  # the time, and then each observed station's occupancy and QoS
        for i in own if observe == "own" else everyone:
            columns += [2 * i + 1, 2 * i + 2]
        table[:, own] = _actions_of(policies[name], observations[:, columns], len(own), other_qos)
    return table.reshape(slots, *filled.shape)


def _actions_of(policy: Policy, observations: np.ndarray, stations: int, other_qos: tuple[float, ...]) -> np.ndarray:
    """Return the policy's actions, after checking that they depend on the slot and the occupancies alone."""

    def ask(rows: np.ndarray) -> tuple[np.ndarray, object]:
        return policy.predict(observations_for(policy, rows.copy()), deterministic=True)

    actions, state = ask(observations)
    actions = np.array(actions, float)
    if actions.shape != (len(observations), stations) or not np.abs(actions).max() <= 1 + 1e-6:
        raise InputError(
            f"for {len(observations)} observations a policy must return actions from −1 to 1 of the shape "
            f"{(len(observations), stations)}, but one returned {actions.shape} up to {np.abs(actions).max():g}"
        )
    if state is not None:
        raise NotApplicableError("a policy has memory")
    if not np.allclose(ask(observations)[0], actions, atol=1e-6):
        raise NotApplicableError("a policy draws its prices at random")
    for qos in other_qos:
        changed = observations.copy()
        changed[:, 2::2] = qos
        if not np.allclose(ask(changed)[0], actions, atol=1e-6):
            raise NotApplicableError("a policy reacts to the observed QoS")
    return actions


def _respond(
    scenario: Scenario,
    models: list[StationModel],
    present: np.ndarray,
    table: np.ndarray,
    own: list[int],
    options: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Return an operator's best mean return, and the table of actions with its best response in place.

    In each state the operator may keep the actions of its stations `own`, or take one of the `options`.
    """
    states = np.arange(len(present))
    table = table.copy()
    values = np.zeros(len(present))
    starts = np.repeat(present, len(options) + 1, axis=0)
    for slot in reversed(range(scenario.slots)):
        tried = np.repeat(table[slot, :, None], len(options) + 1, axis=1)
        tried[:, 1:, own] = options
        actions = tried.reshape(starts.shape)
        rates = quote(scenario, np.full(len(actions), slot), actions)["arrival_rate"]
        ahead = values[None]
        reward = np.zeros(len(actions))
        for i, model in enumerate(models):
            ends = model.ends_from(rates[:, i], starts[:, i])
            ahead = (ends[:, None] @ ahead.reshape(len(ahead), ends.shape[1], -1))[:, 0]
            if i in own:
                reward += model.rewards(slot, actions[:, i], rates[:, i])[np.arange(len(actions)), starts[:, i]]
        q_values = (reward + ahead[:, 0]).reshape(len(states), -1)
        values = q_values.max(axis=1)
        table[slot] = tried[states, q_values.argmax(axis=1)]
    return float(values[0]), table
