"""The types of session of a scenario, and the sessions of a replay, laid out as the kernel's arrays."""

import math

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario, Station
from evcs_gym.scenario.sessions import group_by_hour
from evcs_gym.simulator.records import GROUP, SESSION, Records, filled
from evcs_gym.simulator.replay import WEEK_HOURS, Replay

_MOST_WARM_UP_DAYS = 60
_MISSING_SHARE = 0.002  # of the vehicles of running operation, which a warm-up may leave out
_MOST_PRICE_EFFECT = 20
_MOST_REPLAYED = 20_000_000
_HANDOVER_HOURS = 1e-7  # a vehicle leaves this much early, so that one logged as arriving at that instant finds room


def session_types(scenario: Scenario, stations: Records) -> tuple[Records, Records]:
    """The `sessions` and `groups` of a Model. Notes in `stations` where each one's groups are."""
    sessions, groups, rows = [np.zeros(0, SESSION)], [np.zeros(0, GROUP)], 0
    for record, station in zip(stations, scenario.stations, strict=True):
        if not station.sessions:
            continue
        record["has_stays"], record["has_groups"], record["first_group"] = True, True, 48 * (len(groups) - 1)
        own = []
        for types in (group.types(max(kw for _, kw, _ in station.banks)) for group in station.sessions):
            keep, alias = _alias_table(types.shares)
            lengths = _lengths(types.stay_hours, types.charging_hours, types.energy_kwh)
            sessions.append(filled(SESSION, len(keep), **lengths, spread=types.spread, keep=keep, alias=rows + alias))
            own.append((rows, len(keep)))
            rows += len(keep)
        groups.append(np.array(own, GROUP)[group_by_hour(station.sessions).ravel()])
    return np.concatenate(sessions), np.concatenate(groups)


def _lengths(stay_hours: np.ndarray, charging_hours: np.ndarray, energy_kwh: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "energy_kwh": energy_kwh,
        "stay_hours_per_kwh": stay_hours / energy_kwh,
        "charging_hours_per_kwh": charging_hours / energy_kwh,
    }


def _alias_table(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For Walker's alias method: the chance to keep each row once it is picked evenly, and the row to take instead."""
    keep, alias = shares * len(shares), np.arange(len(shares))
    small, large = list(np.flatnonzero(keep < 1)), list(np.flatnonzero(keep >= 1))
    while small and large:
        row, donor = small.pop(), large.pop()
        alias[row] = donor
        keep[donor] -= 1 - keep[row]
        (small if keep[donor] < 1 else large).append(donor)
    return keep, alias


def warm_up_days(scenario: Scenario, replay: Replay | None) -> int:
    """How long the stations must run before they have forgotten that they were empty."""
    if replay:
        hours = _settling_hours(replay.sessions.stay_hours, np.ones(len(replay.sessions.stay_hours)))
    else:
        observed = [_stays(station) for station in scenario.stations if station.sessions]
        hours = _settling_hours(*np.concatenate(observed, axis=1)) if observed else 0.0
    for station in scenario.stations:
        queued = station.waiting_places / station.chargers
        own = 3 * queued if replay or station.sessions else -math.log(_MISSING_SHARE) * (1 + queued) * _tail(station)
        hours = max(hours, own / station.service_rate, 48.0 if station.battery else 0.0)
    return min(max(math.ceil(hours / 24), 1), _MOST_WARM_UP_DAYS)


def _tail(station: Station) -> float:
    """Roughly how much longer than exponential ones its longest stays are."""
    points = station.service.points
    return max((station.service.cv or 0) ** 2, max(points) / np.mean(points) / 6 if points else 0, 1.0)


def _stays(station: Station) -> np.ndarray:
    """Rows: the longest stay of each of the station's types of session, and the type's arrivals in a day."""
    by_hour = np.repeat(station.arrivals_per_hour, 24).reshape(24, -1).mean(axis=1)
    all_types = [(group.types(station.power_kw), by_hour[group.hours_of_day].sum()) for group in station.sessions]
    return np.hstack([(t.stay_hours * (1 + t.spread), t.shares * (arrivals + 1e-9)) for t, arrivals in all_types])


def _settling_hours(stays: np.ndarray, weights: np.ndarray) -> float:
    """The time after which vehicles that came before the start would hold only a negligible share of the chargers."""
    hours = 24.0
    while np.maximum(stays - hours, 0) @ weights > _MISSING_SHARE * (stays @ weights):
        hours += 24
    return hours


def replayed_sessions(
    scenario: Scenario, replay: Replay, slots: Records, warm_up_slots: int
) -> tuple[Records, np.ndarray]:
    """Every copy of the log's sessions that any prices can call for, and the first of each slot and station."""
    _check_suits(scenario, replay)
    logged, span, lead = replay.sessions, WEEK_HOURS * replay.weeks, warm_up_slots * scenario.slot_hours
    effect = (slots["ceiling"] / np.where(slots["reference_rate"] > 0, slots["reference_rate"], np.inf)).max(initial=1)
    layers = math.ceil(replay.growth * max(effect, 1) - 1e-9)
    if effect > _MOST_PRICE_EFFECT or layers * len(logged.station) > _MOST_REPLAYED:
        raise InputError(
            f"{scenario.name}: its prices and the growth can call for {layers} copies of the log, too many to replay; "
            "narrow the price range, or lower the growth"
        )
    inside, before = np.flatnonzero(logged.arrival_hours >= 0), np.flatnonzero(logged.arrival_hours < 0)
    # The log itself warms up on its real past. Its copies have none, and warm up on the end of the period.
    pieces = [(before, logged.arrival_hours[before], 0), (inside, replay.layer(0), 0)]
    for layer in range(1, layers):
        hours = replay.layer(layer)
        pieces += [(inside, hours - turn * span, layer) for turn in range(math.ceil(lead / span) + 1)]
    pieces = [(rows[hours >= -lead], hours[hours >= -lead], layer) for rows, hours, layer in pieces]
    row, time = (np.concatenate([piece[k] for piece in pieces]) for k in (0, 1))
    layer_of = np.repeat([layer for _, _, layer in pieces], [len(rows) for rows, _, _ in pieces])
    slot = np.floor((time + lead) / scenario.slot_hours + 1e-9).astype(int)
    cells = (replay.slots(scenario) + warm_up_slots) * len(scenario.stations)
    cell = slot * len(scenario.stations) + logged.station[row]

    power_kw = np.array([station.power_kw for station in scenario.stations])[logged.station]
    charging = np.fmin(logged.charging_hours, logged.stay_hours)
    energy = np.where(np.isnan(logged.energy_kwh), charging * power_kw, logged.energy_kwh)
    stay = np.maximum(logged.stay_hours - _HANDOVER_HOURS, _HANDOVER_HOURS)
    sessions = filled(
        SESSION,
        len(row),
        **_lengths(stay[row], np.minimum(charging, stay)[row], energy[row]),
        hours_into_slot=np.maximum(time + lead - slot * scenario.slot_hours, 0),
        layer=layer_of,
        identity=layer_of * len(logged.station) + row,
    )
    order = np.lexsort((time, cell))
    return sessions[order], np.searchsorted(cell[order], np.arange(cells + 1))


def _check_suits(scenario: Scenario, replay: Replay) -> None:
    if scenario.names != replay.names or scenario.first_day != replay.first_day:
        raise InputError(f"{scenario.name}: the replay was made for other stations or another first day; make it again")
    if not math.isclose(scenario.profile_slots * scenario.slot_hours, 24):
        raise InputError(f"{scenario.name}: a replay needs arrivals that span 24 hours; give one value a slot of a day")
    for station in scenario.stations:
        if len(set(station.power_cap_kw or ())) > 1:
            raise InputError(f"stations[{station.name!r}]: real sessions cannot pause; make the power cap constant")
        if scenario.demand.return_share and not station.sessions:
            raise InputError(f"stations[{station.name!r}]: drivers who return in a replay need `sessions`; add them")
