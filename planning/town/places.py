"""A place for a station, and the places that a map itself offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from planning.town import osm_tags
from planning.town.osm import MapFeature

Status = Literal["candidate", "existing", "competitor", "excluded"]
ChargerKind = Literal["fast", "parking"]

FAST_FROM_KW = 40.0
"""Chargers of at least this power are fast ones."""

_M2_PER_SPACE, _FEWEST_SPACES = 25.0, 6
_DC_SOCKETS = ("chademo", "type1_combo", "type2_combo", "tesla_supercharger", "tesla_supercharger_ccs", "gb_dc", "nacs")


@dataclass(frozen=True)
class Place:
    """A place where a station stands, may be built, or must not be built.

    Attributes:
        name: What to call it.
        status: `existing` is a station of one's own, and `competitor` is somebody else's.
        longitude: Degrees east. A place has a longitude and a latitude, or else a node.
        latitude: Degrees north.
        node: The name of its road node.
        kind: Its chargers: `fast`, or `parking` for slow ones. A candidate without a kind may get either.
        chargers: The chargers that stand there, or 0 if that is unknown.
        power_kw: The power of one of them, if it is known.
        cost: The cost of opening a candidate, in place of the usual one.
        max_chargers: The most chargers that fit.
        operator: Who runs the station.

    Example:
        >>> Place("Market square", longitude=24.952, latitude=60.167).status
        'candidate'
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
        tags, amenity = feature.tags, feature.tags.get("amenity")
        if amenity not in ("parking", "fuel", "charging_station") or not osm_tags.is_public(tags):
            continue
        centre, capacity = feature.shape.centroid, int(osm_tags.first_number(tags.get("capacity", "")))
        label = {"parking": "car park", "fuel": "fuel station", "charging_station": "charger"}[amenity]
        name, x, y = tags.get("name") or f"{label} {feature.id}", centre.x, centre.y
        if amenity == "fuel":
            places.append(Place(name, "candidate", x, y, kind="fast"))
        elif amenity == "parking":
            spaces = capacity or int(feature.shape.area * area_m2_per_square_degree / _M2_PER_SPACE)
            if spaces >= _FEWEST_SPACES or feature.shape.geom_type == "Point":
                places.append(Place(name, "candidate", x, y, max_chargers=max(spaces // 2, 1) if spaces else None))
        elif tags.get("bicycle") not in ("yes", "designated") or "motorcar" in tags:
            kind, power_kw = _chargers(tags)
            operator = tags.get("operator", "")
            places.append(Place(name, "competitor", x, y, None, kind, min(capacity, 500), power_kw, operator=operator))
    return places


def _chargers(tags: osm_tags.Tags) -> tuple[ChargerKind, float | None]:
    outputs = [osm_tags.first_number(value) for key, value in tags.items() if key.endswith(":output")]
    power_kw = max((kw for kw in outputs if 1 <= kw <= 1000), default=None)
    has_dc = any(tags.get(f"socket:{socket}", "no") != "no" for socket in _DC_SOCKETS)
    is_fast = power_kw >= FAST_FROM_KW if power_kw else has_dc
    return "fast" if is_fast else "parking", power_kw
