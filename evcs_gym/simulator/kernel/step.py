"""The kernel's entry points: one slot of every copy in one compiled call, and the prices and rates without a slot."""

import numpy as np

from evcs_gym.simulator.kernel import accounts, arrivals, demand, drivers, events, in_order, prices, sessions, sharing
from evcs_gym.simulator.kernel.compiling import EntryPoint, inlined, pasted, source_digest
from evcs_gym.simulator.kernel.events import records_of
from evcs_gym.simulator.kernel.intrinsics import atomic_add, clear
from evcs_gym.simulator.kernel.spans import light, reference_to, rows_at
from evcs_gym.simulator.records import GRID, LEAVE, PROFIT, Model, Outcome, Records, Request, Scratch, Slot, State

_NEVER = 1e9  # hours


@inlined
def _begin_episode(model: Model, state: State, reports: Records) -> None:
    """Empty the stations, and go to the first slot of the warm-up, or of the episode if there is no warm-up."""
    rules, copy = model.rules[0], state.copies[0]
    copy.slot = -rules.warm_up_slots
    copy.travelling = copy.visits = 0
    copy.episode += 1
    copy.response = drivers.price_response(rules, copy)
    for i in range(len(reports)):
        here = records_of(model, state, reports, i)
        events.empty(model, state, here)
        in_order.empty(model, state, here)
        sessions.empty(model, state, here)
        clear(reports, i)
        here.report.qos = 1.0


@inlined
def _report_start(state: State, reports: Records) -> None:
    """Report what the stations are like as the episode starts, without what the warm-up's last slot counted."""
    for i in range(len(reports)):
        report, queue = reports[i], state.queues[i]
        qos = report.qos
        clear(reports, i)
        report.qos = qos
        report.price = queue.last_price
        report.stored_kwh = queue.stored_kwh
        report.occupancy = queue.charging + queue.waiting
        report.travelling = queue.travelling


@pasted
def _simulate_slot(
    model: Model, state: State, scratch: Scratch, actions: np.ndarray, rates: np.ndarray, reports: Records
) -> bool:
    """Simulate the copy's next slot. If a buffer is too short for it, set `buffers_needed` and return False."""
    rules, copy = model.rules[0], state.copies[0]
    hours, elapsed = rules.slot_hours, copy.slot + rules.warm_up_slots
    horizon = _NEVER if rules.continuous else rules.horizon_slots * hours
    slot = Slot(copy.slot % len(model.slots), elapsed * hours, (elapsed + 1) * hours, horizon)
    warming_up = copy.slot < 0
    for i in range(len(reports)):
        clear(reports, i)
        reports[i].price = model.stations[i].reference_price
    if not warming_up:
        prices.post(model, actions, reports)
        prices.apply_rules(model, state.queues, reports)
    if warming_up or len(rates) == 0:
        demand.set_rates(model, slot.row, copy.response, reports)
    else:
        for i in range(len(rates)):
            reports[i].arrival_rate = rates[i]
    count = drivers.draw(model, state, slot, reports, scratch.drivers)

    moving = count + copy.travelling
    road_is_short = rules.overflow_rule != LEAVE and moving > len(state.road)
    log_is_short = 0 < len(state.visits) < copy.visits + moving * (rules.max_moves + 1)
    if moving >= len(scratch.drivers) or road_is_short or log_is_short:
        copy.buffers_needed = moving
        return False

    arrivals.serve(model, state, slot, reports, scratch, count)
    new_billing_period = copy.slot % rules.episode_slots == 0
    for i in range(len(reports)):
        here = records_of(model, state, reports, i)
        if new_billing_period:
            here.queue.peak_kw = 0.0
        accounts.count_drivers(rules, here)
        accounts.meter_energy(model, state, slot, here)
        if rules.objective == PROFIT or rules.objective == GRID:
            accounts.value_backlog(model, state, slot, here)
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


@pasted
def _step_copy(model: Model, state: State, scratch: Scratch, request: Request, out: Outcome, c: int) -> bool:
    """Step copy `c`, and write its row of the outcome. Return False if the copy has to wait for longer buffers."""
    copy, reports, horizon = state.copies[0], out.reports[c], model.rules[0].horizon_slots
    copy.buffers_needed = 0
    restarting = copy.slot == horizon or copy.slot < 0  # below 0, a warm-up has waited for longer buffers
    if copy.slot == horizon:
        _begin_episode(model, state, reports)
    last_slot = 0 if restarting else copy.slot + 1
    while copy.slot < last_slot:
        if not _simulate_slot(model, state, scratch, request.actions[c], request.rates[c], reports):
            return False
    if restarting:
        _report_start(state, reports)
    else:
        out.rewards[c] = accounts.reward(model, reports)
        for i in range(len(reports)):
            out.costs[c] += reports[i].shortfall
    out.terminated[c] = copy.slot == horizon
    _observe(model, copy.slot, reports, out.observations[c])
    return True


def _entry_points(digest: str) -> tuple[EntryPoint, EntryPoint]:
    def step(
        model_arrays: Model,
        state_arrays: State,
        scratch_arrays: Scratch,
        request_arrays: Request,
        outcome_arrays: Outcome,
        thread: int,
    ) -> bool:
        """Advance the requested copies by a slot, or restart those that have ended.

        Several threads may call it at once. It tells thread 0 whether they have all finished.
        """
        _ = digest
        model = reference_to(model_arrays)
        all_copies = reference_to(state_arrays)
        scratch = reference_to(scratch_arrays)
        request = reference_to(request_arrays)
        out = reference_to(outcome_arrays)
        sharing.begin(request, thread)
        while True:
            first, end = sharing.claim(request, thread)
            if first == end:
                break
            for k in range(first, end):
                c = request.copies[k]
                if not _step_copy(model, rows_at(all_copies, c), scratch, request, out, c):
                    atomic_add(request.counters, sharing.WAITING_FOR_BUFFERS, 1)
            atomic_add(request.counters, sharing.FINISHED, end - first)
        return sharing.spin_wait(request, thread)

    def quote(model_arrays: Model, rows: np.ndarray, actions: np.ndarray, queues: Records, reports: Records) -> None:
        """Fill in the prices and the arrival rates of an average day, without simulating."""
        _ = digest
        model = reference_to(model_arrays)
        for c in range(len(light(rows))):
            quoted = light(reports)[c]
            prices.post(model, light(actions)[c], quoted)
            prices.apply_rules(model, light(queues)[c], quoted)
            demand.set_rates(model, light(rows)[c], 1.0, quoted)

    return EntryPoint(step), EntryPoint(quote)


step, quote = _entry_points(source_digest())
