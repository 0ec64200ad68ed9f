"""A scenario's demand model laid out as the kernel's arrays."""

import numpy as np

from evcs_gym.scenario import Scenario
from evcs_gym.scenario.geometry import Distances
from evcs_gym.simulator.records import LINK, Records, owners, pack

_Link = tuple[float, float, int]  # the fields of a `LINK`
_TINY, _LARGEST_EXPONENT = 1e-300, 100  # these keep the ceilings finite


def response_range(scenario: Scenario) -> tuple[float, float]:
    """Return the least and the most by which an episode multiplies the responses to prices."""
    demand = scenario.demand
    if not (demand.draw_elasticity and demand.elasticity_range):
        return 1.0, 1.0
    return demand.elasticity_range[0] / scenario.mean_elasticity, demand.elasticity_range[1] / scenario.mean_elasticity


def price_links(scenario: Scenario, stations: Records) -> Records:
    """Return the links through which other stations' prices move each station's demand."""
    rows = _logit_choices(scenario, stations) if scenario.demand.model == "logit" else _cross_terms(scenario, stations)
    return pack(stations, "link", rows, LINK)


def _logit_choices(scenario: Scenario, stations: Records) -> list[list[_Link]]:
    """Return the stations that each area's drivers choose from, with their shares at the reference prices."""
    demand = scenario.demand
    session_costs = stations["reference_price"] * stations["billed_per_session"]
    rows = []
    for i, neighbours in enumerate(Distances(scenario).nearest(demand.max_neighbours)):
        choices = np.array([i] + [j for j, _ in neighbours])
        km = np.array([0.0] + [distance for _, distance in neighbours])
        utility = -demand.price_weight * session_costs[choices] - demand.distance_weight_per_km * km
        weights = np.exp(utility - utility.max())
        rows.append([(0.0, share, j) for share, j in zip(weights / weights.sum(), choices, strict=True)])
    return rows


def _cross_terms(scenario: Scenario, stations: Records) -> list[list[_Link]]:
    """Return each station's cross sensitivities and cross elasticities. Linear demand has both per unit of money."""
    index = {name: i for i, name in enumerate(scenario.names)}
    reference, span = stations["reference_price"], stations["price_span"]
    scale = np.ones(len(span))
    if scenario.demand.model == "linear":
        scale /= np.where(reference > 0, reference, 1)
    rows = []
    for station in scenario.stations:
        row = []
        for name, gain in station.cross_sensitivity.items():
            j = index[name]
            row.append((gain / span[j] if span[j] else gain, 0.0, j))
        for name, elasticity in station.cross_elasticity.items():
            j = index[name]
            row.append((0.0, elasticity * scale[j], j))
        rows.append(row)
    return rows


def reference_rates(scenario: Scenario, stations: Records, slots: Records, links: Records) -> np.ndarray:
    """Return the arrival rates at the reference prices. Under logit demand, an area's drivers spread over stations."""
    base = np.maximum(slots["base_rate"], 0)
    if scenario.demand.model != "logit":
        return base
    owner = owners(stations, "link")
    return np.array([np.bincount(links["station"], row[owner] * links["relative"], len(stations)) for row in base])


def ceilings(scenario: Scenario, stations: Records, slots: Records, links: Records) -> np.ndarray:
    """Return each station's rate at its lowest price with all others at their highest. No prices cause more."""
    owner, other, count = owners(stations, "link"), links["station"], len(stations)
    base, reference = np.maximum(slots["base_rate"], 0), stations["reference_price"]
    _, response = response_range(scenario)
    own_cut = reference - stations["lowest_price"]
    others_rise = (stations["price_span"] - own_cut)[other]
    if scenario.demand.model == "linear":
        gained = response * np.bincount(owner, links["absolute"] * others_rise, count)
        share_gained = response * np.bincount(owner, links["relative"] * others_rise, count)
        return np.maximum(slots["base_rate"] + gained + base * share_gained + response * slots["slope"] * own_cut, 0)
    if scenario.demand.model == "constant-elasticity":
        cross_effect = np.bincount(owner, links["relative"] * np.log1p(others_rise / reference[other]), count)
        own_effect = stations["elasticity"] * np.log1p(own_cut / stations["lowest_price"].clip(_TINY))
        return base * np.exp(np.minimum(response * (cross_effect + own_effect), _LARGEST_EXPONENT))
    # Under logit demand, a station's share of an area is largest when it is cheapest and its rivals are dearest.
    at_lowest, staying_away = links["relative"], stations["stay_away_weight"][owner]
    at_highest = at_lowest * np.exp(-scenario.demand.price_weight * others_rise * stations["billed_per_session"][other])
    rivals = np.maximum(np.bincount(owner, at_highest, count)[owner] - at_highest, 0)
    share = (1 + staying_away) * at_lowest / np.maximum(staying_away + rivals + at_lowest, _TINY)
    return np.array([np.bincount(other, row[owner] * share, count) for row in base])
