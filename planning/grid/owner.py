"""The owner's view: the PV, storage, export limits and upgrades with the lowest present cost to the stations.

Each station's equipment is valued as the simulator would run it. The feeder ties the stations together, so a few
sets of upgrades are tried. Under each, the room on the feeder is shared out, and every station finds its best
equipment within its share.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from planning.costs import draw_kw
from planning.grid.limits import Connection
from planning.grid.programme import voltage_failure
from planning.grid.relaxation import Proposal, bound_holds, propose
from planning.onsite.equipment import Equipment
from planning.onsite.meter import Meter
from planning.onsite.search import best_equipment
from planning.solving.milp import NoSolution

STANDARD_ERRORS = 3
"""The reserve for the sampling error of a simulated mean load, so that the plan also holds on other days."""
_STORAGE_MARKUPS = (1.5, 2.5)
_EXPORT_SHARES = (1.0, 0.75, 0.5, 0.25)


@dataclass(frozen=True, eq=False)
class Choice:
    """Equipment for every station, the upgrades that it needs, and the present cost of both with the bills."""

    equipment: list[Equipment]
    upgrade_kva: np.ndarray
    cost: float


@dataclass(frozen=True, eq=False)
class OwnerProblem:
    """The stations on their feeder."""

    connection: Connection
    meters: Sequence[Meter]
    reserve_kw: np.ndarray
    """What is kept free on top of the stations' mean import, (24, stations)."""

    def dark_kw(self, equipment: Sequence[Equipment]) -> np.ndarray:
        """Return the stations' draw on the darkest day with the reserve, (24, stations)."""
        pairs = zip(self.meters, equipment, strict=True)
        return np.column_stack([meter.dark_day_kw(added) for meter, added in pairs]) + self.reserve_kw

    def export_kw(self, equipment: Sequence[Equipment]) -> np.ndarray:
        """Return the stations' export in the hours of `Connection.sunniest_day`, (48, stations)."""
        pairs = zip(self.meters, equipment, strict=True)
        return np.tile(np.column_stack([meter.sunny_day_export_kw(added) for meter, added in pairs]), (2, 1))

    def import_upgrades(self, equipment: Sequence[Equipment]) -> np.ndarray | None:
        """Return the upgrades that the darkest day needs, or None if its voltage fails."""
        day = self.connection.darkest_day
        state = day.state(self.dark_kw(equipment))
        return self.connection.upgrades_for(state) if day.voltage_holds(state).all() else None

    def completed(self, equipment: Sequence[Equipment], for_export: np.ndarray | float = 0.0) -> Choice | None:
        """Add the upgrades that imports need, and the export limits that those and the upgrades `for_export` need.

        Returns:
            The choice, or None if a voltage fails on the darkest day.
        """
        if (for_import := self.import_upgrades(equipment)) is None:
            return None
        connection, day = self.connection, self.connection.sunniest_day
        unlimited = [replace(added, export_limit_kw=math.inf) for added in equipment]
        limits = day.export_limits(self.export_kw(unlimited), np.maximum(for_import, for_export))
        limited = [replace(added, export_limit_kw=limit) for added, limit in zip(equipment, limits, strict=True)]
        upgrades = np.maximum(for_import, connection.upgrades_for(day.state(-self.export_kw(limited))))
        at_stations = sum(meter.cost(added) for meter, added in zip(self.meters, limited, strict=True))
        return Choice(limited, upgrades, at_stations + float(connection.cost_per_kva @ upgrades))


def reserve_kw(meters: Sequence[Meter], quantile: float | None, standard_errors: float) -> np.ndarray:
    """Return what is added to the stations' mean load, (24, stations), to reach a quantile and for sampling error."""
    columns = []
    for meter in meters:
        sample, kw = meter.sample, meter.load_kw
        mean = sample.busiest_day(kw)
        wanted = (mean if quantile is None else sample.quantile(kw, quantile)).clip(mean)
        columns.append(np.minimum(wanted + standard_errors * sample.standard_error(kw), kw.max()) - mean)
    return np.column_stack(columns).clip(0)


def power_shares(meters: Sequence[Meter]) -> np.ndarray:
    """Return each station's share of the power of all the owner's chargers."""
    installed = np.array([0 if m.station.site.competitor else draw_kw(m.station.banks) for m in meters])
    return installed / installed.sum()


def solve_owner(problem: OwnerProblem, deadline: float) -> tuple[Choice, float | None, bool]:
    """Search for the cheapest choice.

    Returns:
        The best choice found, a lower bound on the cost if there is one, and whether time ran out.

    Raises:
        InfeasibleError: If no storage keeps the voltage within its limits.
    """
    meters, connection, nothing = problem.meters, problem.connection, [Equipment()] * len(problem.meters)
    try:
        proposal = propose(connection.darkest_day, meters, problem.reserve_kw, (time.monotonic() + deadline) / 2)
    except NoSolution:
        proposal = None
    hints = proposal.equipment if proposal else nothing
    unconstrained = [best_equipment(m, hints=[hint], deadline=deadline) for m, hint in zip(meters, hints, strict=True)]
    least = sum(meter.cost(added) for meter, added in zip(meters, unconstrained, strict=True))

    def cost(choice: Choice | None) -> float:
        return math.inf if choice is None else choice.cost

    best = min(problem.completed(nothing), problem.completed(unconstrained), key=cost)
    tried: list[np.ndarray] = []
    for upgrades, draw, starts in _candidates(problem, proposal, unconstrained, deadline):
        if time.monotonic() > deadline or cost(best) <= least + 1e-6:
            break
        could_be_cheaper = least + connection.cost_per_kva @ upgrades < cost(best) - 1e-6
        if could_be_cheaper and not any(np.array_equal(upgrades, other) for other in tried):
            tried.append(upgrades)
            best = min(best, _best_under(problem, upgrades, draw, starts, unconstrained, deadline), key=cost)
    timed_out = time.monotonic() > deadline or bool(proposal and proposal.timed_out)
    if best is None:
        raise voltage_failure(connection.darkest_day, problem.dark_kw(nothing), timed_out)
    return best, proposal.bound if proposal and bound_holds(meters) else None, timed_out


def _candidates(
    problem: OwnerProblem, proposal: Proposal | None, unconstrained: list[Equipment], deadline: float
) -> Iterator[tuple[np.ndarray, np.ndarray, list[Equipment]]]:
    """Yield sets of upgrades, each with a draw that it carries on the darkest day and the equipment for that draw."""
    connection, nothing = problem.connection, [Equipment()] * len(unconstrained)
    export_kw = problem.export_kw(unconstrained)
    states = [connection.sunniest_day.state(-share * export_kw) for share in _EXPORT_SHARES]
    for_export = [connection.upgrades_for(state) for state in states if np.isfinite(state.import_kw).all()]

    def for_import() -> Iterator[tuple[np.ndarray, np.ndarray, list[Equipment]]]:
        if proposal:
            yield proposal.upgrade_kva, proposal.draw_kw, proposal.equipment
        for equipment in (nothing, unconstrained):
            if (upgrades := problem.import_upgrades(equipment)) is not None:
                yield upgrades, problem.dark_kw(equipment), equipment
        if proposal and any(added.storage_kwh for added in proposal.equipment):
            for markup in _STORAGE_MARKUPS:  # random load needs more storage than the programme's mean load does
                try:
                    dearer = propose(connection.darkest_day, problem.meters, problem.reserve_kw, deadline, markup)
                except NoSolution:
                    return
                yield dearer.upgrade_kva, dearer.draw_kw, dearer.equipment

    for upgrades, draw, equipment in for_import():
        for more in (0 * upgrades, *for_export):
            yield np.maximum(upgrades, more), draw, equipment


def _best_under(
    problem: OwnerProblem,
    upgrades: np.ndarray,
    draw: np.ndarray,
    starts: list[Equipment],
    unconstrained: list[Equipment],
    deadline: float,
) -> Choice | None:
    """Share out the feeder under these upgrades, starting from `draw`, and equip each station within its share."""
    meters, day, allowed = problem.meters, problem.connection.darkest_day, draw
    preferred = problem.dark_kw(unconstrained)
    for wanted in (problem.dark_kw([Equipment()] * len(meters)), preferred):
        for i in np.flatnonzero((wanted > allowed + 1e-6).any(axis=0)).tolist():
            change = (wanted - allowed).clip(0) * (np.arange(len(meters)) == i)
            allowed = allowed + day.reach(allowed, change, upgrades)[:, None] * change
    shares = power_shares(meters)
    allowed = allowed + day.headroom_kw(allowed, shares, upgrades)[:, None] * shares
    limits = problem.connection.sunniest_day.export_limits(problem.export_kw(unconstrained), upgrades)
    equipment = list(unconstrained)
    for i, meter in enumerate(meters):
        if math.isfinite(limits[i]) or (preferred[:, i] > allowed[:, i] + 1e-6).any():
            equipment[i] = best_equipment(
                meter,
                allowed_kw=allowed[:, i] - problem.reserve_kw[:, i],
                export_limit=limits[i],
                hints=[starts[i], unconstrained[i]],
                deadline=deadline,
            )
    return problem.completed(equipment, upgrades)
