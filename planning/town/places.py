"""A place for a station, and the places that a map itself offers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from planning.town import osm_tags
from planning.town.osm import MapFeature

Status = Literal["candidate", "existing", "competitor", "excluded"]
ChargerKind = Literal["fast", "parking"]

FAST_FROM_KW = 40.0
"""Chargers of at least this power are fast ones."""

_M2_PER_SPACE = 25.0
_FEWEST_SPACES = 6
_MOST_MAPPED_CHARGERS = 500
_LABELS = {"parking": "car park", "fuel": "fuel station", "charging_station": "charger"}
_DC_SOCKETS = ("chademo", "type1_combo", "type2_combo", "tesla_supercharger", "tesla_supercharger_ccs", "gb_dc", "nacs")


@dataclass(frozen=True)
class Place:
    """A place where a station stands, may be built, or must not be built.

    Attributes:
        name: What to call it.
        status: `candidate` if a station may be built there, and `excluded` if none may. `existing` is a station of
            one's own, and `competitor` is somebody else's.
        longitude: Degrees east. A place has a longitude and a latitude, or else a node.
        latitude: Degrees north.
        node: The name of its road node.
        kind: Its chargers: `fast`, or `parking` for slow ones. A candidate without a kind may get either. A station
            without one is slow if its power is below 40 kW, and otherwise fast.
        chargers: The chargers that stand there, or 0 if that is unknown.
        power_kw: The power of one of them, if it is known.
        cost: The cost of opening a candidate, in place of the usual one.
        max_chargers: The most chargers that fit.
        operator: Who runs the station.

    Example:
        >>> square = Place("Market square", longitude=24.952, latitude=60.167)
        >>> square.status, square.stands
        ('candidate', False)
    """

    name: str
    status: Status = "candidate"
    longitude: float | None = None
    latitude: float | None = None
    node: str | None = None
    kind: ChargerKind | None = None
    chargers: int = 0
    power_kw: float | None = None
    cost: float | None = None
    max_chargers: int | None = None
    operator: str = ""

    @property
    def stands(self) -> bool:
        """Whether there is a station already."""
        return self.status in ("existing", "competitor")


def places_on_map(features: Sequence[MapFeature], area_m2_per_square_degree: float) -> list[Place]:
    """Return a map's public car parks and fuel stations as candidates, and its chargers as competitors."""
    places = []
    for feature in features:
        tags = feature.tags
        amenity = tags.get("amenity", "")
        if amenity not in _LABELS or not osm_tags.is_public(tags):
            continue
        centre = feature.shape.centroid
        place = Place(tags.get("name") or f"{_LABELS[amenity]} {feature.id}", longitude=centre.x, latitude=centre.y)
        capacity = int(osm_tags.first_number(tags.get("capacity", "")))
        is_for_bicycles = tags.get("bicycle") in ("yes", "designated") and "motorcar" not in tags
        if amenity == "fuel":
            places.append(replace(place, kind="fast"))
        elif amenity == "parking":
            spaces = capacity if capacity else int(feature.shape.area * area_m2_per_square_degree / _M2_PER_SPACE)
            if spaces >= _FEWEST_SPACES or feature.is_point:  # half of the spaces may get a charger
                places.append(replace(place, max_chargers=max(spaces // 2, 1) if spaces else None))
        elif not is_for_bicycles:
            kind, power_kw = _kind_and_power(tags)
            place = replace(place, status="competitor", kind=kind, power_kw=power_kw, operator=tags.get("operator", ""))
            places.append(replace(place, chargers=min(capacity, _MOST_MAPPED_CHARGERS)))
    return places


def _kind_and_power(tags: osm_tags.Tags) -> tuple[ChargerKind, float | None]:
    """Return a mapped station's kind, and the kW of its strongest socket if the map gives that."""
    outputs = [osm_tags.first_number(value) for key, value in tags.items() if key.endswith(":output")]
    power_kw = max((kw for kw in outputs if 1 <= kw <= 1000), default=None)
    has_dc = any(tags.get(f"socket:{socket}", "no") != "no" for socket in _DC_SOCKETS)
    return kind_of(power_kw, has_dc=has_dc), power_kw


def kind_of(power_kw: float | None, *, has_dc: bool = False) -> ChargerKind:
    """Return a charger's kind by its power. If that is None or 0, a charger with direct current is a fast one."""
    is_fast = power_kw >= FAST_FROM_KW if power_kw else has_dc
    return "fast" if is_fast else "parking"
