"""A radial feeder as arrays, and its power flow (the DistFlow equations of Baran and Wu, solved by sweeping)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

_MOST_SWEEPS = 100
_COLLAPSED = 0.2
"""A squared voltage below this counts as a collapse, per unit."""
_PRECISION, _CONVERGED = 1e-13, 1e-9
"""Sweeps go on while a squared voltage changes by more than the first. A case that ends above the second collapses."""


class Flow(NamedTuple):
    """The result of a power flow. Its values are NaN in the cases where the voltage collapses.

    Attributes:
        kw: The active power at the sending end of the branch that feeds each bus, (buses, cases).
        kva: The apparent power at the same place, (buses, cases).
        voltage: The voltage of each bus per unit, (buses, cases).
        import_kw: What the whole feeder draws from the grid, (cases,).

    Example:
        >>> from planning.grid import load_feeder
        >>> flow = load_feeder("case33bw").flow(np.ones(1), np.array([0]), np.zeros((1, 1)))
        >>> flow.voltage.shape, round(float(flow.import_kw[0]))
        ((33, 1), 3918)
    """

    kw: np.ndarray
    kva: np.ndarray
    voltage: np.ndarray
    import_kw: np.ndarray


class Circuits(NamedTuple):
    """The lines and transformers of a feeder, one entry each. Parallel circuits belong to the same branch.

    Arrays of shape (2, circuits) give the end towards the supply first.

    Attributes:
        branch: The position of the branch that each circuit belongs to.
        share: The complex share of the branch's series current that the circuit carries.
        shunt: The admittance to earth at each end, (2, circuits), per unit and referred to the supply.
        scale: The factor that turns the referred current at each end into kVA of the branch's rating, (2, circuits).

    Example:
        >>> from planning.grid import load_feeder
        >>> len(load_feeder("case33bw").circuits.branch)
        32
    """

    branch: np.ndarray
    share: np.ndarray
    shunt: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True, eq=False)
class Feeder:
    """A balanced radial distribution feeder. Get one from `load_feeder`.

    Branch k feeds bus k, and every bus comes after its parent. The branch of a supply point is its substation, which
    has no impedance. Impedances are per unit on 1 MVA and are referred to the supply, so that no taps remain. The
    arrays have one value for each bus.

    Attributes:
        name: The file or network that the feeder was read from.
        buses: The name of each bus.
        parents: The position of the next bus towards the supply, or −1 at a supply point.
        impedance: The complex series impedance of each branch.
        shunt: The complex MVA that each bus draws to earth at a referred voltage of 1.
        ratio: A bus's voltage ÷ its referred voltage.
        load: The complex MVA of other customers at the annual peak. It follows the daily load shapes.
        fixed_load: The complex MVA that does not follow the load shapes. Generation is negative.
        rating_kva: Each branch's current limit, as kVA at its rated voltage. It is NaN where the source gives none.
        length_km: The length of each line. It is NaN for a substation or another transformer.
        index: The position of a bus, under every name by which a station may call it.
        net: The pandapower network that the feeder was made from.
        net_buses: Each bus's index in `net`, or −1 for the loose end of an open line or a transformer's star point.
        notes: Everything in the source that was simplified, assumed or left unused.
        circuits: The circuits that make up the branches. Without them, a branch's current is that of its series
            impedance.
        renewables: The part of `fixed_load` that comes from PV and wind, which give nothing on the darkest day.

    Example:
        >>> from planning.grid import load_feeder
        >>> feeder = load_feeder("case33bw")
        >>> feeder.buses[feeder.parents[feeder.index["18"]]]
        '1'
    """

    name: str
    buses: tuple[str, ...]
    parents: np.ndarray
    impedance: np.ndarray
    shunt: np.ndarray
    ratio: np.ndarray
    load: np.ndarray
    fixed_load: np.ndarray
    rating_kva: np.ndarray
    length_km: np.ndarray
    index: Mapping[str, int]
    net: Any = field(repr=False)
    net_buses: np.ndarray = field(repr=False)
    notes: tuple[str, ...] = ()
    circuits: Circuits | None = field(default=None, repr=False)
    renewables: np.ndarray | None = field(default=None, repr=False)

    @cached_property
    def below(self) -> sparse.csr_array:
        """A sparse matrix that is 1 where a branch (row) carries the load of a bus (column).

        Example:
            >>> from planning.grid import load_feeder
            >>> int(load_feeder("case33bw").below.toarray()[0].sum())  # the substation carries every bus
            33
        """
        paths: list[list[int]] = []
        for bus, parent in enumerate(self.parents):
            path_to_parent = paths[parent] if parent >= 0 else []
            paths.append([*path_to_parent, bus])
        starts = np.cumsum([0, *map(len, paths)])
        return sparse.csc_array((np.ones(starts[-1]), np.concatenate(paths), starts)).tocsr()

    @cached_property
    def _above(self) -> sparse.csr_array:
        return self.below.T.tocsr()

    def branch_name(self, bus: int) -> str:
        """Return the name by which plans and scenarios call a branch.

        Args:
            bus: The position of the bus that the branch feeds.

        Example:
            >>> from planning.grid import load_feeder
            >>> feeder = load_feeder("case33bw")
            >>> feeder.branch_name(0), feeder.branch_name(feeder.index["18"])
            ('substation at bus 0', 'branch 1–18')
        """
        parent = self.parents[bus]
        if parent < 0:
            return f"substation at bus {self.buses[bus]}"
        return f"branch {self.buses[parent]}–{self.buses[bus]}"

    def own_load(self, shares: np.ndarray) -> np.ndarray:
        """Return the other customers' load less their generation, as complex MVA of shape (buses, cases).

        Args:
            shares: Their load in each case, as a share of their annual peak.

        Example:
            >>> from planning.grid import load_feeder
            >>> load_feeder("case33bw").own_load(np.array([0.2, 1])).real.sum(axis=0).round(3).tolist()
            [0.743, 3.715]
        """
        return self.load[:, None] * shares + self.fixed_load[:, None]

    def flow(self, shares: np.ndarray, buses: np.ndarray, added_kw: np.ndarray) -> Flow:
        """Solve the power flow for many cases at once.

        Args:
            shares: The other customers' load in each case, as a share of their annual peak.
            buses: The positions of the buses at which load is added.
            added_kw: The added load at a power factor of 1, (cases, len(buses)). Export is negative.

        Returns:
            The flows and voltages of each case.

        Example:
            >>> from planning.grid import load_feeder
            >>> feeder = load_feeder("case33bw")
            >>> flow = feeder.flow(np.ones(2), np.array([feeder.index["17"]]), np.array([[0.0], [100.0]]))
            >>> flow.voltage.min(axis=0).round(3).tolist()
            [0.913, 0.905]
        """
        return self.solve(self.own_load(shares), buses, added_kw)[0]

    def solve(self, own_load: np.ndarray, buses: np.ndarray, added_kw: np.ndarray) -> tuple[Flow, np.ndarray]:
        """Solve the power flow as `flow` does, for any load of the other customers, and also find the currents.

        Args:
            own_load: The other customers' complex MVA, (buses, cases).
            buses: The positions of the buses at which load is added.
            added_kw: The added load, (cases, len(buses)).

        Returns:
            The flow, and the current of each branch in the unit of `rating_kva`, (buses, cases). That is the current
            at the more loaded end of the most loaded of its parallel circuits.

        Example:
            >>> from planning.grid import load_feeder
            >>> feeder = load_feeder("case33bw")
            >>> flow, current_kva = feeder.solve(feeder.own_load(np.ones(1)), np.array([0]), np.zeros((1, 1)))
            >>> round(float(current_kva[0, 0]))  # at the substation
            4613
        """
        load = own_load.copy()
        np.add.at(load, buses, added_kw.T / 1000)
        z = self.impedance[:, None]
        # The extra last row is the grid above the supply points, which the parent −1 selects.
        voltage_squared = np.ones((len(load) + 1, load.shape[1]))
        current_squared = np.zeros(load.shape)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_SWEEPS):
                sent = self.below @ (load + self.shunt[:, None] * voltage_squared[:-1] + z * current_squared)
                current_squared = (sent.real**2 + sent.imag**2) / voltage_squared[self.parents]
                drop = 2 * (z.real * sent.real + z.imag * sent.imag) - np.abs(z) ** 2 * current_squared
                updated = 1 - self._above @ drop
                updated[updated < _COLLAPSED] = np.nan
                change = np.abs(updated - voltage_squared[:-1]).max(axis=0)
                voltage_squared[:-1] = updated
                if not (change > _PRECISION).any():
                    break
            collapsed = ~(change < _CONVERGED)
            sent[:, collapsed] = voltage_squared[:-1, collapsed] = np.nan
            kw = 1000 * sent.real
            voltage = np.sqrt(voltage_squared)
            import_kw = kw[self.parents < 0].sum(axis=0)
            flow = Flow(kw, 1000 * np.abs(sent), self.ratio[:, None] * voltage[:-1], import_kw)
            return flow, self._currents(sent, voltage[self.parents])

    def _currents(self, sent: np.ndarray, sending_voltage: np.ndarray) -> np.ndarray:
        series = sent.conj() / sending_voltage
        currents = 1000 * np.abs(series) / np.where(self.parents < 0, 1, self.ratio)[:, None]
        if self.circuits is None:
            return currents
        branch, share, shunt, scale = self.circuits
        through = share[:, None] * series[branch]
        near_voltage = sending_voltage[branch]
        far_voltage = near_voltage - self.impedance[branch, None] * series[branch]
        at_ends = np.abs([through + shunt[0, :, None] * near_voltage, through - shunt[1, :, None] * far_voltage])
        currents[branch] = 0
        np.maximum.at(currents, branch, (scale[..., None] * at_ends).max(axis=0))
        return currents
