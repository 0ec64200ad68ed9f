"""The observed model: sessions by hour and kind of day, demand that varies between days, and continuous operation."""

import math

import numpy as np
import pandas as pd

from evcs_gym.data.charging_times import FAST_KW, charging_hours, rated_kw
from evcs_gym.data.fitting.daily_variation import daily_variation
from evcs_gym.data.fitting.options import FitOptions
from evcs_gym.data.fitting.session_groups import session_groups
from evcs_gym.data.fitting.stations import ModelFit, StationLog, ks_distance, rounded
from evcs_gym.data.periods import Period
from evcs_gym.scenario import SessionGroup
from evcs_gym.scenario.sessions import group_by_hour

BORROWED_SESSIONS = 5.0
"""Each station is fitted as if it also had this many sessions like those of the stations most like it."""

_LEAST_RATE = 0.005  # of the mean: an hour with no session yet may have one, so its price must still matter
_PEER_SESSIONS = 100  # that a station's peers must have between them
_BORROWED_ROWS = 400  # the most sessions of its peers that stand for the borrowed ones
_ENOUGH_SESSIONS = 500  # a station with so many borrows no types of session

# The stations share the size of the scenario's file by the square roots of their sessions.
_FILE_BYTES = 700_000
_STATION_BYTES = (3_000, 24_000)


def fit_observed(stations: list[StationLog], period: Period, options: FitOptions) -> ModelFit:
    """Fit the model. Each station's demand is averaged over the whole period, so that the network's is the log's.

    Growth is left out, because it is applied after the calibration.
    """
    sessions = _complete(pd.concat([station.sessions for station in stations], ignore_index=True), options)
    rating = rated_kw(sessions)
    names = [station.name for station in stations]
    totals = sessions.groupby("station")[["energy_kwh", "charging_hours", "stay_hours", "weight"]].sum().loc[names]
    is_fast = (totals["energy_kwh"] / totals["charging_hours"] > FAST_KW).to_numpy()
    all_peers = _peers(is_fast, totals["stay_hours"].to_numpy(), totals["weight"].to_numpy())
    kinds = np.array([~period.weekend, period.weekend])
    averaged_days = kinds | ~kinds.any(axis=1, keepdims=True)  # a kind that a short log lacks takes all its days
    counts = np.array([averaged_days @ station.exposure.counts for station in stations])
    roots = np.sqrt([len(station.sessions) for station in stations])
    budgets = np.clip(_FILE_BYTES * roots / roots.sum(), *_STATION_BYTES)
    rows_of = sessions.groupby("station").indices

    fit = ModelFit({"days": 7, "operation": "continuous", "demand": daily_variation(stations, period)})
    for i, (station, peers) in enumerate(zip(stations, all_peers, strict=True)):
        own = sessions.iloc[rows_of[station.name]]
        peers_counts = counts[peers].sum(axis=0) if peers else counts[i]
        borrowed = BORROWED_SESSIONS / (len(own) + BORROWED_SESSIONS)
        smoothed = (1 - borrowed) * counts[i] + borrowed * peers_counts * counts[i].sum() / peers_counts.sum()
        rates, trust = station.exposure.rates(averaged_days, smoothed)
        rates = np.maximum(rates, _LEAST_RATE * rates.mean())
        with_borrowed = own
        if peers and len(own) < _ENOUGH_SESSIONS:
            others = sessions.iloc[np.concatenate([rows_of[names[peer]] for peer in peers])]
            with_borrowed = pd.concat([own, _borrowed(others, rating[station.name])])
        groups = session_groups(with_borrowed, budgets[i])
        fastest_type_kw = max(np.divide(group["energy_kwh"], group["charging_hours"]).max() for group in groups)
        power_kw = max(rating[station.name], fastest_type_kw)
        fields = {
            "kind": "fast" if is_fast[i] else "parking",
            "sessions": groups,
            "power_kw": math.ceil(10 * power_kw) / 10,
            "arrivals_per_hour": rounded(rates[0], 3),
            "weekend_arrivals_per_hour": rounded(rates[1], 3),
        }
        stays_ks = _stays_ks(own, [SessionGroup(**group) for group in groups])
        fit.add(station, fields, station.summary(rates, kinds, fields["power_kw"], stays_ks), trust)
    return fit


def _complete(sessions: pd.DataFrame, options: FitOptions) -> pd.DataFrame:
    """Return the sessions with an energy and a charging time each, and the columns that `session_groups` reads."""
    assumed_kwh = sessions["charging_hours"].fillna(sessions["stay_hours"]) * options.power_kw
    sessions = sessions.assign(energy_kwh=sessions["energy_kwh"].fillna(assumed_kwh))
    clock = sessions["arrival"].dt
    return sessions.assign(
        charging_hours=charging_hours(sessions),
        hour=clock.hour + clock.minute / 60,
        weekend=clock.weekday >= 5,
        weight=1.0,
    )


def _peers(is_fast: np.ndarray, stay_hours: np.ndarray, sessions: np.ndarray) -> list[list[int]]:
    """Return each station's peers: those of its kind with the nearest mean stays, until they have enough sessions."""
    lengths = np.log(stay_hours / sessions)
    peers = []
    for i in range(len(sessions)):
        others = np.flatnonzero((is_fast == is_fast[i]) & (np.arange(len(sessions)) != i))
        if len(others):
            # One or two stays say little, so the station is taken to be partly like the usual one.
            likely = np.average([lengths[i], np.median(lengths[others])], weights=[sessions[i], 2])
            others = others[np.argsort(np.abs(lengths[others] - likely), kind="stable")]
        peers.append(others[: np.searchsorted(sessions[others].cumsum(), _PEER_SESSIONS) + 1].tolist())
    return peers


def _borrowed(peers: pd.DataFrame, power_kw: float) -> pd.DataFrame:
    """Return an even sample of the peers' sessions, as they would go at a station of the given power."""
    skipped = len(peers) // _BORROWED_ROWS
    sample = peers.sort_values("stay_hours", kind="stable").iloc[skipped // 2 :: skipped + 1]
    energy = np.minimum(sample["energy_kwh"], sample["stay_hours"] * power_kw)
    hours = np.minimum(np.maximum(sample["charging_hours"], energy / power_kw), sample["stay_hours"])
    return sample.assign(
        energy_kwh=energy, charging_hours=hours, weight=min(BORROWED_SESSIONS / max(len(sample), 1), 0.5)
    )


def _stays_ks(sessions: pd.DataFrame, groups: list[SessionGroup]) -> float:
    """Return the Kolmogorov-Smirnov distance of the stays from the distributions of their groups."""
    number = group_by_hour(groups)[sessions["weekend"].to_numpy(int), sessions["hour"].to_numpy(int)]
    stay = sessions["stay_hours"].to_numpy()
    probabilities = np.zeros(len(sessions))
    for k, group in enumerate(groups):
        types = group.types(math.inf)
        # Each type's stays are even between the positions −1 and 1.
        position = (stay[number == k, None] / types.stay_hours - 1) / types.spread.clip(0.01)
        probabilities[number == k] = ((position + 1) / 2).clip(0, 1) @ types.shares
    return ks_distance(probabilities)
