"""Where stations may, must and must not go, and the demand around them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from evcs_gym.data.numbers import parse_numbers
from evcs_gym.data.tables import Hints, Source, read_table
from evcs_gym.errors import InputError
from planning.traffic import RoadNetwork, RouteFlows
from planning.traffic.reading import labels


@dataclass(frozen=True)
class Sites:
    """Nodes by name."""

    candidates: tuple[str, ...] = ()
    """If given, the only places for new stations."""
    existing: tuple[str, ...] = ()
    """Fast stations that stay, and cost nothing to open."""
    excluded: tuple[str, ...] = ()
    fixed_costs: Mapping[str, float] = field(default_factory=dict)
    """In place of the default cost of opening a site."""

    def masks(self, network: RoadNetwork) -> tuple[np.ndarray, np.ndarray]:
        """For each node, whether a station may stand there, and whether one does."""
        listed, existing, excluded = (
            np.isin(np.arange(len(network.nodes)), network.index_of(getattr(self, name), f"{name} sites"))
            for name in ("candidates", "existing", "excluded")
        )
        if (existing & excluded).any():
            raise InputError(f"node {network.nodes[(existing & excluded).argmax()]} is existing and excluded; choose")
        return ((listed | (not self.candidates)) & ~excluded) | existing, existing

    def costs(self, network: RoadNetwork, default: float) -> np.ndarray:
        """Of opening a site at each node."""
        return np.array(
            [0.0 if node in self.existing else self.fixed_costs.get(node, default) for node in network.nodes]
        )


def read_sites(source: Source, hints: Hints | None = None) -> Sites:
    """A table with `node`, and optionally `status` (candidate, existing or excluded) and `cost`."""
    table = read_table(source, hints or Hints())
    nodes = labels(table, table.require("node", r"(node|site)( id)?|id"))
    status, cost = table.find("status", "status"), table.find("cost", r"(fixed )?cost( \w+)?")
    groups: dict[str, list[str]] = {"candidate": [], "existing": [], "excluded": []}
    for row, node in enumerate(nodes):
        kind = (table.cells[status][row].lower() if status else "") or "candidate"
        if kind not in groups:
            raise table.fault(status or "", row, "is no status; write candidate, existing or excluded")
        groups[kind].append(node)
    costs = {}
    if cost:
        values, given = parse_numbers(table, cost, strict=False), table.cells[cost] != ""
        if (bad := given & ~(values >= 0)).any():
            raise table.fault(cost, int(bad.argmax()), "is no cost; give a number of at least 0")
        costs = {nodes[row]: float(values[row]) for row in np.flatnonzero(given)}
    return Sites(tuple(groups["candidate"]), tuple(groups["existing"]), tuple(groups["excluded"]), costs)


def spread_out(
    network: RoadNetwork, weights: np.ndarray, allowed: np.ndarray, first: np.ndarray, count: int
) -> np.ndarray:
    """Up to `count` allowed nodes: those in `first`, then each time the one with the most weight × distance."""
    if allowed.sum() <= count:
        return np.flatnonzero(allowed)
    chosen = np.flatnonzero(first).tolist() or [int(np.argmax((weights + 1e-9) * allowed))]
    nearest = network.distances_km(np.array(chosen)).min(axis=0)
    while len(chosen) < count:
        worth = np.where(allowed, (weights + 1e-9) * np.minimum(nearest + 1e-9, 1e9), -1)
        worth[chosen] = -1
        chosen.append(int(worth.argmax()))
        nearest = np.minimum(nearest, network.distances_km(np.array(chosen[-1:]))[0])
    return np.sort(chosen)


def candidate_nodes(flows: RouteFlows, sites: Sites, count: int) -> np.ndarray:
    """The listed candidates, or else busy nodes spread over the network."""
    allowed, existing = sites.masks(flows.network)
    if not allowed.any():
        raise InputError("every site is excluded; allow at least one")
    return spread_out(
        flows.network, flows.by_node().T @ flows.daily, allowed, existing, 10**6 if sites.candidates else count
    )


def vehicles_by_node(flows: RouteFlows) -> np.ndarray:
    """Trips of each hour, (24, nodes), each shared equally among the nodes on its route."""
    met = flows.by_node()
    return (met.T @ (flows.flows / met.sum(axis=1)[:, None])).T
