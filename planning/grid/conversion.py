"""Converting a pandapower network to a Feeder."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from evcs_gym.errors import InputError
from planning.grid.branches import (
    FROM_BUS,
    REACTANCE,
    RESISTANCE,
    SHIFT,
    SUSCEPTANCE,
    TAP,
    TO_BUS,
    circuit_ratings,
    end_admittances,
    listed,
    merged,
    radial_tree,
)
from planning.grid.elements import in_service, renewables, simplified
from planning.grid.feeder import Circuits, Feeder

_FAULTS = (ValueError, LookupError, TypeError, AttributeError, UserWarning, FloatingPointError)
_USERS_OF_POWER = ("load", "sgen", "storage", "motor", "ward", "shunt")
_MW, _MVAR, _SHUNT_MW, _SHUNT_MVAR = 2, 3, 4, 5
"""Columns of the matrix of buses in the per-unit model, which are those of MATPOWER."""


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


def empty_network() -> Any:
    """Return a new pandapower network. Copying one is ten times as quick as creating it."""
    return copy.deepcopy(_empty_network())


@cache
def _empty_network() -> Any:
    import pandapower

    return pandapower.create_empty_network()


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
    count = len(case["bus"])
    named = _bus_names(net)
    live = _supplied_buses(net, position, count, named, source, notes)
    net_buses = np.full(count, -1)
    net_buses[position[live[::-1]]] = live[::-1]  # of buses that closed switches join, the first gives the name
    names = [named[k] if k >= 0 else f"(inner point {row})" for row, k in enumerate(net_buses)]
    grids = in_service(net, "ext_grid")
    supplies = {int(position[grid.bus]): grid.vm_pu for grid in grids[grids.bus.isin(live)].itertuples()}
    order, parent, via = radial_tree(_ends(case), list(supplies), names, source)
    _check_circuits(case, parent, via, names, source)
    rank = np.append(np.argsort(order), -1)  # each row's position in the feeder; the parent −1 stays −1
    branches = _merge_branches(net, case, supplies, order, parent, via)
    if parallel := [f"{names[parent[k]]}–{names[k]}" for k in order if len(via[k]) > 1]:
        notes.append(
            f"The parallel circuits {listed(parallel)} are merged. Each such branch is rated at what it carries when "
            "the first of its circuits is fully loaded, with no reserve for an outage."
        )

    def power(rows: Any) -> np.ndarray:
        rows = rows[rows.bus.isin(live)]
        total = np.zeros(count, complex)
        np.add.at(total, position[rows.bus], ((rows.p_mw + 1j * rows.q_mvar) * rows.scaling).to_numpy(complex))
        return total

    load = power(in_service(net, "load"))
    net_load = case["bus"].real[:, _MW] + 1j * case["bus"].real[:, _MVAR]
    feeder = Feeder(
        name=source,
        buses=tuple(names[k] for k in order),
        parents=rank[parent[order]],
        impedance=branches.impedance[order],
        shunt=branches.shunt[order],
        ratio=branches.ratio[order],
        load=load[order],
        fixed_load=(net_load - load)[order],
        rating_kva=branches.rating_kva[order],
        length_km=branches.length_km[order],
        index={name: int(rank[position[k]]) for name, k in zip(named[live], live, strict=True)},
        net=net,
        net_buses=net_buses[order],
        notes=tuple(notes),
        circuits=branches.circuits,
        renewables=-power(renewables(net))[order],
    )
    if np.isnan(feeder.flow(np.ones(1), np.zeros(0, int), np.zeros((1, 0))).voltage).any():
        raise InputError(
            f"{source}: its voltage collapses under its own load of "
            f"{load.real.sum():,.4g} MW; check the units of loads and impedances"
        )
    return feeder


class _Branches(NamedTuple):
    """The fields of a `Feeder` that come from its branches. The arrays are in the order of the per-unit model."""

    ratio: np.ndarray
    impedance: np.ndarray
    shunt: np.ndarray
    rating_kva: np.ndarray
    length_km: np.ndarray
    circuits: Circuits | None


def _merge_branches(
    net: Any,
    case: dict[str, Any],
    supplies: dict[int, float],
    order: list[int],
    parent: np.ndarray,
    via: list[list[int]],
) -> _Branches:
    """Go outward from the supplies, merge the circuits into each bus, and refer them to the supply's voltage."""
    count = len(case["bus"])
    ratings = circuit_ratings(net, case["internal"]["branch_is"])
    ratio = np.ones(count)
    ratio[list(supplies)] = list(supplies.values())
    impedance = np.zeros(count, complex)
    rating_kva = np.full(count, np.nan)
    length_km = np.full(count, np.nan)
    circuit_shunt = np.zeros(count, complex)
    parts = []
    for position, k in enumerate(order):
        if k in supplies:
            continue
        branch = merged(case, ratings, via[k], parent[k], ratio[parent[k]])
        ratio[k] = branch.ratio
        impedance[k] = branch.impedance
        rating_kva[k] = branch.rating_kva
        length_km[k] = branch.length_km
        circuit_shunt[[parent[k], k]] += branch.shunt.sum(axis=1)
        parts.append(Circuits(np.full(len(via[k]), position), branch.share, branch.shunt, branch.scale))

    bus_shunt = case["bus"].real[:, _SHUNT_MW] + 1j * case["bus"].real[:, _SHUNT_MVAR]
    first, second = _ends(case).T
    bypassed = first == second  # closed switches join the two ends, so only the charging current remains
    np.add.at(bus_shunt, first[bypassed], end_admittances(case).sum(axis=0)[bypassed])
    circuits = Circuits(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))) if parts else None
    return _Branches(ratio, impedance, (bus_shunt * ratio**2 + circuit_shunt).conj(), rating_kva, length_km, circuits)


def _ends(case: dict[str, Any]) -> np.ndarray:
    return case["branch"].real[:, [FROM_BUS, TO_BUS]].astype(int)


def _bus_names(net: Any) -> Any:
    """Return the buses' names if each has one of its own, and else their indices as text."""
    names = net.bus["name"].astype(str)
    if names.is_unique and net.bus["name"].notna().all():
        return names
    return net.bus.index.to_series().astype(str)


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
    """Return the buses that a supply reaches, which are the model's `count` rows. The others are added to `notes`."""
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
        if not np.isfinite(rows[circuits][:, [RESISTANCE, REACTANCE, SUSCEPTANCE, TAP, SHIFT]]).all():
            raise InputError(f"{place} has an impedance or a tap that is not a number; correct it")
        if (one_way[circuits] > 0).any():
            raise InputError(f"{place} has a different impedance in each direction; make the two equal")
        direction = np.where(rows[circuits, FROM_BUS] == parent[bus], 1, -1)
        shifts = np.exp(1j * np.radians(rows[circuits, SHIFT] * direction))
        if (np.abs(shifts - shifts[:1]) > 1e-9).any():
            raise InputError(f"{place} has parallel circuits with different phase shifts; open one of them")
