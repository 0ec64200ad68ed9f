"""One station's meter: what the station imports and pays with any PV and battery."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.scenario import Scenario, Station, resample
from planning.onsite import replay
from planning.onsite.equipment import (
    Equipment,
    StorageModules,
    added_connection_kw,
    clear_day_kw,
    export_limit_kw,
    usable_share,
)
from planning.operation.running import MONTH_DAYS
from planning.operation.station_load import LoadSample, by_day, per_slot

HOURS_A_YEAR = 365 * 24


class Bills(NamedTuple):
    """The present value of a station's electricity bills over the scenario's years."""

    energy: float
    """Imports, less what exports earn."""
    demand_charges: float


@dataclass(frozen=True, eq=False)
class Meter:
    """Values equipment at one station by replaying the simulator's rule on its simulated load.

    Attributes:
        sample: The load of all stations.
        index: The station's position in the scenario.
        modules: The battery modules on offer.
        sun: The hourly output of a kW of PV. The runs take the output of new PV from days all over this table.
        max_pv_kw: The most new PV that fits.
        keeps_battery: Whether the station's battery must stay as it is, in size and schedule.
    """

    sample: LoadSample
    index: int
    modules: StorageModules
    sun: Hourly | None = None
    max_pv_kw: float = 0.0
    keeps_battery: bool = False

    @property
    def scenario(self) -> Scenario:
        """The scenario that was simulated."""
        return self.sample.scenario

    @property
    def station(self) -> Station:
        """The station as it is before anything is added."""
        return self.scenario.stations[self.index]

    @property
    def load_kw(self) -> np.ndarray:
        """What the chargers draw, (slots, runs). A competitor counts among the other customers, so its load is 0."""
        kw = self.sample.kw[self.index]
        return np.zeros_like(kw) if self.station.site.competitor else kw

    @property
    def tariff(self) -> tuple[float, ...]:
        """The station's energy price, as a per-slot field."""
        return self.station.energy_price_per_kwh or self.scenario.energy.price_per_kwh

    @cached_property
    def demand_charges(self) -> list[tuple[int, float]]:
        """For each demand charge, its billing period in slots and the present value of a kW in every period."""
        scenario, costs = self.scenario, self.scenario.costs
        episodes_a_year = HOURS_A_YEAR / (scenario.slots * scenario.slot_hours)
        yearly = [
            (scenario.slots, scenario.energy.demand_charge_per_kw * episodes_a_year),
            (scenario.slots_in(MONTH_DAYS), 12 * costs.demand_charge_per_kw_month),
        ]
        return [(period, costs.annuity * charge) for period, charge in yearly if charge]

    @cached_property
    def sun_kw(self) -> np.ndarray:
        """The output of a kW of new PV, (slots, runs). The runs start evenly spread over the table's days."""
        sample, slot_hours = self.sample, self.scenario.slot_hours
        if self.sun is None:
            return np.zeros((sample.slots, 1))
        table = self.sun.values
        first_days = np.arange(sample.runs) * len(table) // sample.runs
        days = np.arange(math.ceil(sample.slots * slot_hours / 24))[:, None] + first_days
        by_hour = table[days % len(table)].swapaxes(1, 2).reshape(-1, sample.runs)
        by_slot = resample(by_hour, 1, slot_hours, sample.slots)
        return by_slot * table.mean() / max(by_slot[sample.settling :].mean(), 1e-12)  # the table's yield exactly

    @cached_property
    def _prices(self) -> np.ndarray:
        return self.scenario.by_slot(self.tariff, self.sample.slots)[self.sample.settling :]

    @cached_property
    def _annuity(self) -> float:
        return self.scenario.costs.annuity

    def net_kw(self, new_pv_kw: float = 0.0, *, mean_sun: bool = False) -> np.ndarray:
        """Return the load less all PV, (slots, runs). With `mean_sun`, every day is as the scenario will have it."""
        scenario, slots, sun = self.scenario, self.sample.slots, self.sun_kw
        if self.station.site.competitor:
            return self.load_kw
        if mean_sun and self.sun is not None:
            sun = scenario.by_slot(per_slot(scenario, self.sun.values.mean(axis=0), 9), slots)[:, None]
        return self.load_kw - scenario.by_slot(self.station.pv_kw, slots)[:, None] - new_pv_kw * sun

    def storage(self, equipment: Equipment) -> tuple[float, float]:
        """Return the power and the usable capacity of the station's battery once the equipment is added."""
        if self.station.site.competitor:
            return 0.0, 0.0
        kw = equipment.storage_kw
        kwh = usable_share(self.station, self.modules) * equipment.storage_kwh
        if old := self.station.battery:
            return kw + old.power_kw, kwh + old.capacity_kwh
        return kw, kwh

    @property
    def efficiency(self) -> float:
        """The battery's efficiency each way."""
        return (self.station.battery or self.modules).efficiency

    def targets(self, equipment: Equipment) -> np.ndarray:
        """Return the battery's `grid_target_kw` once the equipment is added."""
        if equipment.target_kw is not None:
            return equipment.target_kw
        return np.array(self.station.battery.grid_target_kw if self.station.battery else [0.0])

    def battery_rule(self, equipment: Equipment) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return the function from the load less PV, and the targets, to the import before curtailment."""
        kw, kwh = map(float, self.storage(equipment))
        if not (kw and kwh):
            return lambda net_kw, targets: net_kw
        initial_kwh = kwh * (self.station.battery or self.modules).initial_share
        settings = (kw, kwh, self.efficiency, initial_kwh, self.scenario.slot_hours)
        return lambda net_kw, targets: replay.with_battery(net_kw, targets, *settings)

    def import_kw(self, equipment: Equipment, *, mean_sun: bool = False) -> np.ndarray:
        """Return the import, (slots, runs). Export is negative, and within the export limit."""
        return self.import_of(self.net_kw(equipment.pv_kw, mean_sun=mean_sun), equipment)

    def import_of(self, net_kw: np.ndarray, equipment: Equipment) -> np.ndarray:
        """Return the import for this load less PV, once the battery and the export limit have acted."""
        kw = self.battery_rule(equipment)(net_kw, self.targets(equipment))
        return kw.clip(-export_limit_kw(self.station, equipment))

    def bills_of(self, import_kw: np.ndarray, export_limit: float = math.inf) -> Bills:
        """Return the bills for this import, (slots, runs)."""
        counted_kw = import_kw[self.sample.settling :]
        export_price = self.scenario.energy.export_price_per_kwh
        hourly = replay.cost_per_hour(counted_kw, self._prices, export_price, float(export_limit))
        charges = sum(value * replay.mean_peak_kw(counted_kw, period) for period, value in self.demand_charges)
        return Bills(self._annuity * HOURS_A_YEAR * hourly, float(charges))

    def bills(self, equipment: Equipment, *, mean_sun: bool = False) -> Bills:
        """Return the bills once the equipment is added."""
        return self.bills_of(self.import_kw(equipment, mean_sun=mean_sun))

    def pv_cost(self, kw: float) -> float:
        """Return the price and the discounted upkeep of new PV."""
        costs = self.scenario.costs
        return kw * (costs.pv_per_kw + costs.pv_upkeep_per_kw * self._annuity)

    def storage_cost(self, kw: float, kwh: float) -> float:
        """Return the price and the discounted upkeep of new battery power and nominal capacity."""
        costs = self.scenario.costs
        return kw * costs.storage_per_kw + kwh * (costs.storage_per_kwh + costs.storage_upkeep_per_kwh * self._annuity)

    def connection_cost(self, equipment: Equipment) -> float:
        """Return the price of enlarging the site's connection for the export of new PV."""
        price = self.scenario.costs.connection_per_kw
        if price == 0:
            return 0.0
        return price * added_connection_kw(self.station, equipment, self.clear_day_kw(equipment.pv_kw))

    def equipment_cost(self, equipment: Equipment) -> float:
        """Return the price and the discounted upkeep of all that is added."""
        storage = self.storage_cost(equipment.storage_kw, equipment.storage_kwh)
        return self.pv_cost(equipment.pv_kw) + storage + self.connection_cost(equipment)

    def cost(self, equipment: Equipment) -> float:
        """Return the present cost of the equipment and the bills together. A lower one is a higher NPV."""
        return self.equipment_cost(equipment) + sum(self.bills(equipment))

    def dark_day_kw(self, equipment: Equipment) -> np.ndarray:
        """Return the mean import in each hour of the busiest kind of day, in a spell without any sun."""
        return self.sample.busiest_day(self.battery_rule(equipment)(self.load_kw, self.targets(equipment)))

    def clear_day_kw(self, new_pv_kw: float) -> np.ndarray:
        """Return the most that all of the station's PV gives in each hour of a day."""
        output = clear_day_kw(self.scenario, self.station, self.sun)
        return output if self.sun is None else output + new_pv_kw * self.sun.values.max(axis=0)

    def sunny_day_export_kw(self, equipment: Equipment) -> np.ndarray:
        """Return the most that can be exported in each hour: under a clear sky, with no vehicle and a full battery."""
        if self.station.site.competitor:
            return np.zeros(24)
        output = self.clear_day_kw(equipment.pv_kw)
        scheduled = -by_day(self.scenario, self.targets(equipment)).min(axis=0)  # a negative target sells stored energy
        export = scheduled.clip(output, output + self.storage(equipment)[0])
        return np.minimum(export, export_limit_kw(self.station, equipment))
