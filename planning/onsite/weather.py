"""What real weather adds to the bills of a station with new PV.

A scenario holds one mean day of sun. Real sun is wasted on bright days and missing on dark ones, and one dark day sets
a month's demand charge. Planners therefore replay the station's load under the real days of the PV table, and write
the difference into its `site`, where the ledger finds it.
"""

from dataclasses import replace

import numpy as np

from evcs_gym.scenario import Scenario, Station
from planning.onsite.equipment import Equipment
from planning.onsite.meter import Meter


def with_weather_costs(meter: Meter, planned: Station) -> Station:
    """Return the planned station with what real weather adds to its yearly bills.

    Args:
        meter: The station before the plan, with its load and the table of sun.
        planned: The station with its new equipment. Only PV that is bought is counted, as existing PV is also part of
            building nothing. A station that is unchanged keeps the amounts that it has.
    """
    new_kw = planned.site.new_pv_peak_kw
    is_known = planned == meter.station and planned.site.weather_energy_per_year is not None
    if is_known or meter.sun is None or not new_kw or planned.site.competitor:
        return planned
    stations = list(meter.scenario.stations)
    stations[meter.index] = planned
    meter = replace(meter, sample=replace(meter.sample, scenario=meter.scenario.replace(stations=stations)))
    missing_kw = meter.net_kw(new_kw) - meter.net_kw(new_kw, mean_sun=True)
    in_mean_sun = meter.bills(Equipment())
    in_real_sun = meter.bills_of(meter.import_of(meter.net_kw() + missing_kw, Equipment()))
    energy, demand_charges = np.subtract(in_real_sun, in_mean_sun) / meter.scenario.costs.annuity
    site = planned.site.replace(
        weather_energy_per_year=round(float(energy), 2) + 0.0,  # adding 0.0 turns −0.0 into 0.0
        weather_demand_charges_per_year=round(float(demand_charges), 2) + 0.0,
    )
    return planned.replace(site=site)


def weather_notes(planned: Scenario) -> list[str]:
    """Return a sentence on what real weather costs, if the plan has PV for which that is known."""
    sites = [station.site for station in planned.stations if station.site.weather_energy_per_year is not None]
    if not sites:
        return []
    yearly = sum((site.weather_energy_per_year or 0) + (site.weather_demand_charges_per_year or 0) for site in sites)
    return [
        f"The simulator gets the mean day of sun. On the table's real days the bills are {abs(yearly):,.0f} a year "
        f"{'higher' if yearly >= 0 else 'lower'}, which the NPV counts."
    ]
