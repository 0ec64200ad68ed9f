"""Closing a slot: quality of service, energy, money and the reward."""

import math

from evcs_gym.scenario.qos import qos_loss
from evcs_gym.simulator.kernel.compiling import compiled, inlined
from evcs_gym.simulator.kernel.events import place_in_line
from evcs_gym.simulator.kernel.sessions import bill
from evcs_gym.simulator.records import (
    GRID,
    THROUGHPUT,
    UTILIZATION,
    Model,
    Record,
    Records,
    Slot,
    State,
    StationRecords,
)

QOS_STEEPNESS = 300.0  # of the penalty factor in Abdalrahman (4.13b)
_qos_loss = inlined(qos_loss)


@inlined
def count_drivers(rules: Record, here: StationRecords) -> None:
    """Report the slot's counts, its QoS (Abdalrahman 4.4), and the shortfall: arrivals × max(0, target − QoS)."""
    station, queue, report = here.station, here.queue, here.report
    report.admitted = report.arrivals - report.blocked
    report.lost = report.blocked - report.redirected_out + report.abandoned
    report.occupancy, report.travelling = queue.charging + queue.waiting, queue.travelling
    report.wait_hours = max(report.wait_hours, 0.0)
    queue.last_price = report.price
    queue.deferred += report.deferred - report.returned
    loss = _qos_loss(rules.blocking_weight, report.blocked, report.delayed)
    report.qos = max(1 - loss / max(report.arrivals, 1), 0.0)
    report.shortfall = report.arrivals * max(station.qos_target - report.qos, 0.0)


@inlined
def meter_energy(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Net the chargers' draw against PV and the battery, and price the rest."""
    station, queue, report = here.station, here.queue, here.report
    rules, tariff = model.rules[0], model.slots[slot.row][here.number]
    for b in range(station.first_bank, station.end_bank):
        hours = max(state.banks[b].hours, 0.0)
        report.charging_hours += hours
        if not station.has_stays:  # `sessions` has counted the energy of those that have
            report.energy_kwh += hours * model.banks[b].power_kw
            report.metered_kwh += hours * model.banks[b].draw_kw
    net = report.metered_kwh - tariff.pv_kw * rules.slot_hours
    if station.battery_kwh > 0:
        net += _charge_battery(here, tariff.grid_target_kw * rules.slot_hours - net, rules.slot_hours)
    report.curtailed_kwh = max(-net - station.export_limit_kw * rules.slot_hours, 0.0)
    net += report.curtailed_kwh
    report.grid_kwh, report.stored_kwh = net, queue.stored_kwh
    report.energy_cost = net * (tariff.energy_price if net > 0 else rules.export_price)
    peak_kw = max(queue.peak_kw, net / rules.slot_hours)
    report.demand_charge = rules.demand_charge * (peak_kw - queue.peak_kw)
    queue.peak_kw = peak_kw


@inlined
def _charge_battery(here: StationRecords, wanted_kwh: float, hours: float) -> float:
    """Take in as much of `wanted_kwh` as the battery can, or give it out if negative. Return the amount metered."""
    station, queue = here.station, here.queue
    limit, efficiency = station.battery_kw * hours, station.battery_efficiency
    if wanted_kwh > 0:
        taken = min(wanted_kwh, limit, (station.battery_kwh - queue.stored_kwh) / efficiency)
        queue.stored_kwh = min(queue.stored_kwh + taken * efficiency, station.battery_kwh)
        return taken
    given = min(-wanted_kwh, limit, queue.stored_kwh * efficiency)
    queue.stored_kwh = max(queue.stored_kwh - given / efficiency, 0.0)
    return -given


@compiled
def value_backlog(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Estimate what those present will still draw, and what those in line will pay, before the horizon.

    In continuous operation the energy that has been billed but not yet drawn is also booked as a cost. Otherwise an
    episode would be paid for its last sessions and leave their cost to the next.
    """
    station, queue, report = here.station, here.queue, here.report
    hours_left, bank = slot.horizon - slot.end, model.banks[station.first_bank]
    free_hours = queue.working * hours_left
    for number in range(station.chargers):
        charger = state.chargers[station.first_charger + number]
        is_busy = slot.end < charger.end < math.inf
        hours = min(charger.end - slot.end, hours_left) if is_busy else 0.0
        free_hours -= hours
        if station.has_stays:
            draw = state.draws[station.first_charger + number]
            report.owed_kwh += min(max(draw.until - slot.end, 0.0), hours) * draw.power_kw * draw.loss_factor
        else:
            report.owed_kwh += hours * model.banks[charger.bank].draw_kw
    if model.rules[0].continuous:
        report.accrued_cost = station.mean_energy_price * (report.owed_kwh - queue.sold_kwh)
        queue.sold_kwh = report.owed_kwh
    for position in range(queue.waiting):
        place = place_in_line(state, here, position)
        hours = billed_hours = max(min(place.kwh * bank.hours_per_kwh, hours_left, free_hours), 0.0)
        if station.has_stays and not station.per_kwh:
            billed_hours = min(place.kwh * model.sessions[place.session].stay_hours_per_kwh, hours_left)
        report.owed_kwh += hours * bank.draw_kw
        report.queued_revenue += bill(bank, place.price, billed_hours)
        free_hours -= hours


@inlined
def share_overload(model: Model, slot: Slot, reports: Records) -> None:
    """Split the energy above the feeder's headroom among the importing stations, by their imports."""
    net = imported = 0.0
    for i in range(len(reports)):
        report = reports[i]
        net += report.grid_kwh
        imported += max(report.grid_kwh, 0.0)
    overload = net - model.headroom_kw[slot.row] * model.rules[0].slot_hours
    if overload > 0:
        for i in range(len(reports)):
            report = reports[i]
            report.overload_kwh = overload * max(report.grid_kwh, 0.0) / imported


@inlined
def reward(model: Model, reports: Records) -> float:
    """Fill in each station's term of the reward, and return their sum."""
    rules = model.rules[0]
    scale = _qos_factor(model, reports) / len(reports) if rules.objective == UTILIZATION else 1.0
    total = 0.0
    for i in range(len(reports)):
        station, report = model.stations[i], reports[i]
        if rules.objective == UTILIZATION:
            share_taken = report.occupancy / (station.chargers + station.waiting_places)
            term = scale * (share_taken * share_taken)
        elif rules.objective == THROUGHPUT:
            term = report.admitted - report.abandoned - station.penalty * report.shortfall
        else:
            term = report.revenue - report.energy_cost - report.demand_charge - station.penalty * report.shortfall
            term -= report.accrued_cost
            if rules.objective == GRID:
                term -= rules.overload_penalty * report.overload_kwh
        report.station_reward = term
        total += term
    return total


@inlined
def _qos_factor(model: Model, reports: Records) -> float:
    """Return the penalty factor of Abdalrahman (4.13b): the product of exp(−300·max(0, target + margin − QoS)²)."""
    squares = 0.0
    for i in range(len(reports)):
        gap = max(model.stations[i].qos_target + model.rules[0].margin - reports[i].qos, 0.0)
        squares += gap * gap
    return math.exp(-QOS_STEEPNESS * squares)
