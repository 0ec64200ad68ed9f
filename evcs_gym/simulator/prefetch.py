"""Asking the processor for the records of the next few drivers' stations, all at once.

In time order, drivers hop between the stations of a city too large for the cache, and each would wait for memory
several times over. This changes no result.
"""

from evcs_gym.simulator import tournament
from evcs_gym.simulator.compiling import inlined
from evcs_gym.simulator.memory import fetch
from evcs_gym.simulator.records import REPORT, STATION, Model, Records, State

WORTHWHILE_STATIONS = 1000
_STATION_START, _REPORT_START = STATION.fields["session_kwh"][1], REPORT.fields["price"][1]  # type: ignore[index]


@inlined
def stations_of(model: Model, state: State, reports: Records, drivers: Records) -> None:
    """Each pass reads what the one before asked for."""
    for driver in drivers:
        for offset in (0, 56):
            fetch(state.queues, driver.station, offset)
            fetch(model.stations, driver.station, _STATION_START + offset)
            fetch(reports, driver.station, _REPORT_START + offset)
    for driver in drivers:
        station, queue = model.stations[driver.station], state.queues[driver.station]
        for offset in (8, 64):
            fetch(model.routes, station.first_route, offset)
            fetch(state.ends, station.first_node, offset)
        fetch(state.waiting, station.first_place + queue.tail, 0)
        fetch(state.waiting, station.first_place + (queue.tail + 1) * (queue.tail + 1 < station.line_length), 16)
        fetch(state.banks, station.first_bank, 0)
        fetch(model.banks, station.first_bank, 8)
    for driver in drivers:
        station = model.stations[driver.station]
        number = tournament.earliest(state.ends, station.first_node)
        fetch(state.chargers, station.first_charger + number, 0)
        fetch(state.ends, station.first_node + station.leaves + number, 0)
        fetch(state.ends, station.first_node + (station.leaves + number) // 2, 0)
