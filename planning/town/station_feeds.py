"""The nested JSON of OCPI locations and of Open Charge Map, as flat records of stations."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import MAX_CHARGERS
from planning.town.places import kind_of

# The numbers by which Open Charge Map names private access, stations out of service, and fast chargers.
_OCM_PRIVATE = (2, 3, 6)
_OCM_NOT_OPEN = (100, 150, 200, 210)
_OCM_FAST_LEVEL = 3


class _Charger(NamedTuple):
    is_fast: bool
    kw: float
    """It is 0 if the power is unknown."""


def flat_stations(document: Any, source: str) -> list[dict[str, Any]] | None:
    """Return one record for each kind of charger at each station, or None if the document is of neither format.

    Raises:
        InputError: If a station's record is incomplete.
    """
    if isinstance(document, dict):
        document = document.get("data", document.get("locations", document))
    if isinstance(document, dict) and isinstance(document.get("features"), list):  # Open Charge Map's GeoJSON
        properties = (feature.get("properties") for feature in document["features"] if isinstance(feature, dict))
        document = [each.get("poi") for each in properties if isinstance(each, dict)]
    entries = document if isinstance(document, list) else [document]
    stations = [_lower_keys(entry) for entry in entries if isinstance(entry, dict)]
    for key, flatten in (("evses", _ocpi_location), ("addressinfo", _open_charge_map_station)):
        if any(key in station for station in stations):
            try:
                return [record for station in stations for record in flatten(station)]
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise InputError(f"{source}: a station's record is incomplete ({error}); export it again") from None
    return None


def _lower_keys(record: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key.lower(): value for key, value in (record or {}).items()}


def _charger(kw: float, *, has_dc: bool) -> _Charger:
    return _Charger(kind_of(kw, has_dc=has_dc) == "fast", kw)


def _by_kind(station: dict[str, Any], chargers: list[_Charger]) -> Iterator[dict[str, Any]]:
    """Yield the station's record once for its slow chargers and once for its fast ones, with their mean power."""
    if not chargers:
        yield station
    for is_fast in sorted({charger.is_fast for charger in chargers}):
        powers = [charger.kw for charger in chargers if charger.is_fast == is_fast]
        known = [kw for kw in powers if kw]
        power_kw = round(float(np.mean(known)), 1) if known else None
        yield station | {"kind": "fast" if is_fast else "parking", "chargers": len(powers), "power_kw": power_kw}


def _ocpi_location(location: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Flatten a location. Each EVSE is one charger, because it serves one vehicle however many connectors it has."""
    chargers = []
    for evse in location.get("evses") or ():
        if evse.get("status") not in ("PLANNED", "REMOVED"):
            connectors = evse.get("connectors") or ()
            has_dc = any(connector.get("power_type") == "DC" for connector in connectors)
            chargers.append(_charger(max(map(_ocpi_kw, connectors), default=0.0), has_dc=has_dc))
    status = "existing" if chargers else "closed"
    if location.get("publish") is False:
        status = "private"
    station = {
        "name": location.get("name") or location.get("address") or location.get("id"),
        "latitude": location["coordinates"]["latitude"],
        "longitude": location["coordinates"]["longitude"],
        "operator": (location.get("operator") or {}).get("name") or location.get("party_id"),
        "status": status,
    }
    return _by_kind(station, chargers)


def _ocpi_kw(connector: Mapping[str, Any]) -> float:
    """Return a connector's power, or 0 if it is unknown."""
    if connector.get("max_electric_power"):
        return float(connector["max_electric_power"]) / 1000
    volts = float(connector.get("max_voltage") or connector.get("voltage") or 0)
    amperes = float(connector.get("max_amperage") or connector.get("amperage") or 0)
    if connector.get("power_type") != "AC_3_PHASE":
        return volts * amperes / 1000
    # OCPI gives the voltage from line to neutral, but many operators write the 400 V between lines.
    return (3**0.5 if volts > 300 else 3) * volts * amperes / 1000


def _open_charge_map_station(station: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Flatten a station. Its connections count plugs, and `NumberOfPoints` the vehicles that can charge at once."""
    chargers: list[_Charger] = []
    for connection in map(_lower_keys, station.get("connections") or ()):
        if _reference(connection, "statustype") not in _OCM_NOT_OPEN:
            has_dc = _reference(connection, "level") == _OCM_FAST_LEVEL
            quantity = min(int(connection.get("quantity") or 1), MAX_CHARGERS)
            chargers += [_charger(float(connection.get("powerkw") or 0), has_dc=has_dc)] * quantity
    points = int(station.get("numberofpoints") or 0)
    if 0 < points < len(chargers):  # several plugs share a charger, which has the power of the strongest
        strongest_first = sorted(chargers, reverse=True)
        chargers = [strongest_first[k * len(chargers) // points] for k in range(points)]
    status = "existing"
    if _reference(station, "usagetype") in _OCM_PRIVATE:
        status = "private"
    elif _reference(station, "statustype") in _OCM_NOT_OPEN:
        status = "closed"
    address = _lower_keys(station["addressinfo"])
    record = {
        "name": address.get("title"),
        "latitude": address.get("latitude"),
        "longitude": address.get("longitude"),
        "operator": _lower_keys(station.get("operatorinfo")).get("title") or station.get("operatorid"),
        "status": status,
        "chargers": points or None,
    }
    return _by_kind(record, chargers)


def _reference(record: Mapping[str, Any], name: str) -> Any:
    """Return the number of an Open Charge Map category, from a compact export or from a full one."""
    return record.get(f"{name}id") or _lower_keys(record.get(name)).get("id")
