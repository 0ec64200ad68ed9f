"""Lists of stations and candidate sites: tables, GeoJSON, and the exports of AFDC, Open Charge Map and OCPI."""

import re
from collections import Counter
from typing import Any, cast

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import MAX_CHARGERS
from evcs_gym.tables import Hints, Source, TextTable, words
from planning.town.coordinates import amounts, json_document, read_with_shapes, shapes_of, table_of
from planning.town.places import ChargerKind, Place, Status, kind_of
from planning.town.station_feeds import flat_stations
from planning.traffic.positions import labels

_PRIVATE = "private"
_NOT_OPEN = "planned or closed"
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
_HIGHEST_KW = 2000
_HIGHEST_AC_KW = 22


def read_places(source: Source, hints: Hints) -> tuple[list[Place], list[str]]:
    """Read a list of places. A row with both fast and slow chargers becomes two places.

    Returns:
        The places, and notes on the rows that were left out.

    Raises:
        InputError: If the list has neither positions nor nodes, or a cell cannot be understood.
    """
    document = json_document(source, hints)
    if (records := flat_stations(document, str(source))) is not None:
        table = table_of(records, str(source), hints)
        shapes = shapes_of(table)
    else:
        table, shapes = read_with_shapes(source, hints, document)
    columns = _Columns(table, shapes)
    places = []
    left_out: Counter[str] = Counter()
    for row in range(len(table.lines)):
        if reason := columns.reason_to_leave_out(row):
            left_out[reason] += 1
        else:
            places += columns.places(row)
    notes = list(table.notes)
    if left_out:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        notes.append(f"Of the {len(table.lines):,} entries of {table.source}, these were left out: {reasons}.")
    return places, notes


class _Columns:
    """The columns of a list of places. A missing one is empty text or NaN in every row."""

    def __init__(self, table: TextTable, shapes: list[Any] | None) -> None:
        self.table = table
        self.shapes = [None] * len(table.lines) if shapes is None else shapes
        self.nodes = _nodes(table, has_positions=shapes is not None)
        self.names = self._text(
            "name", r"(station |site |location )?name", r"(location |address info )?title", r"site|station", "id"
        )
        self.operators = self._text("operator", r"operator( name| title)?", r"(ev )?network", r"owner")
        self.access = self._text("access", r"access( code)?", r"usage type( title)?", r"groups with access code")
        self.fuels = self._text("fuel", r"fuel type( code)?")
        self.kinds = self._text("kind", r"kind", r"(charger|charging|current) (type|level)", r"type")
        self.counts = {kind: _counts(table, kind) for kind in _COUNTS}
        self.sockets = amounts(table, table.find("level1", rf"(ev )?level ?1( {_COUNT})+"))
        self.power_kw = amounts(table, table.find("power", r"(max |charger |rated )?power( kw)?|kw"))
        self.cost = amounts(table, table.find("cost", r"(fixed |site )?cost( \w+)?"))
        self.room = amounts(table, table.find("max_chargers", r"max(imum)? chargers"))
        self.status_header = table.find("status", r"status", r"status (code|type( title)?)")

    def _text(self, role: str, *patterns: str) -> list[str]:
        header = self.table.find(role, *patterns)
        return self.table.cells[header].tolist() if header else [""] * len(self.table.lines)

    def chargers(self, row: int) -> dict[ChargerKind | None, int]:
        """Return a row's chargers by kind. The key None stands for a count whose column names no kind."""
        chargers = {kind: int(count[row]) for kind, count in self.counts.items() if count[row] > 0}
        if len(chargers) > 1:
            chargers.pop(None, None)  # the total beside its parts
        return chargers

    def status(self, row: int) -> str:
        """Return a row's key of `_STATUSES`. Without a status, a row with chargers exists and others are candidates."""
        header = self.status_header
        if header is None or not self.table.cells[header][row]:
            return "existing" if self.chargers(row) else "candidate"
        for status, pattern in _STATUSES.items():
            if re.fullmatch(pattern, words(self.table.cells[header][row])):
                return status
        raise self.table.fault(header, row, "is no status; write candidate, existing, competitor or excluded")

    def reason_to_leave_out(self, row: int) -> str | None:
        """Return why a row is of no use, in words that follow a count of rows, or None if it is of use."""
        status = self.status(row)
        if self.fuels[row] and not words(self.fuels[row]).startswith("elec"):
            return "for other fuels"
        if status in (_PRIVATE, _NOT_OPEN):
            return status
        if status != "excluded" and re.match(r"private|no$", words(self.access[row])):
            return _PRIVATE
        if self.sockets[row] > 0 and not self.chargers(row):
            return "with Level 1 sockets only"
        if self.shapes[row] is None and self.nodes is None:
            return "without a position"
        if status == "candidate" and self.room[row] < 1:
            return "without room for a charger"
        return None

    def places(self, row: int) -> list[Place]:
        """Return a row's place, or its two places if it has both fast and slow chargers."""
        power_kw = float(self.power_kw[row]) if self.power_kw[row] > 0 else None
        if power_kw and power_kw > _HIGHEST_KW:
            raise InputError(
                f"{self.table.source}: a charger in row {row + 1} has {power_kw:,.0f} kW; give powers in kW"
            )
        shape = self.shapes[row]
        centre = None if shape is None else shape.centroid
        node = self.nodes[row] if self.nodes else None
        chargers = self.chargers(row)
        if not chargers:
            chargers = {None: 0}
        return [
            Place(
                name=self.names[row] or node or f"site {row + 1}",
                status=cast(Status, self.status(row)),
                longitude=centre.x if centre else None,
                latitude=centre.y if centre else None,
                node=node,
                kind=_kind(self.kinds[row], power_kw) if kind is None else kind,
                chargers=count,
                # A row with both kinds has one power, which belongs to the kind that it suits.
                power_kw=power_kw if len(chargers) == 1 or kind == kind_of(power_kw) else None,
                cost=None if np.isnan(self.cost[row]) else float(self.cost[row]),
                max_chargers=int(min(self.room[row], MAX_CHARGERS)) if self.room[row] >= 1 else None,
                operator=self.operators[row],
            )
            for kind, count in chargers.items()
        ]


def _nodes(table: TextTable, *, has_positions: bool) -> list[str] | None:
    """Return each row's road node, or None if the rows are placed by their positions."""
    header = table.find("node", r"(road )?node( id)?")
    if has_positions and (header is None or (table.cells[header] == "").any()):
        return None
    if header is None:
        header = table.require("node", r"site( id)?|id")
    return labels(table, header)


def _counts(table: TextTable, kind: ChargerKind | None) -> np.ndarray:
    """Return each row's chargers of one kind, or of any kind for None."""
    header = table.find(f"{kind}_chargers" if kind else "chargers", _COUNTS[kind])
    values = np.nan_to_num(amounts(table, header))
    if header and (bad := (values != values.round()) | (values > MAX_CHARGERS)).any():
        raise table.fault(header, int(bad.argmax()), f"is no count; give a whole number up to {MAX_CHARGERS:,}")
    return values


def _kind(cell: str, power_kw: float | None) -> ChargerKind | None:
    """Return the kind of a row's chargers, or None if nothing shows it.

    Our own two words are obeyed, except that some countries call 22 kW fast. Otherwise a known power decides.
    """
    text = words(cell)
    if text == "fast" and power_kw and power_kw <= _HIGHEST_AC_KW:
        return "parking"
    if power_kw and text not in _KINDS:
        return kind_of(power_kw)
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, text)), None)
