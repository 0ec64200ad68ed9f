"""The owner's problem for the mean load and the mean sun, as a mixed-integer programme.

A battery that knows the load in advance earns more than the simulator's rule lets it, and bills are convex in the
load. The programme's optimum is therefore a lower bound. Its solution also tells which upgrades are worth trying, and
how the stations should share the feeder under them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planning.grid.limits import Hours
from planning.grid.programme import WEAR_PER_KW, FeederProgramme
from planning.onsite.equipment import Equipment, export_limit_kw, usable_share
from planning.onsite.meter import Meter
from planning.onsite.replay import mean_peak_kw
from planning.operation.station_load import by_day, daily, spans_whole_days
from planning.solving.milp import INF


@dataclass(frozen=True, eq=False)
class Proposal:
    """The programme's solution. No choice costs less than its `bound`, where `bound_holds`."""

    equipment: list[Equipment]
    upgrade_kva: np.ndarray
    draw_kw: np.ndarray
    """What the stations draw on the darkest day, (24, stations)."""
    bound: float
    timed_out: bool


def propose(
    hours: Hours, meters: Sequence[Meter], reserve_kw: np.ndarray, deadline: float, storage_markup: float = 1.0
) -> Proposal:
    """Solve the programme.

    Args:
        hours: The darkest day, on which the feeder's limits must hold.
        meters: The stations.
        reserve_kw: What is kept free on top of their mean draw, (24, stations).
        deadline: The `time.monotonic` at which to stop.
        storage_markup: Makes storage dearer by this factor. The bound holds only at 1.

    Raises:
        NoSolution: If no storage keeps the voltage within its limits, or time runs out first.
    """
    programme = _Programme(hours, meters, reserve_kw, storage_markup)
    programme.cut(programme.load_kw, None)
    found = programme.solve_in_integers(deadline, hours.connection.options.gap / 4)
    equipment = []
    for meter, sizes in zip(meters, programme.sizes, strict=True):
        pv, power, capacity = np.zeros(3) if sizes is None else found.values[sizes].round().tolist()
        equipment.append(Equipment(pv, power * meter.modules.module_kw, capacity * meter.modules.module_kwh))
    upgrade_kva = found.values[programme.upgrades].round() * hours.connection.step_kva
    return Proposal(equipment, upgrade_kva, programme.draw_kw(found), found.bound, found.timed_out)


def bound_holds(meters: Sequence[Meter]) -> bool:
    """Tell whether each station's price depends on the hour of the day alone, as the programme takes it to."""
    for meter in meters:
        scenario, sample = meter.scenario, meter.sample
        if len(set(meter.tariff)) == 1:
            continue
        if not spans_whole_days(scenario) or np.ptp(by_day(scenario, meter.tariff), axis=0).max() > 1e-9:
            return False
        prices = scenario.by_slot(meter.tariff, sample.slots)[:, None]
        if not np.allclose(sample.hourly(prices**2), sample.hourly(prices) ** 2, rtol=1e-9, atol=0):
            return False  # the price changes within an hour
    return True


class _Programme(FeederProgramme):
    """The owner's problem as a MILP.

    Attributes:
        sizes: Each station's variables for the kW of PV and the modules of power and of capacity. A station that
            keeps its battery has None.
    """

    def __init__(self, hours: Hours, meters: Sequence[Meter], reserve_kw: np.ndarray, storage_markup: float) -> None:
        nothing = Equipment()
        dark_loads = [
            meter.dark_day_kw(nothing) if meter.keeps_battery else meter.sample.busiest_day(meter.load_kw)
            for meter in meters
        ]
        fixed_bills = sum(meter.cost(nothing) for meter in meters if meter.keeps_battery)
        super().__init__(hours, np.column_stack(dark_loads) + reserve_kw, fixed_bills)
        self.sizes: list[np.ndarray | None] = []
        for meter, change, load_kw in zip(meters, self.change.T, dark_loads, strict=True):
            if meter.keeps_battery:
                self.milp.limit(change, 0, 0)
                self.sizes.append(None)
                continue
            modules = meter.modules
            prices = [meter.storage_cost(modules.module_kw, 0), meter.storage_cost(0, modules.module_kwh)]
            pv = self.milp.variables([meter.pv_cost(1)], 0, meter.max_pv_kw)
            storage = self.milp.variables(storage_markup * np.array(prices), 0, modules.most, integer=True)
            self.sizes.append(np.append(pv, storage))
            # The darkest day has a battery schedule of its own, which exports no more than today's does.
            charge, discharge = self._battery_day(meter, storage)
            self.milp.rows(0, 0, (1, change[:, None]), (-1, charge), (1, discharge))
            self.milp.limit(change, np.minimum(meter.dark_day_kw(nothing) - load_kw, -load_kw), INF)
            self._add_bills(meter, pv, storage)

    def _battery_day(self, meter: Meter, storage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add a day's charging and discharging that end where they began. Both have the shape (24, 1)."""
        milp, modules = self.milp, meter.modules
        old_kw, old_kwh = meter.storage(Equipment())
        charge = milp.variables(np.full((24, 1), WEAR_PER_KW))
        discharge = milp.variables(np.full((24, 1), WEAR_PER_KW))
        stored = milp.variables(np.zeros((24, 1)))
        flows = (-meter.efficiency, charge), (1 / meter.efficiency, discharge)
        milp.rows(0, 0, (1, stored), (-1, np.roll(stored, 1)), *flows)
        milp.rows(-INF, old_kw, (1, charge), (1, discharge), (-modules.module_kw, storage[:1]))
        milp.rows(-INF, old_kwh, (1, stored), (-usable_share(meter.station, modules) * modules.module_kwh, storage[1:]))
        return charge, discharge

    def _add_bills(self, meter: Meter, pv: np.ndarray, storage: np.ndarray) -> None:
        """Add the station's mean day, with the present cost of its energy and demand charges."""
        milp, scenario, sample = self.milp, meter.scenario, meter.sample
        days = scenario.costs.days
        export_limit = export_limit_kw(meter.station, Equipment())
        net_kw = sample.mean_day(meter.net_kw())
        sun = sample.mean_day(meter.sun_kw)[:, None]
        old_pv_kw = sample.mean_day(meter.load_kw) - net_kw
        bought = milp.variables(days * daily(scenario, meter.tariff)[:, None])
        sold = milp.variables(np.full((24, 1), -days * scenario.energy.export_price_per_kwh), 0, export_limit)
        curtailed = milp.variables(np.zeros((24, 1)), 0, INF if np.isfinite(export_limit) else 0)
        charge, discharge = self._battery_day(meter, storage)
        milp.rows(net_kw, net_kw, (1, bought), (-1, sold), (-1, curtailed), (sun, pv), (-1, charge), (1, discharge))
        # Only PV is sold or curtailed, unless the station's own schedule sells stored energy.
        sells_stored = meter.targets(Equipment()).min() < 0
        from_battery = (-1.0 if sells_stored else 0.0, discharge)
        milp.rows(-INF, old_pv_kw.clip(0), (1, sold), (1, curtailed), (-sun, pv), from_battery)
        old_kw, _ = meter.storage(Equipment())
        for period, value in meter.demand_charges:
            peak = milp.variables([value])
            if period * scenario.slot_hours >= 24:
                milp.rows(0, INF, (1, peak), (-1, bought))
            # Random peaks are higher than the mean day's, and equipment lowers them by no more than its power.
            random_peak = mean_peak_kw(meter.net_kw()[sample.settling :], period) - old_kw
            lowered = (meter.modules.module_kw, storage[:1]), (meter.sun_kw.max(), pv)
            milp.rows(random_peak, INF, (1, peak), *lowered)
