"""The PV, battery and schedule with the lowest present cost at one station, by pattern search on replayed load."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from planning.onsite.equipment import Equipment, connection_kw, export_limit_kw, site_export_limits
from planning.onsite.meter import Meter
from planning.onsite.replay import mean_peak_kw
from planning.operation.station_load import per_slot

Sizes = tuple[int, int, int]
"""Whole kW of new PV, and the new modules of battery power and of capacity."""

_PRICE_CLASSES = 5
_PENALTY_PER_KW = 1e6
_FIRST_BATTERIES = ((1, 1), (1, 2), (1, 4), (2, 1))
_MOVES = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, 1))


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
    return min(found, key=lambda entry: entry[0])[1]


def _best_within(search: "_Search", hints: Sequence[Equipment]) -> tuple[float, Equipment]:
    meter = search.meter
    # Where export earns more than import costs, the first kW may lose although a large system pays.
    scan = [search.feasible((round(share * meter.max_pv_kw), 0, 0)) for share in (0, 0.1, 0.25, 0.5, 1)]
    best = search.improved(min(scan, key=search.cost), _MOVES[:1])
    if search.storage_can_pay:
        modules = meter.modules
        starts = [(best[0], *battery) for battery in _FIRST_BATTERIES]
        starts += [
            (
                round(hint.pv_kw),
                round(hint.storage_kw / modules.module_kw),
                round(hint.storage_kwh / modules.module_kwh),
            )
            for hint in hints
            if hint.storage_kw or hint.storage_kwh
        ]
        start = min(map(search.feasible, starts), key=search.cost)
        spent = meter.storage_cost(start[1] * modules.module_kw, start[2] * modules.module_kwh)
        if meter.station.battery or search.cost(start) < search.cost(best) + spent / 2:  # else it is far from paying
            best = min(best, search.improved(start, _MOVES), key=search.cost)
    return search.polished(best)


class _Search:
    def __init__(self, meter: Meter, allowed_kw: np.ndarray | None, limits: Equipment, deadline: float) -> None:
        self.meter, self.allowed_kw, self.limits, self.deadline = meter, allowed_kw, limits, deadline
        self.tried: dict[Sizes, tuple[float, Equipment]] = {}
        scenario, modules, station = meter.scenario, meter.modules, meter.station
        period = max(scenario.profile_slots, len(meter.tariff), len(station.pv_kw), len(meter.targets(Equipment())))
        prices = scenario.by_slot(meter.tariff, period)
        levels = np.unique(prices)
        if len(levels) > _PRICE_CLASSES:
            levels = np.unique(np.quantile(prices, np.arange(1, _PRICE_CLASSES + 1) / _PRICE_CLASSES))
        self.price_class = np.searchsorted(levels, prices)
        sun = scenario.by_slot(station.pv_kw, period) + meter.max_pv_kw * meter.sun_kw[:period].mean(axis=1)
        self.ceiling, tight = np.full(period, connection_kw(station), float), np.zeros(period, bool)
        if allowed_kw is not None:
            allowed = scenario.by_slot(per_slot(scenario, allowed_kw.clip(0), lowest=True), period)
            self.ceiling = np.minimum(self.ceiling, allowed)
            room = allowed_kw - meter.sample.busiest_day(meter.load_kw)
            tight = scenario.by_slot(per_slot(scenario, room, lowest=True), period) < 0
        self.groups = _groups(4 * self.price_class + 2 * (sun > 0.2 * sun.max()) + tight)
        self.hours = _groups((np.arange(period) * scenario.slot_hours % 24 + 1e-9).astype(int))
        has_use = len(levels) > 1 or prices.min() < 0 or sun.any() or tight.any() or bool(meter.demand_charges)
        self.storage_can_pay = has_use and not meter.keeps_battery
        most = (modules.max_kw // modules.module_kw, modules.max_kwh // modules.module_kwh)
        self.most = (int(meter.max_pv_kw + 1e-9), *(int(count) for count in most))

    def feasible(self, sizes: Iterable[int]) -> Sizes:
        """Return the nearest sizes within the limits. A new battery needs both power and capacity."""
        pv, power, capacity = (min(max(size, 0), most) for size, most in zip(sizes, self.most, strict=True))
        return (pv, power, capacity) if self.meter.station.battery or (power and capacity) else (pv, 0, 0)

    def cost(self, sizes: Sizes) -> float:
        """Return the present cost of these sizes under their best schedule, with the penalty for excess import."""
        if sizes not in self.tried:
            modules = self.meter.modules
            kw, kwh = sizes[1] * modules.module_kw, sizes[2] * modules.module_kwh
            equipment = replace(self.limits, pv_kw=float(sizes[0]), storage_kw=kw, storage_kwh=kwh)
            self.tried[sizes] = self._scheduled(equipment, self.groups, self._first_targets)
        return self.tried[sizes][0]

    def improved(self, sizes: Sizes, moves: tuple[Sizes, ...]) -> Sizes:
        """Move to cheaper sizes in ever smaller steps, until no neighbour is cheaper."""
        for share in (0.5, 0.25, 0.1, 0.03, 0.0):
            while time.monotonic() < self.deadline:
                steps = np.maximum(np.round(share * np.array(sizes)), 1).astype(int)
                near = [self.feasible((sizes + sign * steps * move).tolist()) for move in moves for sign in (1, -1)]
                better = next((other for other in near if self.cost(other) < self.cost(sizes) - 1e-6), None)
                if better is None:
                    break
                sizes = better
        return sizes

    def polished(self, sizes: Sizes) -> tuple[float, Equipment]:
        """Return the cost and the equipment of these sizes, with the target of each hour tuned on its own."""
        self.cost(sizes)
        equipment = self.tried[sizes][1]
        return self._scheduled(equipment, self.hours, lambda *_: [])

    def _scheduled(
        self, equipment: Equipment, groups: list[np.ndarray], starts: Callable[[np.ndarray, float], list[np.ndarray]]
    ) -> tuple[float, Equipment]:
        meter, allowed = self.meter, self.allowed_kw
        net_kw, rule = meter.net_kw(equipment.pv_kw), meter.battery_rule(equipment)
        fixed, limit = meter.equipment_cost(equipment), export_limit_kw(meter.station, equipment)
        has_sun = bool(equipment.pv_kw or any(meter.station.pv_kw))

        def cost(targets: np.ndarray) -> float:
            import_kw = rule(net_kw, targets)
            total = fixed + sum(meter.bills_of(import_kw, limit))
            if allowed is None:
                return total
            dark_kw = meter.sample.busiest_day(rule(meter.load_kw, targets) if has_sun else import_kw)
            return total + _PENALTY_PER_KW * float((dark_kw - allowed - 1e-6).clip(0).sum())

        power_kw, current = meter.storage(equipment)[0], meter.targets(equipment)
        before = cost(current)
        if not (power_kw and self.storage_can_pay):
            return before, equipment
        candidates = [meter.scenario.by_slot(current, len(self.ceiling)), *starts(net_kw, power_kw)]
        span = min(float(net_kw.max().clip(0)) + power_kw, connection_kw(meter.station))  # charging stays within it
        after, targets = _descend(cost, min(candidates, key=cost), groups, span)
        if after > before - 1e-6 and meter.station.battery:
            return before, equipment
        return after, replace(equipment, target_kw=targets)

    def _first_targets(self, net_kw: np.ndarray, power_kw: float) -> list[np.ndarray]:
        """List schedules that charge up to a cap while energy is cheap and cover all the load while it is dear."""
        caps = [float(net_kw.max().clip(0)) + power_kw]
        for period, _ in self.meter.demand_charges:
            peak = mean_peak_kw(net_kw, period)
            caps += [peak - share * min(power_kw, peak) for share in (0, 0.2, 0.4, 0.6, 0.8, 1)]
        schedules = [
            np.minimum(np.where(self.price_class <= dearest, round(cap, 2), 0.0), self.ceiling)
            for cap in caps
            for dearest in range(self.price_class.max() + 1)
        ]
        _, best = min(self.tried.values(), key=lambda entry: entry[0], default=(0, Equipment()))
        return schedules if best.target_kw is None else [*schedules, best.target_kw]


def _groups(labels: np.ndarray) -> list[np.ndarray]:
    return [labels == label for label in np.unique(labels)]


def _descend(
    cost: Callable[[np.ndarray], float], targets: np.ndarray, groups: list[np.ndarray], span: float
) -> tuple[float, np.ndarray]:
    """Raise or lower the targets of one group of slots at a time, in steps from all of `span` down to a 256th."""
    lowest = cost(targets)
    for step in np.maximum(span / 2.0 ** np.arange(9), 0.01).round(2):
        for _ in range(4):
            before = lowest
            near_top = targets > targets.max() - step  # a demand charge moves only if the highest move together
            for group in (*groups, near_top, targets > 0):
                for change in (step, -step):
                    trial = np.where(group, (targets + change).round(2).clip(0, span), targets)
                    if (trial != targets).any() and (value := cost(trial)) < lowest - 1e-6:
                        lowest, targets = value, trial
                        break
            if lowest == before:
                break
    return lowest, targets
