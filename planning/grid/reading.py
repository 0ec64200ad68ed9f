"""Feeders by name, from files, or from pandapower. Each becomes a pandapower network first."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.errors import InputError, import_extra
from evcs_gym.io import read_bytes
from evcs_gym.tables import Hints, formats, read_table
from planning.grid.branch_table import table_network
from planning.grid.conversion import from_pandapower, quietly
from planning.grid.elements import MODELLED, REFUSED
from planning.grid.feeder import Feeder
from planning.grid.matpower import parse_case

_TABLES = (*MODELLED, *REFUSED, "controller", "trafo_characteristic_table", "shunt_characteristic_table")
_UNRATED_MVA = 1e4


def load_feeder(source: Any = "case33bw", hints: Hints | None = None) -> Feeder:
    """Read a radial feeder. No code in a file is run.

    Args:
        source: `"case33bw"`, a pandapower network or its JSON file, a MATPOWER `.m` file, or a table of branches.
            The table has `from`, `to`, `r_ohm`, `x_ohm`, `kv`, the load at `to` as `p_kw` and `q_kvar`, and
            optionally `rating_kva` (or `rating_a`), `length_km` and `status`. Its supply is the one bus that is in
            no row's `to`.
        hints: How to read a table, where the file leaves that open.

    Returns:
        The feeder. Its `notes` list everything that was simplified, assumed or left unused.

    Raises:
        InputError: If the file cannot be read, or the feeder is meshed, has load that no supply reaches, or has
            equipment that a balanced radial model cannot represent.

    Example:
        >>> feeder = load_feeder("case33bw")
        >>> len(feeder.buses), round(1000 * float(feeder.load.real.sum()))
        (33, 3715)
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
            case = parse_case(text, str(path))
            feeder = from_pandapower(_case_network(case, str(path)), str(path))
            notes = ["A MATPOWER case has no lengths, so each line counts as 1 km."]
            if case["per_phase"]:
                notes.append(
                    "The case describes one phase, as it divides its base power by 3 and its voltages by √3. Its "
                    f"loads and ratings are tripled, which gives {feeder.own_load(np.ones(1)).real.sum():,.1f} MW."
                )
            return replace(feeder, notes=(*feeder.notes, *notes))
        if "pandapowerNet" in text:
            return from_pandapower(_json_network(pandapower, text, path), str(path))
        table = read_table(path, hints or Hints())
        feeder = from_pandapower(table_network(pandapower, table), str(path))
        return replace(feeder, notes=(*feeder.notes, *table.notes))


def _json_network(pandapower: Any, text: str, path: Path) -> Any:
    """Read only the tables of elements, as pandapower's own reader builds whatever objects a file names."""
    net = pandapower.create_empty_network()
    try:
        stored = json.loads(text)["_object"]
        for name in set(_TABLES) & set(stored):
            frame, types = pd.DataFrame(**json.loads(stored[name]["_object"])), stored[name].get("dtype", {})
            frame = frame.astype({k: v for k, v in types.items() if k in frame and v != "object" and "." not in v})
            if name == "controller":  # only counted, for a note
                frame = frame.drop(columns=["object", "controller"], errors="ignore").assign(object=None)
            net[name] = frame
        net.update({name: float(stored[name]) for name in ("sn_mva", "f_hz")})
        net.update({name: str(stored.get(name, stored["version"])) for name in ("version", "format_version")})
        controllers, net.controller = net.controller, net.controller.iloc[:0]
        pandapower.convert_format(net)
        net.controller = controllers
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
    base = case["baseMVA"]
    if case["per_phase"]:
        base, bus[:, 2:6], gen[:, 1:3], branch[:, 5] = 3 * base, 3 * bus[:, 2:6], 3 * gen[:, 1:3], 3 * branch[:, 5]
        bus[:, 9] *= 3**0.5
    bus[bus[:, 9] <= 0, 9] = 1.0
    branch[branch[:, 5] <= 0, 5] = _UNRATED_MVA
    kv = dict(zip(numbers, bus[:, 9], strict=True))
    is_line = np.array([kv[row[0]] == kv[row[1]] and row[8] == 0 and row[9] == 0 for row in branch])
    try:
        net = from_ppc({"baseMVA": base, "bus": bus, "gen": gen, "branch": branch[is_line]})
        for row in branch[~is_line]:
            _add_transformer(net, row, base)
    except (ValueError, LookupError, UserWarning) as error:
        raise InputError(f"{source}: pandapower cannot convert it ({error!r:.80}); correct the case") from None
    net.bus["name"] = net.bus.index
    return net


def _add_transformer(net: Any, row: np.ndarray, base_mva: float) -> None:
    """Add a MATPOWER branch as a transformer. pandapower's converter makes an unrated impedance of one with tap 1."""
    import pandapower

    first, second, (r, x, b, mva), tap = int(row[0]), int(row[1]), row[2:6], row[8] or 1.0
    rated_kv, shift = {first: tap * net.bus.vn_kv[first], second: net.bus.vn_kv[second]}, row[9]
    high, low = sorted((first, second), key=lambda bus: -net.bus.vn_kv[bus])
    percent = 100 * mva / base_mva
    pandapower.create_transformer_from_parameters(
        net,
        high,
        low,
        mva,
        rated_kv[high],
        rated_kv[low],
        vkr_percent=r * percent,
        vk_percent=np.copysign(np.hypot(r, x), x) * percent,
        pfe_kw=0,
        i0_percent=0,
        shift_degree=shift if high == first else -shift,
        in_service=bool(row[10]),
    )
    if b and row[10]:
        pandapower.create_shunt(net, first, q_mvar=-b / 2 * base_mva / tap**2)
        pandapower.create_shunt(net, second, q_mvar=-b / 2 * base_mva)
