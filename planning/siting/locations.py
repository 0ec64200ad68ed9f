"""The user's and the map's places, joined to the streets as stations and candidates."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import fclusterdata

from evcs_gym.errors import InputError, option, suggest
from planning.siting.options import SiteOptions
from planning.siting.sites import Sites
from planning.solving.results import Record
from planning.town import Place, Town
from planning.town.places import kind_of

USUAL_CHARGERS = 2
USUAL_KW = {"fast": 50.0, "parking": 7.0}
"""What is assumed of an existing station where its list gives no number of chargers, or no power."""

_SAME_STATION_M = 30.0
_EXCLUDED_M = 50.0
_MOST_NAMED = 10


@dataclass(frozen=True)
class ListedSite(Record):
    """An entry of the user's list or a charger on the map, and where it joins the streets.

    It is a row of `plan.records["sites"]`.

    Attributes:
        site: Its name.
        status: `candidate`, `existing`, `competitor` or `excluded`.
        kind: `fast` or `parking`; None for a candidate that may get either.
        chargers: The chargers that stand there.
        longitude: Degrees east, if it was given by coordinates.
        latitude: Degrees north.
        node: The road node that it joins; None if it was left out.
        distance_m: How far it is from the nearest street.
        used: False if it is too far from the streets.

    Example:
        >>> farm = ListedSite("Farm", "candidate", None, 0, 10.0, 59.99, node=None, distance_m=1112.0, used=False)
        >>> farm.row()["distance_m"]
        1112.0
    """

    site: str
    status: str
    kind: str | None
    chargers: int
    longitude: float | None
    latitude: float | None
    node: str | None
    distance_m: float
    used: bool


@dataclass(frozen=True)
class Location:
    """A place at a road node. `offset_m` is the straight way from the place to the node."""

    place: Place
    node: int
    offset_m: float = 0.0


@dataclass(frozen=True, eq=False)
class Locations:
    """Where stations stand and may be built.

    Attributes:
        stations: The existing stations and the competitors, each with a kind, chargers and a power.
        candidates: The user's candidates, or else the map's. If there are none, any node may be used.
        candidates_listed: Whether the candidates are the user's.
        excluded: For each node, whether nothing may be built there.
        records: The listed sites, for the plan's tables.
        notes: What was left out and assumed.
    """

    stations: tuple[Location, ...]
    candidates: tuple[Location, ...]
    candidates_listed: bool
    excluded: np.ndarray
    records: tuple[ListedSite, ...]
    notes: tuple[str, ...]


def locate(town: Town, sites: Sites, options: SiteOptions) -> Locations:
    """Join the listed sites to the streets. The map's own places stand in where the list has none of their sort.

    Raises:
        InputError: If a node is unknown, the network has no coordinates, or no listed site is near the streets.
    """
    sites.masks(town.network)  # refuses unknown and contradictory nodes
    notes = list(sites.notes)
    listed = sites.listed()
    _check_operators(listed, options.own)
    candidates_listed = any(place.status == "candidate" for place in listed)
    stations_listed = any(place.stands for place in listed)
    mapped_stations = [] if stations_listed else [place for place in town.places if place.stands]
    mapped_candidates = [] if candidates_listed else [place for place in town.places if not place.stands]
    reported = _completed([_with_owner(place, options.own) for place in (*listed, *mapped_stations)], notes)
    located, metres = _snapped(town, [*reported, *mapped_candidates])
    near = metres <= options.snap_m
    notes += _snapping_notes(listed, metres[: len(listed)], options.snap_m)
    kept = [location for location, is_near in zip(located, near, strict=True) if is_near]
    candidates = [each for each in kept if each.place.status == "candidate"]
    if candidates_listed and not candidates:
        raise InputError(f"no listed candidate is near the streets; check them, or raise {option('snap_m')}")

    excluded = _excluded_nodes(town, [each for each in kept if each.place.status == "excluded"])
    stations = _merged(town, [each for each in kept if each.place.stands], notes)
    if mapped_stations and stations:
        notes.append(
            f"The map shows {len(stations)} charging stations. They count as competitors unless {option('own')} names "
            f"their operator; a list in {option('sites')} replaces them."
        )
    records = tuple(_record(town, located[k], metres[k], used=bool(near[k])) for k in range(len(reported)))
    allowed = tuple(each for each in candidates if not excluded[each.node])
    return Locations(stations, allowed, candidates_listed, excluded, records, tuple(notes))


def _record(town: Town, location: Location, metres: float, *, used: bool) -> ListedSite:
    place = location.place
    return ListedSite(
        site=place.name,
        status=place.status,
        kind=place.kind,
        chargers=place.chargers,
        longitude=place.longitude,
        latitude=place.latitude,
        node=town.network.nodes[location.node] if used else None,
        distance_m=round(float(metres), 1),
        used=used,
    )


def _check_operators(listed: list[Place], own: Sequence[str]) -> None:
    """Raise InputError if stations are listed, but none of them is run by one of the operators in `own`."""
    stations = [place for place in listed if place.stands]
    operators = {place.operator.casefold(): place.operator for place in stations if place.operator}
    for name in own:
        if stations and name.casefold() not in operators:
            raise InputError(
                f"{option('own')}: no listed station is run by {name!r}; {suggest(name, operators.values())}"
            )


def _with_owner(place: Place, own: Sequence[str]) -> Place:
    """Make a station one's own if `own` names its operator, and otherwise a competitor.

    Without any name in `own` nothing changes. Nor does it for a station that is given only by its node.
    """
    if not (own and place.stands) or (not place.operator and place.longitude is None):
        return place
    is_own = place.operator.casefold() in {name.casefold() for name in own}
    return replace(place, status="existing" if is_own else "competitor")


def _completed(places: list[Place], notes: list[str]) -> list[Place]:
    """Give each station a kind, chargers and a power, and note what that assumes."""
    completed = []
    for place in places:
        if place.stands:
            kind = place.kind
            if kind is None:
                kind = kind_of(place.power_kw) if place.power_kw else "fast"
            chargers = place.chargers if place.chargers else USUAL_CHARGERS
            power_kw = place.power_kw if place.power_kw else USUAL_KW[kind]
            place = replace(place, kind=kind, chargers=chargers, power_kw=power_kw)
        completed.append(place)
    standing = [place for place in places if place.stands]
    usual_power = f"{USUAL_KW['fast']:g} kW if fast and {USUAL_KW['parking']:g} kW if slow"
    assumptions = (
        ("kind", "fast", sum(not (place.kind or place.power_kw) for place in standing)),
        ("chargers", f"{USUAL_CHARGERS} chargers", sum(not place.chargers for place in standing)),
        ("power_kw", usual_power, sum(not place.power_kw for place in standing)),
    )
    parts = [f"{assumed} for {count:,} without `{column}`" for column, assumed, count in assumptions if count]
    if parts:
        notes.append(f"Assumed of the stations that exist: {'; '.join(parts)}.")
    return completed


def _snapped(town: Town, places: list[Place]) -> tuple[list[Location], np.ndarray]:
    """Return each place at its node, and its metres from the streets."""
    nodes = np.zeros(len(places), int)
    metres, offsets = np.zeros((2, len(places)))
    named = [k for k, place in enumerate(places) if place.node is not None]
    nodes[named] = town.network.index_of([places[k].node for k in named], "sites")
    if others := [k for k, place in enumerate(places) if place.node is None]:
        points = np.array([(places[k].longitude, places[k].latitude) for k in others], float)
        if not np.isfinite(points).all():
            raise InputError("a site has neither a node nor a longitude and latitude; give it one or the other")
        if not town.network.geographic:
            raise InputError(
                f"the sites are given by latitude and longitude, but the network {town.network.name} is not; "
                f"give its {option('nodes')} in degrees, or give the sites a `node` column"
            )
        nodes[others], metres[others] = town.streets.snap(points)
        apart = town.streets.in_km(points) - town.streets.points_km[nodes[others]]
        offsets[others] = 1000 * np.linalg.norm(apart, axis=1)
    return [Location(*each) for each in zip(places, nodes.tolist(), offsets.tolist(), strict=True)], metres


def _snapping_notes(listed: list[Place], metres: np.ndarray, limit_m: float) -> list[str]:
    """Say how far the listed sites are from the streets, and name those that are too far.

    Raises:
        InputError: If all of them are too far.
    """
    by_position = np.array([place.node is None for place in listed], bool)
    if not by_position.any():
        return []
    near = metres[by_position & (metres <= limit_m)]
    far = np.flatnonzero(metres > limit_m)
    if len(far) == len(listed):
        raise InputError(
            f"the nearest listed site, {listed[metres.argmin()].name!r}, is {metres.min():,.0f} m from the streets; "
            "check that latitude and longitude are not swapped and that the town is the same, "
            f"or raise {option('snap_m')}"
        )
    notes = []
    if len(near):
        notes.append(
            f"{len(near):,} listed sites were joined to the streets, from a median of {np.median(near):.0f} m "
            f"and at most {near.max():.0f} m away."
        )
    if len(far):
        names = [f"{listed[k].name} ({metres[k]:,.0f} m)" for k in sorted(far, key=metres.__getitem__)[:_MOST_NAMED]]
        more = ""
        if len(far) > _MOST_NAMED:
            more = f" and {len(far) - _MOST_NAMED:,} more, which the table `sites` and the GeoJSON name"
        notes.append(
            f"{len(far):,} listed sites were left out, as they are over {limit_m:g} m from the streets "
            f"({option('snap_m')}): {', '.join(names)}{more}."
        )
    return notes


def _excluded_nodes(town: Town, exclusions: list[Location]) -> np.ndarray:
    """Return, for each node, whether it is excluded. An exclusion by coordinates also covers the nodes within 50 m."""
    excluded = np.zeros(len(town.network.nodes), bool)
    for each in exclusions:
        excluded[each.node] = True
        if each.place.node is None:
            at = town.streets.in_km(np.array([each.place.longitude, each.place.latitude]))
            excluded |= 1000 * np.linalg.norm(town.streets.points_km - at, axis=1) <= _EXCLUDED_M
    return excluded


def _merged(town: Town, stations: list[Location], notes: list[str]) -> tuple[Location, ...]:
    """Make one station of like chargers that stand together, because some lists have a row for each post."""
    groups = defaultdict(list)
    for k, each in enumerate(stations):
        place = each.place
        groups[place.status, place.kind, place.power_kw, place.operator, place.node].append(k)
    merged = {}
    for (*_, node), members in groups.items():
        clusters = np.zeros(len(members), int)
        if node is None and len(members) > 1:
            points = np.array([(stations[k].place.longitude, stations[k].place.latitude) for k in members])
            clusters = fclusterdata(1000 * town.streets.in_km(points), _SAME_STATION_M, "distance", method="complete")
        for cluster in np.unique(clusters):
            together = np.array(members)[clusters == cluster]
            first = stations[together[0]]
            chargers = sum(stations[k].place.chargers for k in together)
            merged[together[0]] = replace(first, place=replace(first.place, chargers=chargers))
    if len(merged) < len(stations):
        notes.append(
            f"The {len(stations):,} listed stations became {len(merged):,}, because like chargers of one operator "
            f"within {_SAME_STATION_M:g} m of each other count as one station. It has the first one's name."
        )
    return tuple(merged[k] for k in sorted(merged))
