"""Asking the processor for the records of the next few drivers' stations, all at once.

In time order, drivers hop between the stations of a city too large for the cache, and each would wait for memory
several times over. Prefetching changes no result.
"""

from evcs_gym.simulator.kernel import tournament
from evcs_gym.simulator.kernel.compiling import part
from evcs_gym.simulator.kernel.intrinsics import prefetch
from evcs_gym.simulator.records import CACHE_LINE, REPORT, STATION, Model, Records, State

# In these two records, the fields that an arrival needs lie together, from these offsets on.
_STATION_START = STATION.fields["session_kwh"][1]  # type: ignore[index]
_REPORT_START = REPORT.fields["price"][1]  # type: ignore[index]


@part("large_city")
def stations_of(model: Model, state: State, reports: Records, drivers: Records, count: int) -> None:
    """Prefetch for the first `count` drivers. Each pass reads what the one before has asked for."""
    for k in range(count):
        i = drivers[k].station
        prefetch(state.queues, i, 0)
        prefetch(model.stations, i, _STATION_START)
        prefetch(reports, i, _REPORT_START)
        prefetch(reports, i, _REPORT_START + CACHE_LINE - 1)
    for k in range(count):
        i = drivers[k].station
        station = model.stations[i]
        if drivers[k].time < state.full_until[i]:
            prefetch(model.routes, station.first_route, 0)
            prefetch(model.routes, station.first_route, CACHE_LINE)
        else:
            prefetch(state.ends, station.first_node, 0)
            prefetch(state.waiting, station.first_place + state.queues[i].tail, 0)
            prefetch(state.waiting, station.first_place, 0)
            prefetch(state.banks, station.first_bank, 0)
            prefetch(model.banks, station.first_bank, 0)
    for k in range(count):
        i = drivers[k].station
        if drivers[k].time >= state.full_until[i]:
            station = model.stations[i]
            number = tournament.earliest(state.ends, station)
            prefetch(state.chargers, station.first_charger + number, 0)
            prefetch(state.ends, station.first_node + station.leaves + number, 0)
            prefetch(state.ends, station.first_node + (station.leaves + number) // 2, 0)
