"""Drawing again what is still unknown about the drivers present, so that a copy does not know the real future."""

import math

from evcs_gym.simulator.kernel import sessions, tournament
from evcs_gym.simulator.kernel.compiling import EntryPoint, compiled, source_digest
from evcs_gym.simulator.kernel.drivers import episode_key, price_response
from evcs_gym.simulator.kernel.events import begin_session, place_in_line, records_of
from evcs_gym.simulator.kernel.randomness import Key, subkey
from evcs_gym.simulator.kernel.service import patience_hours
from evcs_gym.simulator.kernel.spans import light, reference_to, rows_at
from evcs_gym.simulator.records import EXPONENTIAL, NO_SESSION, Model, Record, Records, Slot, State, StationRecords

_REDRAW, _MOST_TRIES = -4, 1000


@compiled
def _redraw_stay(
    model: Model, state: State, here: StationRecords, number: int, now: float, key: Key, driver: Record
) -> None:
    """Draw sessions for the vehicle on a charger until one lasts beyond `now`. If none does, it keeps its own."""
    station, slot = here.station, Slot(0, now, now, now)
    charger = state.chargers[station.first_charger + number]
    memoryless = station.distribution == EXPONENTIAL and not station.has_groups
    driver.time, driver.session = now if memoryless else min(float(charger.start), now), NO_SESSION
    for attempt in range(_MOST_TRIES):
        driver.key = subkey(key, attempt)
        wanted = sessions.choose(model, station, driver)
        per_kwh = model.banks[charger.bank].hours_per_kwh
        if wanted[1] != NO_SESSION:
            per_kwh = max(per_kwh, model.sessions[wanted[1]].stay_hours_per_kwh)
        if driver.time + wanted[0] * per_kwh > now:
            charger.end = begin_session(model, state, slot, here, charger.bank, number, driver.time, wanted, 0.0)
            tournament.update(state.ends, station.first_node, station.leaves, number, charger.end)
            return


@compiled
def _redraw_line(model: Model, state: State, here: StationRecords, now: float, key: Key, driver: Record) -> None:
    station, queue = here.station, here.queue
    queue.next_deadline = math.inf
    for position in range(queue.waiting):
        place = place_in_line(state, here, position)
        driver.time, driver.key, driver.session = now, subkey(key, position), NO_SESSION
        place.kwh, place.session = sessions.choose(model, station, driver)
        if place.deadline < math.inf and not station.fixed_patience:
            place.deadline = now + patience_hours(station, driver.key)
        queue.next_deadline = min(queue.next_deadline, place.deadline)


def _entry_point(digest: str) -> EntryPoint:
    def redraw(model_arrays: Model, state_arrays: State, spare_reports: Records, spare_driver: Records) -> None:
        """Draw from each copy's new seed. The last two arguments are only working memory."""
        _ = digest
        model, all_copies = reference_to(model_arrays), reference_to(state_arrays)
        rules, reports, driver = model.rules[0], light(spare_reports), light(spare_driver)[0]
        for c in range(len(all_copies.copies)):
            state = rows_at(all_copies, c)
            copy = state.copies[0]
            now, key = (copy.slot + rules.warm_up_slots) * rules.slot_hours, subkey(episode_key(copy), _REDRAW)
            copy.response = price_response(rules, copy)
            for k in range(copy.travelling):
                state.road[k].key = subkey(subkey(key, -1), k)
            for i in range(len(reports)):
                here, own_key = records_of(model, state, reports, i), subkey(key, i)
                for number in range(here.station.chargers):
                    if now < state.chargers[here.station.first_charger + number].end < math.inf:
                        _redraw_stay(model, state, here, number, now, subkey(own_key, number), driver)
                _redraw_line(model, state, here, now, subkey(own_key, -1), driver)

    return EntryPoint(redraw)


redraw = _entry_point(source_digest())
