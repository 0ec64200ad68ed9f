"""The thesis's view: one party owns the feeder and the storage, and buys all of the feeder's energy.

This is the integration problem of Abdalrahman's thesis, section 3.4, for the stations' mean load. Its bound is that of
the cone relaxation, the thesis's equation 3.15.
"""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planning.grid.limits import Hours, State
from planning.grid.options import GridOptions
from planning.grid.programme import MOST_UPGRADES, FeederProgramme, voltage_failure
from planning.solving.milp import INF, NoSolution, Solution
from planning.solving.results import Status


@dataclass(frozen=True, eq=False)
class Design:
    """A solution of the thesis's problem."""

    storage_kw: np.ndarray
    """New battery power at each station."""
    storage_kwh: np.ndarray
    """New nominal battery capacity at each station."""
    upgrade_kva: np.ndarray
    """What the stations add to each branch."""
    dispatch_kw: np.ndarray
    """Charging less discharging, (hours, stations)."""


@dataclass(frozen=True, eq=False)
class ThesisProblem:
    """The problem's data. Its hours run through the typical days, one after another."""

    hours: Hours
    load_kw: np.ndarray
    """The stations' load less their PV, (hours, stations)."""
    prices: np.ndarray
    """The price of a kWh in each hour."""
    days: np.ndarray
    """How many days of a year each typical day stands for."""
    existing_storage: np.ndarray
    """The power and the nominal capacity that each station has, (2, stations)."""

    @property
    def options(self) -> GridOptions:
        """The options of the connection."""
        return self.hours.connection.options

    @cached_property
    def weights(self) -> np.ndarray:
        """The present value of 1 in each hour (the thesis's equation 3.12)."""
        return self.options.present_value * np.repeat(self.days, len(self.prices) // len(self.days))

    @cached_property
    def lossless_kw(self) -> np.ndarray:
        """The other customers' load in each hour."""
        return 1000 * self.hours.own_load.real.sum(axis=0)

    def storage_cost(self, kw: np.ndarray | float, kwh: np.ndarray | float) -> float:
        """Return the price and the discounted upkeep of these batteries together."""
        costs = self.hours.connection.costs
        per_kwh = costs.storage_per_kwh + costs.storage_upkeep_per_kwh * self.options.present_value
        return float(np.sum(costs.storage_per_kw * kw + per_kwh * kwh))

    def investment(self, design: Design) -> float:
        """Return the cost of the storage and the upgrades (the thesis's equation 3.11)."""
        upgrades = float(self.hours.connection.cost_per_kva @ design.upgrade_kva)
        return self.storage_cost(design.storage_kw, design.storage_kwh) + upgrades

    def objective(self, design: Design) -> float:
        """Return investment and energy. Losses are priced at no less than zero, so that waste earns nothing."""
        station_kw = self.load_kw + design.dispatch_kw
        useful = self.lossless_kw + station_kw.sum(axis=1)
        losses = self.hours.state(station_kw).import_kw - useful
        return self.investment(design) + float(self.weights @ (self.prices * useful + self.prices.clip(0) * losses))


def solve_thesis(problem: ThesisProblem) -> tuple[Design, Status, bool]:
    """Find the cheapest design.

    Returns:
        The design, its status, and whether binary variables had to keep charging and discharging apart.

    Raises:
        InfeasibleError: If no storage keeps the voltage within its limits.
    """
    started, options, model = time.monotonic(), problem.options, _Programme(problem)
    deadline, nothing = started + options.time_limit, np.zeros(problem.load_kw.shape[1])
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
        raise voltage_failure(problem.hours, problem.load_kw, timed_out)
    status = Status(cost(best), min(bound, cost(best)), time.monotonic() - started, options.gap, timed_out)
    return best, status, bool(model.exclusive.any())


class _Programme(FeederProgramme):
    def __init__(self, problem: ThesisProblem) -> None:
        options, (hours, stations), (old_kw, old_kwh) = problem.options, problem.load_kw.shape, problem.existing_storage
        hourly_price, demand = problem.weights * problem.prices, problem.lossless_kw + problem.load_kw.sum(axis=1)
        super().__init__(problem.hours, problem.load_kw, float(hourly_price @ demand))
        self.problem, milp, module_kw, module_kwh = problem, self.milp, options.module_kw, options.module_kwh
        self._most_modules = np.array([[options.max_storage_kw // module_kw], [options.max_storage_kwh // module_kwh]])
        prices = np.outer([problem.storage_cost(module_kw, 0), problem.storage_cost(0, module_kwh)], np.ones(stations))
        self.modules = power, energy = milp.variables(prices, 0, self._most_modules, integer=True)
        # A trace of wear keeps the storage still when prices give it no reason to move.
        self.charge, self.discharge = (
            milp.variables((sign * hourly_price[:, None] + 1e-5) * np.ones(stations)) for sign in (1, -1)
        )
        charge, discharge = self.charge[..., None], self.discharge[..., None]
        milp.rows(0, 0, (1, self.change[..., None]), (-1, charge), (1, discharge))
        milp.rows(-INF, old_kw, (1, charge), (1, discharge), (-module_kw, power[:, None]))
        self._loss_price = problem.weights * problem.prices.clip(0)
        self.losses = milp.variables(self._loss_price, -INF)
        # Stored energy is counted from its level at midnight.
        days, efficiency = len(problem.days), options.storage_efficiency
        free = np.append(np.full(hours // days - 1, INF), 0)[:, None] * np.ones((days, 1, stations))
        stored = milp.variables(0, -free, free)[..., None]
        flows = (-efficiency, charge.reshape(stored.shape)), (1 / efficiency, discharge.reshape(stored.shape))
        milp.rows(0, 0, (1, stored), (-1, np.roll(stored, 1, axis=1)), *flows)
        for sign, room in ((1, 1 - options.initial_share), (-1, options.initial_share - options.lowest_share)):
            milp.rows(-INF, room * old_kwh, (sign, stored), (-room * module_kwh, energy[:, None]))
        milp.rows(-demand.clip(0), INF, (1, self.change))  # storage does not export upstream (equation 3.14c)
        self.exclusive = np.zeros((hours, stations), bool)

    def cut_losses(self, point: np.ndarray, state: State, slopes: State, found: Solution | None) -> None:
        losses = state.import_kw - self.problem.lossless_kw - point.sum(axis=1)
        hours = np.arange(len(losses))
        if found is not None:
            unseen = self._loss_price * (losses - found.values[self.losses])
            hours = hours[unseen > 0.1 * self.problem.options.gap * abs(found.objective) / len(losses) + 1e-6]
        self.add_tangents(point, hours, losses[hours], slopes.import_kw[hours] - 1, (-1, self.losses[hours, None]))

    def _dispatch(self, found: Solution) -> np.ndarray:
        return found.values[self.change].round(7) + 0.0

    def _charges_and_discharges(self, found: Solution) -> np.ndarray:
        return np.minimum(found.values[self.charge], found.values[self.discharge]) > 1e-3

    def refine(self, found: Solution) -> None:
        """Add tangents, and binaries (equations 3.13f–h) where storage burns energy by charging while discharging."""
        self.cut(self.draw_kw(found), found)
        both = self._charges_and_discharges(found)
        if (new := (both | (both.any(axis=0) & (self.problem.prices < 0)[:, None])) & ~self.exclusive).any():
            most = (self.problem.options.max_storage_kw + self.problem.existing_storage[0] * new)[new][:, None]
            charging = self.milp.variables(np.zeros(new.sum()), 0, 1, integer=True)
            self.milp.rows(-INF, 0, (1, self.charge[new][:, None]), (-most, charging[:, None]))
            self.milp.rows(-INF, most[:, 0], (1, self.discharge[new][:, None]), (most, charging[:, None]))
            self.exclusive, self.cuts = self.exclusive | new, self.cuts + 1

    def polished(self, found: Solution, deadline: float) -> Design | None:
        """Return the best schedule for these modules and upgrades, with each hour's direction kept where it must be."""
        idle = np.where(self._dispatch(found) > 0, self.discharge, self.charge)[self.exclusive]
        for variables in (self.modules, self.upgrades):
            self.milp.limit(variables, found.values[variables].round(), found.values[variables].round())
        self.milp.limit(idle, 0, 0)
        try:
            return self.design(self.settled(deadline))
        except NoSolution:
            return None
        finally:
            for variables, most in ((self.modules, self._most_modules), (self.upgrades, MOST_UPGRADES), (idle, INF)):
                self.milp.limit(variables, 0, most)

    def design(self, found: Solution) -> Design | None:
        """Return the solution's design, or None if it cannot be run."""
        if self._charges_and_discharges(found).any():
            return None
        options, (power, energy) = self.problem.options, found.values[self.modules].round() + 0.0
        return self.completed(power * options.module_kw, energy * options.module_kwh, self._dispatch(found))

    def completed(self, kw: np.ndarray, kwh: np.ndarray, dispatch_kw: np.ndarray) -> Design | None:
        """Return the design with the upgrades that the power flow needs, or None if a voltage is out of limits."""
        state = self.hours.state(self.load_kw + dispatch_kw)
        if not self.hours.voltage_holds(state).all():
            return None
        return Design(kw, kwh, self.hours.connection.upgrades_for(state), dispatch_kw)
