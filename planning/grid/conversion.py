"""From a pandapower network to a Feeder, and back for the check by AC power flow."""

import copy
import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from evcs_gym.errors import InputError
from planning.grid.feeder import Feeder

_PLACEHOLDER_KVA = 1e6
_POWER_FLOW = {"numba": False, "voltage_depend_loads": False, "tolerance_mva": 1e-9, "max_iteration": 30}


@contextmanager
def quietly() -> Iterator[None]:
    """pandapower logs and warns about much that does not concern a radial feeder."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def from_pandapower(original: Any, source: str) -> Feeder:
    import pandapower

    net, notes = copy.deepcopy(original), []
    for gen in net.gen[net.gen.in_service].itertuples():
        if gen.slack:
            pandapower.create_ext_grid(net, gen.bus, gen.vm_pu)
        else:
            pandapower.create_sgen(net, gen.bus, gen.p_mw, scaling=gen.scaling)
            notes = ["Generators are taken to give their set power and not to control the voltage."]
    net.gen["in_service"] = False
    if not net.ext_grid.in_service.any():
        raise InputError(f"{source}: has no supply point; add an external grid")
    case, position = _bus_branch_model(net, source)
    bus, branch, base = case["bus"].real, case["branch"].real, case["baseMVA"]
    given = net.bus["name"].astype(str)
    named = given if given.is_unique and net.bus["name"].notna().all() else net.bus.index.to_series().astype(str)
    live = net.bus.index[net.bus.in_service]
    if len(cut_off := live[position[live] >= len(bus)]):
        raise InputError(
            f"{source}: no supply reaches the buses "
            f"{_listed(named[cut_off].tolist())}; connect them or take them out of service"
        )
    net_buses = np.full(len(bus), -1)
    net_buses[position[live[::-1]]] = live[::-1]
    names = [named[k] if k >= 0 else "(open end)" for k in net_buses]
    supplies = {int(position[grid.bus]): grid.vm_pu for grid in net.ext_grid[net.ext_grid.in_service].itertuples()}
    order, parent, via = _tree(branch[:, :2].astype(int), list(supplies), names, source)

    ratio, impedance, shunt = np.ones(len(bus)), np.zeros(len(bus), complex), bus[:, 4] - 1j * bus[:, 5]
    leak, charging = case.get("branch_g", np.zeros(len(branch))).real, np.zeros(len(bus), complex)
    for k in order:
        if k in supplies:
            ratio[k] = supplies[k]
            continue
        first, _, r, x, b, _, _, _, tap = branch[via[k], :9]
        forward, tap = first == parent[k], tap or 1.0  # the tap is at the branch's first bus
        inside = ratio[parent[k]] / (tap if forward else 1)
        ratio[k], impedance[k] = inside * (1 if forward else tap), (r + 1j * x) / base / inside**2
        charging[[k, parent[k]]] += (leak[via[k]] - 1j * b) / 2 * base * inside**2
    loads = net.load[net.load.in_service & net.load.bus.isin(live)]
    load = np.zeros(len(bus), complex)
    np.add.at(load, position[loads.bus], ((loads.p_mw + 1j * loads.q_mvar) * loads.scaling).to_numpy())
    sizes = _branch_sizes(net, position)
    rating, km = np.array(
        [sizes.get(frozenset((k, parent[k])), (np.nan, np.nan if k in supplies else 0)) for k in order]
    ).T
    rank = np.append(np.argsort(order), -1)
    feeder = Feeder(
        source,
        tuple(names[k] for k in order),
        rank[parent[order]],
        impedance[order],
        (shunt * ratio**2 + charging)[order],
        ratio[order],
        load[order],
        (bus[:, 2] + 1j * bus[:, 3] - load)[order],
        np.where((rating > 0) & (rating < _PLACEHOLDER_KVA), rating, np.nan),
        km,
        {name: int(rank[position[k]]) for name, k in zip(named[live], live, strict=True)},
        net,
        net_buses[order],
        tuple(notes),
    )
    if np.isnan(feeder.flow(np.ones(1), np.zeros(0, int), np.zeros((1, 0))).voltage).any():
        raise InputError(
            f"{source}: its voltage collapses under its own load of "
            f"{load.real.sum():,.4g} MW; check the units of loads and impedances"
        )
    return feeder


def _bus_branch_model(net: Any, source: str) -> tuple[dict[str, Any], np.ndarray]:
    """pandapower's per-unit model of what is in service and supplied, and each bus's row in it."""
    from pandapower.converter.pypower import to_ppc

    try:
        case = to_ppc(net, init="flat", mode="pf", voltage_depend_loads=False)
    except (ValueError, LookupError, TypeError, AttributeError, UserWarning, FloatingPointError) as error:
        raise InputError(f"{source}: pandapower cannot model it ({error!r:.80}); correct the network") from None
    if "branch_g" in case:  # it has a value for each branch, also those out of service
        case["branch_g"] = case["branch_g"][case["internal"]["branch_is"]]
    return case, net._pd2ppc_lookups["bus"]


def _tree(
    ends: np.ndarray, supplies: list[int], names: list[str], source: str
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The buses outward from the supplies, and each one's parent and branch."""
    touching: list[list[tuple[int, int]]] = [[] for _ in names]
    for number, (one, other) in enumerate(ends.tolist()):
        touching[one].append((number, other))
        touching[other].append((number, one))
    order, parent, via = list(supplies), np.full(len(names), -2), np.full(len(names), -1)
    parent[supplies] = -1

    def upward(bus: int) -> list[int]:
        path = [bus]
        while parent[path[-1]] >= 0:
            path.append(parent[path[-1]])
        return path

    for bus in order:
        for number, other in touching[bus]:
            if parent[other] == -2:
                parent[other], via[other] = bus, number
                order.append(other)
            elif number != via[bus]:
                both = upward(bus)[::-1] + upward(other)
                shared = max(list(Counter(both).values()).count(2) - 1, 0)
                loop = [names[k] for k in dict.fromkeys(both[shared : len(both) - shared])]
                raise InputError(
                    f"{source}: is meshed: the buses {_listed(loop)} form a loop; open one of its branches"
                )
    return order, parent, via


def _listed(names: list[str]) -> str:
    return ", ".join(names[:30]) + (f" and {len(names) - 30} more" if len(names) > 30 else "")


def _branch_sizes(net: Any, position: np.ndarray) -> dict[frozenset[int], tuple[float, float]]:
    """Rating and length, by the pair of buses."""
    sizes = {}
    for line in net.line[net.line.in_service].itertuples():
        kva = 3**0.5 * 1000 * net.bus.vn_kv[line.from_bus] * line.max_i_ka * line.df * line.parallel
        sizes[frozenset(position[[line.from_bus, line.to_bus]].tolist())] = (kva, line.length_km)
    for trafo in net.trafo[net.trafo.in_service].itertuples():
        sizes[frozenset(position[[trafo.hv_bus, trafo.lv_bus]].tolist())] = (
            1000 * trafo.sn_mva * trafo.parallel,
            np.nan,
        )
    return sizes


def ac_power_flow(
    feeder: Feeder, shares: np.ndarray, buses: np.ndarray, added_kw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Voltages and import as in `Feeder.flow`, by pandapower's Newton-Raphson. Loose ends are NaN."""
    import pandapower

    net, voltages, imports = copy.deepcopy(feeder.net), [], []
    own, scaling = net.load.index, net.load.scaling.to_numpy().copy()
    with quietly():
        added = pandapower.create_loads(net, feeder.net_buses[buses], 0.0)
        for case, (share, kw) in enumerate(zip(shares, added_kw, strict=True)):
            net.load.loc[own, "scaling"], net.load.loc[added, "p_mw"] = share * scaling, kw / 1000
            reuse = {"recycle": {"bus_pq": True, "gen": False, "trafo": False}} if case else {}
            pandapower.runpp(net, **_POWER_FLOW, **reuse)
            voltages.append(net.res_bus.vm_pu.reindex(feeder.net_buses).to_numpy())
            imports.append(1000 * net.res_ext_grid.p_mw.sum())
    return np.transpose(voltages), np.array(imports)
