"""Drawing again what is still unknown about the drivers present, so that a copy does not know the real future."""

import math

from evcs_gym.simulator.kernel import sessions, tournament
from evcs_gym.simulator.kernel.compiling import EntryPoint, compiled, source_digest
from evcs_gym.simulator.kernel.drivers import REDRAW, episode_key, price_response
from evcs_gym.simulator.kernel.events import place_in_line, records_of
from evcs_gym.simulator.kernel.randomness import Key, subkey
from evcs_gym.simulator.kernel.service import patience_hours
from evcs_gym.simulator.kernel.spans import light, reference_to, rows_at
from evcs_gym.simulator.records import EXPONENTIAL, NO_SESSION, Model, Record, Records, Slot, State, StationRecords

_MOST_TRIES = 1000
_NOT_ON_A_CHARGER = -1  # the subkey for drivers on the road or in line, beside the stations' or the chargers' numbers


@compiled
def _redraw_stay(
    model: Model, state: State, here: StationRecords, number: int, now: float, key: Key, driver: Record
) -> None:
    """Draw sessions for the vehicle on a charger until one lasts beyond `now`. If none does, it keeps its own."""
    station = here.station
    charger = state.chargers[station.first_charger + number]
    memoryless = station.distribution == EXPONENTIAL and not station.has_groups
    driver.time = now if memoryless else min(float(charger.start), now)
    driver.session = NO_SESSION
    for attempt in range(_MOST_TRIES):
        driver.key = subkey(key, attempt)
        order = sessions.draw_order(model, station, driver, 0.0)  # the driver has been billed already
        hours_per_kwh = model.banks[charger.bank].hours_per_kwh
        if order.session != NO_SESSION:
            hours_per_kwh = max(hours_per_kwh, model.sessions[order.session].stay_hours_per_kwh)
        if driver.time + order.kwh * hours_per_kwh > now:
            instant = Slot(0, now, now, now)
            charger.end = sessions.begin(model, state, instant, here, charger.bank, number, driver.time, order)
            tournament.update(state.ends, station, number, charger.end)
            return


@compiled
def _redraw_line(model: Model, state: State, here: StationRecords, now: float, key: Key, driver: Record) -> None:
    """Draw again what those in line want, and how much longer they will wait for it."""
    station, queue = here.station, here.queue
    queue.next_deadline = math.inf
    driver.time = now
    driver.session = NO_SESSION
    for position in range(queue.waiting):
        place = place_in_line(state, here, position)
        driver.key = subkey(key, position)
        place.kwh, place.session, place.price = sessions.draw_order(model, station, driver, place.price)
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
            now = (copy.slot + rules.warm_up_slots) * rules.slot_hours
            key = subkey(episode_key(copy), REDRAW)
            copy.response = price_response(rules, copy)
            for k in range(copy.travelling):
                state.road[k].key = subkey(subkey(key, _NOT_ON_A_CHARGER), k)
            for i in range(len(reports)):
                here, station_key = records_of(model, state, reports, i), subkey(key, i)
                for number in range(here.station.chargers):
                    if now < state.chargers[here.station.first_charger + number].end < math.inf:
                        _redraw_stay(model, state, here, number, now, subkey(station_key, number), driver)
                _redraw_line(model, state, here, now, subkey(station_key, _NOT_ON_A_CHARGER), driver)

    return EntryPoint(redraw)


redraw = _entry_point(source_digest())
