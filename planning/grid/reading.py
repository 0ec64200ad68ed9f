"""Feeders by name, from files, or from pandapower. Each becomes a pandapower network first."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.errors import InputError, import_extra
from evcs_gym.io import read_bytes
from evcs_gym.tables import Hints, Source, formats, read_table
from planning.grid.branch_table import table_network
from planning.grid.conversion import empty_network, from_pandapower, quietly
from planning.grid.elements import MODELLED, REFUSED
from planning.grid.feeder import Feeder
from planning.grid.matpower import parse_case
from planning.grid.matpower_network import case_network

_TABLES = (*MODELLED, *REFUSED, "controller", "trafo_characteristic_table", "shunt_characteristic_table")


def load_feeder(source: Any = "case33bw", hints: Hints | None = None) -> Feeder:
    """Read a radial feeder. No code in a file is run.

    Args:
        source: `"case33bw"`, a pandapower network or its JSON file, a MATPOWER `.m` file, or a table of branches as a
            file or a DataFrame. The table has `from`, `to`, `r_ohm` and `x_ohm` for the whole branch, the one
            line-to-line voltage `kv`, and the load of all three phases at `to` as `p_kw` and `q_kvar`. It may have
            `rating_kva` (or `rating_a`), `length_km` and `status` (1 for closed, 0 for open). Its supply is the one
            bus that is in no row's `to`, and is held at 1 per unit.
        hints: How to read a table, where the file leaves that open.

    Returns:
        The feeder, whose loads are in MVA and whose `flow` solves the power flow. Its `notes` list everything that was
        simplified, assumed or left unused.

    Raises:
        InputError: If the file cannot be read, or the feeder is meshed, has load that no supply reaches, or has
            equipment that a balanced radial model cannot represent.

    Example:
        >>> feeder = load_feeder("case33bw")
        >>> len(feeder.buses), round(1000 * float(feeder.load.real.sum()))
        (33, 3715)
        >>> line = {"from": ["supply"], "to": "depot", "r_ohm": 2, "x_ohm": 1, "kv": 11, "p_kw": 500, "q_kvar": 150}
        >>> feeder = load_feeder(pd.DataFrame(line))
        >>> feeder.buses, feeder.load.real.tolist()
        (('supply', 'depot'), [0.0, 0.5])
    """
    if isinstance(source, Feeder):
        return source
    pandapower = import_extra("pandapower", "Grid planning", "planning")
    with quietly():
        if isinstance(source, pandapower.pandapowerNet):
            return from_pandapower(source, source.name or "feeder")
        if isinstance(source, pd.DataFrame):
            return _from_table(source, hints)
        if str(source) == "case33bw":
            feeder = from_pandapower(_case33bw(), "case33bw")
            return _with_notes(feeder, ["case33bw numbers its buses from 0, and all its lines count as 1 km."])
        path = Path(source)
        if path.suffix.lower() == ".m":
            return _from_matpower(path)
        if path.suffix.lower() == ".json" and "pandapowerNet" in (text := formats.decode(read_bytes(path), path)):
            return from_pandapower(_json_network(text, path), str(path))
        return _from_table(path, hints)


@cache
def _case33bw() -> Any:
    """Return pandapower's network, which is slow to read. `from_pandapower` works on a copy of it."""
    from pandapower.networks import case33bw

    return case33bw()


def _with_notes(feeder: Feeder, notes: list[str]) -> Feeder:
    return replace(feeder, notes=(*feeder.notes, *notes))


def _from_table(source: Source, hints: Hints | None) -> Feeder:
    table = read_table(source, hints or Hints())
    return _with_notes(from_pandapower(table_network(table), table.source), table.notes)


def _from_matpower(path: Path) -> Feeder:
    case = parse_case(formats.decode(read_bytes(path), path), str(path))
    feeder = from_pandapower(case_network(case, str(path)), str(path))
    notes = ["A MATPOWER case has no lengths, so each line counts as 1 km."]
    if case["per_phase"]:
        notes.append(
            "The case describes one phase, as it divides its base power by 3 and its voltages by √3. Its "
            f"loads and ratings are tripled, which gives {feeder.own_load(np.ones(1)).real.sum():,.1f} MW."
        )
    return _with_notes(feeder, notes)


def _json_network(text: str, path: Path) -> Any:
    """Read only the tables of elements, as pandapower's own reader builds whatever objects a file names."""
    import pandapower

    net = empty_network()
    try:
        stored = json.loads(text)["_object"]
        for name in set(_TABLES) & set(stored):
            frame = pd.DataFrame(**json.loads(stored[name]["_object"]))
            types = stored[name].get("dtype", {})
            plain_types = {column: kind for column, kind in types.items() if kind != "object" and "." not in kind}
            frame = frame.astype({column: kind for column, kind in plain_types.items() if column in frame})
            if name == "controller":  # only counted, for a note
                frame = frame.drop(columns=["object", "controller"], errors="ignore").assign(object=None)
            net[name] = frame
        net.update({name: float(stored[name]) for name in ("sn_mva", "f_hz")})
        net.update({name: str(stored.get(name, stored["version"])) for name in ("version", "format_version")})
        controllers = net.controller
        net.controller = controllers.iloc[:0]  # the conversion would look into their objects
        pandapower.convert_format(net)
        net.controller = controllers
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, UserWarning) as error:
        raise InputError(f"{path}: is no pandapower network ({error!r:.80}); save it again with to_json") from None
    return net
