"""The exact joint chain of a few stations whose blocked drivers try another station at once."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from agents.reference.markov.model import MarkovModel
from agents.reference.price_grid import price_combinations
from agents.reference.rules import OccupancyTable
from agents.reference.station_model import NotApplicableError, explained, why_not_exact
from evcs_gym.analysis import routing_of
from evcs_gym.queueing import slot_distribution
from evcs_gym.scenario import Overflow, Scenario
from evcs_gym.simulator import build_model, quote

MOST_CELLS = 3e5
"""The largest number of joint states × combinations of prices that is solved by default."""


class JointChain:
    """The numbers of vehicles at all stations as one Markov chain.

    Raises:
        NotApplicableError: If drivers need time to move or move more than once, if QoS is part of the reward, or if
            the stations would not be Markov chains without overflow either.
    """

    def __init__(self, scenario: Scenario) -> None:
        if scenario.overflow.rule == "leave":
            raise NotApplicableError("the scenario has no overflow")
        if scenario.overflow.rule != "transfer" or build_model(scenario, scenario.slots).routes["hours"].any():
            raise NotApplicableError("blocked drivers drive on, which is solved only for transfers that take no time")
        apart = scenario.replace(overflow=Overflow(), stations=[s.replace(transfer={}) for s in scenario.stations])
        if reason := why_not_exact(apart):
            raise NotApplicableError(reason)
        self.scenario = scenario
        self.model = MarkovModel(apart)
        if self.model.penalties.any() or scenario.objective == "utilization":
            raise NotApplicableError("blocked drivers drive on, which is solved only where QoS carries no penalty")
        if np.log(self.model.capacity + 1).sum() > np.log(MOST_CELLS) / 2:
            raise NotApplicableError("its stations must be solved together, which is too many states")
        self.shape = tuple(self.model.capacity + 1)
        self.present = np.indices(self.shape).reshape(len(self.shape), -1)
        """The vehicles at each station in each joint state, (stations, states)."""
        self._own = self.model.first[:-1, None] + self.present
        self._shares = np.zeros((scenario.slots, len(self.shape), len(self.shape)))
        if routing := routing_of(scenario):
            self._shares[:, routing.origins, routing.destinations] = routing.shares
        strides = np.cumprod((*self.shape[1:], 1)[::-1])[::-1]
        self._up = [sparse.eye_array(self.present.shape[1], k=stride) for stride in strides]

    def option_values(self, slot: int, options: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Return the slot's mean reward plus the mean of `ahead`, (states, options). A row of `options` is actions."""
        quoted = quote(self.scenario, np.full(len(options), slot), options)
        rates = quoted["arrival_rate"].T
        accounts = self.model.accounts(slot, quoted["price"].T)
        per_session, per_hour, at_end, booked = (part[self._own] for part in accounts)
        admitted = np.einsum("jis,jo->iso", self._admissions(slot), rates)
        flow = (admitted * per_session + per_hour).sum(axis=0)
        return self._evolve(slot, rates, ahead + at_end.sum(axis=0), flow, forward=False) - booked.sum(axis=0)

    def advance(self, slot: int, actions: np.ndarray, distribution: np.ndarray) -> np.ndarray:
        """Return the probability of each state after a slot in which each state has its own row of `actions`."""
        rates = quote(self.scenario, np.full(len(actions), slot), actions)["arrival_rate"].T
        return self._evolve(slot, rates, np.diag(distribution), np.zeros(1), forward=True).sum(axis=1)

    def _admissions(self, slot: int) -> np.ndarray:
        """Return the chance that a driver who comes to station j is admitted at station i, (j, i, states)."""
        room = self.model.admits[slot, self._own]
        return (np.eye(len(room))[..., None] + self._shares[slot, ..., None] * (1 - room[:, None])) * room

    def _evolve(self, slot: int, rates: np.ndarray, start: np.ndarray, flow: np.ndarray, forward: bool) -> np.ndarray:
        """Run the chain through a slot by uniformisation, once for each column of `rates`, (stations, options).

        Backwards, return the mean of the values `start` at the slot's end plus the integral of the rewards `flow`.
        With `forward`, `start` holds probabilities at the slot's start, and the result those at its end.
        """

        def generator(move_rates: np.ndarray, moves: list[sparse.dia_array]) -> sparse.csr_array:
            matrix = sum(sparse.diags_array(rate) @ move for rate, move in zip(move_rates, moves, strict=True))
            matrix = matrix - sparse.diags_array(move_rates.sum(axis=0))
            return sparse.csr_array(matrix.T if forward else matrix)

        departures = self.model.departures[slot, self._own]
        jump_rate = rates.sum(axis=0).max() + departures.sum(axis=0).max()
        leaving = generator(departures / jump_rate, [up.T for up in self._up]) + sparse.eye_array(departures.shape[1])
        arriving = [generator(chances / jump_rate, self._up) for chances in self._admissions(slot)]
        jumps = jump_rate * self.model.hours
        total = np.zeros((departures.shape[1], rates.shape[1]))
        later = 0.0
        for chance in slot_distribution.poisson(jumps, slot_distribution.most_events(jumps))[::-1]:
            moved = leaving @ total + chance * start + later / jump_rate * flow
            for matrix, rate in zip(arriving, np.ascontiguousarray(rates), strict=True):
                moved += (matrix @ total) * rate
            total = moved
            later = later + chance
        return total

    def induce(self, grid: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
        """Return the optimal return over the actions in `grid`, and each station's action by slot and joint state."""
        count = len(self.shape)
        slots = self.scenario.slots
        options = price_combinations(grid, count)
        values = np.zeros(self.present.shape[1])
        tables = np.zeros((count, slots, self.present.shape[1]))
        for slot in reversed(range(slots)):
            q_values = self.option_values(slot, options, values[:, None])
            values = q_values.max(axis=1)
            tables[:, slot] = options[q_values.argmax(axis=1)].T
        return float(values[0]), tuple(tables.reshape(count, slots, *self.shape))

    def decentralize(self, grid: np.ndarray, table: np.ndarray) -> tuple[float, np.ndarray]:
        """Improve a table of actions by slot and own occupancy, until no one station can gain in any one slot.

        Returns:
            The mean return, and the improved table.
        """
        table = table.copy()
        before = -np.inf
        while True:
            distributions = [np.eye(1, self.present.shape[1])[0]]  # all stations start empty
            for slot in range(len(table) - 1):
                distributions.append(self.advance(slot, table[slot, self._own].T, distributions[-1]))
            values = np.zeros(self.present.shape[1])
            for slot in reversed(range(len(table))):
                values = self._improve_slot(slot, grid, table[slot], distributions[slot], values)
            if values[0] - before <= 1e-4 * abs(values[0]):
                return float(values[0]), table
            before = values[0]

    def _improve_slot(
        self, slot: int, grid: np.ndarray, actions: np.ndarray, distribution: np.ndarray, ahead: np.ndarray
    ) -> np.ndarray:
        """Make each station's `actions` the best in turn, in place, and return the values of the joint states."""
        states = np.arange(len(ahead))
        for i, own in enumerate(self._own):
            tried = np.repeat(actions[self._own].T[:, None], len(grid), axis=1)
            tried[..., i] = grid
            options, which = np.unique(tried.reshape(-1, len(self.shape)), axis=0, return_inverse=True)
            q_values = self.option_values(slot, options, ahead[:, None])
            q_values = q_values[states[:, None], which.reshape(len(states), -1)]
            looks_the_same = own == own[:, None]  # pairs of joint states that station i cannot tell apart
            best = ((looks_the_same * (distribution + 1e-15)) @ q_values).argmax(axis=1)
            actions[own] = grid[best]
        return q_values[states, best]


@lru_cache(maxsize=8)
def best_decentralized(scenario: Scenario) -> OccupancyTable:
    """Find the best prices for the network if each station sees only the time and its own occupancy.

    The search has many local optima. It starts from the best flat prices, from the middle ones, and from schedules
    in which the stations take turns to be the cheap one.
    """
    with explained(scenario, "no best decentralized policy", "use 'model-based' instead"):
        chain = JointChain(scenario)
        if chain.present.shape[1] * 5 ** len(chain.shape) > MOST_CELLS:
            raise NotApplicableError("its stations must be solved together, which is too many states and prices")
    options = price_combinations(np.linspace(-1, 1, 5), len(chain.shape))
    values = np.zeros((1, 1))
    for slot in reversed(range(scenario.slots)):
        values = chain.option_values(slot, options, values)
    count = len(chain.shape)
    slots = np.arange(scenario.slots)[:, None]
    turns = [np.where((np.arange(count) + way * slots) % count == 0, -1.0, 1.0) for way in (1, -1)]
    best_flat = np.tile(options[values[0].argmax()], (scenario.slots, 1))
    starts = [best_flat, np.zeros(best_flat.shape), *turns]
    results = [chain.decentralize(np.linspace(-1, 1, 21), start[:, chain.model.owner]) for start in starts]
    _, table = max(results, key=lambda result: result[0])
    return OccupancyTable(table, chain.model.capacity)
