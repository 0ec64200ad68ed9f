"""The owner's view: the PV, storage, export limits and upgrades with the lowest present cost to the stations.

Each station's equipment is valued as the simulator would run it. The feeder ties the stations together, so a few
sets of upgrades are tried. Under each, the room on the feeder is shared out, and every station finds its best
equipment within its share.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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
"""Random load needs more storage than the programme's mean load, so it is also solved with storage this much dearer."""
_EXPORT_SHARES = (1.0, 0.75, 0.5, 0.25)
"""Upgrades are tried that carry these shares of the export which the stations would like."""


@dataclass(frozen=True, eq=False)
class Choice:
    """Equipment for every station, the upgrades that it needs, and the present cost of both with the bills."""

    equipment: list[Equipment]
    upgrade_kva: np.ndarray
    cost: float


class _Candidate(NamedTuple):
    """A set of upgrades, a draw that they carry on the darkest day, and equipment that gives that draw."""

    upgrade_kva: np.ndarray
    draw_kw: np.ndarray
    equipment: list[Equipment]


@dataclass(frozen=True, eq=False)
class OwnerProblem:
    """The stations on their feeder."""

    connection: Connection
    meters: Sequence[Meter]
    reserve_kw: np.ndarray
    """What is kept free on top of the stations' mean import, (24, stations)."""

    @property
    def no_equipment(self) -> list[Equipment]:
        """The equipment that leaves every station as it is."""
        return [Equipment()] * len(self.meters)

    def stations_cost(self, equipment: Sequence[Equipment]) -> float:
        """Return the present cost of the equipment and the bills, without upgrades."""
        return sum(meter.cost(added) for meter, added in zip(self.meters, equipment, strict=True))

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

    def export_upgrades(self, equipment: Sequence[Equipment]) -> np.ndarray:
        """Return the upgrades that the sunniest day needs under the equipment's export limits."""
        return self.connection.upgrades_for(self.connection.sunniest_day.state(-self.export_kw(equipment)))

    def upgrade_cost(self, equipment: Sequence[Equipment]) -> float:
        """Return the price of the upgrades that both days need. It is infinite if the darkest day's voltage fails."""
        if (for_import := self.import_upgrades(equipment)) is None:
            return math.inf
        return float(self.connection.cost_per_kva @ np.maximum(for_import, self.export_upgrades(equipment)))

    def choice_for(self, equipment: Sequence[Equipment], offered_kva: np.ndarray | float = 0.0) -> Choice | None:
        """Complete the equipment with upgrades and export limits, or return None if a voltage fails in the dark.

        Imports get the upgrades that they need. Export is limited to what those or the upgrades `offered_kva` carry,
        and only what it then uses of the offer is bought.
        """
        if (for_import := self.import_upgrades(equipment)) is None:
            return None
        unlimited = [replace(added, export_limit_kw=math.inf) for added in equipment]
        limits = self.connection.sunniest_day.export_limits(
            self.export_kw(unlimited), np.maximum(for_import, offered_kva)
        )
        limited = [replace(added, export_limit_kw=limit) for added, limit in zip(equipment, limits, strict=True)]
        upgrades = np.maximum(for_import, self.export_upgrades(limited))
        return Choice(limited, upgrades, self.stations_cost(limited) + float(self.connection.cost_per_kva @ upgrades))


def reserve_kw(meters: Sequence[Meter], quantile: float | None, standard_errors: float) -> np.ndarray:
    """Return what is added to the stations' mean load, (24, stations), to reach a quantile and for sampling error."""
    columns = []
    for meter in meters:
        sample, load_kw = meter.sample, meter.load_kw
        mean_kw = sample.busiest_day(load_kw)
        planned_kw = mean_kw if quantile is None else np.maximum(sample.quantile(load_kw, quantile), mean_kw)
        safe_kw = planned_kw + standard_errors * sample.standard_error(load_kw)
        columns.append(np.minimum(safe_kw, load_kw.max()) - mean_kw)
    return np.column_stack(columns).clip(0)


def power_shares(meters: Sequence[Meter]) -> np.ndarray:
    """Return each station's share of the power of all the owner's chargers."""
    installed = np.array([0 if meter.station.site.competitor else draw_kw(meter.station.banks) for meter in meters])
    return installed / installed.sum()


def solve_owner(problem: OwnerProblem, deadline: float) -> tuple[Choice, float | None, bool]:
    """Search for the cheapest choice.

    Returns:
        The best choice found, a lower bound on the cost if there is one, and whether time ran out.

    Raises:
        InfeasibleError: If no storage keeps the voltage within its limits.
    """
    meters, connection = problem.meters, problem.connection
    try:
        halfway = (time.monotonic() + deadline) / 2
        proposal = propose(connection.darkest_day, meters, problem.reserve_kw, halfway)
    except NoSolution:
        proposal = None
    hints = proposal.equipment if proposal else problem.no_equipment
    unconstrained = [
        best_equipment(meter, hints=[hint], deadline=deadline) for meter, hint in zip(meters, hints, strict=True)
    ]
    cost_without_feeder = problem.stations_cost(unconstrained)

    def cost(choice: Choice | None) -> float:
        return math.inf if choice is None else choice.cost

    best = min(problem.choice_for(problem.no_equipment), problem.choice_for(unconstrained), key=cost)
    tried: list[np.ndarray] = []
    for candidate in _candidates(problem, proposal, unconstrained, deadline):
        if time.monotonic() > deadline or cost(best) <= cost_without_feeder + 1e-6:
            break
        could_be_cheaper = cost_without_feeder + connection.cost_per_kva @ candidate.upgrade_kva < cost(best) - 1e-6
        if could_be_cheaper and not any(np.array_equal(candidate.upgrade_kva, other) for other in tried):
            tried.append(candidate.upgrade_kva)
            best = min(best, _best_under(problem, candidate, unconstrained, deadline), key=cost)
    timed_out = time.monotonic() > deadline or (proposal is not None and proposal.timed_out)
    if best is None:
        raise voltage_failure(connection.darkest_day, problem.dark_kw(problem.no_equipment), timed_out)
    bound = proposal.bound if proposal and bound_holds(meters) else None
    return best, bound, timed_out


def _candidates(
    problem: OwnerProblem, proposal: Proposal | None, unconstrained: list[Equipment], deadline: float
) -> Iterator[_Candidate]:
    """Yield each set of upgrades for import, first alone and then with those for several amounts of export."""
    connection = problem.connection
    export_kw = problem.export_kw(unconstrained)
    states = [connection.sunniest_day.state(-share * export_kw) for share in _EXPORT_SHARES]
    for_export = [connection.upgrades_for(state) for state in states if np.isfinite(state.import_kw).all()]
    for candidate in _candidates_for_import(problem, proposal, unconstrained, deadline):
        yield candidate
        for upgrade_kva in for_export:
            yield candidate._replace(upgrade_kva=np.maximum(candidate.upgrade_kva, upgrade_kva))


def _candidates_for_import(
    problem: OwnerProblem, proposal: Proposal | None, unconstrained: list[Equipment], deadline: float
) -> Iterator[_Candidate]:
    if proposal:
        yield _Candidate(proposal.upgrade_kva, proposal.draw_kw, proposal.equipment)
    for equipment in (problem.no_equipment, unconstrained):
        if (upgrades := problem.import_upgrades(equipment)) is not None:
            yield _Candidate(upgrades, problem.dark_kw(equipment), equipment)
    if proposal and any(added.storage_kwh for added in proposal.equipment):
        for markup in _STORAGE_MARKUPS:
            try:
                dearer = propose(problem.connection.darkest_day, problem.meters, problem.reserve_kw, deadline, markup)
            except NoSolution:
                return
            yield _Candidate(dearer.upgrade_kva, dearer.draw_kw, dearer.equipment)


def _best_under(
    problem: OwnerProblem, candidate: _Candidate, unconstrained: list[Equipment], deadline: float
) -> Choice | None:
    """Share out the feeder under the candidate's upgrades, and equip each station within its share."""
    preferred_kw = problem.dark_kw(unconstrained)
    allowed_kw = _shared_out(problem, candidate, preferred_kw)
    limits = problem.connection.sunniest_day.export_limits(problem.export_kw(unconstrained), candidate.upgrade_kva)
    equipment = list(unconstrained)
    for i, meter in enumerate(problem.meters):
        if math.isfinite(limits[i]) or (preferred_kw[:, i] > allowed_kw[:, i] + 1e-6).any():
            equipment[i] = best_equipment(
                meter,
                allowed_kw=allowed_kw[:, i] - problem.reserve_kw[:, i],
                export_limit=limits[i],
                hints=[candidate.equipment[i], unconstrained[i]],
                deadline=deadline,
            )
    return problem.choice_for(equipment, candidate.upgrade_kva)


def _shared_out(problem: OwnerProblem, candidate: _Candidate, preferred_kw: np.ndarray) -> np.ndarray:
    """Return what each station may draw on the darkest day, (24, stations).

    Each starts from the candidate's draw. Spare room goes first towards the draw without new equipment, then towards
    the preferred draw, and the rest is split by the chargers' power.
    """
    day = problem.connection.darkest_day
    allowed_kw = candidate.draw_kw
    for wanted_kw in (problem.dark_kw(problem.no_equipment), preferred_kw):
        for i in np.flatnonzero((wanted_kw > allowed_kw + 1e-6).any(axis=0)):
            change_kw = np.zeros_like(allowed_kw)
            change_kw[:, i] = (wanted_kw - allowed_kw)[:, i].clip(0)
            allowed_kw = allowed_kw + day.reach(allowed_kw, change_kw, candidate.upgrade_kva)[:, None] * change_kw
    shares = power_shares(problem.meters)
    return allowed_kw + day.headroom_kw(allowed_kw, shares, candidate.upgrade_kva)[:, None] * shares
