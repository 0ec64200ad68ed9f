"""The types of session of a scenario, and the sessions of a replay, laid out as the kernel's arrays."""

import math

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario, Station
from evcs_gym.scenario.sessions import group_by_hour
from evcs_gym.simulator.records import GROUP, SESSION, Records, filled
from evcs_gym.simulator.replay import WEEK_HOURS, Replay

_GROUPS_PER_STATION = 48  # the hours of a weekday and of a weekend day
_MOST_WARM_UP_DAYS = 60
_BATTERY_SETTLING_HOURS = 48.0
_MISSING_SHARE = 0.002  # of the vehicles of running operation, which a warm-up may leave out
_MOST_PRICE_EFFECT = 20
_MOST_REPLAYED = 20_000_000
_HANDOVER_HOURS = 1e-7  # a vehicle leaves this much early, so that one logged as arriving at that instant finds room


def session_types(scenario: Scenario, stations: Records) -> tuple[Records, Records]:
    """Return the `sessions` and `groups` of a Model, and note in `stations` where each one's groups are."""
    sessions, groups, rows = [np.zeros(0, SESSION)], [np.zeros(0, GROUP)], 0
    for record, station in zip(stations, scenario.stations, strict=True):
        if not station.sessions:
            continue
        record["has_stays"] = record["has_groups"] = True
        record["first_group"] = _GROUPS_PER_STATION * (len(groups) - 1)
        fastest_kw = max(kw for _, kw, _ in station.banks)
        own = []
        for group in station.sessions:
            types = group.types(fastest_kw)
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
    """Return Walker's alias table: the chance to keep each row once it is picked, and the row to take instead."""
    keep, alias = shares * len(shares), np.arange(len(shares))
    small, large = list(np.flatnonzero(keep < 1)), list(np.flatnonzero(keep >= 1))
    while small and large:
        row, donor = small.pop(), large.pop()
        alias[row] = donor
        keep[donor] -= 1 - keep[row]
        if keep[donor] < 1:
            small.append(donor)
        else:
            large.append(donor)
    return keep, alias


def warm_up_days(scenario: Scenario, replay: Replay | None) -> int:
    """Return how many days the stations must run before they have forgotten that they were empty."""
    if replay:
        hours = _settling_hours(replay.sessions.stay_hours, np.ones(len(replay.sessions.stay_hours)))
    else:
        observed = [_stays(station) for station in scenario.stations if station.sessions]
        hours = _settling_hours(*np.concatenate(observed, axis=1)) if observed else 0.0
    for station in scenario.stations:
        places_per_charger = station.waiting_places / station.chargers
        if replay or station.sessions:  # the stays are counted above, so only the line has to settle
            mean_stays = 3 * places_per_charger
        else:
            mean_stays = -math.log(_MISSING_SHARE) * (1 + places_per_charger) * _tail(station)
        hours = max(hours, mean_stays / station.service_rate)
        if station.battery:
            hours = max(hours, _BATTERY_SETTLING_HOURS)
    return min(max(math.ceil(hours / 24), 1), _MOST_WARM_UP_DAYS)


def _tail(station: Station) -> float:
    """Return roughly the ratio of the station's longest stays to exponential ones, which reach six means."""
    points = station.service.points
    return max((station.service.cv or 0) ** 2, max(points) / np.mean(points) / 6 if points else 0, 1.0)


def _stays(station: Station) -> np.ndarray:
    """Return two rows: the longest stay of each of the station's types of session, and its arrivals in a day."""
    by_hour = np.repeat(station.arrivals_per_hour, 24).reshape(24, -1).mean(axis=1)
    all_types = [(group.types(station.power_kw), by_hour[group.hours_of_day].sum()) for group in station.sessions]
    return np.hstack([(t.stay_hours * (1 + t.spread), t.shares * (arrivals + 1e-9)) for t, arrivals in all_types])


def _settling_hours(stays: np.ndarray, weights: np.ndarray) -> float:
    """Return the time after which vehicles from before the start would hold a negligible share of the chargers."""
    hours = 24.0
    while np.maximum(stays - hours, 0) @ weights > _MISSING_SHARE * (stays @ weights):
        hours += 24
    return hours


def replayed_sessions(
    scenario: Scenario, replay: Replay, slots: Records, warm_up_slots: int
) -> tuple[Records, np.ndarray]:
    """Return every copy of the log's sessions that any prices can call for, and the first row of each slot and station.

    A copy of the log is a *layer*. The higher the demand, the more layers the kernel takes sessions from.
    """
    _check_suits(scenario, replay)
    logged = replay.sessions
    span, lead = WEEK_HOURS * replay.weeks, warm_up_slots * scenario.slot_hours  # hours of the period and the warm-up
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
    row = np.concatenate([rows for rows, _, _ in pieces])
    time = np.concatenate([hours for _, hours, _ in pieces])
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
