"""The thesis's view: one party owns the feeder and the storage, and buys all of the feeder's energy.

This is the integration problem of Abdalrahman's thesis, section 3.4, for the stations' mean load. Its bound is that of
the cone relaxation, Abdalrahman's equation 3.15.
"""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planning.grid.limits import Hours, State
from planning.grid.options import GridOptions, storage_modules
from planning.grid.programme import WEAR_PER_KW, FeederProgramme, voltage_failure
from planning.solving.milp import INF, NoSolution, Solution
from planning.solving.results import Status

_POLISHING_SECONDS = 5
"""How long after the time limit the last solution may still be turned into a schedule that can be run."""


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
    existing_kw: np.ndarray
    """The battery power that each station has."""
    existing_kwh: np.ndarray
    """The nominal battery capacity that each station has."""

    @property
    def options(self) -> GridOptions:
        """The options of the connection."""
        return self.hours.connection.options

    @cached_property
    def weights(self) -> np.ndarray:
        """The present value of 1 in each hour (Abdalrahman's equation 3.12)."""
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
        """Return the cost of the storage and the upgrades (Abdalrahman's equation 3.11)."""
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
    options = problem.options
    started = time.monotonic()
    deadline = started + options.time_limit
    programme = _Programme(problem)
    no_storage = np.zeros(problem.load_kw.shape[1])
    best = programme.with_upgrades(no_storage, no_storage, np.zeros_like(problem.load_kw))
    bound = -np.inf
    timed_out = False

    def cost(design: Design | None) -> float:
        return np.inf if design is None else problem.objective(design)

    programme.cut(problem.load_kw, None)
    try:
        bound = programme.solve_with_cuts(deadline).objective
        while not timed_out:
            if best is not None and cost(best) - bound <= options.gap * abs(cost(best)):
                break
            found = programme.milp.solve(deadline - time.monotonic(), options.gap / 2)
            bound = max(bound, found.bound)
            cuts_before = programme.cuts
            programme.refine(found)
            best = min(
                best, programme.design(found), programme.polished(found, deadline + _POLISHING_SECONDS), key=cost
            )
            timed_out = found.timed_out or time.monotonic() > deadline
            if programme.cuts == cuts_before:
                break
    except NoSolution as failure:
        timed_out = failure.timed_out
    if best is None:
        raise voltage_failure(problem.hours, problem.load_kw, timed_out)
    status = Status(cost(best), min(bound, cost(best)), time.monotonic() - started, options.gap, timed_out)
    return best, status, bool(programme.has_binary.any())


class _Programme(FeederProgramme):
    """The thesis's problem as a MILP. `charge` and `discharge` are variables of shape (hours, stations)."""

    def __init__(self, problem: ThesisProblem) -> None:
        options = problem.options
        hourly_price = problem.weights * problem.prices
        demand_kw = problem.lossless_kw + problem.load_kw.sum(axis=1)
        super().__init__(problem.hours, problem.load_kw, float(hourly_price @ demand_kw))
        self.problem = problem
        milp = self.milp
        each_station = np.ones(problem.load_kw.shape[1])

        modules = storage_modules(options)
        module_prices = [problem.storage_cost(modules.module_kw, 0), problem.storage_cost(0, modules.module_kwh)]
        most_modules = np.array(modules.most)[:, None]
        self.modules = milp.variables(np.outer(module_prices, each_station), 0, most_modules, integer=True)
        power_modules, energy_modules = self.modules

        self.charge = milp.variables(np.outer(WEAR_PER_KW + hourly_price, each_station))
        self.discharge = milp.variables(np.outer(WEAR_PER_KW - hourly_price, each_station))
        self.has_binary = np.zeros(problem.load_kw.shape, bool)
        charge, discharge = self.charge[..., None], self.discharge[..., None]
        milp.rows(0, 0, (1, self.change[..., None]), (-1, charge), (1, discharge))
        milp.rows(-INF, problem.existing_kw, (1, charge), (1, discharge), (-modules.module_kw, power_modules[:, None]))

        self._loss_price = problem.weights * problem.prices.clip(0)
        self.losses = milp.variables(self._loss_price, -INF)
        self._add_stored_energy(energy_modules)
        milp.rows(-demand_kw.clip(0), INF, (1, self.change))  # nothing is exported (Abdalrahman's equation 3.14c)

    def _add_stored_energy(self, energy_modules: np.ndarray) -> None:
        """Keep each battery's energy within its capacity. It is counted from the level that every midnight has."""
        problem, options, milp = self.problem, self.problem.options, self.milp
        hours, stations = problem.load_kw.shape
        days = len(problem.days)
        swing = np.full((days, hours // days, stations), INF)
        swing[:, -1] = 0
        stored = milp.variables(0, -swing, swing)[..., None]
        charging = (-options.storage_efficiency, self.charge.reshape(stored.shape))
        discharging = (1 / options.storage_efficiency, self.discharge.reshape(stored.shape))
        milp.rows(0, 0, (1, stored), (-1, np.roll(stored, 1, axis=1)), charging, discharging)
        for sign, room in ((1, 1 - options.initial_share), (-1, options.initial_share - options.lowest_share)):
            new_room = (-room * options.module_kwh, energy_modules[:, None])
            milp.rows(-INF, room * problem.existing_kwh, (sign, stored), new_room)

    def cut_losses(self, point: np.ndarray, state: State, slopes: State, found: Solution | None) -> None:
        """Add a tangent in each hour whose losses `found` understates by more than its share of a tenth of the gap."""
        losses = state.import_kw - self.problem.lossless_kw - point.sum(axis=1)
        hours = np.arange(len(losses))
        if found is not None:
            uncounted = self._loss_price * (losses - found.values[self.losses])
            hours = hours[uncounted > 0.1 * self.problem.options.gap * abs(found.objective) / len(losses) + 1e-6]
        self.add_tangents(point, hours, losses[hours], slopes.import_kw[hours] - 1, (-1, self.losses[hours, None]))

    def _dispatch(self, found: Solution) -> np.ndarray:
        return found.values[self.change].round(7) + 0.0

    def _charges_and_discharges(self, found: Solution) -> np.ndarray:
        return np.minimum(found.values[self.charge], found.values[self.discharge]) > 1e-3

    def refine(self, found: Solution) -> None:
        """Add tangents, and binary variables where storage burns energy by charging while it discharges.

        These are Abdalrahman's equations 3.13f–h. A station that does it once gets them in all hours of negative price.
        """
        problem = self.problem
        self.cut(self.draw_kw(found), found)
        burns = self._charges_and_discharges(found)
        might_burn = burns.any(axis=0) & (problem.prices < 0)[:, None]
        new = (burns | might_burn) & ~self.has_binary
        if not new.any():
            return
        most_kw = np.broadcast_to(problem.options.max_storage_kw + problem.existing_kw, new.shape)[new]
        is_charging = self.milp.variables(np.zeros(new.sum()), 0, 1, integer=True)[:, None]
        self.milp.rows(-INF, 0, (1, self.charge[new][:, None]), (-most_kw[:, None], is_charging))
        self.milp.rows(-INF, most_kw, (1, self.discharge[new][:, None]), (most_kw[:, None], is_charging))
        self.has_binary |= new
        self.cuts += 1

    def polished(self, found: Solution, deadline: float) -> Design | None:
        """Return the best schedule for these modules and upgrades. An hour with a binary keeps its direction."""
        idle = np.where(self._dispatch(found) > 0, self.discharge, self.charge)[self.has_binary]
        sizes = np.append(self.modules, self.upgrades)
        try:
            with self.milp.holding(sizes, found.values[sizes].round()), self.milp.holding(idle, 0):
                return self.design(self.solve_with_cuts(deadline))
        except NoSolution:
            return None

    def design(self, found: Solution) -> Design | None:
        """Return the solution's design, or None if it cannot be run."""
        if self._charges_and_discharges(found).any():
            return None
        options = self.problem.options
        power, energy = found.values[self.modules].round() + 0.0
        return self.with_upgrades(power * options.module_kw, energy * options.module_kwh, self._dispatch(found))

    def with_upgrades(self, kw: np.ndarray, kwh: np.ndarray, dispatch_kw: np.ndarray) -> Design | None:
        """Return the design with the upgrades that the power flow needs, or None if a voltage is out of limits."""
        state = self.hours.state(self.load_kw + dispatch_kw)
        if not self.hours.voltage_holds(state).all():
            return None
        return Design(kw, kwh, self.hours.connection.upgrades_for(state), dispatch_kw)
