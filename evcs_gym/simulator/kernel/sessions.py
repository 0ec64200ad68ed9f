"""Choosing, starting and billing a driver's session. Both event loops call these functions.

In the sessions of `Station.sessions` and of a replay, a vehicle stays for longer than it charges. A charger's `end` is
then when its vehicle leaves, and its record in `state.draws` says until when the vehicle draws power, and how much.
"""

from typing import NamedTuple

from evcs_gym.simulator.kernel.compiling import inlined, part
from evcs_gym.simulator.kernel.randomness import SERVICE, second_uniform, subkey, uniform
from evcs_gym.simulator.kernel.service import exponential_kwh, session_kwh
from evcs_gym.simulator.records import NO_SESSION, Model, Record, Slot, State, StationRecords, int64

_WEEK_HOURS, _WEEKDAY_HOURS = 168, 120


class Order(NamedTuple):
    """What a driver has come for, and at which price."""

    kwh: float
    session: int  # the row of `model.sessions` that says how long it takes, or NO_SESSION
    price: float


def _exponential_order(model: Model, station: Record, driver: Record, price: float) -> Order:
    return Order(exponential_kwh(station, driver.key), int64(NO_SESSION), price)


@part("extras", otherwise=_exponential_order)
def draw_order(model: Model, station: Record, driver: Record, price: float) -> Order:
    """Draw what a driver wants, who arrives when the station posts `price`."""
    if driver.session != NO_SESSION:
        return Order(model.sessions[driver.session].energy_kwh, int64(driver.session), price)
    if not station.has_groups:
        return Order(session_kwh(station, model.samples, driver.key), int64(NO_SESSION), price)
    hour = int(driver.time + model.rules[0].hour_of_week_at_zero) % _WEEK_HOURS
    group = model.groups[station.first_group + hour % 24 + (24 if hour >= _WEEKDAY_HOURS else 0)]
    key = subkey(driver.key, SERVICE)
    # Walker's alias method: one number picks a row evenly, and its fraction keeps that row or takes the row's alias.
    pick = uniform(key) * group.count
    row = group.first + int(pick)
    row = row if pick - int(pick) < model.sessions[row].keep else model.sessions[row].alias
    session = model.sessions[row]
    return Order(session.energy_kwh * (1 + session.spread * (2 * second_uniform(key) - 1)), row, price)


@inlined
def order_of(place: Record) -> Order:
    """Return the order of the driver who waits at a place in the line."""
    return Order(place.kwh, int64(place.session), place.price)


@inlined
def bill(bank: Record, price: float, hours: float) -> float:
    """Return what a driver pays for charging at full power for some hours."""
    return price * hours * bank.billed_per_hour


def _begin_at_full_power(
    model: Model, state: State, slot: Slot, here: StationRecords, b: int, number: int, now: float, order: Order
) -> float:
    bank = model.banks[b]
    end = now + order.kwh * bank.hours_per_kwh
    here.report.revenue += bill(bank, order.price, min(end, slot.horizon) - now)
    return end


_begin_without_a_stay = inlined(_begin_at_full_power)


@part("extras", otherwise=_begin_at_full_power)
def begin(
    model: Model, state: State, slot: Slot, here: StationRecords, b: int, number: int, now: float, order: Order
) -> float:
    """Begin a session on charger `number`, which is in bank `b`, and return when the vehicle leaves.

    The part of the session that falls before the horizon is billed at once.
    """
    if order.session == NO_SESSION:
        return _begin_without_a_stay(model, state, slot, here, b, number, now, order)
    session, bank = model.sessions[order.session], model.banks[b]
    draw = state.draws[here.station.first_charger + number]
    hours_per_kwh = max(session.charging_hours_per_kwh, bank.least_hours_per_kwh)
    draw.until = now + order.kwh * hours_per_kwh
    draw.power_kw = 1 / hours_per_kwh
    draw.loss_factor = bank.draw_kw * bank.hours_per_kwh
    end = max(now + order.kwh * session.stay_hours_per_kwh, draw.until)
    _deliver(here.report, draw, min(draw.until, slot.end) - now)
    if here.station.per_kwh:
        here.report.revenue += order.price * draw.power_kw * (min(draw.until, slot.horizon) - now)
    else:
        here.report.revenue += order.price * (min(end, slot.horizon) - now)
    return end


@part("extras")
def open_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Credit the new slot's energy to the vehicles that are still charging."""
    if here.station.has_stays:
        for number in range(here.station.chargers):
            draw = state.draws[here.station.first_charger + number]
            _deliver(here.report, draw, min(max(draw.until, slot.start), slot.end) - slot.start)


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
