"""Confirming the sweep's power flows by pandapower's Newton-Raphson method."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from planning.grid.conversion import quietly
from planning.grid.elements import MODELLED, REFUSED, renewables
from planning.grid.feeder import Feeder
from planning.grid.limits import Hours

AC_TOLERANCE = 1e-5
"""The most by which pandapower's voltages may differ from those of the sweep, per unit."""

_POWER_FLOW = {"numba": False, "voltage_depend_loads": False, "tolerance_mva": 1e-7, "max_iteration": 30}
_MOST_BUSES = 20_000
"""The most buses in one call of pandapower, over all copies of the feeder."""
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def ac_differences(days: Sequence[tuple[Hours, np.ndarray]]) -> tuple[float, float]:
    """Return the most by which pandapower differs from the sweep, in voltage per unit and in imported kW.

    Hours in which the voltage collapses are left out. Where only pandapower fails, the voltage differs by 1.
    """
    connection = days[0][0].connection
    feeder = connection.feeder
    has_renewables = feeder.renewables is not None and bool(feeder.renewables.any())
    states = [hours.state(kw) for hours, kw in days]
    voltage = np.hstack([state.voltage for state in states])
    import_kw = np.hstack([state.import_kw for state in states])
    shares = np.concatenate([hours.shares for hours, _ in days])
    dark = np.concatenate([np.full(len(kw), hours.dark and has_renewables) for hours, kw in days])
    station_kw = np.vstack([kw for _, kw in days])

    cases = np.column_stack([shares, dark, station_kw]).round(9) + 0.0
    _, distinct = np.unique(cases, axis=0, return_index=True)  # equal hours are solved once
    distinct = distinct[np.isfinite(import_kw[distinct])]
    their_voltage, their_import_kw = ac_power_flow(
        feeder, shares[distinct], connection.buses, station_kw[distinct], dark[distinct]
    )
    voltage_errors = np.nan_to_num(np.abs(their_voltage - voltage[:, distinct])[feeder.net_buses >= 0], nan=1)
    import_errors = np.nan_to_num(np.abs(their_import_kw - import_kw[distinct]))
    return float(voltage_errors.max(initial=0)), float(import_errors.max(initial=0))


def ac_power_flow(
    feeder: Feeder, shares: np.ndarray, buses: np.ndarray, added_kw: np.ndarray, dark: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the same cases as `Feeder.flow` in pandapower.

    Most of pandapower's time goes into each call rather than each bus. The cases are therefore solved together, as
    unconnected copies of the feeder in one network.

    Args:
        feeder: The feeder.
        shares: The other customers' load in each case, as a share of their annual peak.
        buses: The positions of the buses at which load is added.
        added_kw: The added load, (cases, len(buses)).
        dark: Whether the other customers' PV and wind give nothing in each case.

    Returns:
        The voltages, (buses, cases), and the feeder's import in kW, (cases,). Both are NaN where the method does not
        converge, and voltages are NaN at points that are not buses of the network.
    """
    import pandapower

    voltages = np.full((len(feeder.buses), len(shares)), np.nan)
    imports = np.full(len(shares), np.nan)
    is_bus = feeder.net_buses >= 0
    rows = feeder.net.bus.index.get_indexer(feeder.net_buses)
    at_once = max(_MOST_BUSES // len(feeder.net.bus), 1)
    batches = [np.arange(len(shares))[first : first + at_once] for first in range(0, len(shares), at_once)]
    with quietly():
        while batches:
            cases = batches.pop()
            net = _copies_of(feeder.net, len(cases))
            net.load["scaling"] *= np.repeat(shares[cases], len(feeder.net.load))
            is_off = np.repeat(dark[cases], len(feeder.net.sgen)) & net.sgen.index.isin(renewables(net).index)
            net.sgen.loc[is_off, "scaling"] = 0.0
            bus_of_copy = net.bus.index.to_numpy().reshape(len(cases), -1)[:, rows]
            pandapower.create_loads(net, bus_of_copy[:, buses].ravel(), added_kw[cases].ravel() / 1000)
            try:
                pandapower.runpp(net, **_POWER_FLOW)
            except pandapower.LoadflowNotConverged:
                if len(cases) > 1:  # one case can fail all, so each half is tried alone
                    batches += np.array_split(cases, 2)
                continue
            voltages[np.ix_(is_bus, cases)] = net.res_bus.vm_pu.to_numpy()[bus_of_copy[:, is_bus]].T
            imports[cases] = 1000 * np.nansum(net.res_ext_grid.p_mw.to_numpy().reshape(len(cases), -1), axis=1)
    return voltages, imports


def _copies_of(original: Any, count: int) -> Any:
    """Return a network of `count` unconnected copies. Each table is numbered from 0, one copy after another."""
    net = copy.deepcopy(original)
    for table in REFUSED:  # what they hold is out of service
        if table in net:
            net[table] = net[table].iloc[:0]
    for table in MODELLED:
        size = len(original[table])
        if size == 0:
            continue
        rows = original[table].iloc[np.tile(np.arange(size), count)].reset_index(drop=True)
        copy_of_row = np.repeat(np.arange(count), size)
        for column in rows.columns.intersection(_BUS_COLUMNS):
            rows[column] = _renumbered(rows[column], original.bus, copy_of_row)
        if table == "switch":
            is_kind = [rows.et == kind for kind in _SWITCHED_TABLES]
            elements = [_renumbered(rows.element, original[name], copy_of_row) for name in _SWITCHED_TABLES.values()]
            rows["element"] = np.select(is_kind, elements)
        net[table] = rows
    return net


def _renumbered(references: Any, table: Any, copy_of_row: np.ndarray) -> np.ndarray:
    """Turn references to the rows of one of the original's tables into references to the same rows in each copy."""
    return table.index.get_indexer(references) + copy_of_row * len(table)
