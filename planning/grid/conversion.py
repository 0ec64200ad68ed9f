"""From a pandapower network to a Feeder, and back for the check by AC power flow."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from evcs_gym.errors import InputError
from planning.grid.branches import circuit_ratings, end_admittances, listed, merged, radial_tree
from planning.grid.elements import in_service, simplified
from planning.grid.feeder import Circuits, Feeder

_POWER_FLOW = {"numba": False, "voltage_depend_loads": False, "tolerance_mva": 1e-7, "max_iteration": 30}
_FAULTS = (ValueError, LookupError, TypeError, AttributeError, UserWarning, FloatingPointError)
_USERS_OF_POWER = ("load", "sgen", "storage", "motor", "ward", "shunt")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence pandapower, which logs and warns about much that does not concern a radial feeder."""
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
    """Convert a pandapower network, which is not changed.

    Args:
        original: The network.
        source: Its name, for messages.

    Returns:
        The feeder. Its notes say what was simplified.

    Raises:
        InputError: If the network is meshed, has load without a supply, or cannot carry its own load.
    """
    try:
        net, notes = simplified(original, source)
        case, position = _bus_branch_model(net)
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(f"{source}: pandapower cannot model it ({error!r:.80}); correct the network") from None
    bus, ends = case["bus"].real, case["branch"].real[:, :2].astype(int)
    given = net.bus["name"].astype(str)
    named = given if given.is_unique and net.bus["name"].notna().all() else net.bus.index.to_series().astype(str)
    live = _supplied_buses(net, position, len(bus), named, source, notes)
    net_buses = np.full(len(bus), -1)
    net_buses[position[live[::-1]]] = live[::-1]
    names = [named[k] if k >= 0 else f"(inner point {row})" for row, k in enumerate(net_buses)]
    grids = in_service(net, "ext_grid")
    supplies = {int(position[grid.bus]): grid.vm_pu for grid in grids[grids.bus.isin(live)].itertuples()}
    order, parent, via = radial_tree(ends, list(supplies), names, source)
    _check_circuits(case, parent, via, names, source)
    rank = np.append(np.argsort(order), -1)

    ratings = circuit_ratings(net, case["internal"]["branch_is"])
    ratio, impedance = np.ones(len(bus)), np.zeros(len(bus), complex)
    rating, km = np.full((2, len(bus)), np.nan)
    ratio[list(supplies)] = list(supplies.values())
    shunt, circuits = bus[:, 4] + 1j * bus[:, 5], []
    bypassed = ends[:, 0] == ends[:, 1]  # closed switches join the two ends, so only the charging current remains
    np.add.at(shunt, ends[bypassed, 0], end_admittances(case).sum(axis=0)[bypassed])
    of_circuits = np.zeros(len(bus), complex)
    for k in order[len(supplies) :]:
        branch = merged(case, ratings, via[k], parent[k], ratio[parent[k]])
        ratio[k], impedance[k], rating[k], km[k] = branch[:4]
        of_circuits[[parent[k], k]] += branch.shunt.sum(axis=1)
        circuits.append((np.full(len(via[k]), rank[k]), branch.share, branch.shunt, branch.scale))
    if parallel := [f"{names[parent[k]]}–{names[k]}" for k in order if len(via[k]) > 1]:
        notes.append(
            f"The parallel circuits {listed(parallel)} are merged. Each such branch is rated at what it carries when "
            "the first of its circuits is fully loaded, with no reserve for an outage."
        )

    def power(rows: Any) -> np.ndarray:
        rows, total = rows[rows.bus.isin(live)], np.zeros(len(bus), complex)
        np.add.at(total, position[rows.bus], ((rows.p_mw + 1j * rows.q_mvar) * rows.scaling).to_numpy(complex))
        return total

    load = power(in_service(net, "load"))
    feeder = Feeder(
        source,
        tuple(names[k] for k in order),
        rank[parent[order]],
        impedance[order],
        (shunt * ratio**2 + of_circuits).conj()[order],
        ratio[order],
        load[order],
        (bus[:, 2] + 1j * bus[:, 3] - load)[order],
        rating[order],
        km[order],
        {name: int(rank[position[k]]) for name, k in zip(named[live], live, strict=True)},
        net,
        net_buses[order],
        tuple(notes),
        Circuits(*(np.concatenate(parts, axis=-1) for parts in zip(*circuits, strict=True))) if circuits else None,
        -power(_renewables(net))[order],
    )
    if np.isnan(feeder.flow(np.ones(1), np.zeros(0, int), np.zeros((1, 0))).voltage).any():
        raise InputError(
            f"{source}: its voltage collapses under its own load of "
            f"{load.real.sum():,.4g} MW; check the units of loads and impedances"
        )
    return feeder


def _bus_branch_model(net: Any) -> tuple[dict[str, Any], np.ndarray]:
    """Return pandapower's per-unit model of what is in service and supplied, and each bus's row in it."""
    from pandapower.converter.pypower import to_ppc

    case = to_ppc(net, calculate_voltage_angles=True, init="flat", mode="pf", voltage_depend_loads=False)
    in_model = case["internal"]["branch_is"]
    for name in ("branch_g", "branch_g_asym", "branch_b_asym", "branch_r_asym", "branch_x_asym"):
        if name in case:  # these may have a value for each branch, also for those out of service
            case[name] = (case[name][in_model] if len(case[name]) == len(in_model) else case[name]).real
    return case, net._pd2ppc_lookups["bus"]


def _supplied_buses(net: Any, position: np.ndarray, count: int, named: Any, source: str, notes: list[str]) -> Any:
    live = in_service(net, "bus").index
    cut_off = live[position[live] >= count]
    in_use = {bus for table in _USERS_OF_POWER for bus in in_service(net, table).bus}
    if in_use & set(cut_off):
        raise InputError(
            f"{source}: no supply reaches the buses "
            f"{listed(named[cut_off].tolist())}; connect them or take them out of service"
        )
    if len(cut_off):
        notes.append(f"The buses {listed(named[cut_off].tolist())} have neither supply nor load, and are left out.")
    if stranded := in_use - set(live):
        notes.append(f"What is connected to {len(stranded)} bus(es) that are out of service is left out.")
    if len(live) == len(cut_off):
        raise InputError(f"{source}: its supply point is at a bus that is out of service; put that bus in service")
    return live.difference(cut_off, sort=False)


def _check_circuits(
    case: dict[str, Any], parent: np.ndarray, via: list[list[int]], names: list[str], source: str
) -> None:
    rows = case["branch"].real
    one_way = np.zeros(len(rows)) + np.abs(case.get("branch_r_asym", 0)) + np.abs(case.get("branch_x_asym", 0))
    for bus, circuits in enumerate(via):
        place = f"{source}: the branch {names[parent[bus]]}–{names[bus]}"
        if not np.isfinite(rows[circuits][:, [2, 3, 4, 8, 9]]).all():
            raise InputError(f"{place} has an impedance or a tap that is not a number; correct it")
        if (one_way[circuits] > 0).any():
            raise InputError(f"{place} has a different impedance in each direction; make the two equal")
        shifts = np.exp(1j * np.radians(rows[circuits, 9] * np.where(rows[circuits, 0] == parent[bus], 1, -1)))
        if (np.abs(shifts - shifts[:1]) > 1e-9).any():
            raise InputError(f"{place} has parallel circuits with different phase shifts; open one of them")


def _renewables(net: Any) -> Any:
    generators = in_service(net, "sgen")
    return generators[generators["type"].astype(str).str.contains("pv|solar|wind|^w[pt]$", case=False).astype(bool)]


def ac_power_flow(
    feeder: Feeder, shares: np.ndarray, buses: np.ndarray, added_kw: np.ndarray, dark: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the same cases as `Feeder.flow` by pandapower's Newton-Raphson method.

    Args:
        feeder: The feeder.
        shares: The other customers' load in each case, as a share of their annual peak.
        buses: The positions of the buses at which load is added.
        added_kw: The added load, (cases, len(buses)).
        dark: The cases in which the other customers' PV and wind give nothing. By default there are none.

    Returns:
        The voltages, (buses, cases), and the feeder's import in kW, (cases,). Both are NaN where the method does not
        converge, and voltages are NaN at points that are not buses of the network.
    """
    import pandapower

    net, solved = copy.deepcopy(feeder.net), False
    voltages, imports = np.full((len(feeder.buses), len(shares)), np.nan), np.full(len(shares), np.nan)
    own, weather = net.load.scaling.to_numpy(float, copy=True), _renewables(net).scaling.copy()
    with quietly():
        added = pandapower.create_loads(net, feeder.net_buses[buses], 0.0)
        own_mw, ones = net.load.p_mw.to_numpy()[: len(own)].copy(), np.ones(len(added))
        for case, (share, kw) in enumerate(zip(shares, added_kw, strict=True)):
            net.load["scaling"], net.load["p_mw"] = np.append(share * own, ones), np.append(own_mw, kw / 1000)
            if len(weather) and dark is not None:
                net.sgen.loc[weather.index, "scaling"] = 0.0 if dark[case] else weather.to_numpy()
            reuse = {"recycle": {"bus_pq": True, "gen": False, "trafo": False}} if solved else {}
            try:
                pandapower.runpp(net, **_POWER_FLOW, **reuse)
            except pandapower.LoadflowNotConverged:
                solved = False
                continue
            solved = True
            voltages[:, case] = net.res_bus.vm_pu.reindex(feeder.net_buses).to_numpy()
            imports[case] = 1000 * net.res_ext_grid.p_mw.sum()
    return voltages, imports
