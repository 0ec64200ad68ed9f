"""The quantities by which a log and a simulation are compared."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evcs_gym.data.charging_times import charging_hours
from evcs_gym.data.periods import Period, hours_since
from evcs_gym.scenario import PriceRules, Scenario
from evcs_gym.simulator import Simulator

_SESSIONS, _STATION_SLOTS = 300_000, 8_000_000  # a simulation stops at whichever it reaches first


@dataclass(frozen=True, eq=False)
class Activity:
    """What happened at the stations on a mean day of a period.

    Attributes:
        occupancy: The vehicles present at the end of each slot of the day, (slots, stations).
        load_kw: The mean power delivered in each slot of the day, (slots, stations).
        sessions: Each station's sessions a day.
        time_full: For each station, the share of the slots at whose end it had no room.
        daily_sessions: The network's sessions on each day.
    """

    occupancy: np.ndarray
    load_kw: np.ndarray
    sessions: np.ndarray
    time_full: np.ndarray
    daily_sessions: np.ndarray

    @property
    def daily_sessions_sd(self) -> float:
        """The standard deviation of the network's sessions from one day to another, weekends included."""
        return float(self.daily_sessions.std())


def logged_activity(sessions: pd.DataFrame, scenario: Scenario, period: Period) -> Activity:
    """Sessions that began before the period count for as long as they last into it."""
    arrives, starts = (hours_since(period.first, sessions[column]) for column in ("arrival", "start"))
    lasting = (starts + sessions["stay_hours"] > 0) & (arrives < 24 * period.days)
    rows = sessions.assign(arrives=arrives, starts=starts)[lasting]
    rows = rows.assign(ends=rows["starts"] + rows["stay_hours"], charging_hours=charging_hours(rows))
    per_day, count = scenario.profile_slots, len(scenario.stations)
    edges = np.arange(period.days * per_day + 1) * scenario.slot_hours
    occupancy, load_kw = np.zeros((2, per_day, count))
    per_station, time_full, daily = np.zeros(count), np.zeros(count), np.zeros(period.days)
    rows_of = rows.groupby("station").indices
    for i, station in enumerate(scenario.stations):
        own = rows.iloc[rows_of.get(station.name, [])]
        came, left = (np.searchsorted(np.sort(own[column]), edges[1:]) for column in ("arrives", "ends"))
        occupancy[:, i] = (came - left).reshape(-1, per_day).mean(axis=0)
        time_full[i] = np.mean(came - left >= station.capacity)
        load_kw[:, i] = np.diff(_energy_before(own, edges)).reshape(-1, per_day).mean(axis=0) / scenario.slot_hours
        by_day = np.bincount((own["arrives"][own["arrives"] >= 0] // 24).astype(int), minlength=period.days)
        per_station[i], daily = by_day.mean(), daily + by_day
    return Activity(occupancy, load_kw.clip(0), per_station, time_full, daily)


def _energy_before(sessions: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """The kWh delivered before each time, with each session's energy spread evenly over its charging time."""
    known = sessions[sessions["energy_kwh"].notna()]
    if known.empty:
        return np.zeros(len(times))
    power = (known["energy_kwh"] / known["charging_hours"]).to_numpy()
    moments = np.concatenate([known["starts"], known["starts"] + known["charging_hours"]])
    order = np.argsort(moments)
    total_kw = np.cumsum(np.concatenate([power, -power])[order])
    return np.interp(times, moments[order], np.concatenate([[0], np.cumsum(total_kw[:-1] * np.diff(moments[order]))]))


def simulated_activity(scenario: Scenario, period: Period, seed: int) -> Activity:
    """At the reference prices, with weekdays and weekend days weighted as the period has them."""
    scenario = scenario.replace(price_rules=PriceRules())
    per_day, count = scenario.profile_slots, len(scenario.stations)
    drivers = max(scenario.base_rates().clip(0).sum() * scenario.slot_hours, 1e-9)
    copies = int(np.clip(min(_SESSIONS / drivers, _STATION_SLOTS / (scenario.slots * count)), 4, 20_000))
    simulator = Simulator(scenario, copies)
    simulator.seed(seed, np.arange(copies))
    simulator.reset()
    actions, room = (
        np.tile(scenario.reference_actions, (copies, 1)),
        [station.capacity for station in scenario.stations],
    )
    means, daily = np.zeros((4, scenario.slots, count)), np.zeros((copies, scenario.days))
    for slot in range(scenario.slots):
        reports = simulator.step(actions).reports
        served = reports["admitted"] - reports["abandoned"]
        for k, values in enumerate((reports["occupancy"], reports["energy_kwh"], served, reports["occupancy"] >= room)):
            means[k, slot] = values.mean(axis=0)
        daily[:, slot // per_day] += served.sum(axis=1)
    weekend = scenario.is_weekend()[::per_day]
    weights = np.ones(scenario.days)
    if 0 < weekend.sum() < scenario.days:
        weights = np.where(weekend, period.weekend.sum() / weekend.sum(), (~period.weekend).sum() / (~weekend).sum())
    occupancy, kwh, served, full = np.average(means.reshape(4, -1, per_day, count), axis=1, weights=weights)
    load_kw = kwh / scenario.slot_hours
    return Activity(occupancy, load_kw, served.sum(axis=0), full.mean(axis=0), daily.ravel())
