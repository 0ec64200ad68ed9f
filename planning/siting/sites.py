"""Where stations may, must and must not go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import MAX_CHARGERS
from evcs_gym.tables import Hints, Source
from planning.town import Place
from planning.town.station_lists import read_places
from planning.traffic import RoadNetwork


@dataclass(frozen=True)
class Sites:
    """The user's list of sites. A site is the name of a road node, or a `Place`, which may have coordinates.

    Attributes:
        candidates: Nodes where new stations may go. If any candidate is listed, no other place is considered.
        existing: Nodes with a fast station of one's own. It stays, and its chargers are not bought again.
        excluded: Nodes where nothing may be built.
        fixed_costs: The cost of opening a site at a node, in place of the usual one.
        chargers: The chargers at each of the `existing` nodes. Two are assumed where the number is missing.
        places: Further candidates, stations and exclusions, such as those with coordinates or a stated power. They are
            not in the lists above, and `listed` returns both together.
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
        """Return every entry as a place: the candidates, the existing stations, the exclusions and then `places`.

        Example:
            >>> [(place.node, place.status) for place in Sites(candidates=("5",), excluded=("9",)).listed()]
            [('5', 'candidate'), ('9', 'excluded')]
        """
        places = [Place(str(node), node=str(node), cost=self.fixed_costs.get(node)) for node in self.candidates]
        for node in dict.fromkeys(self.existing):
            chargers = self.chargers.get(node, 0)
            places.append(Place(str(node), "existing", node=str(node), kind="fast", chargers=chargers))
        places += [Place(str(node), "excluded", node=str(node)) for node in self.excluded]
        return [*places, *self.places]

    def with_nodes(self, existing: Sequence[str] = (), excluded: Sequence[str] = ()) -> "Sites":
        """Return a copy of the list with more nodes.

        Args:
            existing: Nodes with a fast station of one's own. Each may give its chargers, as in `"6=4"`.
            excluded: Nodes where nothing may be built.

        Raises:
            InputError: If a number of chargers is no whole number from 1 to 10,000.

        Example:
            >>> sites = Sites().with_nodes(existing=["6=4"], excluded=["9"])
            >>> sites.existing, sites.chargers, sites.excluded
            (('6',), {'6': 4}, ('9',))
        """
        nodes = []
        chargers = dict(self.chargers)
        for entry in existing:
            node, equals, count = entry.partition("=")
            nodes.append(node)
            if not equals:
                continue
            if not (count.isdecimal() and 1 <= int(count) <= MAX_CHARGERS):
                raise InputError(f"existing station {entry!r}: give its chargers as a whole number, such as {node}=4")
            chargers[node] = int(count)
        return replace(self, existing=(*self.existing, *nodes), excluded=(*self.excluded, *excluded), chargers=chargers)

    def masks(self, network: RoadNetwork) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each node of `network`, whether a station may stand there and whether one does.

        Only the lists of nodes count here, and `places` do not.

        Raises:
            InputError: If a node is not in the network, or is both existing and excluded.

        Example:
            >>> from planning.traffic import nguyen_dupuis
            >>> allowed, existing = Sites(existing=("6",), excluded=("9",)).masks(nguyen_dupuis()[0])
            >>> int(allowed.sum()), int(existing.sum())
            (12, 1)
        """
        listed, existing, excluded = (
            np.isin(np.arange(len(network.nodes)), network.index_of(getattr(self, name), f"{name} sites"))
            for name in ("candidates", "existing", "excluded")
        )
        if (both := existing & excluded).any():
            raise InputError(f"node {network.nodes[both.argmax()]} is both existing and excluded; list it only once")
        allowed = listed if self.candidates else np.ones(len(listed), bool)
        return (allowed & ~excluded) | existing, existing

    def costs(self, network: RoadNetwork, default: float) -> np.ndarray:
        """Return the cost of opening a site at each node, which is 0 where a station exists.

        Args:
            network: The roads.
            default: The cost at a node that is not in `fixed_costs`.

        Example:
            >>> from planning.traffic import nguyen_dupuis
            >>> Sites(existing=("1",), fixed_costs={"2": 7000}).costs(nguyen_dupuis()[0], 9000)[:3].tolist()
            [0.0, 7000.0, 9000.0]
        """
        existing = set(self.existing)
        return np.array([0.0 if node in existing else self.fixed_costs.get(node, default) for node in network.nodes])


def read_sites(source: Source, hints: Hints | None = None) -> Sites:
    """Read a list of candidate sites and existing stations.

    Args:
        source: A DataFrame, or a file that holds a table, GeoJSON, or an export of AFDC, Open Charge Map or OCPI
            locations. A row has a `latitude` and `longitude`, or the name of a road `node`. It may have a `name`, a
            `status` (candidate, existing, competitor or excluded), `chargers`, `power_kw`, `kind`, the `cost` of
            opening the site, `max_chargers` and `operator`. Without a status, a row with chargers is an existing
            station and any other row is a candidate.
        hints: What the table leaves open.

    Returns:
        The sites, to give to `site`. Use `listed()` to see them all, each as a `planning.town.Place`. The lists
        `candidates`, `existing` and `excluded` hold only plain road nodes. A row without a node, a competitor, and a
        row with details such as `power_kw`, `max_chargers` or `operator` are in `places` instead.

        Private, planned and closed stations are left out, and so are candidates whose `max_chargers` is 0. The `notes`
        count them.

    Raises:
        InputError: If the rows have no positions, or a cell cannot be understood.

    Example:
        >>> import pandas as pd
        >>> sites = read_sites(pd.DataFrame({"node": [5, 9], "status": ["existing", ""], "chargers": [4, None]}))
        >>> sites.existing, sites.chargers, sites.candidates
        (('5',), {'5': 4}, ('9',))
        >>> sites = read_sites(pd.DataFrame({"node": [5, 9], "chargers": [4, None], "power_kw": [50, None]}))
        >>> sites.existing, [(place.node, place.status) for place in sites.listed()]
        ((), [('9', 'candidate'), ('5', 'existing')])
    """
    places, notes = read_places(source, hints or Hints())
    nodes: dict[str, list[str]] = {"candidate": [], "existing": [], "excluded": []}
    costs: dict[str, float] = {}
    chargers: dict[str, int] = {}
    others = []
    for place in places:
        if place.node is None or not _fits_a_list_of_nodes(place):
            others.append(place)
            continue
        nodes[place.status].append(place.node)
        if place.cost is not None:
            costs[place.node] = place.cost
        if place.status == "existing" and place.chargers:
            chargers[place.node] = chargers.get(place.node, 0) + place.chargers
    candidates, existing, excluded = map(tuple, nodes.values())
    return Sites(candidates, existing, excluded, costs, chargers, tuple(others), tuple(notes))


def _fits_a_list_of_nodes(place: Place) -> bool:
    """Tell whether the lists of nodes in `Sites` can say all that matters about a place."""
    has_details = any((place.power_kw, place.max_chargers, place.operator))
    has_usual_kind = place.kind is None or (place.kind == "fast" and place.status == "existing")
    return place.status != "competitor" and has_usual_kind and not has_details
