"""The memory that the kernel works on: arrays of flat records, grouped in named tuples.

Times are hours since the episode, or its warm-up, began. `first_x` and `end_x` delimit a station's part of an
array that all stations share. Inside the kernel, `kernel/spans.py` stands in for these arrays and tuples.
"""

from typing import Any, NamedTuple

import numpy as np

Record = Any  # one element of a record array; compiled code reads its fields as attributes
Records = Any  # an array of them
int64: Any = np.int64  # widens a whole number in compiled code, so that all callers of a function share one version
CACHE_LINE = 64  # bytes

# The kernel's code for each choice in a scenario. A choice that is not listed here cannot be simulated.
UTILIZATION, THROUGHPUT, PROFIT, GRID = range(4)
OBJECTIVES = {"utilization": UTILIZATION, "throughput": THROUGHPUT, "profit": PROFIT, "grid": GRID}
LINEAR, CONSTANT_ELASTICITY, LOGIT = range(3)
DEMAND_MODELS = {"linear": LINEAR, "constant-elasticity": CONSTANT_ELASTICITY, "logit": LOGIT}
LEAVE, TRANSFER, NEAREST, DISTANCE_LOGIT = range(4)
OVERFLOW_RULES = {"leave": LEAVE, "transfer": TRANSFER, "nearest": NEAREST, "logit": DISTANCE_LOGIT}
EXPONENTIAL, FIXED, NORMAL, LOGNORMAL, TRIANGULAR, EMPIRICAL = range(6)
DISTRIBUTIONS = {
    "exponential": EXPONENTIAL,
    "fixed": FIXED,
    "normal": NORMAL,
    "lognormal": LOGNORMAL,
    "triangular": TRIANGULAR,
    "empirical": EMPIRICAL,
}
NO_SESSION = -1  # in place of a row of `Model.sessions`
OUTCOMES = ("present", "served", "blocked", "redirected", "abandoned")
PRESENT, SERVED, BLOCKED, REDIRECTED, ABANDONED = range(5)


def _record(**fields_by_type: str) -> np.dtype:
    """Return the type of a record. Each keyword is a NumPy type, and its value names the fields of that type."""
    fields = [(name, kind) for kind, names in fields_by_type.items() for name in names.split()]
    return np.dtype(fields, align=True)


def filled(dtype: np.dtype, shape: int | tuple[int, ...], **columns: Any) -> Records:
    """Return an array of records with the given fields; the others are zero."""
    records = np.zeros(shape, dtype)
    for name, values in columns.items():
        records[name] = values
    return records


def pack(stations: Records, part: str, rows: list[list[Any]], dtype: Any) -> np.ndarray:
    """Join each station's rows into one array, and note where its part lies."""
    lengths = np.array([len(row) for row in rows])
    stations[f"end_{part}"] = np.cumsum(lengths)
    stations[f"first_{part}"] = stations[f"end_{part}"] - lengths
    return np.array([item for row in rows for item in row], dtype)


def owners(stations: Records, part: str) -> np.ndarray:
    """Return the station to which each link or route belongs."""
    return np.repeat(np.arange(len(stations)), stations[f"end_{part}"] - stations[f"first_{part}"])


RULES = _record(
    float64="slot_hours blocking_weight margin export_price demand_charge overload_penalty "
    "daily_sigma station_sigma price_weight least_response most_response return_share return_hours "
    "round_to max_step hour_of_week_at_zero growth",
    int64="objective demand_model overflow_rule max_moves episode_slots horizon_slots capped continuous warm_up_slots "
    "first_level levels has_price_rules replayed_slots",
)
# In STATION and REPORT, what every arrival needs lies together, from `session_kwh` and from `price` on.
# `has_stays` says that `sessions.py` handles the station's sessions, and `has_groups` that it draws them too.
# `shape_a` and `shape_b` are the parameters of the service distribution; see `model._shape`.
STATION = _record(
    float64="shape_a shape_b patience_hours lowest_price price_span reference_price lowest_allowed highest_allowed "
    "qos_target penalty elasticity billed_per_session stay_away_weight mean_energy_price export_limit_kw "
    "regular_share regulars_per_cycle "
    "battery_kwh battery_kw battery_efficiency battery_initial_kwh session_kwh",
    uint32="first_charger first_place first_node first_bank",
    int32="line_length leaves distribution per_kwh first_route end_route "
    "chargers waiting_places end_bank first_sample end_sample fixed_patience first_link end_link "
    "has_stays has_groups first_group first_band end_band",
)
# `regulars_before` is the mean number of regular drivers in the earlier rows.
# `ceiling` is the highest arrival rate that any prices can cause.
SLOT = _record(float64="base_rate reference_rate regulars_before slope ceiling energy_price pv_kw grid_target_kw")
# A bank is a station's chargers of one type. `billed_per_hour` is in the station's billed unit, at full power.
BANK = _record(
    float64="power_kw hours_per_kwh least_hours_per_kwh draw_kw billed_per_hour", int32="first_charger end_charger"
)
# A type of session has the first five floats and `alias`. A replayed session has the first three and the rest.
SESSION = _record(
    float64="energy_kwh stay_hours_per_kwh charging_hours_per_kwh spread keep hours_into_slot",
    int32="alias layer identity",
)
GROUP = _record(int32="first count")  # the types of session that arrive in one hour of one kind of day
LINK = _record(float64="absolute relative", int64="station")  # how another station's price moves this one's demand
ROUTE = _record(float64="hours cumulative", uint32="station")


class Model(NamedTuple):
    """A scenario as arrays. Those with a slot axis repeat if the simulation runs longer."""

    rules: Records  # (1,)
    stations: Records  # (stations,)
    slots: Records  # (slots, stations)
    banks: Records  # (banks,): identical chargers; a station's fastest come first
    working: np.ndarray  # (slots or 1, banks): chargers that fit under the power cap
    samples: np.ndarray  # energies of empirical and triangular distributions, price bands and daily levels
    links: Records
    routes: Records  # a station's nearest come first
    transfers: np.ndarray  # (slots or 1, routes): cumulative probabilities of the transfer rule
    headroom_kw: np.ndarray  # (slots,)
    sessions: Records
    groups: Records  # 24 hours of a weekday and 24 of a weekend day for each station that has groups
    replayed: np.ndarray  # (replayed slots × stations + 1,): the first row of `sessions` of each slot and station
    parts: Records  # empty; see `kernel/compiling.py`


# `buffers_needed` is non-zero while a step waits for longer buffers: the number of drivers to hold.
# `slot` is negative in the warm-up. `response` multiplies every response to prices.
COPY = _record(float64="response", uint64="seed", int64="episode slot travelling visits buffers_needed")
# `tail` is the end of the line in `in_order.py`. `sold_kwh` has been billed but not yet drawn.
QUEUE = _record(
    float64="next_deadline peak_kw stored_kwh last_price sold_kwh",
    int32="charging waiting head working room travelling end_arrival deferred",
    uint32="tail",
)
BANK_USE = _record(float64="hours", int32="busy working first_idle")  # `first_idle` heads the list of free chargers
CHARGER = _record(float64="end price", int32="bank visit next_idle", float32="start")  # a free one's `end` is infinite
DRAW = _record(float64="until power_kw loss_factor")  # `loss_factor` is energy drawn ÷ energy delivered
WAITING = _record(float64="kwh price deadline", int32="visit session")
# `time` is the arrival at `station`.
DRIVER = _record(float64="time", uint64="key", int32="moves session", uint32="station")
VISIT = _record(
    float64="arrival start end energy_kwh price charging_hours", uint64="driver", int32="station moves outcome"
)


class State(NamedTuple):
    """Everything that changes. Each array has a leading axis of copies, except in the view of one copy."""

    copies: Records  # (1,) a copy
    queues: Records  # one a station
    full_until: np.ndarray  # one a station, for `in_order`. Drivers look at many stations, so it is kept apart.
    banks: Records
    chargers: Records
    draws: Records  # one a charger if any station `has_stays`
    ends: np.ndarray  # a tournament tree a station
    waiting: Records  # a ring a station
    road: Records  # blocked drivers on their way to another station
    visits: Records  # the log; empty unless asked for


WINDOWS = _record(float64="per_hour", int64="count open in_heap")


class Scratch(NamedTuple):
    """One thread's working memory. All but `drivers` serves `kernel/time_order.py`."""

    drivers: Records  # those who are new in the slot
    buckets: Records  # (windows, places)
    bucket_sizes: np.ndarray  # (windows,)
    due: Records  # the drivers of the open window, in time order
    spare: Records  # (1,): room for one driver
    sort_keys: np.ndarray
    windows: Records  # (1,)


class Request(NamedTuple):
    """What a step is asked to do."""

    copies: np.ndarray  # the indices of the copies to step
    actions: np.ndarray  # (all copies, stations)
    rates: np.ndarray  # (all copies, stations), or without columns unless the caller overrides the demand model
    counters: np.ndarray  # see `kernel/sharing.py`
    steps_begun: np.ndarray  # (1,)


REPORT = _record(
    float64="arrival_rate qos shortfall charging_hours energy_kwh metered_kwh grid_kwh stored_kwh queued_revenue "
    "owed_kwh accrued_cost curtailed_kwh energy_cost demand_charge overload_kwh station_reward "
    "price wait_hours revenue",
    int64="arrivals blocked delayed redirected_in redirected_out admitted completed abandoned lost occupancy "
    "travelling deferred returned",
)


class Outcome(NamedTuple):
    """What a step writes."""

    observations: np.ndarray  # (copies, 2 × stations + 1)
    rewards: np.ndarray  # (copies,)
    costs: np.ndarray  # (copies,): the shortfall of all stations
    terminated: np.ndarray  # (copies,): the episode is over. In continuous operation that is a truncation.
    reports: Records  # (copies, stations)


class Slot(NamedTuple):
    """The slot being simulated."""

    row: int  # in the model's arrays
    start: float
    end: float
    horizon: float  # when billing ends: with the simulation, or never in continuous operation


class StationRecords(NamedTuple):
    """One station's records."""

    station: Record
    queue: Record
    report: Record
    number: int  # the station's index
