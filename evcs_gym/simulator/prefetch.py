"""Asking the processor for the records of the next few drivers' stations, all at once.

In time order, drivers hop between the stations of a city too large for the cache, and each would wait for memory
several times over. This changes no result.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from evcs_gym.simulator import tournament
from evcs_gym.simulator.compiling import inlined
from evcs_gym.simulator.records import REPORT, STATION, Model, Records, State

WORTHWHILE_STATIONS = 1000
_STATION_START, _REPORT_START = STATION.fields["session_kwh"][1], REPORT.fields["price"][1]  # type: ignore[index]


@intrinsic
def _fetch(_: Any, array: Any, index: Any, offset: Any) -> Any:
    """Start loading the cache line `offset` bytes into `array[index]`. Any address is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = cgutils.pointer_add(builder, builder.gep(data, [arguments[1]]), arguments[2], cgutils.voidptr_t)
        options = [cgutils.int32_t(value) for value in (0, 3, 1)]  # to read, into the nearest cache, data
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        call = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(call, [address, *options])

    return types.void(array, types.int64, types.int64), generate


@inlined
def stations_of(model: Model, state: State, reports: Records, drivers: Records) -> None:
    """Each pass reads what the one before asked for."""
    for driver in drivers:
        for offset in (0, 56):
            _fetch(state.queues, driver.station, offset)
            _fetch(model.stations, driver.station, _STATION_START + offset)
            _fetch(reports, driver.station, _REPORT_START + offset)
    for driver in drivers:
        station, queue = model.stations[driver.station], state.queues[driver.station]
        for offset in (8, 64):
            _fetch(model.routes, station.first_route, offset)
            _fetch(state.ends, station.first_node, offset)
        _fetch(state.waiting, station.first_place + queue.tail, 0)
        _fetch(state.waiting, station.first_place + (queue.tail + 1) * (queue.tail + 1 < station.line_length), 16)
        _fetch(state.banks, station.first_bank, 0)
        _fetch(model.banks, station.first_bank, 8)
    for driver in drivers:
        station = model.stations[driver.station]
        number = tournament.earliest(state.ends, station.first_node)
        _fetch(state.chargers, station.first_charger + number, 0)
        _fetch(state.ends, station.first_node + station.leaves + number, 0)
        _fetch(state.ends, station.first_node + (station.leaves + number) // 2, 0)
