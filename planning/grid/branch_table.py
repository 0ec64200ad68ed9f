"""A feeder from a table that has one row for each branch."""

import re
from typing import Any

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.tables import TextTable, parse_numbers, words
from planning.grid.conversion import empty_network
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
_CLOSED = {"", "1", "1.0", "true", "yes", "on", "closed"}
_OPEN = {"0", "0.0", "false", "no", "off", "open"}
_NOT_IN_PLAIN_OHMS = {"per", "km", "m", "mi", "mile", "miles", "ft", "kft", "feet", "foot", "k", "milli"}
"""Words in a heading that make an impedance one per length, or give its ohms a prefix."""
_LARGEST = 1e9


def table_network(table: TextTable) -> Any:
    """Build the pandapower network of a table of branches, adding to the table's notes what is assumed or unused.

    Raises:
        InputError: If a column or its unit is missing, or the table has more than one supply.
    """
    import pandapower

    tails, heads = (labels(table, table.require(end, _HEADINGS[end])) for end in ("from", "to"))
    index = {name: position for position, name in enumerate(dict.fromkeys(tails + heads))}
    closed = _closed(table)
    supplies = sorted(index.keys() - set(heads), key=index.__getitem__)
    if len(supplies) > 1:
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
    rating_units = {"kva": 1.0, "mva": 1e3, "a": kva_per_amp, "ka": 1e3 * kva_per_amp}
    kva = _amounts(table, "rating", rating_units, default=_LARGEST)  # which is read as a placeholder
    mw = _amounts(table, "p", {"mw": 1.0, "kw": 1e-3}, default=0.0)
    mvar = _amounts(table, "q", {"mvar": 1.0, "kvar": 1e-3}, default=0.0)
    table.require("p", _HEADINGS["p"])
    table.notes.extend(_assumptions(table))

    net = empty_network()
    from_buses = [index[name] for name in tails]
    to_buses = [index[name] for name in heads]
    pandapower.create_buses(net, len(index), levels[0], name=list(index))
    pandapower.create_ext_grid(net, index[supplies[0] if supplies else tails[0]])
    pandapower.create_lines_from_parameters(net, from_buses, to_buses, km, r / km, x / km, 0, kva / kva_per_amp / 1e3)
    net.line["in_service"] = closed
    pandapower.create_loads(net, to_buses, mw, mvar)
    return net


def _assumptions(table: TextTable) -> list[str]:
    used = {role: table.find(role, pattern) for role, pattern in _HEADINGS.items()}
    notes = []
    if not (lengths := used["length"]):
        notes.append("The feeder's table has no lengths, so each line counts as 1 km.")
    elif count := np.count_nonzero(table.cells[lengths] == ""):
        notes.append(f"{count} line(s) of the feeder's table have no length, and count as 1 km.")
    if not used["q"]:
        notes.append("The feeder's table has no reactive load, so its loads have a power factor of 1.")
    if unused := [repr(header) for header in table.cells if header not in used.values()]:
        notes.append(f"These columns of the feeder's table are not used: {', '.join(unused)}.")
    return notes


def _closed(table: TextTable) -> np.ndarray:
    if not (header := table.find("status", _HEADINGS["status"])):
        return np.ones(len(table.lines), bool)
    states = [cell.lower() for cell in table.cells[header]]
    for row, state in enumerate(states):
        if state not in _CLOSED | _OPEN:
            raise table.fault(header, row, "is neither 1 (closed) nor 0 (open); correct it")
    return np.array([state in _CLOSED for state in states])


def _amounts(table: TextTable, role: str, units: dict[str, float], *, default: float | None = None) -> np.ndarray:
    """Read the column of one role, and convert it from the unit that its heading states.

    Args:
        table: The table of branches.
        role: A key of `_HEADINGS`.
        units: The units that the heading may state, each with the factor that converts it.
        default: The value of an empty cell or a missing column. Without one, the column is required.
    """
    header = table.require(role, _HEADINGS[role]) if default is None else table.find(role, _HEADINGS[role])
    if not header:
        return np.full(len(table.lines), default)
    heading = words(re.sub("[\u03a9\u2126]", " ohm", header)).split()  # the letter omega, and the sign for ohm
    stated = [word for word in heading if word in units]
    if not stated:
        raise InputError(f"{table.source}: column {header!r} must be in {' or '.join(units)}; say which in its heading")
    if role in ("r", "x") and _NOT_IN_PLAIN_OHMS.intersection(heading):
        raise InputError(f"{table.source}: column {header!r} must be in ohms for the whole branch; convert it")
    values = parse_numbers(table, header, strict=default is None)
    empty = table.cells[header] == ""
    least = -_LARGEST if role in ("p", "q") else 0
    bad = ~((values >= least) & (values <= _LARGEST)) & ~empty
    if bad.any():
        raise table.fault(header, int(bad.argmax()), "is negative or not a number; correct it")
    return np.where(empty, np.nan if default is None else default, values * units[stated[0]])
