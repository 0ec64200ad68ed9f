"""The cheapest sizes by simulation, for sessions that no queue formula describes.

Without overflow the stations are independent, so one simulation tries a new size at every station. All simulations have
the same drivers. The search starts from Erlang's loss formula at the modified offered load. A knapsack picks the
cheapest of the sizes tried, the sizes around its choice are tried next, and the search ends when they save little.
"""

import time

import numpy as np

from evcs_gym.analysis import rates_at, routing_of
from evcs_gym.queueing import erlang_b
from evcs_gym.scenario import Scenario, session_profile
from evcs_gym.simulator import Search, search_seed
from planning.operation.service_check import Counts, simulate_service
from planning.sizing.checking import Measurement
from planning.sizing.knapsack import Options, solve_knapsack
from planning.sizing.queue_model import ample_chargers
from planning.sizing.repair import no_room_error
from planning.sizing.sizes import resized, size_costs, size_limits
from planning.sizing.targets import Limit, excess_by_station
from planning.solving.results import Status

_DRIVERS = 5e5
_RUNS = 8
_GAP = 0.01  # the simulations' own error is worth about as much as this gap
_SECONDS_A_KNAPSACK = 2.0
_WORTHWHILE_SAVING = 0.004  # of the cost, from one round of simulations to the next
_OVERFLOW_ROUNDS = 6
_MOST_PLACES_TRIED = 11
_NEAR_MOVES = [(1, 0), (-1, 0), (0, 1), (-1, 1), (0, -1), (1, -1), (-1, 2)]

Size = tuple[int, int]
"""A station's chargers and waiting places."""


def needs_simulated_search(scenario: Scenario) -> bool:
    """Tell whether the scenario has observed sessions or days, for which the queue formulas are not even close."""
    return bool(scenario.demand.daily_levels) or any(station.sessions for station in scenario.stations)


def peak_offered_load(scenario: Scenario) -> np.ndarray:
    """Return the most vehicles that each station would hold on an average day if nobody were turned away."""
    return session_profile(scenario, rates_at(scenario, scenario.reference_actions)).offered_load.max(axis=0)


class SimulatedSearch:
    """Remembers the sizes tried so far and what they gave, so that it can serve several targets for one scenario.

    An allowance, (limits, slots), is how far the excess that the search's own simulations show may be above zero. It
    corrects for what those simulations are known to get wrong.

    Attributes:
        scenario: The network.
        has_overflow: Whether blocked drivers try other stations, so that the stations are not independent.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario = scenario
        self.has_overflow = routing_of(scenario) is not None
        self._seed = search_seed(Search.SIZING, seed)
        self._without_overflow = scenario
        if self.has_overflow:
            stations = [station.replace(transfer={}) for station in scenario.stations]
            self._without_overflow = scenario.replace(overflow={}, stations=stations)
        self._low, self._high = size_limits(scenario)
        self._loads = peak_offered_load(scenario)
        # Even on a very busy day, chargers beyond these would stand idle.
        useful = np.ceil(4 * self._loads + 12 * np.sqrt(self._loads) + 12).astype(int)
        self._high[:, 0] = np.clip(useful, self._low[:, 0], self._high[:, 0])
        self._simulated: list[Counts] = []
        # For each station, the number of the simulation in which it had each size.
        self._tried: list[dict[Size, int]] = [{} for _ in scenario.stations]

    def solve(self, limits: list[Limit], seconds: float) -> tuple[np.ndarray, Measurement, Status]:
        """Return the sizes, (stations, 2), what they give on the search's own days, and the status.

        With overflow, or when the time runs out, the sizes may narrowly miss the limits.

        Raises:
            InfeasibleError: If even the largest sizes miss them.
        """
        started = time.monotonic()
        sizes = self._first_guess(limits)
        self._try([[tuple(size)] for size in sizes.tolist()], np.inf)
        deadline = time.monotonic() + seconds  # from here, as the first simulation may have had to be compiled
        sizes = self._search(limits, np.zeros((len(limits), self.scenario.slots)), sizes, deadline)
        measured = self.measure(sizes, limits)
        if not measured.met and np.array_equal(sizes[:, 0], self._high[:, 0]):
            raise no_room_error(measured)
        if self.has_overflow:
            sizes, measured = self._corrected_for_overflow(limits, sizes, measured, deadline)
        now = time.monotonic()
        return sizes, measured, Status(self._cost(sizes), None, now - started, timed_out=now > deadline)

    def _corrected_for_overflow(
        self, limits: list[Limit], sizes: np.ndarray, measured: Measurement, deadline: float
    ) -> tuple[np.ndarray, Measurement]:
        """Search again and again, allowing for the difference between the stations alone and the whole network."""
        found = [(sizes, measured)]
        allowance = np.zeros_like(measured.excess)
        for _ in range(_OVERFLOW_ROUNDS):
            sizes, measured = found[-1]
            allowance = (allowance + self._excess_alone(limits, sizes) - measured.excess) / 2
            sizes = self._search(limits, allowance, sizes, deadline)
            if time.monotonic() < deadline and not any(np.array_equal(sizes, other) for other, _ in found):
                found.append((sizes, self.measure(sizes, limits)))
        return min(found, key=lambda pair: (pair[1].excess.clip(0).sum(), self._cost(pair[0])))

    def tightened(self, limits: list[Limit], sizes: np.ndarray, excess: np.ndarray, seconds: float) -> np.ndarray:
        """Search again, allowing for the `excess` that other days show for `sizes`, an earlier answer."""
        bias = self._excess_alone(limits, sizes) - excess
        allowance = np.where(excess > 0, bias - 1e-6, bias.clip(max=0) / 2)
        return self._search(limits, allowance, sizes, time.monotonic() + seconds)

    def measure(self, sizes: np.ndarray, limits: list[Limit]) -> Measurement:
        """Simulate the whole network, with its overflow, on the search's own days."""
        return Measurement(self._simulate(self.scenario, sizes), limits)

    def _simulate(self, scenario: Scenario, sizes: np.ndarray) -> Counts:
        return simulate_service(resized(scenario, sizes), self._seed, _DRIVERS, runs=_RUNS)

    def _cost(self, sizes: np.ndarray) -> float:
        pairs = zip(self.scenario.stations, sizes, strict=True)
        return float(sum(size_costs(self.scenario.costs, station, size[None])[0] for station, size in pairs))

    def _first_guess(self, limits: list[Limit]) -> np.ndarray:
        """Return the fewest chargers with which each station keeps its tightest throughput, by Erlang's formula."""
        most_blocking = np.full(len(self._loads), 0.5)
        for limit in limits:
            if not limit.on_wait:
                most_blocking[limit.stations] = np.minimum(most_blocking[limit.stations], max(limit.most, 1e-4))
        sizes = self._low.copy()
        for i, load in enumerate(self._loads):
            sizes[i, 0] = 1 + (erlang_b(load, ample_chargers(load)) > most_blocking[i]).sum()
        return np.clip(sizes, self._low, self._high)

    def _search(self, limits: list[Limit], allowance: np.ndarray, sizes: np.ndarray, deadline: float) -> np.ndarray:
        """Return the cheapest sizes found from `sizes` on, or the largest ones if none keep the limits."""
        self._try(self._around(sizes), deadline)
        excess: list[np.ndarray] = []  # of each simulation, by station
        best, best_cost = sizes, None
        while True:
            excess += [excess_by_station(limits, counts) for counts in self._simulated[len(excess) :]]
            seconds = min((deadline - time.monotonic()) / 8, _SECONDS_A_KNAPSACK)
            chosen = self._cheapest(limits, allowance, excess, seconds)
            if chosen is None and best_cost is not None:  # the solver ran out of time
                return best
            if chosen is None:
                larger = self._larger()
                if not self._try(self._with_more_places(larger), np.inf):
                    return larger
                continue
            cost = self._cost(chosen)
            if best_cost is not None and cost >= best_cost * (1 - _WORTHWHILE_SAVING):
                return chosen if cost < best_cost else best
            best, best_cost = chosen, cost
            if not self._try(self._around(best), deadline):
                return best

    def _larger(self) -> np.ndarray:
        """Return sizes with a quarter more chargers than each station has had so far, as far as they fit."""
        most_tried = [max(chargers for chargers, _ in tried) for tried in self._tried]
        return np.clip([(chargers * 5 // 4 + 1, 0) for chargers in most_tried], self._low, self._high)

    def _with_more_places(self, sizes: np.ndarray) -> list[list[Size]]:
        """Return each station's size. Where it has all the chargers that fit, sizes with more places follow."""
        wanted = []
        for (chargers, places), (most_chargers, most_places) in zip(sizes.tolist(), self._high.tolist(), strict=True):
            last = most_places if chargers == most_chargers else places
            wanted.append([(chargers, more) for more in range(places, last + 1)][:_MOST_PLACES_TRIED])
        return wanted

    def _around(self, sizes: np.ndarray) -> list[list[Size]]:
        """Return each station's neighbouring sizes. A large station also takes steps of up to √chargers."""
        neighbours = []
        for size, low, high in zip(sizes, self._low, self._high, strict=True):
            strides = [2**k for k in range(1, 8) if 4**k <= size[0]]
            moves = _NEAR_MOVES + [(sign * stride, 0) for stride in strides for sign in (1, -1)]
            neighbours.append([tuple(other) for other in np.clip(size + moves, low, high).tolist()])
        return neighbours

    def _try(self, wanted: list[list[Size]], deadline: float) -> bool:
        """Simulate those of the wanted sizes that are new, one of every station at a time. Returns whether any was."""
        before = len(self._simulated)
        new = [
            [size for size in dict.fromkeys(sizes) if size not in tried]
            for sizes, tried in zip(wanted, self._tried, strict=True)
        ]
        for k in range(max(map(len, new))):
            if time.monotonic() > deadline:
                break
            sizes = [own[k] if k < len(own) else fallback[0] for own, fallback in zip(new, wanted, strict=True)]
            for tried, size in zip(self._tried, sizes, strict=True):
                tried.setdefault(size, len(self._simulated))
            self._simulated.append(self._simulate(self._without_overflow, np.array(sizes)).mean_run())
        return len(self._simulated) > before

    def _excess_alone(self, limits: list[Limit], sizes: np.ndarray) -> np.ndarray:
        """Return the excess of sizes that have been tried, without overflow: (limits, slots)."""
        numbers = [tried[tuple(size)] for tried, size in zip(self._tried, sizes.tolist(), strict=True)]
        excess = {number: excess_by_station(limits, self._simulated[number]) for number in set(numbers)}
        return np.sum([excess[number][i] for i, number in enumerate(numbers)], axis=0)

    def _cheapest(
        self, limits: list[Limit], allowance: np.ndarray, excess: list[np.ndarray], seconds: float
    ) -> np.ndarray | None:
        """Return the cheapest of the sizes tried whose excess is within the allowance, or None."""
        by_station = [np.array([excess[k][i].ravel() for k in tried.values()]) for i, tried in enumerate(self._tried)]
        least = np.sum([rows.min(axis=0) for rows in by_station], axis=0)
        most = np.sum([rows.max(axis=0) for rows in by_station], axis=0)
        room = allowance.ravel() - least
        # Only the rows that can bind are kept, and of pooled slots, which are alike, only one.
        _, distinct = np.unique(np.round([least, most, room], 9), axis=1, return_index=True)
        kept = distinct[(most > allowance.ravel())[distinct]]
        options = []
        for station, tried, rows in zip(self.scenario.stations, self._tried, by_station, strict=True):
            sizes = np.array(list(tried))
            costs = size_costs(self.scenario.costs, station, sizes)
            options.append(Options(sizes, costs, (rows - rows.min(axis=0))[:, kept]))
        if not len(kept):
            return np.array([own.sizes[own.costs.argmin()] for own in options])
        scale = np.repeat([limit.scale for limit in limits], self.scenario.slots)
        choice = solve_knapsack(options, room[kept], scale[kept], seconds, _GAP)
        if choice is None:
            return None
        return np.array([own.sizes[k] for own, k in zip(options, choice.plan, strict=True)])
