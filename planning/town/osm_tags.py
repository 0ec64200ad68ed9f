"""What OpenStreetMap's tags say about a street: who may drive on it, in which direction and how fast."""

import re
from collections.abc import Mapping

from planning.traffic.road_units import KMH

Tags = Mapping[str, str]

USUAL_KMH = {
    "motorway": 100.0,
    "trunk": 70.0,
    "primary": 50.0,
    "secondary": 50.0,
    "tertiary": 40.0,
    "unclassified": 40.0,
    "road": 40.0,
    "residential": 30.0,
    "service": 15.0,
    "living_street": 10.0,
}
"""The classes of street that cars use, with the speed that is assumed where a street has no `maxspeed`."""

_CLOSED = frozenset(
    {"no", "private", "agricultural", "forestry", "delivery", "emergency", "military", "permit", "bus", "psv"}
    | {"employees", "residents", "staff"}
)
_NOT_STREETS = frozenset({"driveway", "parking_aisle", "drive-through", "emergency_access"})


def is_public(tags: Tags) -> bool:
    """Tell whether the public may come by car. The most specific access tag decides."""
    for key in ("motorcar", "motor_vehicle", "vehicle", "access"):
        if key in tags:
            return not set(tags[key].replace(" ", "").split(";")) <= _CLOSED
    return True


def is_drivable(tags: Tags) -> bool:
    """Tell whether a way is a public street for cars."""
    return (
        street_class(tags) in USUAL_KMH
        and tags.get("area") != "yes"
        and tags.get("service") not in _NOT_STREETS
        and is_public(tags)
    )


def street_class(tags: Tags) -> str:
    """Return the class of a street. A slip road has the class of the road that it serves."""
    return tags.get("highway", "").removesuffix("_link")


def is_local(tags: Tags) -> bool:
    """Tell whether homes and stations can be reached from a street, which rules out motorways."""
    return street_class(tags) != "motorway" and tags.get("motorroad") != "yes"


def directions(tags: Tags) -> tuple[bool, bool]:
    """Tell whether cars may drive along a way's nodes, and whether they may drive against them."""
    implied = tags.get("junction") in ("roundabout", "circular") or tags.get("highway") == "motorway"
    oneway = tags.get("oneway", "yes" if implied else "no").lower()
    return oneway not in ("-1", "reverse"), oneway not in ("yes", "true", "1")


def speed_kmh(tags: Tags, direction: str = "forward") -> float:
    """Return a street's speed limit, or the usual speed of its class where the limit is missing or no number."""
    limit = tags.get(f"maxspeed:{direction}") or tags.get("maxspeed", "")
    speed = first_number(limit) * (KMH["mph"] if "mph" in limit else 1)
    return speed if 3 <= speed <= 200 else USUAL_KMH.get(street_class(tags), USUAL_KMH["road"])


def lanes_each_way(tags: Tags, *, is_one_way: bool) -> float:
    """Return a street's lanes in one direction, which are at least one. The tag counts those of both directions."""
    return max(first_number(tags.get("lanes", "")) / (1 if is_one_way else 2), 1)


def first_number(text: str) -> float:
    """Return the first number in a tag's value, or 0 if it has none."""
    found = re.search(r"\d{1,9}([.,]\d+)?", text)
    return float(found[0].replace(",", ".")) if found else 0.0
