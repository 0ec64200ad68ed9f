"""Feeders by name, from files, or from pandapower. Each becomes a pandapower network first."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.data import formats
from evcs_gym.data.numbers import parse_numbers
from evcs_gym.data.tables import Hints, TextTable, read_table, words
from evcs_gym.errors import InputError, import_extra
from evcs_gym.files import read_bytes
from planning.grid.conversion import from_pandapower, quietly
from planning.grid.feeder import Feeder
from planning.grid.matpower import parse_case
from planning.traffic.reading import labels

_ELEMENTS = "bus load sgen gen ext_grid line trafo trafo3w switch shunt storage impedance ward xward motor"


def load_feeder(source: Any = "case33bw", hints: Hints | None = None) -> Feeder:
    """`case33bw`, a pandapower network or its JSON file, a MATPOWER `.m` file, or a table of branches.

    The table has `from`, `to`, `r_ohm`, `x_ohm`, `kv`, the load at `to` as `p_kw` and `q_kvar`, and optionally
    `rating_kva` and `length_km`. The supply is the one bus that is in no row's `to`.
    """
    if isinstance(source, Feeder):
        return source
    pandapower = import_extra("pandapower", "Grid planning", "planning")
    with quietly():
        if isinstance(source, pandapower.pandapowerNet):
            return from_pandapower(source, source.name or "feeder")
        if str(source) == "case33bw":
            from pandapower.networks import case33bw

            feeder = from_pandapower(case33bw(), "case33bw")
            return replace(
                feeder, notes=(*feeder.notes, "case33bw numbers its buses from 0, and all its lines count as 1 km.")
            )
        path = Path(source)
        text = formats.decode(read_bytes(path), path) if path.suffix.lower() in (".m", ".json") else ""
        if path.suffix.lower() == ".m":
            return from_pandapower(_case_network(parse_case(text, str(path)), str(path)), str(path))
        if "pandapowerNet" in text:
            return from_pandapower(_json_network(pandapower, text, path), str(path))
        table = read_table(path, hints or Hints())
        feeder = from_pandapower(_table_network(pandapower, table), str(path))
        return replace(feeder, notes=(*feeder.notes, *table.notes))


def _json_network(pandapower: Any, text: str, path: Path) -> Any:
    """Only the tables of elements. pandapower's own reader builds whatever objects a file names."""
    net = pandapower.create_empty_network()
    try:
        stored = json.loads(text)["_object"]
        for name in set(_ELEMENTS.split()) & set(stored):
            frame = pd.DataFrame(**json.loads(stored[name]["_object"]))
            net[name] = frame.astype(
                {k: v for k, v in stored[name].get("dtype", {}).items() if v != "object" and "." not in v}
            )
        net.update({name: float(stored[name]) for name in ("sn_mva", "f_hz")})
        net.update({name: str(stored.get(name, stored["version"])) for name in ("version", "format_version")})
        pandapower.convert_format(net)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, UserWarning) as error:
        raise InputError(f"{path}: is no pandapower network ({error!r:.80}); save it again with to_json") from None
    return net


def _case_network(case: dict[str, Any], source: str) -> Any:
    from pandapower.converter.pypower import from_ppc

    bus, branch, gen = case["bus"], case["branch"], case["gen"]
    numbers = bus[:, 0]
    if len(set(numbers)) < len(numbers) or not ((numbers >= 0) & (numbers < 1e7) & (numbers % 1 == 0)).all():
        raise InputError(f"{source}: bus numbers must be distinct whole numbers below 10 million; correct mpc.bus")
    if unknown := {*branch[:, :2].ravel(), *gen[:, 0]} - set(numbers):
        raise InputError(f"{source}: bus {min(unknown):g} is not in mpc.bus; add it")
    if not len(branch) or not np.isin(gen[:, 0], numbers[bus[:, 1] == 3]).any():
        raise InputError(f"{source}: needs branches, and a bus of type 3 with a generator as its supply; add them")
    bus[bus[:, 9] <= 0, 9] = 1.0
    branch[branch[:, 5] == 0, 5] = 1e4  # 0 means unrated
    try:
        net = from_ppc(case)
    except (ValueError, LookupError, UserWarning) as error:
        raise InputError(f"{source}: pandapower cannot convert it ({error!r:.80}); correct the case") from None
    net.bus["name"] = net.bus.index
    return net


def _amounts(
    table: TextTable, role: str, pattern: str, units: dict[str, float], *, default: float | None = None
) -> np.ndarray:
    """In the first of `units`. Without a default, the column is required and its heading must state the unit."""
    header = table.require(role, pattern) if default is None else table.find(role, pattern)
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


def _table_network(pandapower: Any, table: TextTable) -> Any:
    tails, heads = (
        labels(table, table.require(end, rf"({end}|{other})( bus| node)?"))
        for end, other in (("from", "f|sending"), ("to", "t|receiving"))
    )
    index = {name: k for k, name in enumerate(dict.fromkeys(tails + heads))}
    if len(supplies := [name for name in index if name not in set(heads)]) > 1:
        raise InputError(
            f"{table.source}: no row leads to the buses {', '.join(supplies[:10])}; "
            "only the supply may be so, so connect the others"
        )
    if not table.find("length", r"length( \w+)?"):
        table.notes.append("The feeder's table has no lengths, so each line counts as 1 km.")
    ohms = {"ohm": 1.0, "ohms": 1.0}
    r, x = _amounts(table, "r", r"(r|resistance)( \w+)*", ohms), _amounts(table, "x", r"(x|reactance)( \w+)*", ohms)
    kv = _amounts(table, "kv", r"(\w+ )*kv", {"kv": 1.0}, default=np.nan)
    if len(levels := np.unique(kv[np.isfinite(kv)])) != 1 or levels[0] <= 0:
        raise InputError(
            f"{table.source}: needs a column 'kv' with the one line-to-line voltage of all branches; add or correct it"
        )
    km = _amounts(table, "length", r"length( \w+)?", {"km": 1.0, "m": 1e-3}, default=1.0).clip(1e-6)
    kva = _amounts(table, "rating", r"(rating|capacity|limit)( \w+)?", {"kva": 1.0, "mva": 1e3}, default=1e9)
    p = _amounts(table, "p", r"(\w+ )*[km]w|p", {"mw": 1.0, "kw": 1e-3}, default=0.0)
    q = _amounts(table, "q", r"(\w+ )*[km]var|q", {"mvar": 1.0, "kvar": 1e-3}, default=0.0)
    table.require("p", r"(\w+ )*[km]w|p")
    net, ends = pandapower.create_empty_network(), [[index[name] for name in side] for side in (tails, heads)]
    pandapower.create_buses(net, len(index), levels[0], name=list(index))
    pandapower.create_ext_grid(net, index[supplies[0] if supplies else tails[0]])
    pandapower.create_lines_from_parameters(
        net, *ends, km, r / km, x.clip(1e-7) / km, 0, kva / 1e3 / levels[0] / 3**0.5
    )
    pandapower.create_loads(net, ends[1], p, q)
    return net
