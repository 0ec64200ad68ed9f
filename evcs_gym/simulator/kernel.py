"""One slot of every copy, in one compiled call."""

from collections.abc import Callable

import numpy as np

from evcs_gym.simulator import accounts, arrivals, demand, drivers, in_order, prices, sessions
from evcs_gym.simulator.compiling import entry_point, expanded, inlined, source_digest
from evcs_gym.simulator.memory import clear
from evcs_gym.simulator.queue import empty, site_at
from evcs_gym.simulator.records import GRID, LEAVE, PROFIT, Model, Outcome, Records, Scratch, Slot, State
from evcs_gym.simulator.thread_pool import FINISHED, WANTING, begin, claim, fetch_add, spin_wait

_NEVER = 1e9  # hours


@expanded
def view_of(state: State, c: int) -> State:
    return State(
        state.copies[c],
        state.queues[c],
        state.banks[c],
        state.chargers[c],
        state.draws[c],
        state.ends[c],
        state.waiting[c],
        state.road[c],
        state.visits[c],
    )


@inlined
def _begin_episode(model: Model, state: State, reports: Records) -> None:
    """Empty the stations, and go to the first slot of the warm-up, or of the episode if there is none."""
    rules, copy = model.rules[0], state.copies[0]
    copy.slot, copy.travelling, copy.visits = -rules.warm_up_slots, 0, 0
    copy.episode += 1
    copy.response = drivers.price_response(rules, copy)
    for i in range(len(reports)):
        site = site_at(model, state, reports, i)
        empty(model, state, site)
        in_order.empty(model, state, site)
        sessions.empty(model, state, site)
        site.report.qos = 1.0


@inlined
def _report_start(state: State, reports: Records) -> None:
    """Keep what the stations are like as the episode starts, and drop what the warm-up's last slot counted."""
    for i in range(len(reports)):
        report, queue, qos = reports[i], state.queues[i], reports[i].qos
        clear(reports[i : i + 1])
        report.qos, report.price, report.stored_kwh = qos, queue.last_price, queue.stored_kwh
        report.occupancy, report.travelling = queue.charging + queue.waiting, queue.travelling


@expanded
def _simulate_slot(
    model: Model, state: State, scratch: Scratch, actions: np.ndarray, rates: np.ndarray, reports: Records
) -> bool:
    """Returns False, with the copy unchanged but for `wanted`, if a buffer is too short for the slot's drivers."""
    rules, copy = model.rules[0], state.copies[0]
    hours, elapsed = rules.slot_hours, copy.slot + rules.warm_up_slots
    horizon = _NEVER if rules.continuous else rules.horizon_slots * hours
    slot = Slot(copy.slot % len(model.slots), elapsed * hours, (elapsed + 1) * hours, horizon)
    if copy.slot < 0:
        prices.post_reference(model, reports)
    else:
        prices.post(model, actions, reports)
        prices.apply_rules(model, state.queues, reports)
    if copy.slot < 0 or len(rates) == 0:
        demand.set_rates(model, slot.row, copy.response, reports)
    else:
        for i in range(len(rates)):
            reports[i].arrival_rate = rates[i]
    count = drivers.draw(model, state, slot, reports, scratch.drivers)

    moving = count + copy.travelling
    road_short = rules.overflow_rule != LEAVE and moving > len(state.road)
    log_short = 0 < len(state.visits) < copy.visits + moving * (rules.max_moves + 1)
    if moving >= len(scratch.drivers) or road_short or log_short:
        copy.wanted = moving
        return False

    arrivals.serve(model, state, slot, reports, scratch, count)
    for i in range(len(reports)):
        site = site_at(model, state, reports, i)
        if copy.slot % rules.episode_slots == 0:
            site.queue.peak_kw = 0.0
        accounts.count_drivers(rules, site)
        accounts.meter_energy(model, state, slot, site, i)
        if rules.objective in (PROFIT, GRID):
            accounts.value_backlog(model, state, slot, site)
    accounts.share_overload(model, slot, reports)
    copy.slot += 1
    return True


@inlined
def _observe(model: Model, slot: int, reports: Records, observation: np.ndarray) -> None:
    rules = model.rules[0]
    ended = slot == rules.horizon_slots and not rules.continuous
    observation[0] = 1.0 if ended else slot % rules.episode_slots / rules.episode_slots
    for i in range(len(reports)):
        station = model.stations[i]
        observation[1 + 2 * i] = reports[i].occupancy / (station.chargers + station.waiting_places)
        observation[2 + 2 * i] = reports[i].qos


@expanded
def _step_copy(
    model: Model, state: State, scratch: Scratch, actions: np.ndarray, rates: np.ndarray, out: Outcome, c: int
) -> bool:
    """Write row `c` of the outcome. Returns False if the copy waits for longer buffers."""
    copy, reports, horizon = state.copies[0], out.reports[c], model.rules[0].horizon_slots
    clear(reports)
    copy.wanted = 0
    if copy.slot == horizon:
        _begin_episode(model, state, reports)
        starting = True
    else:
        starting = copy.slot < 0  # the warm-up has waited for longer buffers
    while copy.slot < 0 or not starting:  # every slot of the warm-up, or else one slot of the episode
        if starting:
            clear(reports)
        if not _simulate_slot(model, state, scratch, actions, rates, reports):
            return False
        if not starting:
            break
    if starting:
        _report_start(state, reports)
    else:
        out.rewards[c] = accounts.reward(model, reports)
        for report in reports:
            out.costs[c] += report.shortfall
    out.terminated[c] = copy.slot == horizon
    _observe(model, copy.slot, reports, out.observations[c])
    return True


def _entry_points(digest: str) -> tuple[Callable[..., None], Callable[..., None]]:
    def step(
        model: Model,
        all_copies: State,
        scratch: Scratch,
        actions: np.ndarray,
        rates: np.ndarray,
        copies: np.ndarray,
        counters: np.ndarray,
        steps: np.ndarray,
        thread: int,
        out: Outcome,
    ) -> None:
        """Advance the listed copies by a slot, or restart those that have ended. Several threads may call it at once.

        `rates` has no columns unless the caller overrides the demand model.
        """
        _ = digest
        begin(steps, thread)
        while True:
            first, end = claim(counters, thread, len(copies))
            if first == end:
                break
            for c in copies[first:end]:
                if not _step_copy(model, view_of(all_copies, c), scratch, actions[c], rates[c], out, c):
                    fetch_add(counters, WANTING, 1)
            fetch_add(counters, FINISHED, end - first)
        spin_wait(counters, steps, thread, len(copies))

    def quote(model: Model, rows: np.ndarray, actions: np.ndarray, queues: Records, reports: Records) -> None:
        """Fill in prices and the arrival rates of an average day, without simulating."""
        _ = digest
        for c in range(len(rows)):
            prices.post(model, actions[c], reports[c])
            prices.apply_rules(model, queues[c], reports[c])
            demand.set_rates(model, rows[c], 1.0, reports[c])

    return entry_point(step), entry_point(quote)


step, quote = _entry_points(source_digest())
