"""Where stations may, must and must not go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import MAX_CHARGERS
from evcs_gym.tables import Hints, Source
from planning.town import Place
from planning.town.station_lists import read_places
from planning.traffic import RoadNetwork, RouteFlows


@dataclass(frozen=True)
class Sites:
    """The user's list of sites. A site is the name of a road node, or a `Place`, which may have coordinates.

    Attributes:
        candidates: Nodes where new stations may go. If any candidate is listed, no other place is considered.
        existing: Nodes with a fast station of one's own. It stays, and its chargers are not bought again.
        excluded: Nodes where nothing may be built.
        fixed_costs: The cost of opening a site at a node, in place of the usual one.
        chargers: The chargers at each of the `existing` nodes. Two are assumed where the number is missing.
        places: Further candidates, stations and exclusions.
        notes: What the reader of the list left out.

    Example:
        >>> Sites(existing=("6",), chargers={"6": 4}).listed()[0].chargers
        4
    """

    candidates: tuple[str, ...] = ()
    existing: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()
    fixed_costs: Mapping[str, float] = field(default_factory=dict)
    chargers: Mapping[str, int] = field(default_factory=dict)
    places: tuple[Place, ...] = ()
    notes: tuple[str, ...] = ()

    def listed(self) -> list[Place]:
        """Return every entry as a place."""
        return [
            *(
                Place(str(node), "candidate", node=str(node), cost=self.fixed_costs.get(node))
                for node in self.candidates
            ),
            *(
                Place(str(node), "existing", node=str(node), kind="fast", chargers=self.chargers.get(node, 0))
                for node in dict.fromkeys(self.existing)
            ),
            *(Place(str(node), "excluded", node=str(node)) for node in self.excluded),
            *self.places,
        ]

    def with_nodes(self, existing: Sequence[str] = (), excluded: Sequence[str] = ()) -> "Sites":
        """Return the list with more nodes. An existing one may give its chargers, as in `"6=4"`.

        Raises:
            InputError: If a number of chargers is no whole number from 1 to 10,000.
        """
        nodes, chargers = [], dict(self.chargers)
        for entry in existing:
            node, equals, count = entry.partition("=")
            if equals and not (count.isdecimal() and 1 <= int(count) <= MAX_CHARGERS):
                raise InputError(f"existing station {entry!r}: give its chargers as a whole number, such as {node}=4")
            nodes.append(node)
            chargers |= {node: int(count)} if equals else {}
        return replace(self, existing=(*self.existing, *nodes), excluded=(*self.excluded, *excluded), chargers=chargers)

    def masks(self, network: RoadNetwork) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each node, whether a station may stand there and whether one does. `places` play no part.

        Raises:
            InputError: If a node is not in the network, or is both existing and excluded.
        """
        listed, existing, excluded = (
            np.isin(np.arange(len(network.nodes)), network.index_of(getattr(self, name), f"{name} sites"))
            for name in ("candidates", "existing", "excluded")
        )
        if (existing & excluded).any():
            raise InputError(f"node {network.nodes[(existing & excluded).argmax()]} is existing and excluded; choose")
        allowed = listed if self.candidates else np.ones(len(listed), bool)
        return (allowed & ~excluded) | existing, existing

    def costs(self, network: RoadNetwork, default: float) -> np.ndarray:
        """Return the cost of opening a site at each node, which is 0 where a station exists."""
        existing = set(self.existing)
        return np.array([0.0 if node in existing else self.fixed_costs.get(node, default) for node in network.nodes])


def read_sites(source: Source, hints: Hints | None = None) -> Sites:
    """Read a list of candidate sites and existing stations.

    Args:
        source: A table, a DataFrame, GeoJSON, or an export of AFDC, Open Charge Map or OCPI locations. A row has a
            `latitude` and `longitude`, or a road `node`. It may have a `name`, a `status` (candidate, existing,
            competitor or excluded), `chargers`, `power_kw`, `kind`, `cost`, `max_chargers` and `operator`. Without a
            status, a row with chargers is an existing station and any other row is a candidate.
        hints: What the table leaves open.

    Returns:
        The sites. Private, planned and closed stations are left out, and counted in its `notes`.

    Raises:
        InputError: If the rows have no positions, or a cell cannot be understood.

    Example:
        >>> import pandas as pd
        >>> sites = read_sites(pd.DataFrame({"node": [5, 9], "status": ["existing", ""], "chargers": [4, None]}))
        >>> sites.existing, sites.chargers, sites.candidates
        (('5',), {'5': 4}, ('9',))
    """
    places, notes = read_places(source, hints or Hints())
    nodes: dict[str, list[str]] = {"candidate": [], "existing": [], "excluded": []}
    costs, chargers, others = {}, dict[str, int](), []
    for place in places:
        details = (place.power_kw, place.max_chargers, place.operator)
        usual_kind = place.kind is None or (place.kind == "fast" and place.status == "existing")
        if place.node is None or place.status == "competitor" or any(details) or not usual_kind:
            others.append(place)
            continue
        nodes[place.status].append(place.node)
        if place.cost is not None:
            costs[place.node] = place.cost
        if place.status == "existing" and place.chargers:
            chargers[place.node] = chargers.get(place.node, 0) + place.chargers
    candidates, existing, excluded = map(tuple, nodes.values())
    return Sites(candidates, existing, excluded, costs, chargers, tuple(others), tuple(notes))


def spread_out(
    network: RoadNetwork, weights: np.ndarray, allowed: np.ndarray, first: np.ndarray, count: int
) -> np.ndarray:
    """Return up to `count` allowed nodes: those in `first`, and then each time the one with most weight × distance."""
    if allowed.sum() <= count:
        return np.flatnonzero(allowed)
    chosen = np.flatnonzero(first).tolist() or [int(np.argmax((weights + 1e-9) * allowed))]
    nearest = network.distances_km(np.array(chosen)).min(axis=0)
    while len(chosen) < count:
        scores = np.where(allowed, (weights + 1e-9) * np.minimum(nearest + 1e-9, 1e9), -1)
        scores[chosen] = -1
        chosen.append(int(scores.argmax()))
        nearest = np.minimum(nearest, network.distances_km(np.array(chosen[-1:]))[0])
    return np.sort(chosen)


def vehicles_by_node(flows: RouteFlows) -> np.ndarray:
    """Return the trips of each hour, (24, nodes), with each trip shared equally among the nodes on its route."""
    met = flows.by_node()
    return (met.T @ (flows.flows / met.sum(axis=1)[:, None])).T
