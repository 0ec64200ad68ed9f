"""A mixed-integer programme that keeps a feeder within its limits, by outer approximation.

The programme holds the upgrades and the change that equipment makes to the stations' draw. Currents, losses and
voltage drops are convex in that draw, so tangents taken from power flows bound them from below. Tangents are added
until the programme's solution holds in the power flow too.
"""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from evcs_gym.errors import option
from planning.grid.limits import KVA_TOLERANCE, VOLTAGE_TOLERANCE, Hours, State
from planning.solving.milp import INF, Milp, NoSolution, Solution
from planning.solving.results import InfeasibleError

WEAR_PER_KW = 1e-5
"""A trace of cost on charging and discharging, which keeps a battery still when it has no reason to move."""

_MOST_ROUNDS = 200
_MOST_UPGRADES = 1e6
_DIFFERENCE_KW = 0.01
"""The step of the finite differences that give the tangents' slopes."""
_VOLTAGE_SCALE = 1e4
"""Rows that limit a voltage are multiplied by this, so that their slopes are near 1."""


class FeederProgramme:
    """The feeder's part of a programme. A subclass adds the equipment, its costs, and the rows that set `change`.

    Args:
        hours: The hours in which the limits must hold.
        load_kw: What the stations draw in them without the equipment, (hours, stations).
        offset: The part of the cost that no decision changes.

    Attributes:
        upgrades: The variables for the number of upgrade steps on each branch.
        change: The variables for what the equipment adds to `load_kw`.
        cuts: How many rows have been added to cut off earlier solutions.
    """

    def __init__(self, hours: Hours, load_kw: np.ndarray, offset: float) -> None:
        self.hours = hours
        self.load_kw = load_kw
        self.milp = Milp(offset)
        self.cuts = 0
        connection = hours.connection
        step_cost = connection.cost_per_kva * connection.step_kva + 1e-6  # even a free upgrade must have a use
        self.upgrades = self.milp.variables(step_cost, 0, _MOST_UPGRADES, integer=True)
        self.change = self.milp.variables(np.zeros(load_kw.shape), -INF)

    def draw_kw(self, found: Solution) -> np.ndarray:
        """Return the stations' draw in a solution, (hours, stations)."""
        return self.load_kw + found.values[self.change].round(7)

    def solve_with_cuts(self, deadline: float) -> Solution:
        """Solve the linear relaxation, and add tangents until none is violated."""
        for _ in range(_MOST_ROUNDS):
            found = self.milp.solve(deadline - time.monotonic(), 0.0, relaxed=True)
            if not self.cut(self.draw_kw(found), found):
                break
        return found

    def solve_in_integers(self, deadline: float, gap: float) -> Solution:
        """Solve the programme to within `gap`, or as far as the time allows.

        Branching is slow, and many schedules have the same cost, so it is not repeated for each tangent. Each choice
        of integers is instead held while the linear programme finds a schedule that suits the feeder.

        Raises:
            NoSolution: If the programme is infeasible, or time runs out before a first solution.
        """
        bound = self.solve_with_cuts(deadline).objective  # this finds most of the tangents cheaply
        feasible: list[Solution] = []
        for _ in range(_MOST_ROUNDS):
            try:
                found = self.milp.solve(deadline - time.monotonic(), gap)
            except NoSolution:
                if not feasible:
                    raise
                found = replace(feasible[0], timed_out=True)
                break
            bound = max(bound, found.bound)
            if not self.cut(self.draw_kw(found), found):
                feasible.append(found)
                break
            integers = self.milp.integers
            with self.milp.holding(integers, found.values[integers].round()), suppress(NoSolution):
                feasible.append(self.solve_with_cuts(deadline))
            if found.timed_out or any(each.objective - bound <= gap * abs(each.objective) for each in feasible):
                break
        best = min(feasible, key=lambda each: each.objective, default=found)
        return replace(best, bound=bound, timed_out=found.timed_out)

    def cut(self, station_kw: np.ndarray, found: Solution | None) -> bool:
        """Add the tangents at this draw that `found` violates, and tell whether there were any."""
        connection = self.hours.connection
        cuts_before = self.cuts
        point = self._short_of_collapse(station_kw)
        state = self.hours.state(point)
        slopes = self._slopes(point, state)
        self.cut_losses(point, state, slopes, found)

        added_kva = 0 if found is None else found.values[self.upgrades] * connection.step_kva
        branches, hours = np.nonzero(state.current_kva > (connection.capacity_kva + added_kva)[:, None] + KVA_TOLERANCE)
        upgrade = (-connection.step_kva[branches, None], self.upgrades[branches, None])
        excess = state.current_kva[branches, hours] - connection.capacity_kva[branches]
        self.add_tangents(point, hours, excess, slopes.current_kva[branches, hours], upgrade)

        collapses = (point != station_kw).any(axis=1)
        lower_limit = (-_VOLTAGE_SCALE, connection.options.min_voltage)
        upper_limit = (_VOLTAGE_SCALE, self.hours.highest_voltage)
        for scale, limit in (lower_limit, upper_limit):
            beyond = scale * (state.voltage - limit)
            worst_bus, excess = beyond.argmax(axis=0), beyond.max(axis=0)
            hours = np.flatnonzero((excess > _VOLTAGE_SCALE * VOLTAGE_TOLERANCE) | collapses)
            self.add_tangents(point, hours, excess[hours], scale * slopes.voltage[worst_bus[hours], hours])
        return self.cuts > cuts_before

    def cut_losses(self, point: np.ndarray, state: State, slopes: State, found: Solution | None) -> None:
        """Add tangents to the feeder's losses. Only a programme that pays for them needs any."""

    def add_tangents(
        self, point: np.ndarray, hours: np.ndarray, value: np.ndarray, slope: np.ndarray, *terms: tuple
    ) -> None:
        """Require that value + slope · (draw − point) + terms ≤ 0 in each of these hours."""
        slope = np.where(np.abs(slope) > 1e-7, slope, 0)  # smaller slopes are rounding errors
        room = -value - (slope * (self.load_kw - point)[hours]).sum(axis=1)
        if len(hours):
            self.milp.rows(-INF, room, (slope, self.change[hours]), *terms)
            self.cuts += len(hours)

    def _short_of_collapse(self, station_kw: np.ndarray) -> np.ndarray:
        """Return the draw, lowered by a fifth at a time in the hours in which the power flow has no solution."""
        for _ in range(100):
            collapsed = np.isnan(self.hours.state(station_kw + _DIFFERENCE_KW).import_kw)
            if not collapsed.any():
                break
            station_kw = np.where(collapsed[:, None], 0.8 * station_kw, station_kw)
        return station_kw

    def _slopes(self, point: np.ndarray, state: State) -> State:
        """Return how the state changes with each station's draw. The stations are the last axis of each array."""
        # Stations at one bus have the same slopes, so each bus needs only one power flow.
        _, one_per_bus, bus_of_station = np.unique(self.hours.connection.buses, return_index=True, return_inverse=True)
        steps = _DIFFERENCE_KW * np.eye(len(bus_of_station))[one_per_bus]
        stepped = [self.hours.state(point + step) for step in steps]
        slopes = []
        for before, *after in zip(state, *stepped, strict=True):
            differences = np.stack(after, axis=-1) - before[..., None]
            slopes.append(np.nan_to_num(differences[..., bus_of_station] / _DIFFERENCE_KW))
        return State(*slopes)


def voltage_failure(hours: Hours, load_kw: np.ndarray, timed_out: bool) -> InfeasibleError:
    """Explain why there is no plan. Upgrades cure any overload, so it is always the voltage."""
    options = hours.connection.options
    fails_alone = not hours.voltage_holds(hours.alone).all()
    voltage = hours.alone.voltage if fails_alone else hours.state(load_kw).voltage
    beyond = np.maximum(options.min_voltage - voltage, voltage - hours.highest_voltage)
    bus, hour = np.unravel_index(np.nan_to_num(beyond, nan=np.inf).argmax(), beyond.shape)
    worst = voltage[bus, hour]
    state = "collapses" if np.isnan(worst) else f"at bus {hours.connection.feeder.buses[bus]} is {worst:.3f} p.u."
    search = "no storage that cures it was found in time" if timed_out else "no storage within the limits cures it"
    limit = "max_voltage" if worst > options.max_voltage else "min_voltage"
    return InfeasibleError(
        f"voltage is what fails: {'even without' if fails_alone else 'with'} the stations, the voltage {state} in hour "
        f"{hour % 24}, outside {options.min_voltage:g} to {options.max_voltage:g}, and {search}. Upgrades do not "
        "change impedance in this model; connect nearer the substation (site.bus), use fewer chargers or another "
        f"feeder, or widen {option(limit)}"
    )
