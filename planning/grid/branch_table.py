"""A feeder from a table that has one row for each branch."""

from typing import Any

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.tables import TextTable, parse_numbers, words
from planning.traffic.reading import labels

_HEADINGS = {
    "from": r"(from|f|sending)( bus| node)?",
    "to": r"(to|t|receiving)( bus| node)?",
    "r": r"(r|resistance)( \w+)*",
    "x": r"(x|reactance)( \w+)*",
    "kv": r"(\w+ )*kv",
    "length": r"length( \w+)?",
    "rating": r"(rating|capacity|limit|ampacity|max i|i max|imax)( \w+)?",
    "p": r"(\w+ )*[km]w|p",
    "q": r"(\w+ )*[km]var|q",
    "status": r"status|state|in service|closed",
}
_CLOSED, _OPEN = {"", "1", "1.0", "true", "yes", "on", "closed"}, {"0", "0.0", "false", "no", "off", "open"}


def table_network(pandapower: Any, table: TextTable) -> Any:
    """Build the pandapower network of a table of branches, adding to the table's notes what is assumed or unused.

    Raises:
        InputError: If a column or its unit is missing, or the table has more than one supply.
    """
    tails, heads = (labels(table, table.require(end, _HEADINGS[end])) for end in ("from", "to"))
    index, closed = {name: k for k, name in enumerate(dict.fromkeys(tails + heads))}, _closed(table)
    if len(supplies := [name for name in index if name not in set(heads)]) > 1:
        raise InputError(
            f"{table.source}: no row leads to the buses {', '.join(supplies[:10])}; "
            "only the supply may be so, so connect the others"
        )
    r, x = (_amounts(table, role, {"ohm": 1.0, "ohms": 1.0}) for role in ("r", "x"))
    kv = _amounts(table, "kv", {"kv": 1.0}, default=np.nan)
    if len(levels := np.unique(kv[np.isfinite(kv)])) != 1 or levels[0] <= 0:
        raise InputError(
            f"{table.source}: needs a column 'kv' with the one line-to-line voltage of all branches; add or correct it"
        )
    kva_per_amp = 3**0.5 * levels[0]
    km = _amounts(table, "length", {"km": 1.0, "m": 1e-3}, default=1.0).clip(1e-6)
    kva = _amounts(table, "rating", {"kva": 1.0, "mva": 1e3, "a": kva_per_amp, "ka": 1e3 * kva_per_amp}, default=1e9)
    p = _amounts(table, "p", {"mw": 1.0, "kw": 1e-3}, default=0.0)
    q = _amounts(table, "q", {"mvar": 1.0, "kvar": 1e-3}, default=0.0)
    table.require("p", _HEADINGS["p"])
    used = {role: table.find(role, pattern) for role, pattern in _HEADINGS.items()}
    if not used["length"]:
        table.notes.append("The feeder's table has no lengths, so each line counts as 1 km.")
    if not used["q"]:
        table.notes.append("The feeder's table has no reactive load, so its loads have a power factor of 1.")
    if unused := [repr(header) for header in table.cells if header not in used.values()]:
        table.notes.append(f"These columns of the feeder's table are not used: {', '.join(unused)}.")

    net, ends = pandapower.create_empty_network(), [[index[name] for name in side] for side in (tails, heads)]
    pandapower.create_buses(net, len(index), levels[0], name=list(index))
    pandapower.create_ext_grid(net, index[supplies[0] if supplies else tails[0]])
    pandapower.create_lines_from_parameters(net, *ends, km, r / km, x / km, 0, kva / kva_per_amp / 1e3)
    net.line["in_service"] = closed
    pandapower.create_loads(net, ends[1], p, q)
    return net


def _closed(table: TextTable) -> np.ndarray:
    if not (header := table.find("status", _HEADINGS["status"])):
        return np.ones(len(table.lines), bool)
    states = [cell.lower() for cell in table.cells[header]]
    for row, state in enumerate(states):
        if state not in _CLOSED | _OPEN:
            raise table.fault(header, row, "is neither 1 (closed) nor 0 (open); correct it")
    return np.array([state in _CLOSED for state in states])


def _amounts(table: TextTable, role: str, units: dict[str, float], *, default: float | None = None) -> np.ndarray:
    """Read a column in the first of `units`; its heading must state its own. Without a default it is required."""
    header = table.require(role, _HEADINGS[role]) if default is None else table.find(role, _HEADINGS[role])
    if not header:
        return np.full(len(table.lines), default)
    unit = next(
        (word for word in words(header.replace("Ω", " ohm").replace("Ω", " ohm")).split() if word in units), None
    )
    if not unit or (role in "rx" and "km" in words(header).split()):
        raise InputError(f"{table.source}: column {header!r} must be in {' or '.join(units)}; say which in its heading")
    values, empty = parse_numbers(table, header, strict=default is None), table.cells[header] == ""
    if (bad := ~((values >= (-1e9 if role in "pq" else 0)) & (values <= 1e9)) & ~empty).any():
        raise table.fault(header, int(bad.argmax()), "is negative or not a number; correct it")
    return np.where(empty, np.nan if default is None else default, values * units[unit])
