"""Problem (4.5) exactly: the most drivers served with pooled QoS at target in every slot, as a linear programme."""

import time
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from agents.base import BatchPolicy
from agents.features import slot_of
from agents.reference.rules import attainable_targets
from agents.reference.station_model import NotApplicableError, StationModel, hidden_state
from evcs_gym.coupling import own_rates, price_links
from evcs_gym.scenario import ScenarioLike, load_scenario

_MOST_ENTRIES = 2e7


@dataclass(frozen=True, eq=False)
class ConstrainedOptimum(BatchPolicy):
    """The optimal policy, which draws between prices in a few states, and what it achieves."""

    tied_to_network = True

    served: float
    """Mean drivers served in an episode. It is optimal over the price grid: the gap is zero."""
    pooled_qos: np.ndarray
    """(slots, stations)."""
    out_of_reach: tuple[tuple[str, int], ...]
    """Station and slot where even the highest price misses the target. There QoS is held within 0.01 of that."""
    seconds: float
    grid: np.ndarray
    cumulative: tuple[np.ndarray, ...]
    """Each station's cumulative probabilities of the prices, (slots, vehicles present, prices)."""
    generator: np.random.Generator = field(repr=False)

    @property
    def stations(self) -> int:
        return len(self.cumulative)

    def act(self, observations: np.ndarray) -> np.ndarray:
        slot, lots = slot_of(observations, len(self.pooled_qos)), self.generator.random((len(observations), 1))
        columns = []
        for filled, table in zip(observations[:, 1::2].clip(0, 1).T, self.cumulative, strict=True):
            below = table[slot, np.rint(filled * (table.shape[1] - 1)).astype(int), :-1] <= lots
            columns.append(self.grid[below.sum(axis=1)])
        return np.column_stack(columns)


def solve_constrained(scenario: ScenarioLike, levels: int = 21, seed: int = 0) -> ConstrainedOptimum:
    """For independent stations; raises NotApplicableError otherwise. `seed` is for the policy's draws."""
    scenario, started = load_scenario(scenario), time.monotonic()
    size = max(s.capacity + 1 for s in scenario.stations) ** 2 * scenario.slots * levels
    reason = hidden_state(scenario) or (price_links(scenario).nnz and "stations' prices move each other's demand")
    if reason := reason or (size > _MOST_ENTRIES and "a station is too large for the linear programme"):
        raise NotApplicableError(f"{scenario.name}: no constrained optimum, because {reason}; train a policy instead")
    grid = np.linspace(-1, 1, levels)
    rates = own_rates(scenario, grid, 0.0)
    programmes = [_Programme(StationModel(scenario, i), rates[..., i]) for i in range(len(scenario.stations))]
    at_highest = np.column_stack([programme.qos(programme.at_highest_price()) for programme in programmes])
    targets = attainable_targets(scenario, at_highest)
    visits = [programme.solve(targets[:, i]) for i, programme in enumerate(programmes)]
    missed = np.argwhere((at_highest < scenario.qos_targets).T)
    cumulative = [v.swapaxes(1, 2).cumsum(axis=2) for v in visits]
    return ConstrainedOptimum(
        sum(float((v * programme.served).sum()) for v, programme in zip(visits, programmes, strict=True)),
        np.column_stack([programme.qos(v) for v, programme in zip(visits, programmes, strict=True)]),
        tuple((scenario.names[i], int(slot)) for i, slot in missed),
        time.monotonic() - started,
        grid,
        tuple(c / c[..., -1:].clip(1e-300) for c in cumulative),  # a state never visited gets the highest price
        np.random.default_rng(seed),
    )


class _Programme:
    """One station. The variables are the chances of each (slot, price, vehicles present)."""

    def __init__(self, model: StationModel, rates: np.ndarray) -> None:
        self._moves = np.array([model.transitions(row) for row in rates])
        self.served, self._let_down, self._arrivals = (
            np.array([row[:, None] * model.hours_of(row, values) for row in rates])
            for values in (model.admits, model.let_down, np.ones(len(model.present)))
        )

    def qos(self, visits: np.ndarray) -> np.ndarray:
        return 1 - (visits * self._let_down).sum(axis=(1, 2)) / (visits * self._arrivals).sum(axis=(1, 2)).clip(1e-300)

    def at_highest_price(self) -> np.ndarray:
        visits = np.zeros(self.served.shape)
        visits[0, -1, 0] = 1
        for slot in range(1, len(visits)):
            visits[slot, -1] = visits[slot - 1, -1] @ self._moves[slot - 1, -1]
        return visits

    def solve(self, targets: np.ndarray) -> np.ndarray:
        slots, prices, states = self.served.shape
        present = sparse.kron(sparse.eye_array(slots), sparse.kron(np.ones((1, prices)), sparse.eye_array(states)))
        moves = np.where(self._moves > 1e-9, self._moves, 0).reshape(slots, -1, states)
        arriving = sparse.eye_array(slots * states, k=-states) @ sparse.block_diag(
            [sparse.csr_array(m.T) for m in moves]
        )
        excess = self._let_down - (1 - targets)[:, None, None] * self._arrivals
        result = linprog(
            -self.served.ravel(),
            A_ub=sparse.block_diag(list(excess.reshape(slots, 1, -1))),
            b_ub=np.zeros(slots),
            A_eq=present - arriving,
            b_eq=np.eye(1, slots * states)[0],
            method="highs-ipm",
        )
        if not result.success:
            raise NotApplicableError(f"the linear programme failed ({result.message}); try other price levels")
        return result.x.reshape(self.served.shape).clip(0)
