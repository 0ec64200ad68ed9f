"""A radial feeder as arrays, and its power flow (the DistFlow equations of Baran and Wu, solved by sweeping)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Flow(NamedTuple):
    """The result of a power flow. Arrays have the shape (buses, cases), and are NaN where the voltage collapses."""

    kw: np.ndarray
    """Active power at the sending end of the branch that feeds each bus."""
    kva: np.ndarray
    """Apparent power at the same place."""
    voltage: np.ndarray
    """Voltage per unit."""
    import_kw: np.ndarray
    """What the whole feeder draws from the grid, of shape (cases,)."""


class Circuits(NamedTuple):
    """The lines and transformers of a feeder, one entry each. Parallel circuits belong to the same branch.

    Arrays of shape (2, circuits) give the end towards the supply first.
    """

    branch: np.ndarray
    """The branch that each circuit belongs to."""
    share: np.ndarray
    """The complex share of the branch's series current that the circuit carries."""
    shunt: np.ndarray
    """The admittance to earth at each end, (2, circuits), per unit and referred to the supply."""
    scale: np.ndarray
    """Turns the referred current at each end into kVA of the branch's rating, (2, circuits)."""


@dataclass(frozen=True, eq=False)
class Feeder:
    """A balanced radial distribution feeder. Get one from `load_feeder`.

    Branch k feeds bus k, and every bus comes after its parent. The branch of a supply point is its substation, which
    has no impedance. Impedances are per unit on 1 MVA and are referred to the supply, so that no taps remain.

    Example:
        >>> from planning.grid import load_feeder
        >>> feeder = load_feeder("case33bw")
        >>> flow = feeder.flow(np.ones(1), np.array([feeder.index["17"]]), np.array([[100.0]]))
        >>> round(float(flow.voltage.min()), 3)
        0.905
    """

    name: str
    """The file or network that the feeder was read from."""
    buses: tuple[str, ...]
    """The name of each bus."""
    parents: np.ndarray
    """The next bus towards the supply, or −1 at a supply point."""
    impedance: np.ndarray
    """The complex series impedance of each branch."""
    shunt: np.ndarray
    """The complex MVA that each bus draws to earth at a referred voltage of 1."""
    ratio: np.ndarray
    """A bus's voltage ÷ its referred voltage."""
    load: np.ndarray
    """The complex MVA of other customers at the annual peak. It follows the daily load shapes."""
    fixed_load: np.ndarray
    """The complex MVA that does not follow the load shapes. Generation is negative."""
    rating_kva: np.ndarray
    """Each branch's current limit, as kVA at its rated voltage. It is NaN where the source gives none."""
    length_km: np.ndarray
    """The length of each line. It is NaN for a substation or another transformer."""
    index: Mapping[str, int]
    """The position of a bus, under every name by which a station may call it."""
    net: Any = field(repr=False)
    """The pandapower network that the feeder was made from."""
    net_buses: np.ndarray = field(repr=False)
    """Each bus's index in that network, or −1 for the loose end of an open line or a transformer's star point."""
    notes: tuple[str, ...] = ()
    """Everything in the source that was simplified, assumed or left unused."""
    circuits: Circuits | None = field(default=None, repr=False)
    """The circuits that make up the branches. Without them, a branch's current is that of its series impedance."""
    renewables: np.ndarray | None = field(default=None, repr=False)
    """The part of `fixed_load` that comes from PV and wind, which give nothing on the darkest day."""

    @cached_property
    def below(self) -> sparse.csr_array:
        """A matrix that is 1 where a branch (row) carries the load of a bus (column)."""
        paths: list[list[int]] = []
        for bus, parent in enumerate(self.parents):
            paths.append([*(paths[parent] if parent >= 0 else ()), bus])
        starts = np.cumsum([0, *map(len, paths)])
        return sparse.csc_array((np.ones(starts[-1]), np.concatenate(paths), starts)).tocsr()

    @cached_property
    def _above(self) -> sparse.csr_array:
        return self.below.T.tocsr()

    def branch_name(self, bus: int) -> str:
        """Name the branch that feeds the bus at this position, as plans and scenarios call it."""
        parent = self.parents[bus]
        if parent < 0:
            return f"substation at bus {self.buses[bus]}"
        return f"branch {self.buses[parent]}–{self.buses[bus]}"

    def own_load(self, shares: np.ndarray) -> np.ndarray:
        """Return the other customers' complex MVA, (buses, cases), at these shares of their annual peak."""
        return self.load[:, None] * shares + self.fixed_load[:, None]

    def flow(self, shares: np.ndarray, buses: np.ndarray, added_kw: np.ndarray) -> Flow:
        """Solve the power flow for many cases at once.

        Args:
            shares: The other customers' load in each case, as a share of their annual peak.
            buses: The positions of the buses at which load is added.
            added_kw: The added load at a power factor of 1, (cases, len(buses)). Export is negative.

        Returns:
            The flows and voltages of each case.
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
        """
        load = own_load.copy()
        np.add.at(load, buses, added_kw.T / 1000)
        z = self.impedance[:, None]
        # Both are squared magnitudes. The last row of the voltages is the grid above the supply points.
        voltage, current = np.ones((len(load) + 1, load.shape[1])), np.zeros(load.shape)
        with np.errstate(all="ignore"):
            for _ in range(100):
                sent = self.below @ (load + self.shunt[:, None] * voltage[:-1] + z * current)
                current = (sent.real**2 + sent.imag**2) / voltage[self.parents]
                new = 1 - self._above @ (2 * (z.real * sent.real + z.imag * sent.imag) - np.abs(z) ** 2 * current)
                new[new < 0.2] = np.nan
                change, voltage[:-1] = np.abs(new - voltage[:-1]).max(axis=0), new
                if not (change > 1e-13).any():
                    break
            collapsed = ~(change < 1e-9)
            sent[:, collapsed] = voltage[:-1, collapsed] = np.nan
            kw, magnitude = 1000 * sent.real, np.sqrt(voltage)
            imported = kw[self.parents < 0].sum(axis=0)
            flow = Flow(kw, 1000 * np.abs(sent), self.ratio[:, None] * magnitude[:-1], imported)
            return flow, self._currents(sent, magnitude[self.parents])

    def _currents(self, sent: np.ndarray, sending_voltage: np.ndarray) -> np.ndarray:
        series = sent.conj() / sending_voltage
        currents = 1000 * np.abs(series) / np.where(self.parents < 0, 1, self.ratio)[:, None]
        if self.circuits is None:
            return currents
        branch, share, shunt, scale = self.circuits
        through, upper = share[:, None] * series[branch], sending_voltage[branch]
        lower = upper - self.impedance[branch, None] * series[branch]
        at_ends = np.abs([through + shunt[0, :, None] * upper, through - shunt[1, :, None] * lower])
        currents[branch] = 0
        np.maximum.at(currents, branch, (scale[..., None] * at_ends).max(axis=0))
        return currents
