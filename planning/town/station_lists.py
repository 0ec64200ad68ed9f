"""Lists of stations and candidate sites: tables, GeoJSON, and the exports of AFDC, Open Charge Map and OCPI."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import MAX_CHARGERS
from evcs_gym.tables import Hints, Source, TextTable, words
from planning.town.coordinates import amounts, first_column, json_document, read_with_shapes, shapes_of, table_of
from planning.town.places import FAST_FROM_KW, ChargerKind, Place, Status
from planning.traffic.reading import labels

_PRIVATE, _NOT_OPEN = "private", "planned or closed"
_STATUSES = {
    "candidate": r"candidate|new|proposed",
    "existing": r"existing|own|e|t|active|available|open|in service|((partly|fully) )?operational( \w+)*"
    r"|temporarily unavailable|currently (available|in use)( \w+)*|unknown",
    "competitor": r"competitors?( s)?|rival",
    "excluded": r"excluded?",
    _PRIVATE: r"private",
    _NOT_OPEN: r"p|planned( \w+)*|closed|removed( \w+)*|not operational|decommissioned|inactive",
}
_COUNT = r"(ports|chargers|points|evses?|plugs|stalls|count|num)"
_COUNTS: dict[ChargerKind | None, str] = {
    "fast": rf"(ev )?(dc fast|dcfc|dc|fast|rapid)( {_COUNT})+",
    "parking": rf"(ev )?(level ?2|l2|ac|slow)( {_COUNT})+",
    None: r"((number|no|num) (of )?|existing |total )?(chargers|ports|(charge |charging )?points|evses|plugs|stalls)",
}
_KINDS: dict[ChargerKind, str] = {
    "fast": r"\b(fast|rapid|dc|dcfc|level 3)\b",
    "parking": r"\b(parking|slow|ac|level ?2|l2|destination|overnight|workplace)\b",
}
# The numbers by which Open Charge Map's compact exports name private access, and stations that are not in service.
_OCM_PRIVATE, _OCM_NOT_OPEN = (2, 3, 6), (100, 150, 200, 210)


def read_places(source: Source, hints: Hints) -> tuple[list[Place], list[str]]:
    """Read a list of places. A row with both fast and slow chargers becomes two places.

    Returns:
        The places, and notes on the rows that were left out.

    Raises:
        InputError: If the list has neither positions nor nodes, or a cell cannot be understood.
    """
    document = json_document(source, hints)
    if (records := _nested_stations(document, str(source))) is not None:
        table = table_of(records, str(source), hints)
        shapes = shapes_of(table)
    else:
        table, shapes = read_with_shapes(source, hints, document)
    node = table.find("node", r"(road )?node( id)?")
    if node and shapes is not None and (table.cells[node] == "").any():
        node = None
    if node is None and shapes is None:
        node = table.require("node", r"site( id)?|id")
    nodes = labels(table, node) if node else None

    def text(role: str, *patterns: str) -> list[str]:
        header = first_column(table, role, *patterns)
        return table.cells[header].tolist() if header else [""] * len(table.lines)

    names = text("name", r"(station |site |location )?name", r"(location |address info )?title", r"site|station", "id")
    operators = text("operator", r"operator( name| title)?", r"(ev )?network", r"owner")
    access = text("access", r"access( code)?", r"usage type( title)?", r"groups with access code")
    fuels = text("fuel", r"fuel type( code)?")
    kinds = text("kind", r"kind", r"(charger|charging|current) (type|level)", r"type")
    counts = {kind: _counts(table, kind) for kind in _COUNTS}
    sockets = amounts(table, table.find("level1", rf"(ev )?level ?1( {_COUNT})+"))
    power = amounts(table, first_column(table, "power", r"(max |charger |rated )?power( kw)?|kw"))
    cost = amounts(table, table.find("cost", r"(fixed |site )?cost( \w+)?"))
    room = amounts(table, table.find("max_chargers", r"max(imum)? chargers"))
    status_column = first_column(table, "status", r"status", r"status (code|type( title)?)")

    places, left_out = [], Counter[str]()
    for row in range(len(table.lines)):
        banks = {kind: int(count[row]) for kind, count in counts.items() if count[row] > 0}
        if len(banks) > 1:
            banks.pop(None, None)  # the total beside its parts
        status = _status(table, status_column, row) or ("existing" if banks else "candidate")
        centre = shapes[row].centroid if shapes and shapes[row] is not None else None
        if fuels[row] and not words(fuels[row]).startswith("elec"):
            left_out["for other fuels"] += 1
        elif status in (_PRIVATE, _NOT_OPEN):
            left_out[status] += 1
        elif status != "excluded" and re.match(r"private|no$", words(access[row])):
            left_out[_PRIVATE] += 1
        elif sockets[row] > 0 and not banks:
            left_out["with Level 1 sockets only"] += 1
        elif centre is None and nodes is None:
            left_out["without a position"] += 1
        else:
            power_kw = float(power[row]) if power[row] > 0 else None
            if power_kw and power_kw > 2000:
                raise InputError(
                    f"{table.source}: a charger in row {row + 1} has {power_kw:,.0f} kW; give powers in kW"
                )
            for kind, chargers in (banks or {None: 0}).items():
                kind = kind or _kind(kinds[row], power_kw)
                fits_kind = len(banks) < 2 or (kind == "fast") == ((power_kw or 0) >= FAST_FROM_KW)
                place = Place(
                    name=names[row] or (nodes[row] if nodes else f"site {row + 1}"),
                    status=status,  # type: ignore[arg-type]
                    longitude=centre.x if centre else None,
                    latitude=centre.y if centre else None,
                    node=nodes[row] if nodes else None,
                    kind=kind,
                    chargers=chargers,
                    power_kw=power_kw if fits_kind else None,
                    cost=None if np.isnan(cost[row]) else float(cost[row]),
                    max_chargers=int(min(room[row], MAX_CHARGERS)) if room[row] >= 1 else None,
                    operator=operators[row],
                )
                places.append(place)
    notes = list(table.notes)
    if left_out:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        notes.append(f"Of the {len(table.lines):,} entries of {table.source}, these were left out: {reasons}.")
    return places, notes


def _counts(table: TextTable, kind: ChargerKind | None) -> np.ndarray:
    header = table.find(f"{kind}_chargers" if kind else "chargers", _COUNTS[kind])
    values = np.nan_to_num(amounts(table, header))
    if header and (bad := (values != values.round()) | (values > MAX_CHARGERS)).any():
        raise table.fault(header, int(bad.argmax()), f"is no count; give a whole number up to {MAX_CHARGERS:,}")
    return values


def _status(table: TextTable, header: str | None, row: int) -> Status | str | None:
    if header is None or not table.cells[header][row]:
        return None
    for status, pattern in _STATUSES.items():
        if re.fullmatch(pattern, words(table.cells[header][row])):
            return status
    raise table.fault(header, row, "is no status; write candidate, existing, competitor or excluded")


def _kind(text: str, power_kw: float | None) -> ChargerKind | None:
    """The power decides where it is known, because some countries call 22 kW fast."""
    named = next((kind for kind, pattern in _KINDS.items() if re.search(pattern, words(text))), None)
    if power_kw and words(text) not in _KINDS:
        return "fast" if power_kw >= FAST_FROM_KW else "parking"
    return "parking" if words(text) == "fast" and 0 < (power_kw or 0) <= 22 else named


def _nested_stations(document: Any, source: str) -> list[dict[str, Any]] | None:
    """Return one flat record for each kind of charger at each station, if the document nests its chargers."""
    if isinstance(document, dict):
        document = document.get("data", document.get("locations", document))
    if isinstance(document, dict) and isinstance(document.get("features"), list):  # Open Charge Map's GeoJSON
        properties = (feature.get("properties") for feature in document["features"] if isinstance(feature, dict))
        document = [each.get("poi") for each in properties if isinstance(each, dict)]
    stations = [each for each in (document if isinstance(document, list) else [document]) if isinstance(each, dict)]
    stations = [_lower_keys(station) for station in stations]
    for key, flatten in (("evses", _ocpi_location), ("addressinfo", _open_charge_map_station)):
        if any(key in station for station in stations):
            try:
                return [record for station in stations for record in flatten(station)]
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise InputError(f"{source}: a station's record is incomplete ({error}); export it again") from None
    return None


def _lower_keys(record: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key.lower(): value for key, value in (record or {}).items()}


def _by_kind(station: dict[str, Any], chargers: list[tuple[bool, float]]) -> Iterator[dict[str, Any]]:
    """`chargers` says of each charger whether it is fast, and its kW or 0."""
    if not chargers:
        yield station
    for fast in sorted({fast for fast, _ in chargers}):
        powers = [kw for is_fast, kw in chargers if is_fast == fast]
        known = [kw for kw in powers if kw]
        power_kw = round(float(np.mean(known)), 1) if known else None
        yield station | {"kind": "fast" if fast else "parking", "chargers": len(powers), "power_kw": power_kw}


def _ocpi_location(location: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """An EVSE charges one vehicle at a time, however many connectors it has."""
    chargers = []
    for evse in location.get("evses") or ():
        if evse.get("status") not in ("PLANNED", "REMOVED"):
            connectors = evse.get("connectors") or ()
            kw = max(map(_ocpi_kw, connectors), default=0.0)
            has_dc = any(connector.get("power_type") == "DC" for connector in connectors)
            chargers.append((kw >= FAST_FROM_KW if kw else has_dc, kw))
    station = {
        "name": location.get("name") or location.get("address") or location.get("id"),
        "latitude": location["coordinates"]["latitude"],
        "longitude": location["coordinates"]["longitude"],
        "operator": (location.get("operator") or {}).get("name") or location.get("party_id"),
        "status": "private" if location.get("publish") is False else "existing" if chargers else "closed",
    }
    return _by_kind(station, chargers)


def _ocpi_kw(connector: Mapping[str, Any]) -> float:
    """OCPI gives the voltage from line to neutral, but many operators write the 400 V between lines."""
    if connector.get("max_electric_power"):
        return float(connector["max_electric_power"]) / 1000
    volts = float(connector.get("max_voltage") or connector.get("voltage") or 0)
    amperes = float(connector.get("max_amperage") or connector.get("amperage") or 0)
    phases = (3**0.5 if volts > 300 else 3) if connector.get("power_type") == "AC_3_PHASE" else 1
    return phases * volts * amperes / 1000


def _open_charge_map_station(station: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Connections count plugs. `NumberOfPoints`, where it is lower, counts the vehicles that can charge at once."""

    def reference(record: Mapping[str, Any], name: str) -> Any:
        return record.get(f"{name}id") or _lower_keys(record.get(name)).get("id")

    chargers: list[tuple[bool, float]] = []
    for connection in map(_lower_keys, station.get("connections") or ()):
        if reference(connection, "statustype") not in _OCM_NOT_OPEN:
            kw = float(connection.get("powerkw") or 0)
            fast = kw >= FAST_FROM_KW if kw else reference(connection, "level") == 3
            chargers += [(fast, kw)] * min(int(connection.get("quantity") or 1), MAX_CHARGERS)
    points = int(station.get("numberofpoints") or 0)
    if 0 < points < len(chargers):
        chargers = [sorted(chargers, reverse=True)[k * len(chargers) // points] for k in range(points)]
    address, status = _lower_keys(station["addressinfo"]), "existing"
    if reference(station, "usagetype") in _OCM_PRIVATE:
        status = "private"
    elif reference(station, "statustype") in _OCM_NOT_OPEN:
        status = "closed"
    record = {
        "name": address.get("title"),
        "latitude": address.get("latitude"),
        "longitude": address.get("longitude"),
        "operator": _lower_keys(station.get("operatorinfo")).get("title") or station.get("operatorid"),
        "status": status,
        "chargers": points or None,
    }
    return _by_kind(record, chargers)
