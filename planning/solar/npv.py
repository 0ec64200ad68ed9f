"""The PV and battery with the highest NPV at each station, within its area and its export limit."""

import time
from dataclasses import dataclass
from functools import partial

from evcs_gym.data import Hourly
from evcs_gym.envs import check_seed
from evcs_gym.errors import InputError, option
from evcs_gym.evaluation import Progress, half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, Station
from evcs_gym.simulator import Search, search_seed
from planning.costs import capital, station_capital
from planning.onsite.confirming import confirmed, with_equipment
from planning.onsite.equipment import Equipment, StorageModules, panels_kw
from planning.onsite.meter import HOURS_A_YEAR, Meter
from planning.onsite.search import best_equipment
from planning.onsite.weather import weather_notes
from planning.operation.station_load import sample_load, spans_whole_days
from planning.solar.figures import plot_gains
from planning.solar.options import SolarOptions, with_solar_costs
from planning.solar.traces import WHOLE_YEAR_DAYS
from planning.solving.results import Plan, Record, Status

_MOST_STORAGE = 100_000.0
"""The most new battery power in kW, and capacity in kWh. It is meant never to bind."""


@dataclass(frozen=True)
class NpvSummary(Record):
    """The headline numbers of sizing for the highest NPV.

    Attributes:
        capital_cost: What the new PV and batteries cost to buy.
        npv_gain: What they add to the ledger's NPV, with the sun varying from day to day as in the table.
        npv_gain_ci95: Half the width of its 95% interval.
        npv_gain_in_real_weather: The search's own estimate of that gain, on the drivers that it saw.

    Example:
        >>> summary = NpvSummary(50_000.0, 12_000.0, 300.0, 12_100.0)
        >>> summary.npv_gain > summary.npv_gain_ci95  # the gain is more than a sampling error
        True
    """

    capital_cost: float
    npv_gain: float
    npv_gain_ci95: float
    npv_gain_in_real_weather: float


@dataclass(frozen=True)
class NpvStation(Record):
    """What sizing for the highest NPV adds at one station.

    Attributes:
        station: Its name.
        pv_kw: New peak PV power.
        max_pv_kw: The most that would fit.
        battery_kw: New battery power.
        battery_kwh: New nominal battery capacity.
        cost: What these cost to buy.
        npv_gain: What they add to the ledger's NPV.
        grid_share: Imports ÷ the chargers' energy, in real weather.
        curtailed_share: The share of all PV output that the export limit cuts off, in real weather.

    Example:
        >>> row = NpvStation("north", 20.0, 20.0, 0.0, 0.0, 50_000.0, 12_000.0, 0.9, 0.0)
        >>> row.pv_kw == row.max_pv_kw  # the site's area is what limits the PV
        True
    """

    station: str
    pv_kw: float
    max_pv_kw: float
    battery_kw: float
    battery_kwh: float
    cost: float
    npv_gain: float
    grid_share: float
    curtailed_share: float


def solar_meters(
    scenario: Scenario, pv: Hourly, options: SolarOptions, modules: StorageModules, policy: Policy | None, seed: int
) -> list[Meter]:
    """Simulate the load, and return each station's meter with its room for PV.

    Raises:
        InputError: If the scenario's slots do not follow the time of day, so that it cannot hold a day of sun.
    """
    if not spans_whole_days(scenario):
        raise InputError(
            f"{scenario.name}: its arrival profile spans {scenario.profile_slots * scenario.slot_hours:g} hours, so "
            "it cannot hold a day of sun; give arrivals_per_hour for 24 hours"
        )
    sample = sample_load(scenario, policy, search_seed(Search.EQUIPMENT, check_seed(seed)))
    return [
        Meter(sample, i, modules, pv, _room_kw(scenario, station, pv, options), keeps_battery=station.site.competitor)
        for i, station in enumerate(scenario.stations)
    ]


def _room_kw(scenario: Scenario, station: Station, pv: Hourly, options: SolarOptions) -> float:
    """Return the whole kW of new PV that fit beside what the station has."""
    if station.site.competitor:
        return 0.0
    area_m2 = station.site.pv_area_m2
    if area_m2 is None:
        area_m2 = options.area_per_bay_m2 * station.capacity
    free_kw = area_m2 / scenario.costs.pv_m2_per_kw - panels_kw(scenario, station, pv)
    return float(max(int(free_kw + 1e-9), 0))


def pv_notes(scenario: Scenario, pv: Hourly, options: SolarOptions) -> list[str]:
    """Return the sentences that state the sun, the price and the area that PV was sized with."""
    costs = scenario.costs
    notes = [
        f"The sun is from {pv.source}, {len(pv.days)} days, which give {HOURS_A_YEAR * pv.values.mean():,.0f} kWh a "
        f"year from each kW. PV costs {costs.pv_per_kw:,g} a kW and {costs.pv_upkeep_per_kw:g} a year, and export "
        f"earns {scenario.energy.export_price_per_kwh:g} a kWh.",
        *pv.notes,
    ]
    if len(pv.days) < WHOLE_YEAR_DAYS:
        notes.append(f"The {len(pv.days)} days of sun stand for the whole year. A year of it gives a truer yield.")
    if any(station.site.pv_area_m2 is None and not station.site.competitor for station in scenario.stations):
        notes.append(
            f"A site without pv_area_m2 is assumed to have {options.area_per_bay_m2:g} m² of canopy for each charger "
            f"and waiting place, and a kW takes {costs.pv_m2_per_kw:g} m²."
        )
    return notes


def size_for_npv(
    scenario: Scenario, pv: Hourly, options: SolarOptions, policy: Policy | None, seed: int, progress: Progress | None
) -> Plan:
    """Do the work of `size_solar` for the method `npv`."""
    started = time.monotonic()
    scenario = with_solar_costs(scenario, options)
    most = _MOST_STORAGE if options.battery else 0.0
    modules = StorageModules(
        options.module_kw, options.module_kwh, most, most, efficiency=0.9, usable_share=0.9, initial_share=0.5
    )
    meters = solar_meters(scenario, pv, options, modules, policy, seed)
    found = []
    for meter in meters:
        found.append(best_equipment(meter))
        if progress:
            progress(len(found), len(meters))
    equipment, gains = confirmed(meters, found, policy, seed)
    planned = with_equipment(meters, equipment)
    stations = list(map(_station, meters, equipment, planned.stations, gains.mean(axis=0).tolist()))
    cost_before = sum(meter.cost(Equipment()) for meter in meters)
    cost_after = sum(meter.cost(added) for meter, added in zip(meters, equipment, strict=True))
    summary = NpvSummary(
        capital_cost=capital(planned).total - capital(scenario).total,
        npv_gain=float(gains.sum(axis=1).mean()),
        npv_gain_ci95=half_width(gains.sum(axis=1)),
        npv_gain_in_real_weather=cost_before - cost_after,
    )
    costs = scenario.costs
    notes = [
        f"The sizes give the highest NPV found over {costs.years} years at {100 * costs.interest:g}%, in "
        f"{costs.currency}. The objective is the present cost of the new equipment and the electricity bills.",
        f"The load is simulated {'under the policy' if policy else 'at the reference prices'}. A battery costs "
        f"{costs.storage_per_kw:g} a kW and {costs.storage_per_kwh:g} a kWh, and earns what the simulator pays it.",
        *pv_notes(scenario, pv, options),
        *weather_notes(planned),
        f"The feeder is not checked. To size PV within its limits, give {option('pv')} to the grid planner instead.",
    ]
    if not any(any(meter.tariff) for meter in meters):
        notes.append("Energy costs nothing here, as the scenario gives it no price; set energy.price_per_kwh.")
    largest = max(range(len(meters)), key=lambda i: (equipment[i].pv_kw, meters[i].max_pv_kw))
    figures = {"solar": partial(plot_gains, meters[largest], equipment[largest])}
    status = Status(cost_after, None, time.monotonic() - started)
    return Plan.of(planned, "solar", status, summary, {"stations": stations}, notes, figures)


def _station(meter: Meter, added: Equipment, planned: Station, gain: float) -> NpvStation:
    costs = meter.scenario.costs
    counted = slice(meter.sample.settling, None)
    net_kw = meter.net_kw(added.pv_kw)
    import_kw = meter.import_kw(added)
    curtailed_kw = import_kw - meter.battery_rule(added)(net_kw, meter.targets(added))
    pv_output_kw = meter.load_kw - net_kw
    return NpvStation(
        station=planned.name,
        pv_kw=added.pv_kw,
        max_pv_kw=meter.max_pv_kw,
        battery_kw=added.storage_kw,
        battery_kwh=added.storage_kwh,
        cost=station_capital(costs, planned).total - station_capital(costs, meter.station).total,
        npv_gain=gain,
        grid_share=float(import_kw[counted].clip(0).sum() / max(meter.load_kw[counted].sum(), 1e-9)),
        curtailed_share=float(curtailed_kw[counted].sum() / max(pv_output_kw[counted].sum(), 1e-9)),
    )
