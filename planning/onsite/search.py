"""The PV, battery and schedule with the lowest present cost at one station, by pattern search on replayed load."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planning.onsite.equipment import Equipment, connection_kw, export_limit_kw, site_export_limits
from planning.onsite.meter import Meter
from planning.onsite.replay import mean_peak_kw
from planning.operation.station_load import per_slot


class Sizes(NamedTuple):
    """Whole kW of new PV, and the new modules of battery power and of capacity."""

    pv_kw: int
    power: int
    capacity: int


class _Priced(NamedTuple):
    """Equipment with its present cost, which includes the penalty for importing more than is allowed."""

    cost: float
    equipment: Equipment


_PRICE_CLASSES = 5
"""While sizes are searched, the slots of one of this many price classes share a battery target."""
_SUNNY_SHARE = 0.2
"""A slot counts as sunny above this share of the day's highest PV output."""
_PENALTY_PER_KW = 1e6
_FIRST_PV_SHARES = (0, 0.1, 0.25, 0.5, 1)
_FIRST_BATTERIES = ((1, 1), (1, 2), (1, 4), (2, 1))
_PV_MOVES = (Sizes(1, 0, 0),)
_MOVES = (*_PV_MOVES, Sizes(0, 1, 0), Sizes(0, 0, 1), Sizes(0, 1, 1), Sizes(1, 0, 1), Sizes(1, 1, 1))
_STEP_SHARES = (0.5, 0.25, 0.1, 0.03, 0.0)
"""The steps of the search, as shares of the present sizes. A step is at least one kW or module."""
_PASSES_PER_STEP = 4


def best_equipment(
    meter: Meter,
    *,
    allowed_kw: np.ndarray | None = None,
    export_limit: float = math.inf,
    hints: Sequence[Equipment] = (),
    deadline: float = math.inf,
) -> Equipment:
    """Search for the equipment and the battery schedule with the lowest `Meter.cost`.

    Args:
        meter: The station.
        allowed_kw: The most that `Meter.dark_day_kw` may be in each of 24 hours. If no battery on offer keeps to
            it, the result is the one that comes nearest.
        export_limit: The most that may be exported, in kW.
        hints: Equipment whose sizes are worth starting from.
        deadline: The `time.monotonic` at which the best so far is returned.

    Returns:
        The best equipment found, which is never worse than adding nothing.
    """
    peak_kw = float(meter.clear_day_kw(meter.max_pv_kw).max()) if meter.max_pv_kw else 0.0
    limits = site_export_limits(meter.scenario.costs, meter.station, peak_kw)
    starts = [Equipment(export_limit_kw=export_limit, site_export_kw=limit) for limit in limits]
    found = [_best_within(_Search(meter, allowed_kw, start, deadline), hints) for start in starts]
    return min(found, key=lambda priced: priced.cost).equipment


def _best_within(search: "_Search", hints: Sequence[Equipment]) -> _Priced:
    """Size PV alone, then PV and battery together if a battery comes near to paying, and tune the schedule."""
    meter, modules = search.meter, search.meter.modules
    # Where export earns more than import costs, the first kW may lose although a large system pays.
    scan = [search.feasible((round(share * meter.max_pv_kw), 0, 0)) for share in _FIRST_PV_SHARES]
    best = search.improved(min(scan, key=search.cost), _PV_MOVES)
    if search.storage_can_pay:
        starts = [(best.pv_kw, *battery) for battery in _FIRST_BATTERIES]
        for hint in hints:
            if hint.has_storage:
                power, capacity = hint.storage_kw / modules.module_kw, hint.storage_kwh / modules.module_kwh
                starts.append((round(hint.pv_kw), round(power), round(capacity)))
        start = min(map(search.feasible, starts), key=search.cost)
        price = meter.storage_cost(start.power * modules.module_kw, start.capacity * modules.module_kwh)
        earns_half_its_price = search.cost(start) < search.cost(best) + price / 2
        if meter.station.battery or earns_half_its_price:
            best = min(best, search.improved(start, _MOVES), key=search.cost)
    return search.polished(best)


class _Search:
    """The sizes tried at one station under one pair of export limits, each with the best schedule found for it.

    Attributes:
        price_class: The class of each slot's energy price, from 0 for the cheapest.
        ceiling_kw: The highest target in each slot that the site's connection and the feeder allow.
        alike_slots: Masks of the slots that have the same price class, sun and shortage of room on the feeder.
        hours: Masks of the slots of each hour of the day.
    """

    def __init__(self, meter: Meter, allowed_kw: np.ndarray | None, limits: Equipment, deadline: float) -> None:
        self.meter = meter
        self.allowed_kw = allowed_kw
        self.limits = limits
        self.deadline = deadline
        self.tried: dict[Sizes, _Priced] = {}
        self.most = Sizes(int(meter.max_pv_kw + 1e-9), *meter.modules.most)
        scenario, station = meter.scenario, meter.station
        period = max(scenario.profile_slots, len(meter.tariff), len(station.pv_kw), len(meter.targets(Equipment())))

        prices = scenario.by_slot(meter.tariff, period)
        levels = np.unique(prices)
        if len(levels) > _PRICE_CLASSES:
            levels = np.unique(np.quantile(prices, np.arange(1, _PRICE_CLASSES + 1) / _PRICE_CLASSES))
        self.price_class = np.searchsorted(levels, prices)

        self.ceiling_kw = np.full(period, connection_kw(station), float)
        is_tight = np.zeros(period, bool)
        if allowed_kw is not None:
            allowed_by_slot = scenario.by_slot(per_slot(scenario, allowed_kw.clip(0), lowest=True), period)
            self.ceiling_kw = np.minimum(self.ceiling_kw, allowed_by_slot)
            room_kw = allowed_kw - meter.sample.busiest_day(meter.load_kw)
            is_tight = scenario.by_slot(per_slot(scenario, room_kw, lowest=True), period) < 0

        sun_kw = scenario.by_slot(station.pv_kw, period) + meter.max_pv_kw * meter.sun_kw[:period].mean(axis=1)
        self.alike_slots = _groups(self.price_class, sun_kw > _SUNNY_SHARE * sun_kw.max(), is_tight)
        self.hours = _groups((np.arange(period) * scenario.slot_hours % 24 + 1e-9).astype(int))
        has_use = len(levels) > 1 or prices.min() < 0 or sun_kw.any() or is_tight.any() or bool(meter.demand_charges)
        self.storage_can_pay = has_use and not meter.keeps_battery

    def feasible(self, sizes: Iterable[int]) -> Sizes:
        """Return the nearest sizes within the limits. A new battery needs both power and capacity."""
        within = Sizes(*(min(max(size, 0), most) for size, most in zip(sizes, self.most, strict=True)))
        if self.meter.station.battery or (within.power and within.capacity):
            return within
        return Sizes(within.pv_kw, 0, 0)

    def cost(self, sizes: Sizes) -> float:
        """Return the present cost of these sizes under their best schedule, with the penalty for excess import."""
        return self._priced(sizes).cost

    def improved(self, sizes: Sizes, moves: tuple[Sizes, ...]) -> Sizes:
        """Move to cheaper sizes in ever smaller steps, until no neighbour is cheaper."""
        for share in _STEP_SHARES:
            while time.monotonic() < self.deadline:
                steps = np.maximum(np.round(share * np.array(sizes)), 1).astype(int)
                near = [self.feasible((sizes + sign * steps * move).tolist()) for move in moves for sign in (1, -1)]
                better = next((other for other in near if self.cost(other) < self.cost(sizes) - 1e-6), None)
                if better is None:
                    break
                sizes = better
        return sizes

    def polished(self, sizes: Sizes) -> _Priced:
        """Return the equipment of these sizes, with the target of each hour tuned on its own."""
        return self._scheduled(self._priced(sizes).equipment, self.hours, from_scratch=False)

    def _priced(self, sizes: Sizes) -> _Priced:
        if sizes not in self.tried:
            modules = self.meter.modules
            equipment = replace(
                self.limits,
                pv_kw=float(sizes.pv_kw),
                storage_kw=sizes.power * modules.module_kw,
                storage_kwh=sizes.capacity * modules.module_kwh,
            )
            self.tried[sizes] = self._scheduled(equipment, self.alike_slots, from_scratch=True)
        return self.tried[sizes]

    def _scheduled(self, equipment: Equipment, groups: list[np.ndarray], *, from_scratch: bool) -> _Priced:
        """Tune the battery's targets for each group of slots. `from_scratch` also tries `_first_targets` as starts."""
        meter, allowed_kw = self.meter, self.allowed_kw
        net_kw = meter.net_kw(equipment.pv_kw)
        rule = meter.battery_rule(equipment)
        equipment_cost = meter.equipment_cost(equipment)
        export_limit = export_limit_kw(meter.station, equipment)
        has_sun = equipment.pv_kw > 0 or any(meter.station.pv_kw)
        known: dict[bytes, float] = {}

        def cost(targets: np.ndarray) -> float:
            if (key := targets.tobytes()) not in known:
                import_kw = rule(net_kw, targets)
                known[key] = equipment_cost + sum(meter.bills_of(import_kw, export_limit))
                if allowed_kw is not None:
                    dark_kw = meter.sample.busiest_day(rule(meter.load_kw, targets) if has_sun else import_kw)
                    known[key] += _PENALTY_PER_KW * float((dark_kw - allowed_kw - 1e-6).clip(0).sum())
            return known[key]

        power_kw, _ = meter.storage(equipment)
        unchanged = _Priced(cost(meter.targets(equipment)), equipment)
        if not (power_kw and self.storage_can_pay):
            return unchanged
        starts = [meter.scenario.by_slot(meter.targets(equipment), len(self.ceiling_kw))]
        if from_scratch:
            starts += self._first_targets(net_kw, power_kw)
        highest_kw = min(float(net_kw.max().clip(0)) + power_kw, connection_kw(meter.station))
        lowest_cost, targets = _descend(cost, min(starts, key=cost), groups, highest_kw)
        if meter.station.battery and lowest_cost > unchanged.cost - 1e-6:
            return unchanged
        return _Priced(lowest_cost, replace(equipment, target_kw=targets))

    def _first_targets(self, net_kw: np.ndarray, power_kw: float) -> list[np.ndarray]:
        """List schedules that charge up to a cap while energy is cheap and cover all the load while it is dear."""
        caps = [float(net_kw.max().clip(0)) + power_kw]
        for period, _ in self.meter.demand_charges:
            peak = mean_peak_kw(net_kw, period)
            caps += [peak - share * min(power_kw, peak) for share in (0, 0.2, 0.4, 0.6, 0.8, 1)]
        schedules = [
            np.minimum(np.where(self.price_class <= dearest, round(cap, 2), 0.0), self.ceiling_kw)
            for cap in caps
            for dearest in range(self.price_class.max() + 1)
        ]
        best = min(self.tried.values(), key=lambda priced: priced.cost, default=None)
        if best is not None and best.equipment.target_kw is not None:
            schedules.append(best.equipment.target_kw)
        return schedules


def _groups(*labels: np.ndarray) -> list[np.ndarray]:
    """Return a mask of the slots for each combination of labels that occurs."""
    by_slot = np.column_stack(labels)
    return [(by_slot == combination).all(axis=1) for combination in np.unique(by_slot, axis=0)]


def _descend(
    cost: Callable[[np.ndarray], float], targets: np.ndarray, groups: list[np.ndarray], highest_kw: float
) -> tuple[float, np.ndarray]:
    """Raise or lower the targets of one group of slots at a time, in steps from `highest_kw` down to a 256th of it."""
    lowest = cost(targets)
    for step in np.maximum(highest_kw / 2.0 ** np.arange(9), 0.01).round(2):
        for _ in range(_PASSES_PER_STEP):
            before = lowest
            near_top = targets > targets.max() - step  # a demand charge moves only if the highest move together
            for group in (*groups, near_top, targets > 0):
                for change in (step, -step):
                    trial = np.where(group, (targets + change).round(2).clip(0, highest_kw), targets)
                    if cost(trial) < lowest - 1e-6:
                        targets = trial
                        lowest = cost(trial)
                        break
            if lowest == before:
                break
    return lowest, targets
