"""The cheapest design, by outer approximation.

A MILP holds only the modules, the upgrades, the storage schedule and each hour's losses. Losses, flows and voltage
drops are convex in the stations' draw, so tangents taken from power flows bound them from below. Tangents are added
until the MILP's design holds in the power flow too. The bound is that of the cone relaxation (3.15).
"""

import time

import numpy as np

from planning.grid.feeder import Flow
from planning.grid.problem import KVA_TOLERANCE, VOLTAGE_TOLERANCE, Design, GridProblem
from planning.milp import INF, Milp, NoSolution, Solution
from planning.results import InfeasibleError, Status

_NUDGE_KW, _MOST_ROUNDS = 0.01, 200


def solve_grid(problem: GridProblem) -> tuple[Design, Status, bool]:
    """The design, its status, and whether charging and discharging had to be kept apart by binaries."""
    started, options, model = time.monotonic(), problem.options, _Model(problem)
    deadline, nothing = started + options.time_limit, np.zeros(len(problem.buses))
    best, bound, timed_out = model.completed(nothing, nothing, 0 * problem.load_kw), -np.inf, False

    def cost(design: Design | None) -> float:
        return np.inf if design is None else problem.objective(design)

    model.cut(problem.load_kw, None)
    try:
        bound = model.settled(deadline).objective
        while not (best and cost(best) - bound <= options.gap * abs(cost(best))) and not timed_out:
            found = model.milp.solve(deadline - time.monotonic(), options.gap / 2)
            bound, timed_out, cuts = max(bound, found.bound), found.timed_out, model.cuts
            model.refine(found)
            best = min(best, model.design(found), model.polished(found, deadline + 5), key=cost)
            timed_out |= time.monotonic() > deadline
            if model.cuts == cuts:
                break
    except NoSolution as failure:
        timed_out = failure.timed_out
    if best is None:
        raise _why_not(problem, timed_out)
    status = Status(cost(best), min(bound, cost(best)), time.monotonic() - started, options.gap, timed_out)
    return best, status, bool(model.exclusive.any())


class _Model:
    def __init__(self, problem: GridProblem) -> None:
        self.problem, o, (hours, stations) = problem, problem.options, problem.load_kw.shape
        worth, (old_kw, old_kwh) = problem.weights * problem.prices, problem.existing_storage
        demand = problem.lossless_kw + problem.load_kw.sum(axis=1)
        self.milp = milp = Milp(float(worth @ demand))
        self._most_modules = np.array([[o.max_storage_kw // o.module_kw], [o.max_storage_kwh // o.module_kwh]])
        prices = np.array([[o.storage_cost(o.module_kw, 0)], [o.storage_cost(0, o.module_kwh)]]) * np.ones(stations)
        self.modules = power, energy = milp.variables(prices, 0, self._most_modules, integer=True)
        self.upgrades = milp.variables(problem.cost_per_kva * problem.step_kva + 1e-6, 0, 1e6, integer=True)
        # A trace of wear keeps the storage still when prices give it no reason to move.
        self.charge, self.discharge = (
            milp.variables((sign * worth[:, None] + 1e-5) * np.ones(stations)) for sign in (1, -1)
        )
        self._loss_price = problem.weights * problem.prices.clip(0)
        self.losses = milp.variables(self._loss_price, -INF)
        milp.rows(
            -INF, old_kw, (1, self.charge[..., None]), (1, self.discharge[..., None]), (-o.module_kw, power[:, None])
        )
        # Stored energy is counted from its level at midnight.
        days = len(problem.days)
        free = np.append(np.full(hours // days - 1, INF), 0)[:, None] * np.ones((days, 1, stations))
        stored = milp.variables(0, -free, free)[..., None]
        flows = [part.reshape(stored.shape) for part in (self.charge, self.discharge)]
        milp.rows(
            0,
            0,
            (1, stored),
            (-1, np.roll(stored, 1, axis=1)),
            (-o.storage_efficiency, flows[0]),
            (1 / o.storage_efficiency, flows[1]),
        )
        for sign, room in ((1, 1 - o.initial_share), (-1, o.initial_share - o.lowest_share)):
            milp.rows(-INF, room * old_kwh, (sign, stored), (-room * o.module_kwh, energy[:, None]))
        milp.rows(-demand.clip(0), INF, (1, self.charge), (-1, self.discharge))  # storage does not export (3.14c)
        self.exclusive, self.cuts = np.zeros((hours, stations), bool), 0

    def _dispatch(self, found: Solution) -> np.ndarray:
        return (found.values[self.charge] - found.values[self.discharge]).round(7) + 0.0

    def _doubled(self, found: Solution) -> np.ndarray:
        return np.minimum(found.values[self.charge], found.values[self.discharge]) > 1e-3

    def _tangents(self, station_kw: np.ndarray) -> tuple[np.ndarray, Flow, Flow]:
        """The point, drawn back in hours where the voltage collapses; its flow; and slopes with stations last."""
        for _ in range(100):
            if not (collapsed := np.isnan((flow := self.problem.flow(station_kw + _NUDGE_KW)).import_kw)).any():
                break
            station_kw = np.where(collapsed[:, None], 0.8 * station_kw, station_kw)
        flow, (_, first, which) = self.problem.flow(station_kw), np.unique(self.problem.buses, True, True)
        nudged = [self.problem.flow(station_kw + _NUDGE_KW * row) for row in np.eye(len(which))[first]]
        slopes = (
            (np.stack([other[k] for other in nudged], -1) - part[..., None])[..., which] / _NUDGE_KW
            for k, part in enumerate(flow)
        )
        return station_kw, flow, Flow(*(np.nan_to_num(slope) for slope in slopes))

    def cut(self, station_kw: np.ndarray, found: Solution | None) -> bool:
        """Add the tangents at this draw that `found` violates. Returns whether there were any."""
        problem, o, before = self.problem, self.problem.options, self.cuts
        point, flow, slopes = self._tangents(station_kw)

        def add(
            hours: np.ndarray, value: np.ndarray, slope: np.ndarray, most: np.ndarray | float, *terms: tuple
        ) -> None:
            """value + slope · (draw − point) + terms ≤ most."""
            slope = np.where(np.abs(slope) > 1e-7, slope, 0)
            room = most - value - (slope * (problem.load_kw - point)[hours]).sum(axis=1)
            if len(hours):
                self.milp.rows(-INF, room, (slope, self.charge[hours]), (-slope, self.discharge[hours]), *terms)
                self.cuts += len(hours)

        losses = flow.import_kw - problem.lossless_kw - point.sum(axis=1)
        unseen = (
            np.full(len(losses), np.inf) if found is None else self._loss_price * (losses - found.values[self.losses])
        )
        (hours,) = np.nonzero(
            unseen > (0 if found is None else 0.1 * o.gap * abs(found.objective) / len(losses) + 1e-6)
        )
        add(hours, losses[hours], slopes.import_kw[hours] - 1, 0, (-1, self.losses[hours, None]))
        added = 0 if found is None else found.values[self.upgrades] * problem.step_kva
        branches, hours = np.nonzero(flow.kva > (problem.rating_kva + added)[:, None] + KVA_TOLERANCE)
        upgrade = (-problem.step_kva[branches, None], self.upgrades[branches, None])
        add(hours, flow.kva[branches, hours], slopes.kva[branches, hours], problem.rating_kva[branches], upgrade)
        for scale, limit in ((-1e4, o.min_voltage), (1e4, o.max_voltage)):  # scaled so that slopes are near 1
            worst = (scale * flow.voltage).argmax(axis=0)
            value = scale * flow.voltage[worst, np.arange(len(worst))]
            (hours,) = np.nonzero((value > scale * limit + 1e4 * VOLTAGE_TOLERANCE) | (point != station_kw).any(axis=1))
            add(hours, value[hours], scale * slopes.voltage[worst[hours], hours], scale * limit)
        return self.cuts > before

    def settled(self, deadline: float) -> Solution:
        """The linear relaxation, once it violates no tangent."""
        for _ in range(_MOST_ROUNDS):
            found = self.milp.solve(deadline - time.monotonic(), relaxed=True)
            if not self.cut(self.problem.load_kw + self._dispatch(found), found):
                break
        return found

    def refine(self, found: Solution) -> None:
        """Tangents, and binaries (3.13f–h) at stations that burn energy by charging and discharging at once."""
        self.cut(self.problem.load_kw + self._dispatch(found), found)
        doubled = self._doubled(found)
        if (new := (doubled | (doubled.any(axis=0) & (self.problem.prices < 0)[:, None])) & ~self.exclusive).any():
            most = (self.problem.options.max_storage_kw + self.problem.existing_storage[0] * new)[new][:, None]
            charging = self.milp.variables(np.zeros(new.sum()), 0, 1, integer=True)
            self.milp.rows(-INF, 0, (1, self.charge[new][:, None]), (-most, charging[:, None]))
            self.milp.rows(-INF, most[:, 0], (1, self.discharge[new][:, None]), (most, charging[:, None]))
            self.exclusive, self.cuts = self.exclusive | new, self.cuts + 1

    def polished(self, found: Solution, deadline: float) -> Design | None:
        """The best schedule for these modules and upgrades, with each hour's direction kept where it must be."""
        idle = np.where(self._dispatch(found) > 0, self.discharge, self.charge)[self.exclusive]
        for variables in (self.modules, self.upgrades):
            self.milp.limit(variables, found.values[variables].round(), found.values[variables].round())
        self.milp.limit(idle, 0, 0)
        try:
            return self.design(self.settled(deadline))
        except NoSolution:
            return None
        finally:
            for variables, most in ((self.modules, self._most_modules), (self.upgrades, 1e6), (idle, INF)):
                self.milp.limit(variables, 0, most)

    def design(self, found: Solution) -> Design | None:
        o, (power, energy) = self.problem.options, found.values[self.modules].round() + 0.0
        return (
            None
            if self._doubled(found).any()
            else self.completed(power * o.module_kw, energy * o.module_kwh, self._dispatch(found))
        )

    def completed(self, kw: np.ndarray, kwh: np.ndarray, dispatch_kw: np.ndarray) -> Design | None:
        """With the upgrades that the power flow needs; None if its voltages are out of limits."""
        flow = self.problem.flow(self.problem.load_kw + dispatch_kw)
        upgrades = self.problem.upgrades_for(flow)
        return Design(kw, kwh, upgrades, dispatch_kw) if self.problem.within_limits(flow, upgrades).all() else None


def _why_not(problem: GridProblem, timed_out: bool) -> InfeasibleError:
    """Upgrades cure any overload, so it is always the voltage."""
    o, own = problem.options, problem.flow(0 * problem.load_kw)
    alone = not problem.within_limits(own, np.array(np.inf)).all()
    voltage = (own if alone else problem.flow(problem.load_kw)).voltage
    beyond = np.maximum(o.min_voltage - voltage, voltage - o.max_voltage)
    bus, hour = np.unravel_index(np.nan_to_num(beyond, nan=9).argmax(), beyond.shape)
    state = (
        "collapses"
        if np.isnan(voltage[bus, hour])
        else f"at bus {problem.feeder.buses[bus]} is {voltage[bus, hour]:.3f} p.u."
    )
    search = "no storage that cures it was found in time" if timed_out else "no storage within the limits cures it"
    return InfeasibleError(
        f"voltage is what fails: {'even without' if alone else 'with'} the stations, the voltage {state} in hour "
        f"{hour % 24}, outside {o.min_voltage:g} to {o.max_voltage:g}, and "
        f"{search}. Upgrades do not change impedance in "
        "this model; connect nearer the substation (site.bus), use fewer "
        "chargers or another feeder, or widen --min-voltage"
    )
