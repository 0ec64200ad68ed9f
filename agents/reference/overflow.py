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
"""Joint states × combinations of prices."""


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
        self.scenario, self.model = scenario, MarkovModel(apart)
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
        """The slot's mean reward plus the mean of `ahead`, (states, options), for actions (options, stations)."""
        quoted = quote(self.scenario, np.full(len(options), slot), options)
        rates, accounts = quoted["arrival_rate"].T, self.model.accounts(slot, quoted["price"].T)
        per_session, per_hour, at_end, booked = (part[self._own] for part in accounts)
        admitted = np.einsum("jis,jo->iso", self._admissions(slot), rates)
        flow = (admitted * per_session + per_hour).sum(axis=0)
        return self._evolve(slot, rates, ahead + at_end.sum(axis=0), flow, forward=False) - booked.sum(axis=0)

    def advance(self, slot: int, actions: np.ndarray, distribution: np.ndarray) -> np.ndarray:
        """The probability of each state after a slot in which each state has its own actions, (states, stations)."""
        rates = quote(self.scenario, np.full(len(actions), slot), actions)["arrival_rate"].T
        return self._evolve(slot, rates, np.diag(distribution), np.zeros(1), forward=True).sum(axis=1)

    def _admissions(self, slot: int) -> np.ndarray:
        """The chance that a driver who comes to station j is admitted at station i, (j, i, states)."""
        room = self.model.admits[slot, self._own]
        return (np.eye(len(room))[..., None] + self._shares[slot, ..., None] * (1 - room[:, None])) * room

    def _evolve(self, slot: int, rates: np.ndarray, start: np.ndarray, flow: np.ndarray, forward: bool) -> np.ndarray:
        """Uniformisation by Horner's rule, with one column for each column of `rates`, (stations, options)."""

        def generator(move_rates: np.ndarray, moves: list[sparse.dia_array]) -> sparse.csr_array:
            matrix = sum(sparse.diags_array(rate) @ move for rate, move in zip(move_rates, moves, strict=True))
            matrix = matrix - sparse.diags_array(move_rates.sum(axis=0))
            return sparse.csr_array(matrix.T if forward else matrix)

        departures = self.model.departures[slot, self._own]
        pace = rates.sum(axis=0).max() + departures.sum(axis=0).max()
        leaving = generator(departures / pace, [up.T for up in self._up]) + sparse.eye_array(departures.shape[1])
        arriving = [generator(chances / pace, self._up) for chances in self._admissions(slot)]
        jumps, total, later = pace * self.model.hours, np.zeros((departures.shape[1], rates.shape[1])), 0.0
        for chance in slot_distribution.poisson(jumps, slot_distribution.most_events(jumps))[::-1]:
            moved = leaving @ total + chance * start + later / pace * flow
            for matrix, rate in zip(arriving, np.ascontiguousarray(rates), strict=True):
                moved += (matrix @ total) * rate
            total, later = moved, later + chance
        return total

    def induce(self, grid: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
        """The optimal return over the actions in `grid`, and each station's action by slot and joint state."""
        count, slots = len(self.shape), self.scenario.slots
        options = price_combinations(grid, count)
        values, tables = np.zeros(self.present.shape[1]), np.zeros((count, slots, self.present.shape[1]))
        for slot in reversed(range(slots)):
            worth = self.option_values(slot, options, values[:, None])
            values, tables[:, slot] = worth.max(axis=1), options[worth.argmax(axis=1)].T
        return float(values[0]), tuple(tables.reshape(count, slots, *self.shape))

    def decentralize(self, grid: np.ndarray, table: np.ndarray) -> tuple[float, np.ndarray]:
        """Improve actions by slot and own occupancy until no one station's prices in one slot can gain."""
        table, states, value, before = table.copy(), np.arange(self.present.shape[1]), -1e300, -np.inf
        while value - before > 1e-4 * abs(value):
            distributions = [(states == 0) * 1.0]
            for slot in range(len(table) - 1):
                distributions.append(self.advance(slot, table[slot, self._own].T, distributions[-1]))
            values = np.zeros(len(states))
            for slot in reversed(range(len(table))):
                for i, own in enumerate(self._own):
                    tried = np.repeat(table[slot, self._own].T[:, None], len(grid), axis=1)
                    tried[..., i] = grid
                    options, which = np.unique(tried.reshape(-1, len(self.shape)), axis=0, return_inverse=True)
                    worth = self.option_values(slot, options, values[:, None])
                    worth = worth[states[:, None], which.reshape(len(states), -1)]
                    weights = (own == own[:, None]) * (distributions[slot] + 1e-15)
                    best = (weights @ worth).argmax(axis=1)
                    table[slot, own] = grid[best]
                values = worth[states, best]
            before, value = value, float(values[0])
        return value, table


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
    options, values = price_combinations(np.linspace(-1, 1, 5), len(chain.shape)), np.zeros((1, 1))
    for slot in reversed(range(scenario.slots)):
        values = chain.option_values(slot, options, values)
    count, slots = len(chain.shape), np.arange(scenario.slots)[:, None]
    turns = [np.where((np.arange(count) + way * slots) % count == 0, -1.0, 1.0) for way in (1, -1)]
    starts = [np.tile(options[values[0].argmax()], (len(slots), 1)), np.zeros((len(slots), count)), *turns]
    results = [chain.decentralize(np.linspace(-1, 1, 21), start[:, chain.model.owner]) for start in starts]
    return OccupancyTable(max(results, key=lambda result: result[0])[1], chain.model.capacity)
