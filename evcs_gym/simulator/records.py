"""The memory that the kernel works on: arrays of flat records, grouped in named tuples.

Times are hours since the episode began. `first_x` and `end_x` delimit a station's part of an array that all stations
share. Records cost one argument each in a compiled call, which keeps a single environment's step cheap.
"""

from typing import Any, NamedTuple

import numpy as np

Record = Any  # one element of a record array; compiled code reads its fields as attributes
Records = Any  # an array of them

UTILIZATION, THROUGHPUT, PROFIT, GRID = range(4)
LINEAR, CONSTANT_ELASTICITY, LOGIT = range(3)
LEAVE, TRANSFER, NEAREST, BY_DISTANCE = range(4)
EXPONENTIAL, FIXED, NORMAL, LOGNORMAL, TRIANGULAR, EMPIRICAL = range(6)
OUTCOMES = ("present", "served", "blocked", "redirected", "abandoned")
PRESENT, SERVED, BLOCKED, REDIRECTED, ABANDONED = range(5)


def _record(*, floats: str = "", keys: str = "", ints: str = "", indices: str = "", small: str = "") -> np.dtype:
    """`indices` are unsigned, which spares numba's test for a negative index."""
    groups = ((floats, "f8"), (keys, "u8"), (ints, "i8"), (indices, "u4"), (small, "i4"))
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()], align=True)


RULES = _record(
    floats="slot_hours blocking_weight margin export_price demand_charge overload_penalty "
    "daily_sigma station_sigma price_weight",
    ints="objective demand_model overflow_rule max_moves episode_slots horizon_slots capped in_order",
)
# In STATION and REPORT, what every arrival needs lies together, from `session_kwh` and from `price` on.
STATION = _record(
    floats="shape_a shape_b patience_hours lowest_price price_span qos_target penalty elasticity billed_per_session "
    "stay_away_weight battery_kwh battery_kw battery_efficiency battery_initial_kwh session_kwh",
    indices="first_charger first_place first_node first_bank",
    small="line_length leaves distribution per_kwh first_route end_route "
    "chargers waiting_places end_bank first_sample end_sample fixed_patience first_link end_link",
)
SLOT = _record(floats="base_rate slope ceiling energy_price pv_kw grid_target_kw")
BANK = _record(floats="power_kw hours_per_kwh draw_kw", small="first_charger end_charger")
LINK = _record(floats="absolute relative", ints="station")  # how another station's price moves this one's demand
ROUTE = _record(floats="hours cumulative", indices="station")


class Model(NamedTuple):
    """A scenario as arrays. Those with a slot axis repeat if the simulation runs longer."""

    rules: Records  # (1,)
    stations: Records  # (stations,)
    slots: Records  # (slots, stations)
    banks: Records  # (banks,): identical chargers; a station's fastest come first
    working: np.ndarray  # (slots or 1, banks): chargers that fit under the power cap
    samples: np.ndarray  # session energies of empirical and triangular distributions
    links: Records
    routes: Records  # a station's nearest come first
    transfers: np.ndarray  # (slots or 1, routes): cumulative probabilities of the transfer rule
    headroom_kw: np.ndarray  # (slots,)


# `wanted` is non-zero while a step waits for longer buffers: it is the number of drivers that they must hold.
COPY = _record(keys="seed", ints="episode slot travelling visits wanted")
# `full_until` and `tail` serve `in_order`.
QUEUE = _record(
    floats="full_until next_deadline peak_kw stored_kwh",
    small="charging waiting head working room travelling end_arrival",
    indices="tail",
)
BANK_USE = _record(floats="hours", small="busy working idle")  # `idle` heads the list of free chargers
CHARGER = _record(floats="end price", small="bank visit next_idle")  # `end` is infinite while it is free
WAITING = _record(floats="kwh price deadline", small="visit")
DRIVER = _record(floats="time", keys="key", small="moves next", indices="station")  # `time` is the arrival at `station`
VISIT = _record(floats="arrival start end energy_kwh price", keys="driver", small="station moves outcome")


class State(NamedTuple):
    """Everything that changes. Each array has a leading axis of copies, except in the view of one copy."""

    copies: Records  # (1,) a copy
    queues: Records  # one a station
    banks: Records
    chargers: Records
    ends: np.ndarray  # a tournament tree a station
    waiting: Records  # a ring a station
    road: Records  # blocked drivers on their way to another station
    visits: Records  # the log; empty unless asked for


WINDOW = _record(small="first listed")  # its first new driver in `by_window`, and the head of its list in `road`
# `soon` drivers are in the heap. `used` records of `road` have been taken, and `spare` heads those free again.
TIMETABLE = _record(floats="per_hour", ints="windows open soon used spare")


class Scratch(NamedTuple):
    """One thread's working memory. All but `drivers` serves `timetable`."""

    drivers: Records
    by_window: Records
    due: Records
    keys: np.ndarray
    windows: Records
    timetable: Records  # (1,)


REPORT = _record(
    floats="arrival_rate qos shortfall charging_hours energy_kwh metered_kwh grid_kwh stored_kwh queued_revenue "
    "owed_kwh energy_cost demand_charge overload_kwh station_reward price wait_hours revenue",
    ints="arrivals blocked delayed redirected_in redirected_out admitted completed abandoned lost occupancy travelling",
)


class Outcome(NamedTuple):
    """What a step writes."""

    observations: np.ndarray  # (copies, 2 × stations + 1)
    rewards: np.ndarray  # (copies,)
    costs: np.ndarray  # (copies,): the shortfall of all stations
    terminated: np.ndarray  # (copies,)
    reports: Records  # (copies, stations)


class Slot(NamedTuple):
    """The slot being simulated."""

    row: int  # in the model's arrays
    start: float
    end: float
    horizon: float  # when the simulation ends
