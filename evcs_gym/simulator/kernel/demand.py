"""From prices to arrival rates."""

import math

from evcs_gym.simulator.kernel.compiling import inlined, part
from evcs_gym.simulator.records import CONSTANT_ELASTICITY, LINEAR, LOGIT, Model, Record, Records


@inlined
def set_rates(model: Model, row: int, response: float, reports: Records) -> None:
    """Fill in each report's `arrival_rate` from the posted prices. `response` multiplies every response to them."""
    kind = model.rules[0].demand_model
    if kind == LINEAR:
        _linear(model, row, response, reports)
    elif kind == CONSTANT_ELASTICITY:
        _constant_elasticity(model, row, response, reports)
    elif kind == LOGIT:
        _logit(model, row, reports)


@inlined
def _linear(model: Model, row: int, response: float, reports: Records) -> None:
    """Set the rates λᵢ = Λᵢ − βᵢ·pᵢ + Σ βᵢⱼ·pⱼ (Abdalrahman 4.1). Here the slopes are per unit of money."""
    for i in range(len(reports)):
        station, slot = model.stations[i], model.slots[row][i]
        rate = slot.base_rate - response * slot.slope * (reports[i].price - station.reference_price)
        for k in range(station.first_link, station.end_link):
            link = model.links[k]
            rise = response * (reports[link.station].price - model.stations[link.station].reference_price)
            rate += (link.absolute + link.relative * max(slot.base_rate, 0.0)) * rise
        reports[i].arrival_rate = max(rate, 0.0)


@inlined
def _constant_elasticity(model: Model, row: int, response: float, reports: Records) -> None:
    """Set the rates λᵢ = Λᵢ·(Pᵢ/referenceᵢ)^−εᵢ·Π (Pⱼ/referenceⱼ)^εᵢⱼ."""
    for i in range(len(reports)):
        station = model.stations[i]
        rate = max(model.slots[row][i].base_rate, 0.0)
        if station.elasticity > 0:
            rate *= (reports[i].price / station.reference_price) ** (-response * station.elasticity)
        for k in range(station.first_link, station.end_link):
            link = model.links[k]
            ratio = reports[link.station].price / model.stations[link.station].reference_price
            rate *= ratio ** (response * link.relative)
        reports[i].arrival_rate = rate


@part("extras")
def _logit(model: Model, row: int, reports: Records) -> None:
    """Split the drivers of each station's area between its linked stations, itself among them, and staying away."""
    for i in range(len(reports)):
        reports[i].arrival_rate = 0.0
    for i in range(len(reports)):
        area = model.stations[i]
        total = area.stay_away_weight
        for k in range(area.first_link, area.end_link):
            total += _appeal(model, model.links[k], reports)
        # A link's `relative` is its share at the lowest prices, so there the area sends out exactly its base rate.
        drivers = max(model.slots[row][i].base_rate, 0.0) * (1 + area.stay_away_weight) / max(total, 1e-300)
        for k in range(area.first_link, area.end_link):
            reports[model.links[k].station].arrival_rate += drivers * _appeal(model, model.links[k], reports)


@inlined
def _appeal(model: Model, link: Record, reports: Records) -> float:
    """Return a station's weight in the logit choice, which falls with what a session costs there."""
    station = model.stations[link.station]
    extra_cost = (reports[link.station].price - station.lowest_price) * station.billed_per_session
    return link.relative * math.exp(-model.rules[0].price_weight * extra_cost)
