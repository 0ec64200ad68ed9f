"""A scenario's demand model laid out as the kernel's arrays."""

import numpy as np

from evcs_gym.scenario import Scenario
from evcs_gym.scenario.geometry import Distances
from evcs_gym.simulator.records import LINK, Records, owners, pack


def response_range(scenario: Scenario) -> tuple[float, float]:
    """The least and the most by which an episode multiplies the responses to prices."""
    demand = scenario.demand
    if not (demand.draw_elasticity and demand.elasticity_range):
        return 1.0, 1.0
    return demand.elasticity_range[0] / scenario.mean_elasticity, demand.elasticity_range[1] / scenario.mean_elasticity


def price_links(scenario: Scenario, stations: Records) -> Records:
    """How the other stations' prices move each station's demand."""
    index = {name: i for i, name in enumerate(scenario.names)}
    reference, span = stations["reference_price"], stations["price_span"]
    rows: list[list[tuple[float, float, int]]] = []
    if scenario.demand.model == "logit":
        demand, costs = scenario.demand, reference * stations["billed_per_session"]
        for i, others in enumerate(Distances(scenario).nearest(demand.max_neighbours)):
            choices, km = np.array([i] + [j for j, _ in others]), np.array([0.0] + [d for _, d in others])
            utility = -demand.price_weight * costs[choices] - demand.distance_weight_per_km * km
            weights = np.exp(utility - utility.max())
            rows.append([(0.0, share, j) for share, j in zip(weights / weights.sum(), choices, strict=True)])
    else:
        per_money = np.ones(len(span))
        if scenario.demand.model == "linear":
            per_money /= np.where(reference > 0, reference, 1)
        for s in scenario.stations:
            absolute = [(gain / (span[index[n]] or 1), 0.0, index[n]) for n, gain in s.cross_sensitivity.items()]
            rows.append(absolute + [(0.0, e * per_money[index[n]], index[n]) for n, e in s.cross_elasticity.items()])
    return pack(stations, "link", rows, LINK)


def reference_rates(scenario: Scenario, stations: Records, slots: Records, links: Records) -> np.ndarray:
    """The arrival rates at the reference prices. Under logit demand, each area's drivers spread over its stations."""
    base = np.maximum(slots["base_rate"], 0)
    if scenario.demand.model != "logit":
        return base
    owner = owners(stations, "link")
    return np.array([np.bincount(links["station"], row[owner] * links["relative"], len(stations)) for row in base])


def ceilings(scenario: Scenario, stations: Records, slots: Records, links: Records) -> np.ndarray:
    """The rate at a station's lowest price with all others at their highest, which no prices exceed."""
    owner, other, count = owners(stations, "link"), links["station"], len(stations)
    base, reference = np.maximum(slots["base_rate"], 0), stations["reference_price"]
    _, response = response_range(scenario)
    discount = reference - stations["lowest_price"]
    rise = (stations["price_span"] - discount)[other]
    if scenario.demand.model == "linear":
        gained, share_gained = (response * np.bincount(owner, links[k] * rise, count) for k in ("absolute", "relative"))
        return np.maximum(slots["base_rate"] + gained + base * share_gained + response * slots["slope"] * discount, 0)
    if scenario.demand.model == "constant-elasticity":
        logs = np.bincount(owner, links["relative"] * np.log1p(rise / reference[other]), count)
        logs = logs + stations["elasticity"] * np.log1p(discount / stations["lowest_price"].clip(1e-300))
        return base * np.exp(np.minimum(response * logs, 100))
    cheapest, away = links["relative"], stations["stay_away_weight"][owner]
    dearest = cheapest * np.exp(-scenario.demand.price_weight * rise * stations["billed_per_session"][other])
    rivals = np.maximum(np.bincount(owner, dearest, count)[owner] - dearest, 0)
    share = (1 + away) * cheapest / np.maximum(away + rivals + cheapest, 1e-300)
    return np.array([np.bincount(other, row[owner] * share, count) for row in base])
