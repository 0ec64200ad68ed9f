"""A mixed-integer programme that keeps a feeder within its limits, by outer approximation.

The programme holds the upgrades and the change that equipment makes to the stations' draw. Currents, losses and
voltage drops are convex in that draw, so tangents taken from power flows bound them from below. Tangents are added
until the programme's solution holds in the power flow too.
"""

import time

import numpy as np

from evcs_gym.errors import option
from planning.grid.limits import KVA_TOLERANCE, VOLTAGE_TOLERANCE, Hours, State
from planning.solving.milp import INF, Milp, Solution
from planning.solving.results import InfeasibleError

MOST_UPGRADES = 1e6
_NUDGE_KW, _MOST_ROUNDS = 0.01, 200


class FeederProgramme:
    """The feeder's part of a programme. A subclass adds the equipment, its costs, and the rows that set `change`.

    Args:
        hours: The hours in which the limits must hold.
        load_kw: What the stations draw in them without the equipment, (hours, stations).
        offset: The part of the cost that no decision changes.
    """

    def __init__(self, hours: Hours, load_kw: np.ndarray, offset: float) -> None:
        connection = hours.connection
        self.hours, self.load_kw, self.milp, self.cuts = hours, load_kw, Milp(offset), 0
        step_cost = connection.cost_per_kva * connection.step_kva + 1e-6
        self.upgrades = self.milp.variables(step_cost, 0, MOST_UPGRADES, integer=True)
        self.change = self.milp.variables(np.zeros(load_kw.shape), -INF)

    def draw_kw(self, found: Solution) -> np.ndarray:
        """Return the stations' draw in a solution, (hours, stations)."""
        return self.load_kw + found.values[self.change].round(7)

    def settled(self, deadline: float, gap: float | None = None) -> Solution:
        """Solve until no tangent is violated: to this gap, or without one the linear relaxation."""
        for _ in range(_MOST_ROUNDS):
            found = self.milp.solve(deadline - time.monotonic(), gap or 0.0, relaxed=gap is None)
            if not self.cut(self.draw_kw(found), found) or found.timed_out:
                break
        return found

    def cut(self, station_kw: np.ndarray, found: Solution | None) -> bool:
        """Add the tangents at this draw that `found` violates, and tell whether there were any."""
        connection, before = self.hours.connection, self.cuts
        point, state, slopes = self._tangents(station_kw)
        self.cut_losses(point, state, slopes, found)
        added = 0 if found is None else found.values[self.upgrades] * connection.step_kva
        branches, hours = np.nonzero(state.current_kva > (connection.capacity_kva + added)[:, None] + KVA_TOLERANCE)
        upgrade = (-connection.step_kva[branches, None], self.upgrades[branches, None])
        excess = state.current_kva[branches, hours] - connection.capacity_kva[branches]
        self.add_tangents(point, hours, excess, slopes.current_kva[branches, hours], upgrade)
        drawn_back = (point != station_kw).any(axis=1)
        for scale, limit in ((-1e4, connection.options.min_voltage), (1e4, self.hours.highest_voltage)):
            beyond = scale * (state.voltage - limit)  # scaled so that slopes are near 1
            worst, excess = beyond.argmax(axis=0), beyond.max(axis=0)
            (hours,) = np.nonzero((excess > 1e4 * VOLTAGE_TOLERANCE) | drawn_back)
            self.add_tangents(point, hours, excess[hours], scale * slopes.voltage[worst[hours], hours])
        return self.cuts > before

    def cut_losses(self, point: np.ndarray, state: State, slopes: State, found: Solution | None) -> None:
        """Add tangents to the feeder's losses. Only a programme that pays for them needs any."""

    def add_tangents(
        self, point: np.ndarray, hours: np.ndarray, value: np.ndarray, slope: np.ndarray, *terms: tuple
    ) -> None:
        """Require that value + slope · (draw − point) + terms ≤ 0 in each of these hours."""
        slope = np.where(np.abs(slope) > 1e-7, slope, 0)
        room = -value - (slope * (self.load_kw - point)[hours]).sum(axis=1)
        if len(hours):
            self.milp.rows(-INF, room, (slope, self.change[hours]), *terms)
            self.cuts += len(hours)

    def _tangents(self, station_kw: np.ndarray) -> tuple[np.ndarray, State, State]:
        """Return the point, drawn back in hours where the voltage collapses; its state; and slopes, stations last."""
        for _ in range(100):
            if not (collapsed := np.isnan(self.hours.state(station_kw + _NUDGE_KW).import_kw)).any():
                break
            station_kw = np.where(collapsed[:, None], 0.8 * station_kw, station_kw)
        state, (_, first, which) = self.hours.state(station_kw), np.unique(self.hours.connection.buses, True, True)
        nudged = [self.hours.state(station_kw + _NUDGE_KW * row) for row in np.eye(len(which))[first]]
        slopes = (
            (np.stack([other[k] for other in nudged], -1) - part[..., None])[..., which] / _NUDGE_KW
            for k, part in enumerate(state)
        )
        return station_kw, state, State(*(np.nan_to_num(slope) for slope in slopes))


def voltage_failure(hours: Hours, load_kw: np.ndarray, timed_out: bool) -> InfeasibleError:
    """Explain why there is no plan. Upgrades cure any overload, so it is always the voltage."""
    options, alone = hours.connection.options, not hours.voltage_holds(hours.alone).all()
    voltage = (hours.alone if alone else hours.state(load_kw)).voltage
    beyond = np.maximum(options.min_voltage - voltage, voltage - hours.highest_voltage)
    bus, hour = np.unravel_index(np.nan_to_num(beyond, nan=9).argmax(), beyond.shape)
    name, value = hours.connection.feeder.buses[bus], voltage[bus, hour]
    state = "collapses" if np.isnan(value) else f"at bus {name} is {value:.3f} p.u."
    search = "no storage that cures it was found in time" if timed_out else "no storage within the limits cures it"
    return InfeasibleError(
        f"voltage is what fails: {'even without' if alone else 'with'} the stations, the voltage {state} in hour "
        f"{hour % 24}, outside {options.min_voltage:g} to {options.max_voltage:g}, and {search}. Upgrades do not "
        "change impedance in this model; connect nearer the substation (site.bus), use fewer chargers or another "
        f"feeder, or widen {option('min_voltage')}"
    )
