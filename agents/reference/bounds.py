"""A mean return that no policy exceeds.

Each step below can only raise the result, so it is a bound for continuous prices and for policies with memory.

1. Each station is solved alone, and may itself choose the prices of the others that move its demand.
2. Under linear demand it pays a shadow price for the drivers whom those prices send it, and earns that of the drivers
   whom its own price sends to others. The payments cancel under any real policy (Lagrangian relaxation).
3. Demand charges and overload are waived, the QoS penalty is bounded from below, and price rules are dropped.
4. Values are computed on a grid of arrival rates. Between its nodes, the most that their curvature can add is added.

One step is an approximation. Where the elasticity is drawn, the mean over its range is taken by quadrature.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from agents.reference.markov.chains import mean_shortfall
from agents.reference.markov.model import MarkovModel
from agents.reference.markov.network import solve_network
from agents.reference.station_model import NotApplicableError, explained, hidden_state
from evcs_gym.analysis import own_rates, price_links, rates_at
from evcs_gym.scenario import PriceRules, Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import build_model, owners

_NODES = 96  # arrival rates at which a slot's values are computed
_TABLE_NODES = 128  # arrival rates at which the QoS penalty is computed, once for all slots
_CURVE_POINTS = 161  # prices at which demand that is not linear is computed
_ELASTICITIES = 6  # points of the Gauss quadrature
_RATE = 0  # the row of a path that holds the arrival rates
_FOURIER_EFFORT = 1e7  # states × jumps in a slot × terms


def upper_bound(scenario: ScenarioLike) -> float:
    """Compute a mean return that no policy exceeds.

    It holds for any prices in the stations' ranges, and for policies with memory. It bounds the expected return, so
    the mean of a finite number of episodes can lie above it by chance.

    A scenario that draws its elasticity is bounded by an operator who is told it. The mean over the elasticities is
    taken by six-point Gauss quadrature, whose error is not bounded. There the result is a close estimate of a bound.

    Args:
        scenario: A Scenario, a scenario file or a built-in id.

    Returns:
        The bound, in the units of the scenario's reward. No policy need reach it.

    Raises:
        NotApplicableError: If the objective is `utilization`, or the slot and the vehicles present are not the whole
            state. The message names the feature.

    Example:
        >>> import agents
        >>> 0 <= upper_bound("NguyenDupuis") - agents.solve_optimal("NguyenDupuis").value < 2
        True
    """
    scenario = load_scenario(scenario).replace(price_rules=PriceRules())
    demand = scenario.demand
    cases = [(scenario, 1.0)]
    if demand.draw_elasticity and demand.elasticity_range:
        points, weights = np.polynomial.legendre.leggauss(_ELASTICITIES)
        elasticities = np.interp(points, [-1, 1], demand.elasticity_range)
        cases = [(scenario.at_elasticity(e), weight / 2) for e, weight in zip(elasticities, weights, strict=True)]
    with explained(scenario, "no upper bound", "compare with 'model-based' instead"):
        if reason := hidden_state(cases[0][0]):
            raise NotApplicableError(reason)
        if scenario.objective == "utilization":
            raise NotApplicableError("the objective is a product over the stations")
    return float(sum(weight * _bound(case) for case, weight in cases))


@lru_cache(maxsize=32)
def _bound(scenario: Scenario) -> float:
    """Bound a scenario whose elasticity is known, by backward induction at each station."""
    model = MarkovModel(scenario)
    paths = _linear_paths(scenario) if scenario.demand.model == "linear" else _curved_path(scenario)
    least = paths[:, :, :, _RATE].min(axis=(2, 3)).clip(0)
    most = paths[:, :, :, _RATE].max(axis=(2, 3)).clip(0) + 1e-9
    table_nodes = np.linspace(least.min(axis=0), most.max(axis=0), _TABLE_NODES, axis=1)
    penalties = _least_penalties(model, table_nodes)
    values = np.zeros(len(model.owner))
    free = np.zeros((len(scenario.stations), _NODES))
    session = _most_per_session(scenario)
    for slot in reversed(range(scenario.slots)):
        nodes = np.linspace(least[slot], most[slot], _NODES, axis=1)
        # At a given arrival rate, a slot's value is unpaid + price × billed.
        unpaid = model.earnings(slot, free, nodes, values[:, None])
        billed = model.earnings(slot, free + 1, nodes, values[:, None]) - unpaid
        steps = np.diff(values, prepend=0) * (model.present > 0)
        first = model.first[:-1]
        spread = session + np.maximum.reduceat(steps, first) - np.minimum.reduceat(steps, first)
        unpaid += _curvature_allowance(model, nodes, spread)[model.owner]
        for i, states in enumerate(map(slice, first, model.first[1:])):
            net = unpaid[states] - _interpolated(penalties[states], table_nodes[i], nodes[i]).clip(0)
            values[states] = np.max([_best_on(path, nodes[i], net, billed[states]) for path in paths[slot, i]], axis=0)
    return float(values[model.first[:-1]].sum())


def _least_penalties(model: MarkovModel, nodes: np.ndarray) -> np.ndarray:
    """Return a table, (states, nodes), that stays below a slot's mean QoS penalty even when it is interpolated."""
    if not model.penalties.any():
        return np.zeros((len(model.owner), nodes.shape[1]))
    jumps = 20 + model.hours * (nodes[:, -1] + np.maximum.reduceat(model.departures[0], model.first[:-1]))
    terms = int(np.clip(_FOURIER_EFFORT / ((model.capacity + 1) @ jumps), 48, 1024))
    shortfall = mean_shortfall(model.chains(0), nodes, model.hours, model.excess[0], terms, at_least=True)
    allowance = _curvature_allowance(model, nodes, np.zeros(len(nodes)))
    return model.penalties[0, model.owner, None] * shortfall - allowance[model.owner]


def _linear_paths(scenario: Scenario) -> np.ndarray:
    """Return the edges of each station's rectangle of own price and drivers sent by others, as paths of falling rate.

    At a given arrival rate the value is linear in the price, so it is highest on an edge. The shape is
    (slots, stations, paths, 3, corners), and the three rows are the rate before its floor at 0, the price and the
    payments for drivers.
    """
    arrays = build_model(scenario, scenario.slots)
    count = len(scenario.stations)
    links = arrays.links
    gainer = owners(arrays.stations, "link")
    low, high = np.array([s.price_range for s in scenario.stations]).T
    below_reference = np.array([s.current_price for s in scenario.stations]) - low
    base = arrays.slots["base_rate"]
    slope = arrays.slots["slope"]
    gains = links["absolute"] + links["relative"] * base[:, gainer].clip(0)
    to_gainer, to_sender = (sparse.eye_array(count, format="csr")[index] for index in (gainer, links["station"]))

    at_lowest = base + slope * below_reference - (gains * below_reference[links["station"]]) @ to_gainer
    most_sent = (gains * (high - low)[links["station"]]) @ to_gainer
    shadow_prices = solve_network(scenario).means.shadow_prices if len(links) else np.zeros(base.shape)
    earned = (gains * shadow_prices[:, gainer]) @ to_sender

    def corner(dearest: int, others_dearest: int) -> np.ndarray:
        """Return a path's three rows where the own price and the others' are at their lowest (0) or highest (1)."""
        rise = np.broadcast_to(dearest * (high - low), base.shape)
        sent = others_dearest * most_sent
        return np.stack([at_lowest - slope * rise + sent, low + rise, earned * rise - shadow_prices * sent], axis=-1)

    middles = [(1, 1), (0, 0)] if len(links) else [(1, 1)]
    paths = [np.stack([corner(0, 1), corner(*middle), corner(1, 0)], axis=-1) for middle in middles]
    return np.stack(paths, axis=2)


def _curved_path(scenario: Scenario) -> np.ndarray:
    """Return one path in the form of `_linear_paths`, for demand that is not linear.

    At each arrival rate, its price is at least as high as any price at which that rate is possible.
    """
    grid = np.linspace(-1, 1, _CURVE_POINTS)
    least = own_rates(scenario, np.ones(1), -1.0) if price_links(scenario).nnz else rates_at(scenario, 1.0)[:, None]
    rates = np.concatenate([own_rates(scenario, grid, 1.0), least], axis=1).swapaxes(1, 2)
    # The chords of a constant-elasticity curve lie above it. A logit curve is not convex, so it takes the next price.
    actions = np.append(grid[1:], [1, 1]) if scenario.demand.model == "logit" else np.append(grid, 1)
    prices = np.array([np.interp(actions, [-1, 1], s.price_range) for s in scenario.stations])
    return np.stack(np.broadcast_arrays(rates, prices, 0.0), axis=2)[:, :, None]


def _best_on(path: np.ndarray, nodes: np.ndarray, unpaid: np.ndarray, billed: np.ndarray) -> np.ndarray:
    """Return each state's highest unpaid + price × billed + payments along a path. Both tables are interpolated."""
    corners = np.arange(path.shape[1])
    stops = np.union1d(corners, np.interp(-nodes, -path[_RATE], corners))
    rates, prices, payments = (np.interp(stops, corners, row) for row in path)
    base = _interpolated(unpaid, nodes, rates)
    units = _interpolated(billed, nodes, rates)
    total = base + prices * units + payments
    bulge = np.maximum(-np.diff(prices) * np.diff(units), 0) / 4  # between two stops the value is a parabola
    return (np.maximum(total[:, :-1], total[:, 1:]) + bulge).max(axis=1)


def _interpolated(table: np.ndarray, nodes: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Interpolate each row of a table, (states, nodes), linearly at the `rates`."""
    position = np.interp(rates, nodes, np.arange(len(nodes)))
    left = np.minimum(position.astype(int), len(nodes) - 2)
    return table[:, left] + (position - left) * (table[:, left + 1] - table[:, left])


def _most_per_session(scenario: Scenario) -> np.ndarray:
    """Return the width of the range of what one more session adds to each station's reward, before the QoS penalty."""
    if scenario.objective == "throughput":
        return np.ones(len(scenario.stations))
    widths = []
    tariffs = np.abs(build_model(scenario, scenario.slots).slots["energy_price"]).max(axis=0)
    for station, tariff in zip(scenario.stations, tariffs, strict=True):
        ((_, power_kw, efficiency),) = station.banks
        billed = station.session_kwh / (1 if station.price_unit == "kwh" else power_kw)
        widths.append(station.price_range[1] * billed + tariff * station.session_kwh / efficiency)
    return np.array(widths)


def _curvature_allowance(model: MarkovModel, nodes: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return how far a slot's mean value can lie from its chords next to each node, (stations, nodes).

    With K ~ Poisson(m) arrivals, suppose that what one more arrival adds is within D(K) of a constant. The second
    derivative in m is then at most 2·E[D(K + 1)], and at most √(E[D(K)²] ÷ m). One more arrival means at most one more
    vehicle from then on, so at most one more session and one more blocked driver, and at worst a delay for everyone.
    `spread` is the width of the range of what it adds apart from the QoS penalty.
    """
    scenario = model.scenario
    penalties = model.penalties[0]
    weight = model.scenario.qos.blocking_weight
    can_wait = np.array([s.waiting_places > 0 for s in scenario.stations])
    shortfall_spread = np.maximum(weight, 1 - scenario.qos_targets) + 2 * can_wait
    fixed = (spread + penalties * shortfall_spread)[:, None] / 2
    per_arrival = (penalties * (1 - weight) * can_wait)[:, None]
    spacing = (nodes[:, 1:2] - nodes[:, :1]) * model.hours
    fewest = (nodes * model.hours - spacing).clip(1e-300)
    most = nodes * model.hours + spacing
    anywhere = 2 * (fixed + per_arrival * (most + 1))
    when_busy = (fixed + per_arrival * np.sqrt(most + most**2)) / np.sqrt(fewest)
    return np.minimum(anywhere, when_busy) * spacing**2 / 8
