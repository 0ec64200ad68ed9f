"""A radial feeder as arrays, and its power flow (the DistFlow equations of Baran and Wu, solved by sweeping)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Flow(NamedTuple):
    """Arrays of (buses, cases), NaN where the voltage collapses. Flows are at the sending end of a bus's branch."""

    kw: np.ndarray
    kva: np.ndarray
    voltage: np.ndarray
    """Per unit."""
    import_kw: np.ndarray
    """(cases,)."""


@dataclass(frozen=True, eq=False)
class Feeder:
    """Branch k feeds bus k, and parents come first. A supply point's branch is its substation, without impedance.

    Impedances are per unit on 1 MVA, referred to the supply so that no taps remain.
    """

    name: str
    buses: tuple[str, ...]
    parents: np.ndarray
    """−1 at a supply point."""
    impedance: np.ndarray
    shunt: np.ndarray
    """MVA drawn at a referred voltage of 1."""
    ratio: np.ndarray
    """A bus's voltage ÷ its referred voltage."""
    load: np.ndarray
    """Complex MVA at the annual peak; it follows the load shapes."""
    fixed_load: np.ndarray
    """Generation and the like, which does not."""
    rating_kva: np.ndarray
    """NaN where unknown."""
    length_km: np.ndarray
    """NaN for a substation or another transformer."""
    index: Mapping[str, int]
    """Every name by which a station may call a bus."""
    net: Any = field(repr=False)
    """The pandapower network that it was made from."""
    net_buses: np.ndarray = field(repr=False)
    """Each bus's index there; −1 for the loose end of an open line."""
    notes: tuple[str, ...] = ()

    @cached_property
    def below(self) -> sparse.csr_array:
        """1 where a branch (row) carries a bus's load."""
        paths: list[list[int]] = []
        for bus, parent in enumerate(self.parents):
            paths.append([*(paths[parent] if parent >= 0 else ()), bus])
        starts = np.cumsum([0, *map(len, paths)])
        return sparse.csc_array((np.ones(starts[-1]), np.concatenate(paths), starts)).tocsr()

    def branch_name(self, bus: int) -> str:
        parent = self.parents[bus]
        return (
            f"substation at bus {self.buses[bus]}" if parent < 0 else f"branch {self.buses[parent]}–{self.buses[bus]}"
        )

    def own_load(self, shares: np.ndarray) -> np.ndarray:
        """(buses, cases), at these shares of the annual peak."""
        return self.load[:, None] * shares + self.fixed_load[:, None]

    def flow(self, shares: np.ndarray, buses: np.ndarray, added_kw: np.ndarray) -> Flow:
        """With `added_kw`, (cases, len(buses)), on top of the feeder's own load."""
        load = self.own_load(shares)
        np.add.at(load, buses, added_kw.T / 1000)
        z, above = self.impedance[:, None], self.below.T.tocsr()
        squared, current = np.ones((len(load) + 1, load.shape[1])), np.zeros(load.shape)  # row −1 is the grid
        with np.errstate(all="ignore"):
            for _ in range(100):
                sent = self.below @ (load + self.shunt[:, None] * squared[:-1] + z * current)
                current = (sent.real**2 + sent.imag**2) / squared[self.parents]
                new = 1 - above @ (2 * (z.real * sent.real + z.imag * sent.imag) - np.abs(z) ** 2 * current)
                new[new < 0.2] = np.nan
                change, squared[:-1] = np.abs(new - squared[:-1]).max(axis=0), new
                if not (change > 1e-13).any():
                    break
        sent[:, ~(change < 1e-9)] = squared[:-1, ~(change < 1e-9)] = np.nan
        kw = 1000 * sent.real
        return Flow(
            kw, 1000 * np.abs(sent), self.ratio[:, None] * np.sqrt(squared[:-1]), kw[self.parents < 0].sum(axis=0)
        )
