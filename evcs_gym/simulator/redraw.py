"""Drawing again what is still unknown about the drivers present, so that a copy does not know the real future."""

import math
from collections.abc import Callable

from evcs_gym.simulator import sessions, tournament
from evcs_gym.simulator.compiling import compiled, entry_point, source_digest
from evcs_gym.simulator.drivers import episode_key, price_response
from evcs_gym.simulator.kernel import view_of
from evcs_gym.simulator.queue import begin_session, place_in_line, site_at
from evcs_gym.simulator.randomness import Key, branch
from evcs_gym.simulator.records import EXPONENTIAL, NO_SESSION, Model, Record, Records, Site, Slot, State
from evcs_gym.simulator.service import patience_hours

_REDRAW, _MOST_TRIES = -4, 1000


@compiled
def _redraw_stay(model: Model, state: State, site: Site, number: int, now: float, key: Key, driver: Record) -> None:
    """Draw sessions for the vehicle on a charger until one lasts beyond `now`. If none does, it keeps its own."""
    station, slot = site.station, Slot(0, now, now, now)
    charger = state.chargers[station.first_charger + number]
    memoryless = station.distribution == EXPONENTIAL and not station.has_groups
    driver.time, driver.session = now if memoryless else min(float(charger.start), now), NO_SESSION
    for attempt in range(_MOST_TRIES):
        driver.key = branch(key, attempt)
        wanted = sessions.choose(model, station, driver)
        per_kwh = model.banks[charger.bank].hours_per_kwh
        if wanted[1] != NO_SESSION:
            per_kwh = max(per_kwh, model.sessions[wanted[1]].stay_hours_per_kwh)
        if driver.time + wanted[0] * per_kwh > now:
            charger.end = begin_session(model, state, slot, site, charger.bank, number, driver.time, wanted, 0.0)
            tournament.update(state.ends, station.first_node, station.leaves, number, charger.end)
            return


@compiled
def _redraw_line(model: Model, state: State, site: Site, now: float, key: Key, driver: Record) -> None:
    station, queue, _ = site
    queue.next_deadline = math.inf
    for position in range(queue.waiting):
        place = place_in_line(state, site, position)
        driver.time, driver.key, driver.session = now, branch(key, position), NO_SESSION
        place.kwh, place.session = sessions.choose(model, station, driver)
        if place.deadline < math.inf and not station.fixed_patience:
            place.deadline = now + patience_hours(station, driver.key)
        queue.next_deadline = min(queue.next_deadline, place.deadline)


def _entry_point(digest: str) -> Callable[..., None]:
    def redraw(model: Model, all_copies: State, reports: Records, drivers: Records) -> None:
        """Draw from each copy's new seed. `reports` and `drivers` are only working memory."""
        _, rules = digest, model.rules[0]
        for c in range(len(all_copies.copies)):
            state = view_of(all_copies, c)
            copy = state.copies[0]
            now, key = (copy.slot + rules.warm_up_slots) * rules.slot_hours, branch(episode_key(copy), _REDRAW)
            copy.response = price_response(rules, copy)
            for k in range(copy.travelling):
                state.road[k].key = branch(branch(key, -1), k)
            for i in range(len(reports)):
                site, own_key = site_at(model, state, reports, i), branch(key, i)
                for number in range(site.station.chargers):
                    if now < state.chargers[site.station.first_charger + number].end < math.inf:
                        _redraw_stay(model, state, site, number, now, branch(own_key, number), drivers[0])
                _redraw_line(model, state, site, now, branch(own_key, -1), drivers[0])

    return entry_point(redraw)


redraw = _entry_point(source_digest())
