"""The cheapest sizes by simulation, for sessions that no queue formula describes.

Without overflow the stations are independent, so one simulation tries a new size at every station. All simulations have
the same drivers. A knapsack picks the cheapest of the sizes tried, the sizes around its choice are tried next, and the
search ends when they save next to nothing.
It starts from Erlang's loss formula at the modified offered load.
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
from planning.sizing.repair import no_room_error
from planning.sizing.sizes import resized, size_costs, size_limits
from planning.sizing.targets import Limit
from planning.solving.results import Status

_DRIVERS, _RUNS = 5e5, 8
_GAP, _SECONDS_A_KNAPSACK = 0.01, 2.0  # the simulations' own error is worth about as much as this gap
_WORTHWHILE_SAVING = 0.004  # of the cost, from one round of simulations to the next
_OVERFLOW_ROUNDS, _MOST_PLACES_TRIED = 6, 12


def needs_simulated_search(scenario: Scenario) -> bool:
    """Tell whether the scenario has observed sessions or days, for which the queue formulas are not even close."""
    return bool(scenario.demand.daily_levels) or any(station.sessions for station in scenario.stations)


def peak_offered_load(scenario: Scenario) -> np.ndarray:
    """Return the most vehicles that each station would hold on an average day if nobody were turned away."""
    return session_profile(scenario, rates_at(scenario, scenario.reference_actions)).offered_load.max(axis=0)


class SimulatedSearch:
    """Sizes tried so far, and what they gave. One search can serve several targets for the same scenario."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario, self._seed = scenario, search_seed(Search.SIZING, seed)
        self._apart = scenario
        if routing_of(scenario) is not None:
            self._apart = scenario.replace(overflow={}, stations=[s.replace(transfer={}) for s in scenario.stations])
        self._low, self._high = size_limits(scenario)
        self._loads = peak_offered_load(scenario)
        # Even on a very busy day, chargers beyond these would stand idle.
        useful = np.ceil(4 * self._loads + 12 * np.sqrt(self._loads) + 12).astype(int)
        self._high[:, 0] = np.clip(useful, self._low[:, 0], self._high[:, 0])
        self._simulated: list[Counts] = []
        self._tried: list[dict[tuple[int, int], int]] = [{} for _ in scenario.stations]  # to the simulation's number

    @property
    def simulations(self) -> int:
        """How many simulations have been run."""
        return len(self._simulated)

    def solve(self, limits: list[Limit], seconds: float) -> tuple[np.ndarray, Measurement, Status]:
        """Return the sizes, (stations, 2), what they give on the search's own days, and the status.

        With overflow, or when the time runs out, the sizes may narrowly miss the limits.

        Raises:
            InfeasibleError: If even the largest sizes miss them.
        """
        started, sizes = time.monotonic(), self._first_guess(limits)
        self._try([[tuple(size)] for size in sizes.tolist()], np.inf)
        deadline = time.monotonic() + seconds  # from here, as the first simulation may have had to be compiled
        allowance = np.zeros((len(limits), self.scenario.slots))
        sizes = self._search(limits, allowance, sizes, deadline)
        found = [(sizes, self.measure(sizes, limits))]
        if not found[0][1].met and np.array_equal(sizes[:, 0], self._high[:, 0]):
            raise no_room_error(found[0][1])
        # With overflow, the stations alone are a biased guide. The limits are moved by the bias that the network shows.
        for _ in range(_OVERFLOW_ROUNDS if self.has_overflow else 0):
            alone = sum(self._parts(limits, sizes))
            allowance = (allowance + alone - found[-1][1].excess) / 2
            sizes = self._search(limits, allowance, sizes, deadline)
            if time.monotonic() < deadline and not any(np.array_equal(sizes, other) for other, _ in found):
                found.append((sizes, self.measure(sizes, limits)))
            else:
                sizes = found[-1][0]
        sizes, measured = min(found, key=lambda pair: (pair[1].excess.clip(0).sum(), self._cost(pair[0])))
        now = time.monotonic()
        return sizes, measured, Status(self._cost(sizes), None, now - started, timed_out=now > deadline)

    def tightened(self, limits: list[Limit], sizes: np.ndarray, excess: np.ndarray, seconds: float) -> np.ndarray:
        """Search again, allowing for the `excess` that other days show for `sizes`, an earlier answer."""
        bias = sum(self._parts(limits, sizes)) - excess
        allowance = np.where(excess > 0, bias - 1e-6, bias.clip(max=0) / 2)
        return self._search(limits, allowance, sizes, time.monotonic() + seconds)

    @property
    def has_overflow(self) -> bool:
        """Whether blocked drivers try other stations, so that the stations are not independent."""
        return self._apart is not self.scenario

    def _cost(self, sizes: np.ndarray) -> float:
        pairs = zip(self.scenario.stations, sizes, strict=True)
        return float(sum(size_costs(self.scenario.costs, station, size[None])[0] for station, size in pairs))

    def measure(self, sizes: np.ndarray, limits: list[Limit]) -> Measurement:
        """Simulate the whole network, with its overflow, on the search's own days."""
        return Measurement(simulate_service(resized(self.scenario, sizes), self._seed, _DRIVERS, runs=_RUNS), limits)

    def _first_guess(self, limits: list[Limit]) -> np.ndarray:
        most = np.full(len(self._loads), 0.5)
        for limit in limits:
            if not limit.on_wait:
                most[limit.stations] = np.minimum(most[limit.stations], max(limit.most, 1e-4))
        sizes = self._low.copy()
        for i, load in enumerate(self._loads):
            counts = np.arange(1, int(load + 8 * load**0.5) + 12)
            sizes[i, 0] = 1 + (erlang_b(load, counts) > most[i]).sum()
        return np.clip(sizes, self._low, self._high)

    def _search(self, limits: list[Limit], allowance: np.ndarray, sizes: np.ndarray, deadline: float) -> np.ndarray:
        rows: dict[int, np.ndarray] = {}
        self._try(self._around(sizes), deadline)
        best, least = sizes, np.inf
        while True:
            chosen = self._cheapest(
                limits, allowance, rows, min((deadline - time.monotonic()) / 8, _SECONDS_A_KNAPSACK)
            )
            if chosen is None and least < np.inf:  # the solver ran out of time
                return best
            if chosen is None:
                chosen = np.clip([(max(tried)[0] * 5 // 4 + 1, 0) for tried in self._tried], self._low, self._high)
                # Where chargers have run out, waiting places may still raise the throughput.
                wanted = [
                    [(chargers, places), *((chargers, more) for more in range(places, most + 1) if chargers == top)]
                    for (chargers, places), (top, most) in zip(chosen.tolist(), self._high.tolist(), strict=True)
                ]
                if not self._try([sizes[:_MOST_PLACES_TRIED] for sizes in wanted], np.inf):
                    return chosen
                continue
            cost = self._cost(chosen)
            if cost >= least * (1 - _WORTHWHILE_SAVING):
                return chosen if cost < least else best
            best, least = chosen, cost
            if not self._try(self._around(best), deadline):
                return best

    def _around(self, sizes: np.ndarray) -> list[list[tuple[int, int]]]:
        """Return each station's neighbouring sizes. A large station also takes steps of up to √chargers."""
        neighbours = []
        for size, low, high in zip(sizes, self._low, self._high, strict=True):
            strides = [2**k for k in range(1, 8) if 4**k <= size[0]]
            moves = [(1, 0), (-1, 0), (0, 1), (-1, 1), (0, -1), (1, -1), (-1, 2)]
            moves += [(sign * stride, 0) for stride in strides for sign in (1, -1)]
            neighbours.append([tuple(other) for other in np.clip(size + moves, low, high).tolist()])
        return neighbours

    def _try(self, wanted: list[list[tuple[int, int]]], deadline: float) -> bool:
        """Simulate those of the wanted sizes that are new, one of every station at a time. Returns whether any was."""
        before = self.simulations
        new = [
            [size for size in dict.fromkeys(sizes) if size not in tried]
            for sizes, tried in zip(wanted, self._tried, strict=True)
        ]
        for k in range(max(map(len, new))):
            if time.monotonic() > deadline:
                break
            sizes = [own[k] if k < len(own) else fallback[0] for own, fallback in zip(new, wanted, strict=True)]
            counts = simulate_service(resized(self._apart, np.array(sizes)), self._seed, _DRIVERS, runs=_RUNS)
            for tried, size in zip(self._tried, sizes, strict=True):
                tried.setdefault(size, self.simulations)
            self._simulated.append(counts.mean_run())
        return self.simulations > before

    def _excess(self, limits: list[Limit], number: int) -> np.ndarray:
        """Return each station's part of the excess in one simulation: (stations, limits, slots)."""
        return np.stack([limit.excess_by_station(self._simulated[number]) for limit in limits], axis=1)

    def _parts(self, limits: list[Limit], sizes: np.ndarray) -> list[np.ndarray]:
        numbers = [tried[tuple(size)] for tried, size in zip(self._tried, sizes.tolist(), strict=True)]
        excess = {number: self._excess(limits, number) for number in set(numbers)}
        return [excess[number][i] for i, number in enumerate(numbers)]

    def _cheapest(
        self, limits: list[Limit], allowance: np.ndarray, excess: dict[int, np.ndarray], seconds: float
    ) -> np.ndarray | None:
        """Return the cheapest of the sizes tried whose excess is within the allowance, or None. `excess` is a cache."""
        for number in range(len(excess), self.simulations):
            excess[number] = self._excess(limits, number)
        by_station = [np.array([excess[k][i].ravel() for k in tried.values()]) for i, tried in enumerate(self._tried)]
        least, most = (sum(extreme(rows, axis=0) for rows in by_station) for extreme in (np.min, np.max))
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
            return np.array([o.sizes[o.costs.argmin()] for o in options])
        scale = np.repeat([max(limit.most, 1e-3) for limit in limits], self.scenario.slots)
        choice = solve_knapsack(options, room[kept], scale[kept], seconds, _GAP)
        return None if choice is None else np.array([o.sizes[k] for o, k in zip(options, choice.plan, strict=True)])
