"""Backward induction on the Markov model, with each station on its own in a market that is given."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from agents.reference.markov.model import MarkovModel
from evcs_gym.scenario import Scenario

_LEVELS = 16


@dataclass(frozen=True, eq=False)
class Menu:
    """The prices that are tried at each station, in rising order. The arrays have the shape (stations, options)."""

    prices: np.ndarray
    actions: np.ndarray
    """The same prices as actions from −1 to 1."""
    discrete: np.ndarray
    """Whether a station may post only these prices. Otherwise they lie evenly, and it may post any between them."""
    reach: np.ndarray | None
    """The first and last option, (2, stations, options), that the largest price step allows after each option."""

    @classmethod
    def of(cls, scenario: Scenario, levels: int = _LEVELS) -> Self:
        """Return the prices that the scenario allows. A station that may post many gets `levels` evenly spaced ones."""
        rules = scenario.price_rules
        allowed = []
        for station in scenario.stations:
            prices, (low, high) = rules.band_prices(station.price_range), rules.limits(station.price_range)
            if not prices and rules.round_to and high - low < levels * rules.round_to:
                prices = list(np.linspace(low, high, round((high - low) / rules.round_to) + 1))
            allowed.append(prices)
        discrete = np.array([bool(prices) for prices in allowed])
        count = max(3, *(len(prices) if prices else levels for prices in allowed))
        menu = np.zeros((len(allowed), count))
        for i, (prices, station) in enumerate(zip(allowed, scenario.stations, strict=True)):
            if prices:
                menu[i] = np.pad(prices, (0, count - len(prices)), "edge")
            else:
                menu[i] = np.linspace(*rules.limits(station.price_range), count)
        lowest, highest = np.array([s.price_range for s in scenario.stations]).T[..., None]
        actions = 2 * (menu - lowest) / np.where(highest > lowest, highest - lowest, 1) - 1
        reach = None
        if rules.max_step:
            steps = np.array([[-1], [1]]) * (rules.max_step + 1e-9)
            reach = np.stack([np.interp(row + steps, row, np.arange(count)) for row in menu], axis=1)
            reach = np.where(discrete[:, None], [np.ceil(reach[0]), np.floor(reach[1])], reach)
        return cls(menu, actions, discrete, reach)


class Market(NamedTuple):
    """What each station takes as given."""

    rates: np.ndarray
    """Its arrivals per hour at each of its prices, (slots, stations, options)."""
    side_effects: np.ndarray
    """What each of its prices is worth to other stations and to later slots, in the same shape."""
    per_blocked: np.ndarray | None = None
    """What a driver whom it blocks is worth to other stations, (slots, stations)."""
    surcharge_per_kwh: np.ndarray | None = None
    """What one more kWh adds to the penalty for overloading the feeder, (slots,)."""


class Solution(NamedTuple):
    """The result of backward induction. Both arrays have the shape (slots, states)."""

    choices: np.ndarray
    """The best option. A fraction means a price between two options."""
    ahead: np.ndarray
    """The value of the state in which the slot ends."""


def option_values(model: MarkovModel, menu: Menu, market: Market, slot: int, ahead: np.ndarray) -> np.ndarray:
    """Return the slot's mean reward plus the mean of `ahead`, (states, options)."""
    rates = market.rates[slot]
    per_blocked = None if market.per_blocked is None else market.per_blocked[slot]
    surcharge = 0.0 if market.surcharge_per_kwh is None else market.surcharge_per_kwh[slot]
    earnings = model.earnings(slot, menu.prices, rates, ahead, per_blocked, surcharge)
    return earnings - model.penalty(slot, rates) + market.side_effects[slot, model.owner]


def induce(model: MarkovModel, menu: Menu, market: Market, distribution: np.ndarray | None = None) -> Solution:
    """Find the best price for each slot and state.

    In continuous operation the induction starts well after the episode's end and wraps around, which is relative
    value iteration for the average reward. Given the `distribution` of the states, (slots, states), each station
    instead takes the one price a slot that is best on average.
    """
    slots = model.scenario.slots
    owner = model.owner
    choices, ahead = np.zeros((2, slots, len(owner)))
    values = np.zeros((len(owner), 1))
    for slot in np.arange(slots + model.lead_slots)[::-1] % slots:
        ahead[slot] = values.max(axis=1)
        q_values = option_values(model, menu, market, slot, values)
        if distribution is None:
            choices[slot] = best_option(q_values, menu.discrete[owner])
        else:
            choices[slot] = best_option(model.by_station(distribution[slot, :, None] * q_values), menu.discrete)[owner]
        # Under a largest step the last price is part of the state, and the simulator stops on the way to the choice.
        posted = choices[slot, :, None]
        values = value_at(q_values, posted if menu.reach is None else posted.clip(*menu.reach[:, owner]))
        values -= values[model.first[owner], :1]
    return Solution(choices, ahead)


def flat_choices(model: MarkovModel, menu: Menu, market: Market) -> np.ndarray:
    """Return the best option of each station if it has to keep one price throughout."""
    slots = model.scenario.slots
    values = np.zeros((len(model.owner), 1))
    after_episode = np.zeros((1, 1))
    for step in reversed(range(slots + model.lead_slots)):
        values = option_values(model, menu, market, step % slots, values)
        if step == slots:
            after_episode = values
    return best_option((values - after_episode)[model.first[:-1]], menu.discrete)


def follow(model: MarkovModel, market: Market, choices: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each slot of an episode under `choices`, with the probability of each state and option."""
    slots = len(choices)
    options = np.arange(market.rates.shape[2])
    distribution = (model.present == 0).astype(float)
    for step in range(-model.lead_slots, slots):
        shares = distribution[:, None] * (1 - np.abs(options - choices[step % slots, :, None])).clip(0)
        if step >= 0:
            yield step, shares
        distribution = model.advance(step % slots, market.rates[step % slots], shares)


def best_option(q_values: np.ndarray, discrete: np.ndarray) -> np.ndarray:
    """Return the best column of each row. Unless the row is `discrete`, a parabola refines it to a fraction."""
    best = q_values.argmax(axis=1)
    middle = best.clip(1, q_values.shape[1] - 2)
    left, centre, right = np.take_along_axis(q_values, middle[:, None] + [-1, 0, 1], axis=1).T
    curvature = left - 2 * centre + right
    concave = ~discrete & (curvature < -1e-12)
    top = middle + (left - right) / (2 * np.where(concave, curvature, 1))
    return np.where(concave, top.clip(middle - 1, middle + 1), best)


def value_at(q_values: np.ndarray, options: np.ndarray) -> np.ndarray:
    """Interpolate each row of `q_values` at its fractional `options`, by a parabola through the nearest columns."""
    middle = np.rint(options).astype(int).clip(1, q_values.shape[1] - 2)
    left, centre, right = (np.take_along_axis(q_values, middle + k, axis=1) for k in (-1, 0, 1))
    x = options - middle
    return centre + x * (right - left) / 2 + x**2 * (left - 2 * centre + right) / 2
