"""The most drivers served with pooled QoS at target in every slot (Abdalrahman 4.5), as a linear programme."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from agents.features.inputs import slot_of
from agents.policies.base import BatchPolicy, ReadOnlyArrays, vehicles_present
from agents.reference.price_grid import check_levels
from agents.reference.rules import attainable_targets
from agents.reference.station_model import NotApplicableError, StationModel, explained, hidden_state, station_models
from evcs_gym.analysis import own_rates, price_links
from evcs_gym.scenario import ScenarioLike, load_scenario

_MOST_ENTRIES = 2e7  # of one station's transition matrices


@dataclass(frozen=True, eq=False)
class ConstrainedOptimum(ReadOnlyArrays, BatchPolicy):
    """The policy that serves the most drivers within the QoS targets, as `solve_constrained` returns it.

    In a few states it draws between two prices.

    Attributes:
        served: The mean number of drivers served in an episode. No policy on the same grid of prices serves more.
        pooled_qos: The QoS that drivers meet, (slots, stations).
        out_of_reach: The stations and slots at which even the highest price misses the target. There the QoS is held
            within 0.01 of what the highest price gives.
        seconds: The time that solving took.
        grid: The actions that it chooses from.
        cumulative: Each station's cumulative probabilities of the prices, (slots, vehicles present, prices).
        generator: The source of its draws.
        seed: The seed of those draws.

    Example:
        >>> optimum = solve_constrained("TwoStations", levels=3)
        >>> optimum.pooled_qos.shape, optimum.predict([0, 0, 1, 0, 1])[0].shape
        ((24, 2), (2,))
    """

    tied_to_network = True

    served: float
    pooled_qos: np.ndarray
    out_of_reach: tuple[tuple[str, int], ...]
    seconds: float
    grid: np.ndarray
    cumulative: tuple[np.ndarray, ...]
    generator: np.random.Generator = field(repr=False)
    seed: int = 0

    def seeded(self, entropy: Sequence[int]) -> Self:
        """Return a copy whose draws are fixed by this policy's seed and `entropy`."""
        return replace(self, generator=np.random.default_rng([self.seed, *entropy]))

    @property
    def stations(self) -> int:
        """How many stations it prices."""
        return len(self.cumulative)

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Draw the actions for a batch of observations, (batch, stations)."""
        slot = slot_of(observations, len(self.pooled_qos))
        draws = self.generator.random((len(observations), 1))
        capacity = np.array([table.shape[1] - 1 for table in self.cumulative])
        columns = []
        for present, table in zip(vehicles_present(observations, capacity).T, self.cumulative, strict=True):
            below = table[slot, present, :-1] <= draws
            columns.append(self.grid[below.sum(axis=1)])
        return np.column_stack(columns)


def solve_constrained(scenario: ScenarioLike, levels: int = 21, seed: int = 0) -> ConstrainedOptimum:
    """Find the policy that serves the most drivers while each station's pooled QoS meets its target in every slot.

    Args:
        scenario: A Scenario, a scenario file or a built-in id.
        levels: How many evenly spaced prices a station chooses from, at least 3.
        seed: Fixes the policy's draws. In a few states it draws between two prices.

    Returns:
        The policy, with the drivers that it serves and the slots in which no price meets the target.

    Raises:
        NotApplicableError: If the stations are not independent Markov chains, or one is too large.
        InputError: If `levels` is not a whole number of at least 3.

    Example:
        >>> solve_constrained("TwoStations", levels=5).out_of_reach
        (('south', 1),)
    """
    scenario = load_scenario(scenario)
    levels = check_levels(levels)
    started = time.monotonic()
    with explained(scenario, "no constrained optimum", "train a policy instead"):
        if reason := hidden_state(scenario):
            raise NotApplicableError(reason)
        if price_links(scenario).nnz:
            raise NotApplicableError("stations' prices move each other's demand")
        if max(s.capacity + 1 for s in scenario.stations) ** 2 * scenario.slots * levels > _MOST_ENTRIES:
            raise NotApplicableError("a station is too large for the linear programme")
    grid = np.linspace(-1, 1, levels)
    rates = own_rates(scenario, grid, 0.0)
    programmes = [_Programme(model, rates[..., i]) for i, model in enumerate(station_models(scenario))]
    at_highest = np.column_stack([programme.qos(programme.at_highest_price()) for programme in programmes])
    targets = attainable_targets(scenario, at_highest)
    served = 0.0
    pooled_qos = []
    cumulative = []
    for i, programme in enumerate(programmes):
        visits = programme.solve(targets[:, i])
        served += float((visits * programme.served).sum())
        pooled_qos.append(programme.qos(visits))
        running = visits.swapaxes(1, 2).cumsum(axis=2)
        cumulative.append(running / running[..., -1:].clip(1e-300))  # a state never visited gets the highest price
    missed = np.argwhere((at_highest < scenario.qos_targets).T)
    return ConstrainedOptimum(
        served=served,
        pooled_qos=np.column_stack(pooled_qos),
        out_of_reach=tuple((scenario.names[i], int(slot)) for i, slot in missed),
        seconds=time.monotonic() - started,
        grid=grid,
        cumulative=tuple(cumulative),
        generator=np.random.default_rng(seed),
        seed=seed,
    )


class _Programme:
    """One station's linear programme. Its variables, `visits`, are the chances of each (slot, price, vehicles)."""

    def __init__(self, model: StationModel, rates: np.ndarray) -> None:
        self._moves = np.array([model.transitions(row) for row in rates])
        self.served, self._qos_loss, self._arrivals = (
            np.array([row[:, None] * model.hours_of(row, values) for row in rates])
            for values in (model.admits, model.qos_loss, np.ones(len(model.present)))
        )

    def qos(self, visits: np.ndarray) -> np.ndarray:
        """Return each slot's pooled QoS."""
        return 1 - (visits * self._qos_loss).sum(axis=(1, 2)) / (visits * self._arrivals).sum(axis=(1, 2)).clip(1e-300)

    def at_highest_price(self) -> np.ndarray:
        """Return the visits of the policy that always posts the highest price."""
        visits = np.zeros(self.served.shape)
        visits[0, -1, 0] = 1
        for slot in range(1, len(visits)):
            visits[slot, -1] = visits[slot - 1, -1] @ self._moves[slot - 1, -1]
        return visits

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """Return the visits that serve the most drivers while each slot's QoS meets its target."""
        slots, prices, states = self.served.shape
        present = sparse.kron(sparse.eye_array(slots), sparse.kron(np.ones((1, prices)), sparse.eye_array(states)))
        moves = np.where(self._moves > 1e-9, self._moves, 0).reshape(slots, -1, states)
        arriving = sparse.eye_array(slots * states, k=-states) @ sparse.block_diag(
            [sparse.csr_array(m.T) for m in moves]
        )
        excess = self._qos_loss - (1 - targets)[:, None, None] * self._arrivals
        result = linprog(
            -self.served.ravel(),
            A_ub=sparse.block_diag([sparse.csr_array(row) for row in excess.reshape(slots, 1, -1)]),
            b_ub=np.zeros(slots),
            A_eq=present - arriving,
            b_eq=np.eye(1, slots * states)[0],
            method="highs-ipm",
        )
        if not result.success:
            raise NotApplicableError(f"the linear programme failed ({result.message}); try other price levels")
        return result.x.reshape(self.served.shape).clip(0)
