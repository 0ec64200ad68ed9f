"""The Simulator: copies of one scenario, stepped together."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario
from evcs_gym.scenario.fields import MAX_RATE
from evcs_gym.simulator import records, thread_pool
from evcs_gym.simulator.kernel import sharing, time_order
from evcs_gym.simulator.kernel import step as kernel
from evcs_gym.simulator.model import build_model, kernel_parts
from evcs_gym.simulator.records import Model, Outcome, Records, Request, Scratch, State, filled
from evcs_gym.simulator.replay import Replay

FIELDS: tuple[str, ...] = records.REPORT.names or ()

DemandFunction = Callable[[np.ndarray, np.ndarray], ArrayLike]
"""(slots of shape (copies,), prices of shape (copies, stations)) → arrivals per hour, (copies, stations)."""
RewardFunction = Callable[[np.ndarray, Mapping[str, np.ndarray]], ArrayLike]
"""(slots of shape (copies,), info arrays of shape (copies, stations)) → (copies,), or a term a station."""

# `quote` and `redraw` are compiled for these parts alone, which serve every model.
_GENERAL = kernel_parts(in_order=False, overflow=False, extras=True)
_DRIVERS_PER_THREAD = 8000  # in a slot; with fewer, waking a thread costs more than it saves


class Simulator:
    """Event-exact simulation of independent copies of a scenario, one slot a step.

    The environments, `evaluate` and `simulate` are thin layers over this class.

    Args:
        scenario: The network.
        copies: How many to step at once.
        threads: Threads that share the copies; by default as many as pay off. Results do not depend on it.
        slots: Length of a run, by default one episode. A longer run repeats the episode without emptying the queues.
        log_visits: Keep a record of every arrival.
        demand_fn: Replaces the scenario's demand model.
        reward_fn: Replaces the scenario's objective.
        replay: Real sessions, in place of the scenario's drivers. Episode k is the k-th stretch of `slots` slots.
    """

    def __init__(
        self,
        scenario: Scenario,
        copies: int = 1,
        *,
        threads: int | None = None,
        slots: int | None = None,
        log_visits: bool = False,
        demand_fn: DemandFunction | None = None,
        reward_fn: RewardFunction | None = None,
        replay: Replay | None = None,
    ) -> None:
        for name, value in (("copies (num_envs)", copies), ("threads", threads), ("slots", slots)):
            if value is not None and (not isinstance(value, int | np.integer) or value < 1):
                raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
        self.scenario = scenario
        self.copies = int(copies)
        self.slots = scenario.slots if slots is None else int(slots)
        self.demand_fn, self.reward_fn = demand_fn, reward_fn
        self.replay = replay
        self._log_visits = log_visits
        if replay and self.slots > replay.slots(scenario):
            raise InputError(f"the replay has only {replay.weeks} weeks, fewer than the run; give a longer period")
        self._model = self._build_model()
        self.continuous = bool(self._model.rules["continuous"][0])
        """Whether episodes start from running operation, so that their end is a truncation."""
        self._shape = (self.copies, len(scenario.stations))
        self._state = _new_state(self._model, self.copies, log_visits)
        if threads is None:
            drivers = copies * scenario.slot_hours * self._model.slots["ceiling"].mean(axis=0).sum()
            threads = min(thread_pool.usable_cores(), 1 + int(drivers / _DRIVERS_PER_THREAD))
        self._threads = min(threads, copies)
        self._all = np.arange(copies)
        self._no_rates = np.zeros((copies, 0))
        self._scratch = self._new_scratch(1)

    @property
    def slot(self) -> np.ndarray:
        """The slot that each copy simulates next; `slots` once it has ended."""
        return self._state.copies["slot"][:, 0].copy()

    @property
    def price_response(self) -> np.ndarray:
        """For each copy, its episode's elasticity ÷ the scenario's. It is 1 unless `demand.draw_elasticity` is on."""
        return self._state.copies["response"][:, 0].copy()

    def episode_of(self, copy: int) -> tuple[int, int]:
        """Return the seed of a copy and the number of the episode that it is in, or has last been in."""
        record = self._state.copies[copy, 0]
        return int(record["seed"]), int(record["episode"])

    def reseed(self, seeds: ArrayLike) -> None:
        """Give the rest of each copy's running episode other random draws.

        The drivers present stay, but how much longer they stay is drawn again, and so are a hidden day's demand and a
        hidden elasticity. Replayed sessions remain the real ones.
        """
        from evcs_gym.simulator.kernel.redraw import redraw

        self._state.copies["seed"][:, 0] = np.asarray(seeds, np.uint64)
        if not self.replay:
            memory = np.zeros(self._shape[1], records.REPORT), np.zeros(1, records.DRIVER)
            redraw(self._model._replace(parts=_GENERAL), self._state, *memory)

    def seed(self, seeds: ArrayLike, episodes: ArrayLike = 0, mask: np.ndarray | None = None) -> None:
        """Choose the seed and the number of each copy's next episode. Together they fix its potential drivers."""
        copies = self._state.copies[:, 0]
        chosen = slice(None) if mask is None else mask
        copies["seed"][chosen] = np.asarray(seeds, np.uint64)
        copies["episode"][chosen] = np.asarray(episodes) - 1

    def end(self, copies: np.ndarray) -> None:
        """End the episodes of the chosen copies now, so that their next step restarts them."""
        self._state.copies["slot"][copies] = self.slots

    def reset(self, mask: np.ndarray | None = None) -> Outcome:
        """Start the next episode of every copy, or of those in `mask`. The outcome is zero for the others."""
        chosen = self._all if mask is None else np.flatnonzero(mask)
        self.end(chosen)
        out = self._blank(np.zeros)
        self._run(np.zeros(self._shape), self._no_rates, chosen, out)
        return out

    def step(self, actions: ArrayLike) -> Outcome:
        """Simulate one slot at `actions`, (copies, stations) in [−1, 1]. A copy that had ended restarts instead."""
        return self.step_checked(check_actions(actions, self._shape))

    def step_checked(self, checked: np.ndarray) -> Outcome:
        """Do the same as `step`, with actions that `check_actions` has returned."""
        if self.demand_fn is None and self.reward_fn is None:
            out = self._blank(np.empty)  # the kernel clears the reports
            self._run(checked, self._no_rates, self._all, out)
            return out
        slots = self.slot
        rates = self._custom_rates(self.demand_fn, slots, checked) if self.demand_fn else self._no_rates
        out = self._blank(np.empty)
        self._run(checked, rates, self._all, out)
        if self.reward_fn:
            self._custom_rewards(self.reward_fn, slots, out)
        return out

    def visits(self, copy: int = 0) -> Records:
        """Return a record of each arrival of the episode, in hours since its start. It needs `log_visits`."""
        visits = self._state.visits[copy, : self._state.copies["visits"][copy, 0]]
        start = self._model.rules["warm_up_slots"][0] * self.scenario.slot_hours
        visits = visits.compress(visits["arrival"] >= start)
        for name in ("arrival", "start", "end"):
            visits[name] -= start
        return visits

    def _build_model(self) -> Model:
        model = build_model(self.scenario, self.slots, self.replay)
        if not self._log_visits:
            return model
        overflow = self.scenario.overflow.rule != "leave"  # only the general event loop can keep a log
        return model._replace(parts=kernel_parts(in_order=False, overflow=overflow, extras=True))

    def _run(self, actions: np.ndarray, rates: np.ndarray, copies: np.ndarray, out: Outcome) -> None:
        while self._try_to_run(actions, rates, copies, out):
            copies = self._grow_buffers()

    def _try_to_run(self, actions: np.ndarray, rates: np.ndarray, copies: np.ndarray, out: Outcome) -> bool:
        """Step the copies, and return whether some of them wait for longer buffers."""
        model, state, scratch = self._model, self._state, self._scratch
        request = Request(copies, actions, rates, sharing.new_counters(self._threads), thread_pool.STEPS_BEGUN)
        if self._threads == 1:
            kernel.step(model, state, scratch[0], request, out, 0)
        else:
            thread_pool.share(lambda k: kernel.step(model, state, scratch[k], request, out, k), self._threads, request)
        return request.counters[sharing.WAITING_FOR_BUFFERS] > 0

    def _blank(self, allocate: Callable[..., Records]) -> Outcome:
        copies, stations = self._shape
        observations = np.zeros((copies, 2 * stations + 1), np.float32)
        reports = allocate(self._shape, records.REPORT)
        return Outcome(observations, np.zeros(copies), np.zeros(copies), np.zeros(copies, bool), reports)

    def _new_scratch(self, drivers: int) -> list[Scratch]:
        overflow = self.scenario.overflow.rule != "leave"
        return [time_order.new_scratch(drivers, overflow) for _ in range(self._threads)]

    def _grow_buffers(self) -> np.ndarray:
        """Make room for the drivers of the copies that wait for it, and return those copies."""
        state, moves = self._state, int(self._model.rules["max_moves"][0])
        drivers = int(state.copies["buffers_needed"].max() * 1.5) + 16
        if drivers > len(self._scratch[0].drivers):
            self._scratch = self._new_scratch(drivers)
        if moves:
            state = state._replace(road=_widened(state.road, drivers))
        if state.visits.size:
            rows = 2 * int(state.copies["visits"].max()) + drivers * (moves + 1)
            state = state._replace(visits=_widened(state.visits, rows))
        self._state = state
        return np.flatnonzero(state.copies["buffers_needed"])

    def _custom_rates(self, demand_fn: DemandFunction, slots: np.ndarray, actions: np.ndarray) -> np.ndarray:
        slots = slots % self.scenario.slots
        prices = quote(self.scenario, slots, actions, self._state.queues["last_price"])["price"]
        rates = _returned("demand_fn", demand_fn(slots, prices), [self._shape])
        if rates.max() > 10 * MAX_RATE:
            raise InputError(f"demand_fn returned {rates.max():g} arrivals an hour; the limit is a million")
        return np.maximum(rates, 0)

    def _custom_rewards(self, reward_fn: RewardFunction, slots: np.ndarray, out: Outcome) -> None:
        returned = reward_fn(slots % self.scenario.slots, as_info(out.reports))
        terms = _returned("reward_fn", returned, [self._shape, self._shape[:1]])
        terms[slots == self.slots] = 0
        out.rewards[:] = terms if terms.ndim == 1 else terms.sum(axis=1)
        out.reports["station_reward"] = terms[:, None] / self._shape[1] if terms.ndim == 1 else terms

    def select(self, rows: np.ndarray) -> "Simulator":
        """Return an independent simulator that holds some of the copies in their present state."""
        state = self.__getstate__() | {
            "copies": len(rows),
            "_shape": (len(rows), self._shape[1]),
            "_threads": 1,
            "_state": State(*(array[rows] for array in self._state)),
        }
        selection = Simulator.__new__(Simulator)
        selection.__setstate__(state)
        return selection

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_model": None, "_scratch": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._model = self._build_model()
        self._state = State(*(np.array(array, order="C") for array in self._state))  # unpickled ones may be read-only
        self._all, self._no_rates = np.arange(self.copies), np.zeros((self.copies, 0))
        self._scratch = self._new_scratch(1)


def _new_state(model: Model, copies: int, log_visits: bool) -> State:
    """Return the state of copies whose episodes have ended. `road` and `visits` grow when they are needed."""
    stations = model.stations
    chargers = int(stations["chargers"].sum())
    state = State(
        copies=np.zeros((copies, 1), records.COPY),
        queues=np.zeros((copies, len(stations)), records.QUEUE),
        full_until=np.zeros((copies, len(stations))),
        banks=np.zeros((copies, len(model.banks)), records.BANK_USE),
        chargers=np.zeros((copies, chargers), records.CHARGER),
        draws=np.zeros((copies, chargers if stations["has_stays"].any() else 0), records.DRAW),
        ends=np.zeros((copies, 2 * int(stations["leaves"].sum())), np.int64),
        waiting=np.zeros((copies, int(stations["line_length"].sum())), records.WAITING),
        road=np.zeros((copies, 0), records.DRIVER),
        visits=np.zeros((copies, 1 if log_visits else 0), records.VISIT),
    )
    state.copies["slot"] = model.rules["horizon_slots"][0]
    return state


def as_info(reports: Records) -> dict[str, Any]:
    """Return the reports' fields as separate arrays."""
    return {name: reports[name] for name in FIELDS}


def quote(scenario: Scenario, slots: ArrayLike, actions: ArrayLike, last_prices: ArrayLike | None = None) -> Records:
    """Return the `price` and `arrival_rate` of an average day for each slot and row of actions, (rows, stations).

    The prices obey the scenario's price rules. The limit on a step applies only if `last_prices` are given.
    """
    rows = np.array(slots, np.int64).ravel()
    if rows.size and not 0 <= rows.min() <= rows.max() < scenario.slots:
        raise InputError(f"slots must be from 0 to {scenario.slots - 1}")
    reports = np.zeros((len(rows), len(scenario.stations)), records.REPORT)
    if last_prices is None:
        queues = np.zeros((len(rows), 0), records.QUEUE)
    else:
        queues = filled(records.QUEUE, reports.shape, last_price=last_prices)
    model = build_model(scenario, scenario.slots)._replace(parts=_GENERAL)
    kernel.quote(model, rows, check_actions(actions, reports.shape), queues, reports)
    return reports


def check_actions(actions: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return a float64 copy of the actions, which must have this shape and no NaN."""
    try:
        checked = np.array(actions, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"the action must be numbers of shape {shape}: {error}") from None
    if checked.shape != shape:
        raise InputError(f"the action has shape {checked.shape}; give one price a station, shape {shape}")
    if np.isnan(checked).any():
        raise InputError(f"the action is NaN at index {np.argwhere(np.isnan(checked))[0].tolist()}; check the policy")
    return checked


def _widened(array: Records, columns: int) -> Records:
    wider = np.zeros((len(array), max(columns, array.shape[1])), array.dtype)
    old_bytes = array.view(np.uint8)  # bytes are copied several times faster than records
    wider.view(np.uint8)[:, : old_bytes.shape[1]] = old_bytes
    return wider


def _returned(function: str, value: ArrayLike, shapes: list[tuple[int, ...]]) -> np.ndarray:
    array = np.array(value, np.float64, order="C")
    if array.shape not in shapes:
        raise InputError(f"{function} returned shape {array.shape}; it must return {' or '.join(map(str, shapes))}")
    if not np.isfinite(array).all():
        raise InputError(f"{function} returned a value that is not finite")
    return array
