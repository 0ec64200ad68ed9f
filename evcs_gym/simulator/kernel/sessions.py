"""Sessions in which a vehicle stays for longer than it charges: those of `Station.sessions`, and those of a replay.

Both event loops call these functions. A charger's `end` is when its vehicle leaves, and its record in `state.draws`
says until when the vehicle draws power, and how much.
"""

import numpy as np

from evcs_gym.simulator.kernel.compiling import inlined, part
from evcs_gym.simulator.kernel.randomness import SERVICE, second_uniform, subkey, uniform
from evcs_gym.simulator.kernel.service import exponential_kwh, session_kwh
from evcs_gym.simulator.records import NO_SESSION, Model, Record, Slot, State, StationRecords


def _plain_session(model: Model, station: Record, driver: Record) -> tuple[float, int]:
    return exponential_kwh(station, driver.key), NO_SESSION


@part("extras", otherwise=_plain_session)
def choose(model: Model, station: Record, driver: Record) -> tuple:
    """The energy that the driver wants, and the row of `model.sessions` that says how long it takes."""
    if driver.session != NO_SESSION:
        return model.sessions[driver.session].energy_kwh, np.int64(driver.session)
    if not station.has_groups:
        return session_kwh(station, model.samples, driver.key), NO_SESSION
    hour = int(driver.time + model.rules[0].hour_of_week_at_zero) % 168
    group = model.groups[station.first_group + hour % 24 + (24 if hour >= 120 else 0)]
    key = subkey(driver.key, SERVICE)
    # Walker's alias method: one number picks a row evenly, and its fraction keeps that row or takes the row's alias.
    chance = uniform(key) * group.count
    row = group.first + int(chance)
    row = row if chance - int(chance) < model.sessions[row].keep else model.sessions[row].alias
    session = model.sessions[row]
    return session.energy_kwh * (1 + session.spread * (2 * second_uniform(key) - 1)), row


@part("extras", otherwise=lambda model, wanted: False)
def has_stay(model: Model, wanted: tuple) -> bool:
    """Whether a result of `choose` is a session for `plug_in`."""
    return wanted[1] != NO_SESSION


def _no_stay(
    model: Model,
    state: State,
    slot: Slot,
    here: StationRecords,
    b: int,
    number: int,
    now: float,
    wanted: tuple,
    price: float,
) -> float:
    return now


@part("extras", otherwise=_no_stay)
def plug_in(
    model: Model,
    state: State,
    slot: Slot,
    here: StationRecords,
    b: int,
    number: int,
    now: float,
    wanted: tuple,
    price: float,
) -> float:
    """Start the `wanted` result of `choose` on charger `number` of bank `b`, and bill it. Returns when it ends."""
    station, report = here.station, here.report
    kwh, session, bank = wanted[0], model.sessions[wanted[1]], model.banks[b]
    draw = state.draws[station.first_charger + number]
    hours_per_kwh = max(session.charging_hours_per_kwh, bank.least_hours_per_kwh)
    draw.until = now + kwh * hours_per_kwh
    draw.power_kw, draw.loss_factor = 1 / hours_per_kwh, bank.draw_kw * bank.hours_per_kwh
    end = max(now + kwh * session.stay_hours_per_kwh, draw.until)
    _deliver(report, draw, min(draw.until, slot.end) - now)
    if station.per_kwh:
        report.revenue += price * draw.power_kw * (min(draw.until, slot.horizon) - now)
    else:
        report.revenue += price * (min(end, slot.horizon) - now)
    return end


@part("extras")
def open_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Credit the new slot's energy to the vehicles that are still charging."""
    station, report = here.station, here.report
    if station.has_stays:
        for number in range(station.chargers):
            draw = state.draws[station.first_charger + number]
            _deliver(report, draw, min(max(draw.until, slot.start), slot.end) - slot.start)


@part("extras")
def empty(model: Model, state: State, here: StationRecords) -> None:
    """Put the station's chargers as they are when an episode starts."""
    if here.station.has_stays:
        for number in range(here.station.chargers):
            state.draws[here.station.first_charger + number].until = 0.0


@inlined
def _deliver(report: Record, draw: Record, hours: float) -> None:
    report.energy_kwh += hours * draw.power_kw
    report.metered_kwh += hours * draw.power_kw * draw.loss_factor
