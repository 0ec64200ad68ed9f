"""Which stations affect which."""

import numpy as np
from scipy import sparse

from evcs_gym.queueing import Routing
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import quote
from evcs_gym.simulator.model import build_model
from evcs_gym.simulator.records import owners


def rates_at(scenario: Scenario, actions: np.ndarray | float) -> np.ndarray:
    """Arrivals per hour, (slots, stations), under actions that broadcast to that shape."""
    shape = (scenario.slots, len(scenario.stations))
    return quote(scenario, np.arange(scenario.slots), np.broadcast_to(actions, shape))["arrival_rate"].copy()


def price_links(scenario: Scenario) -> sparse.csr_array:
    """Entry (i, j) is true if station j's price moves station i's demand, for i ≠ j."""
    model = build_model(scenario, scenario.slots)
    links = _pairs(owners(model.stations, "link"), model.links["station"], len(model.stations))
    if scenario.demand.model == "logit":  # stations compete if one area's drivers consider both
        links = links.T @ links if scenario.demand.price_weight else sparse.csr_array(links.shape)
    return _off_diagonal(links)


def overflow_links(scenario: Scenario) -> sparse.csr_array:
    """Entry (i, j) is true if drivers blocked at station j may drive on to station i."""
    model = build_model(scenario, scenario.slots)
    return _off_diagonal(_pairs(model.routes["station"], owners(model.stations, "route"), len(model.stations)))


def routing_of(scenario: Scenario) -> Routing | None:
    """The scenario's overflow rule as the queueing formulas take it."""
    model = build_model(scenario, scenario.slots)
    if len(model.routes) == 0:
        return None
    origins, rule = owners(model.stations, "route"), scenario.overflow.rule
    cumulative = model.transfers if rule == "transfer" else model.routes["cumulative"]
    first = np.diff(origins, prepend=-1) > 0
    shares = None if rule == "nearest" else np.where(first, cumulative, np.diff(cumulative, prepend=0))
    return Routing(origins, model.routes["station"].copy(), shares, int(model.rules["max_moves"][0]))


def price_effects(scenario: Scenario) -> sparse.csr_array:
    """Entry (i, j): mean arrivals per hour that i gains as j goes from lowest to highest price, the rest midway."""
    reach, groups = _reach(scenario).tocoo(), separable_groups(scenario)
    gains = np.zeros((groups.max() + 1, len(groups)))
    for group in range(len(gains)):
        moved = (groups == group).astype(float)
        gains[group] = (rates_at(scenario, moved) - rates_at(scenario, -moved)).mean(axis=0)
    return sparse.csr_array((gains[groups[reach.col], reach.row], (reach.row, reach.col)), shape=reach.shape)


def own_rates(scenario: Scenario, actions: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    """Arrivals per hour, (slots, actions, stations), as each station alone takes each action and the rest `others`."""
    groups = separable_groups(scenario)
    rates = np.zeros((scenario.slots, len(actions), len(groups)))
    for moved in groups == np.arange(groups.max() + 1)[:, None]:
        for k, action in enumerate(actions):
            rates[:, k, moved] = rates_at(scenario, np.where(moved, action, others))[:, moved]
    return rates


def _reach(scenario: Scenario) -> sparse.csr_array:
    return sparse.csr_array(price_links(scenario) + sparse.eye_array(len(scenario.stations), dtype=bool))


def separable_groups(scenario: Scenario) -> np.ndarray:
    """Colour the stations so that no station is affected by two of one colour, which can then be moved at once."""
    reach = _reach(scenario)
    clashes = (reach.T @ reach).tocsr()
    groups = np.full(reach.shape[0], -1)
    for j in range(len(groups)):
        taken = set(groups[clashes.indices[clashes.indptr[j] : clashes.indptr[j + 1]]])
        groups[j] = next(group for group in range(len(taken) + 1) if group not in taken)
    return groups


def _pairs(rows: np.ndarray, columns: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(count, count))


def _off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    rows, columns = matrix.nonzero()
    return _pairs(rows[rows != columns], columns[rows != columns], matrix.shape[0])
