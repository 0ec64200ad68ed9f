"""The quantities by which a log and a simulation are compared."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evcs_gym.data.charging_times import charging_hours
from evcs_gym.data.periods import Period, hours_since
from evcs_gym.scenario import PriceRules, Scenario
from evcs_gym.simulator import Simulator

# A simulation runs as many episodes as give this many sessions or station-slots, whichever is fewer.
_SESSIONS = 300_000
_STATION_SLOTS = 8_000_000


@dataclass(frozen=True, eq=False)
class Activity:
    """What happened at the stations on a mean day of a period. A `Validation` has one for the log and for the model.

    Attributes:
        occupancy: The vehicles present at the end of each slot of the day, (slots, stations).
        load_kw: The mean power delivered in each slot of the day, (slots, stations).
        sessions: Each station's sessions a day.
        time_full: For each station, the share of the slots at whose end it had no room.
        daily_sessions: The network's sessions on each day.

    Example:
        >>> from evcs_gym.data import fit_scenario, read_log
        >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01-01", periods=84, freq="8h"), "minutes": 90}))
        >>> logged = fit_scenario(log).validation.log
        >>> logged.sessions.tolist(), logged.occupancy.shape
        ([3.0], (24, 1))
    """

    occupancy: np.ndarray
    load_kw: np.ndarray
    sessions: np.ndarray
    time_full: np.ndarray
    daily_sessions: np.ndarray

    @property
    def daily_sessions_sd(self) -> float:
        """The standard deviation of the network's sessions from one day to another, weekends included.

        Example:
            >>> by_slot, by_station = np.zeros((24, 1)), np.zeros(1)
            >>> Activity(by_slot, by_slot, by_station, by_station, daily_sessions=np.array([8, 12])).daily_sessions_sd
            2.0
        """
        return float(self.daily_sessions.std())


def logged_activity(sessions: pd.DataFrame, scenario: Scenario, period: Period) -> Activity:
    """Return what a log shows. Sessions that began before the period count for as long as they last into it."""
    starts = hours_since(period.first, sessions["start"])
    rows = sessions.assign(
        arrives=hours_since(period.first, sessions["arrival"]), starts=starts, ends=starts + sessions["stay_hours"]
    )
    rows = rows[(rows["ends"] > 0) & (rows["arrives"] < 24 * period.days)]
    rows = rows.assign(charging_hours=charging_hours(rows))
    rows_of = rows.groupby("station").indices
    rows = rows[["arrives", "starts", "ends", "charging_hours", "energy_kwh"]]

    slots, stations = scenario.profile_slots, len(scenario.stations)
    edges = np.arange(period.days * slots + 1) * scenario.slot_hours
    occupancy, load_kw = np.zeros((2, slots, stations))
    time_full = np.zeros(stations)
    daily = np.zeros((period.days, stations))
    for i, station in enumerate(scenario.stations):
        own = rows.iloc[rows_of.get(station.name, [])]
        arrives = np.sort(own["arrives"])
        present = np.searchsorted(arrives, edges[1:]) - np.searchsorted(np.sort(own["ends"]), edges[1:])
        occupancy[:, i] = present.reshape(-1, slots).mean(axis=0)
        time_full[i] = np.mean(present >= station.capacity)
        load_kw[:, i] = np.diff(_energy_before(own, edges)).reshape(-1, slots).mean(axis=0) / scenario.slot_hours
        daily[:, i] = np.bincount((arrives[arrives >= 0] // 24).astype(int), minlength=period.days)
    return Activity(occupancy, load_kw.clip(0), daily.mean(axis=0), time_full, daily.sum(axis=1))


def _energy_before(sessions: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Return the kWh delivered before each time, with each session's energy spread evenly over its charging time."""
    known = sessions[["starts", "charging_hours", "energy_kwh"]].to_numpy()[sessions["energy_kwh"].notna()]
    if not len(known):
        return np.zeros(len(times))
    starts, hours, kwh = known.T
    moments = np.concatenate([starts, starts + hours])
    order = np.argsort(moments)
    total_kw = np.cumsum(np.concatenate([kwh / hours, -kwh / hours])[order])
    total_kwh = np.cumsum(total_kw[:-1] * np.diff(moments[order]))
    return np.interp(times, moments[order], np.append(0, total_kwh))


def reference_reports(scenario: Scenario, episodes: int, seed: int) -> Iterator[np.ndarray]:
    """Simulate episodes side by side at the reference prices, and yield each slot's reports (episodes, stations)."""
    simulator = Simulator(scenario, episodes)
    simulator.seed(seed, np.arange(episodes))
    simulator.reset()
    actions = np.tile(scenario.reference_actions, (episodes, 1))
    for _ in range(scenario.slots):
        yield simulator.step(actions).reports


def simulated_activity(scenario: Scenario, period: Period, seed: int) -> Activity:
    """Return what a scenario gives at its reference prices. Weekdays and weekends are weighted as in the period."""
    scenario = scenario.replace(price_rules=PriceRules())
    slots, stations = scenario.profile_slots, len(scenario.stations)
    drivers = max(scenario.base_rates().clip(0).sum() * scenario.slot_hours, 1e-9)
    episodes = int(np.clip(min(_SESSIONS / drivers, _STATION_SLOTS / (scenario.slots * stations)), 4, 20_000))
    capacities = np.array([station.capacity for station in scenario.stations])
    occupancy, kwh, served, full = np.zeros((4, scenario.slots, stations))
    daily = np.zeros((episodes, scenario.days))
    for slot, reports in enumerate(reference_reports(scenario, episodes, seed)):
        sessions = reports["admitted"] - reports["abandoned"]
        occupancy[slot] = reports["occupancy"].mean(axis=0)
        kwh[slot] = reports["energy_kwh"].mean(axis=0)
        served[slot] = sessions.mean(axis=0)
        full[slot] = (reports["occupancy"] >= capacities).mean(axis=0)
        daily[:, slot // slots] += sessions.sum(axis=1)

    weekend = scenario.is_weekend()[::slots]
    weights = np.ones(scenario.days)
    if weekend.any() and not weekend.all():
        weights = np.where(weekend, period.weekend.sum() / weekend.sum(), (~period.weekend).sum() / (~weekend).sum())

    def mean_day(values: np.ndarray) -> np.ndarray:
        return np.average(values.reshape(-1, slots, stations), axis=0, weights=weights)

    return Activity(
        occupancy=mean_day(occupancy),
        load_kw=mean_day(kwh) / scenario.slot_hours,
        sessions=mean_day(served).sum(axis=0),
        time_full=mean_day(full).mean(axis=0),
        daily_sessions=daily.ravel(),
    )
