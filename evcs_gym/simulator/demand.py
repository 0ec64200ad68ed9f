"""From prices to arrival rates, and from rates to drivers."""

import math

import numpy as np

from evcs_gym.simulator.compiling import compiled, inlined
from evcs_gym.simulator.randomness import Key, branch, exponential, lognormal, second_uniform
from evcs_gym.simulator.records import CONSTANT_ELASTICITY, LINEAR, Model, Record, Records, Slot


@inlined
def post_prices(model: Model, actions: np.ndarray, reports: Records) -> None:
    for i in range(len(reports)):
        station = model.stations[i]
        reports[i].price = station.lowest_price + station.price_span * (min(max(actions[i], -1.0), 1.0) + 1) / 2


@inlined
def set_rates(model: Model, row: int, reports: Records) -> None:
    """Fill in each report's `arrival_rate` from the posted prices."""
    kind = model.rules[0].demand_model
    if kind == LINEAR:
        _linear(model, row, reports)
    elif kind == CONSTANT_ELASTICITY:
        _constant_elasticity(model, row, reports)
    else:
        _logit(model, row, reports)


@inlined
def _linear(model: Model, row: int, reports: Records) -> None:
    """λᵢ = Λᵢ − βᵢ·pᵢ + Σ βᵢⱼ·pⱼ (Abdalrahman 4.1), with slopes here per unit of money."""
    for i in range(len(reports)):
        station, slot = model.stations[i], model.slots[row, i]
        rate = slot.base_rate - slot.slope * (reports[i].price - station.lowest_price)
        for k in range(station.first_link, station.end_link):
            link = model.links[k]
            rise = reports[link.station].price - model.stations[link.station].lowest_price
            rate += (link.absolute + link.relative * max(slot.base_rate, 0.0)) * rise
        reports[i].arrival_rate = max(rate, 0.0)


@compiled
def _constant_elasticity(model: Model, row: int, reports: Records) -> None:
    """λᵢ = Λᵢ·(Pᵢ/lowestᵢ)^−εᵢ·Π (Pⱼ/lowestⱼ)^εᵢⱼ."""
    for i in range(len(reports)):
        station = model.stations[i]
        rate = max(model.slots[row, i].base_rate, 0.0)
        if station.elasticity > 0:
            rate *= (reports[i].price / station.lowest_price) ** -station.elasticity
        for k in range(station.first_link, station.end_link):
            link = model.links[k]
            rate *= (reports[link.station].price / model.stations[link.station].lowest_price) ** link.relative
        reports[i].arrival_rate = rate


@compiled
def _logit(model: Model, row: int, reports: Records) -> None:
    """Each station's area splits its drivers over its links (itself among them) and staying away."""
    for i in range(len(reports)):
        reports[i].arrival_rate = 0.0
    for i in range(len(reports)):
        area = model.stations[i]
        total = area.stay_away_weight
        for k in range(area.first_link, area.end_link):
            total += _appeal(model, model.links[k], reports)
        # A link's `relative` is its share at the lowest prices, so there the area sends out exactly its base rate.
        drivers = max(model.slots[row, i].base_rate, 0.0) * (1 + area.stay_away_weight) / max(total, 1e-300)
        for k in range(area.first_link, area.end_link):
            reports[model.links[k].station].arrival_rate += drivers * _appeal(model, model.links[k], reports)


@inlined
def _appeal(model: Model, link: Record, reports: Records) -> float:
    station = model.stations[link.station]
    dearer = (reports[link.station].price - station.lowest_price) * station.billed_per_session
    return link.relative * math.exp(-model.rules[0].price_weight * dearer)


@inlined
def draw_drivers(
    model: Model, slot: Slot, number: int, episode: Key, queues: Records, reports: Records, drivers: Records
) -> int:
    """Draw the arrivals of slot `number` into `drivers`, station after station, and return how many there are.

    Potential drivers come at the highest rate that any prices can cause, each with a uniform willingness, and those
    willing at the posted prices arrive. A count of `len(drivers)` or more means that the buffer was too short.
    """
    rules = model.rules[0]
    today = branch(branch(episode, -1), int(slot.start / 24 + 1e-9))
    everywhere = lognormal(branch(today, -1), rules.daily_sigma) if rules.daily_sigma > 0 else 1.0
    slot_key, last, count = branch(episode, number), len(drivers) - 1, 0
    for i in range(len(reports)):
        rate, ceiling = reports[i].arrival_rate, model.slots[slot.row, i].ceiling
        factor = everywhere * (lognormal(branch(today, i), rules.station_sigma) if rules.station_sigma > 0 else 1.0)
        reports[i].arrival_rate *= factor
        if rate > 0:
            ceiling = ceiling if ceiling > 0 else rate
            while ceiling * (1 + 1e-9) < rate:  # only a user's demand function goes above it
                ceiling *= 2
            willing, gap = rate / ceiling, 1 / (ceiling * factor)
            stream, time, k = branch(slot_key, i), slot.start, 0
            while True:
                key = branch(stream, k)
                time += gap * exponential(key)
                if time >= slot.end:
                    break
                driver = drivers[min(count, last)]  # overwritten by the next if unwilling, which avoids a branch
                driver.time, driver.key, driver.station, driver.moves = time, key, i, 0
                count += second_uniform(key) < willing
                k += 1
        queues[i].end_arrival = count
    return count
