"""Making exported prices obey the scenario's price rules without the simulator's help."""

import numpy as np

from agents.export.onnx_graph import Graph
from evcs_gym.scenario import Scenario, Station

_LEAST_STEPS = 40  # without a rule for rounding, prices get enough decimals for this many steps through their range
_ROUNDING = 1e-9


def within_rules(scenario: Scenario, station: Station, prices: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Return prices near the given ones that the station may post, whatever its occupancy does.

    `prices` and `visits` have the shape (kinds of day, slots of a day, occupancy levels). Under a limit on steps, every
    price of a slot is within one step of every price of the next, so that the table can be followed blindly.
    """
    step = scenario.price_rules.max_step
    if step is None:
        return _allowed(scenario, station, prices, upwards=False)
    usual = np.average(prices, axis=2, weights=visits + 1e-9, keepdims=True)
    lowest_beside = -_highest_beside(-usual)
    # The usual prices take part of each step. Only what they leave can be spent on differences between the levels.
    spare = (step - np.maximum(_highest_beside(usual) - usual, usual - lowest_beside)).clip(0)
    prices = _allowed(scenario, station, prices.clip(usual - spare / 2, usual + spare / 2), upwards=False)
    # What is still too far apart is closed by raising the lower price, which never harms the quality of service.
    while True:
        least = _highest_beside(prices) - step
        too_low = prices < least - _ROUNDING
        if not too_low.any():
            return prices
        prices = np.where(too_low, _allowed(scenario, station, least, upwards=True), prices)


def _highest_beside(prices: np.ndarray) -> np.ndarray:
    """Return the highest price of the slots before and after each slot. Any kind of day may follow any other."""
    highest = prices.max(axis=2, keepdims=True)
    before = np.roll(highest, 1, axis=1)
    after = np.roll(highest, -1, axis=1)
    before[:, 0] = highest[:, -1].max()
    after[:, -1] = highest[:, 0].max()
    return np.maximum(before, after)


def _allowed(scenario: Scenario, station: Station, prices: np.ndarray, *, upwards: bool) -> np.ndarray:
    """Return the nearest allowed prices, or the next higher ones."""
    rules = scenario.price_rules
    if bands := rules.band_prices(station.price_range):
        edges = np.add(bands[:-1], _ROUNDING / 2) if upwards else np.add(bands[:-1], bands[1:]) / 2
        return np.array(bands)[np.searchsorted(edges, prices)]
    lowest, highest = rules.limits(station.price_range)
    unit = rules.round_to
    if unit is None:  # use two to four decimals
        finest = (highest - lowest) / _LEAST_STEPS
        if rules.max_step:
            finest = min(finest, rules.max_step / 4)
        unit = 10.0 ** np.clip(np.floor(np.log10(max(finest, 1e-9))), -4, -2)
    multiples = np.ceil((prices - _ROUNDING / 2) / unit) if upwards else np.round(prices / unit)
    return (unit * multiples).round(12).clip(lowest, highest) + 0.0  # adding 0 turns −0 into 0


def add_prices(graph: Graph, action: str, scenario: Scenario) -> str:
    """Add the operations that turn actions into posted prices, as the simulator does, and return their result.

    Under a limit on steps the graph gets the optional input `previous_price`.
    """
    rules = scenario.price_rules
    ranges = [station.price_range for station in scenario.stations]
    lowest, highest = np.array(ranges).T
    share = graph.op("Add", graph.cast(action, np.float64), np.float64(1))
    asked = graph.op("Add", graph.op("Mul", share, (highest - lowest) / 2), lowest)
    low, high = (graph.op("Identity", side) for side in np.array([rules.limits(pair) for pair in ranges]).T)
    if rules.max_step:
        description = "The prices of the slot before. Without them, or where they are NaN, any step is allowed."
        graph.input("previous_price", len(ranges), description, default=np.full((1, len(ranges)), np.nan))
        unknown = graph.op("IsNaN", "previous_price")
        last = graph.cast("previous_price", np.float64)
        last = graph.op("Min", graph.op("Max", graph.op("Where", unknown, low, last), low), high)
        step = graph.op("Where", unknown, highest, np.float64(rules.max_step))
        low = graph.op("Max", low, graph.op("Sub", last, step))
        high = graph.op("Min", high, graph.op("Add", last, step))
    slack = 1e-6 * highest  # for the rounding of a previous price to float32
    floor = graph.op("Sub", low, slack)
    ceiling = graph.op("Add", high, slack)
    price = graph.op("Min", graph.op("Max", asked, low), high)
    if rules.bands:
        price = _nearest_band(graph, asked, floor, ceiling, [rules.band_prices(pair) for pair in ranges])
    elif rules.round_to:
        unit = np.float64(rules.round_to)
        nearest = graph.op("Floor", graph.op("Add", graph.op("Div", price, unit), np.float64(0.5)))
        least = graph.op("Ceil", graph.op("Div", floor, unit))
        most = graph.op("Floor", graph.op("Div", ceiling, unit))
        price = graph.op("Mul", graph.op("Max", graph.op("Min", nearest, most), least), unit)
    return graph.cast(price, np.float32)


def _nearest_band(graph: Graph, asked: str, low: str, high: str, bands: list[list[float]]) -> str:
    """Choose the nearest band from `low` to `high`, or if there is none, the band nearest to those limits."""
    width = max(map(len, bands))
    last_axis = np.array([-1], np.int64)
    table = np.array([np.pad(row, (0, width - len(row)), "edge") for row in bands])
    asked, low, high = (graph.op("Unsqueeze", value, last_axis) for value in (asked, low, high))
    outside = graph.op("Max", graph.op("Sub", low, table), graph.op("Sub", table, high), np.float64(0))
    misfit = graph.op("Add", graph.op("Mul", outside, np.float64(1e9)), graph.op("Abs", graph.op("Sub", table, asked)))
    index = graph.op(
        "Add", graph.op("ArgMin", misfit, axis=2, keepdims=0), width * np.arange(len(bands), dtype=np.int64)
    )
    return graph.op("Gather", table.ravel(), index)
