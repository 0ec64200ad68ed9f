"""Policies that learn a hidden demand level or elasticity from the occupancies that they see."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from agents.features.inputs import slot_of
from agents.policies.base import ReadOnlyArrays, as_batch, first_states, vehicles_present
from agents.reference.hidden_demand import Hypotheses
from agents.reference.rules import OccupancyTable
from agents.reference.station_model import NotApplicableError, explained, shows_qos
from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario

_LEVELS = 41  # prices to choose from
_BELIEFS = 401  # points of the grid of probabilities


@dataclass(frozen=True, eq=False)
class BeliefPolicy(ReadOnlyArrays, ABC):
    """Keeps the probability of each hidden value by Bayes' rule, in SB3's recurrent state."""

    tied_to_network = True

    prior: np.ndarray
    """The probability of each hidden value before anything has been seen."""
    redrawn: np.ndarray
    """Whether the hidden value is drawn anew at the start of each slot."""
    transitions: tuple[np.ndarray, ...] = field(repr=False)
    """Each slot's transition probabilities, (states, hypotheses, prices, vehicles at its end)."""
    capacity: np.ndarray
    """The vehicles that fit at each station. The stations' states lie end to end."""
    actions: np.ndarray
    """The actions that it chooses from, (stations, prices)."""

    @property
    def stations(self) -> int:
        """How many stations it prices."""
        return len(self.capacity)

    @abstractmethod
    def _choose(self, slot: np.ndarray, states: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
        """Return the index of each station's price, (batch, stations)."""

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Update the belief with one observation or a batch of them, and choose the prices.

        Args:
            observation: What the environment returned.
            state: What the last call returned. It may be None at the start of an episode.
            episode_start: Ignored, because the observation shows the time.
            deterministic: Ignored.

        Returns:
            The actions, and the state for the next call. Its first array holds the beliefs, (batch, hypotheses).

        Raises:
            InputError: If the state is missing in the middle of an episode, or belongs to another batch.
        """
        observations = as_batch(observation, self.stations)
        slot = slot_of(observations, len(self.redrawn))
        present = vehicles_present(observations, self.capacity)
        beliefs = np.tile(self.prior, (len(slot), 1))
        learning = ~self.redrawn[slot]
        if learning.any() and (state is None or len(state[0]) != len(slot)):
            raise InputError(
                "this policy remembers the episode so far; call it as `action, state = predict(observation, state)`"
            )
        for now in np.unique(slot[learning]):
            rows = slot == now
            before, last_states, last_choices = (part[rows] for part in state)
            likelihoods = self.transitions[now - 1][last_states, :, last_choices, present[rows]]
            logs = np.log(before + 1e-300) + np.log(likelihoods + 1e-300).sum(axis=1)
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
            beliefs[rows] = weights / weights.sum(axis=1, keepdims=True)
        states = first_states(self.capacity) + present
        choices = self._choose(slot, states, beliefs)
        actions = self.actions[np.arange(self.stations), choices].astype(np.float32)
        return (actions[0] if np.ndim(observation) == 1 else actions), (beliefs, states, choices)


@dataclass(frozen=True, eq=False)
class BayesOptimalPolicy(BeliefPolicy):
    """The best of all policies with memory, for one station whose demand takes one of two levels each day.

    `solve_optimal` returns it for such a scenario. Pass the state that `predict` returns to its next call.

    Attributes:
        prior: The probability of the lower and of the higher level at the start of a day.
        value: Its mean return.
        discretisation_error: By how much the value changes with half as many prices and beliefs.
        levels: How many evenly spaced prices it chooses from.
        seconds: The time that solving took.
        choices: The price's index by slot, vehicles present and the probability of the higher level, on an even grid.

    Example:
        >>> import agents
        >>> policy = agents.solve_optimal("HiddenDemand", levels=3)
        >>> action, state = policy.predict([0, 0, 1])
        >>> state[0].tolist()  # the chances of a quiet day and of a busy one
        [[0.5, 0.5]]
    """

    value: float
    discretisation_error: float
    levels: int
    seconds: float
    choices: np.ndarray = field(repr=False)

    def _choose(self, slot: np.ndarray, states: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
        nearest = np.rint(beliefs[:, 1] * (self.choices.shape[2] - 1)).astype(int)
        return self.choices[slot, states[:, 0], nearest][:, None]


@dataclass(frozen=True, eq=False)
class ThompsonSampling(BeliefPolicy):
    """In each slot, draws a hidden value from its belief and posts the prices that would be optimal for it."""

    choices: np.ndarray = field(repr=False)
    """The optimal price's index, (slots, states, hypotheses)."""
    seed: int
    generator: np.random.Generator = field(repr=False)

    def seeded(self, entropy: Sequence[int]) -> Self:
        """Return a copy whose draws are fixed by this policy's seed and `entropy`."""
        return replace(self, generator=np.random.default_rng([self.seed, *entropy]))

    def _choose(self, slot: np.ndarray, states: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
        drawn = (beliefs.cumsum(axis=1)[:, :-1] < self.generator.random((len(slot), 1))).sum(axis=1)
        return self.choices[slot[:, None], states, drawn[:, None]]


def solve_bayes(scenario: Scenario, levels: int | None = None) -> BayesOptimalPolicy:
    """Solve a scenario with a hidden daily level by backward induction over slot, occupancy and belief.

    Raises:
        NotApplicableError: Unless there is one station and there are two levels, and the observed QoS is always 1.
    """
    started = time.monotonic()
    levels = levels or _LEVELS
    if len(scenario.stations) > 1 or len(set(scenario.demand.daily_levels)) != 2:
        raise NotApplicableError("the daily level is hidden, which is solved only for one station and two levels")
    if shows_qos(scenario):
        raise NotApplicableError("the daily level is hidden, and the observed QoS tells of it as well as the occupancy")
    hypotheses = Hypotheses(scenario, levels)
    value, choices = _induce_on_beliefs(hypotheses, _BELIEFS, slice(None))
    coarse, _ = _induce_on_beliefs(hypotheses, (_BELIEFS + 1) // 2, slice(None, None, 2))
    return BayesOptimalPolicy(
        **_belief_fields(hypotheses),
        value=value,
        discretisation_error=abs(value - coarse),
        levels=levels,
        seconds=time.monotonic() - started,
        choices=choices,
    )


def thompson_sampling(scenario: Scenario, seed: int = 0) -> ThompsonSampling:
    """Make the Thompson sampling policy of a scenario that hides its daily level or its elasticity."""
    with explained(scenario, "no Thompson sampling", "use 'model-based' instead"):
        hypotheses = Hypotheses(scenario, _LEVELS)
    choices = hypotheses.informed_choices()
    return ThompsonSampling(
        **_belief_fields(hypotheses), choices=choices, seed=seed, generator=np.random.default_rng(seed)
    )


@lru_cache(maxsize=8)
def best_memoryless(scenario: Scenario) -> OccupancyTable:
    """Find the best prices by slot and present occupancy, in a scenario that hides its daily level or elasticity."""
    with explained(scenario, "no best policy without memory", "use 'model-based' instead"):
        hypotheses = Hypotheses(scenario, _LEVELS)
    model = hypotheses.model
    _, choices = hypotheses.memoryless_choices()
    return OccupancyTable(hypotheses.menu.actions[model.owner, choices], model.capacity)


def _belief_fields(hypotheses: Hypotheses) -> dict[str, Any]:
    """Return the fields that every `BeliefPolicy` has."""
    return {
        "prior": hypotheses.prior,
        "redrawn": hypotheses.redrawn,
        "transitions": hypotheses.transitions,
        "capacity": hypotheses.model.capacity,
        "actions": hypotheses.menu.actions,
    }


def _induce_on_beliefs(hypotheses: Hypotheses, points: int, prices: slice) -> tuple[float, np.ndarray]:
    """Return the optimal mean return, and the best price's index by slot, vehicles present and belief.

    A belief is the probability of the higher level. Values are interpolated linearly between the `points` of its grid.
    """
    grid, (slots, states) = np.linspace(0, 1, points), hypotheses.rewards.shape[:2]
    beliefs = np.array([1 - grid, grid])
    values = np.zeros((states, points))
    choices = np.zeros((slots, states, points), int)
    for slot in reversed(range(slots)):
        q_values = np.einsum("sha,hb->sab", hypotheses.rewards[slot, ..., prices], beliefs)
        for end in range(states):  # `low` and `high` are the joint chances of each level and of this end of the slot
            low, high = (hypotheses.transitions[slot][:, h, prices, end, None] * beliefs[h] for h in (0, 1))
            q_values += (low + high) * np.interp(high / (low + high + 1e-300), grid, values[end])
        values = q_values.max(axis=1)
        choices[slot] = q_values.argmax(axis=1)
        if hypotheses.redrawn[slot]:
            values[:] = [[np.interp(hypotheses.prior[1], grid, row)] for row in values]
    return float(values[0, 0]), choices
