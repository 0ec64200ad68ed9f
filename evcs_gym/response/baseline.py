"""The description of a network under today's flat prices, from which an experiment is planned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.data.logs.charging_log import ChargingLog
from evcs_gym.errors import InputError, option
from evcs_gym.evaluation.simulation import simulate
from evcs_gym.response.identification import PERIODS
from evcs_gym.response.panel import Panel, Tariff, session_panel
from evcs_gym.response.regression import FixedEffects, informative_rows
from evcs_gym.scenario import Scenario

_RECENT_WEEKS = 26  # of a log, which give the level and the variation of demand
_LATEST_PRICE_DAYS = 28  # of a log, which give today's prices and stations
_SIMULATED_WEEKS = 12
_FEWEST_DAYS = 14


@dataclass(frozen=True, eq=False)
class Baseline:
    """A network's demand and prices today. Each array has a row for each station."""

    stations: list[str]
    prices: np.ndarray
    """Today's price per billed unit."""
    sessions: np.ndarray
    """The mean sessions on each day of the week, from Monday."""
    billed: np.ndarray
    """The kWh or hours for which a mean session pays."""
    kwh: np.ndarray
    """The energy of a mean session."""
    panel: Panel
    notes: tuple[str, ...]

    def dispersion(self, period: str) -> float:
        """Return the variance of a station's daily sessions ÷ their mean, beyond what the regression explains."""
        hours = PERIODS[period]
        panel = self.panel.rows(informative_rows(self.panel.demand, self.panel.station_hour, self.panel.period(hours)))
        if not len(panel):
            return 1.0
        means = FixedEffects(panel.station_hour, panel.period(hours)).fitted(panel.demand, panel.exposure, rounds=20)
        station_day = panel.station_day
        _, first_rows = np.unique(station_day, return_index=True)
        days = panel.rows(first_rows)
        effects = FixedEffects(days.station * 7 + days.period(24) % 7, days.period(hours))
        freedom = max(len(days) - effects.count(), 1)
        squares = np.square(np.bincount(station_day, panel.demand - means)).sum()
        # The panel's weights stand for the blocked drivers too, but `sessions` leaves those out.
        return max(float(squares / means.sum() * len(days) / freedom) * (1 - panel.blocked_share), 1.0)


def from_log(log: ChargingLog, price: float | None) -> Baseline:
    """Describe the stations that were in use in a log's last weeks. `price` replaces the log's own."""
    sessions = log.sessions
    last = sessions["start"].max()
    latest = sessions[sessions["start"] > last - pd.Timedelta(days=_LATEST_PRICE_DAYS)]
    paid = latest["price"].where(latest["price"] > 0)
    prices = paid.groupby(latest["station"]).median().fillna(paid.median() if paid.count() else np.nan)
    if price is not None:
        prices[:] = price
    if prices.isna().any():
        raise InputError(f"{log.source}: shows no price above zero in its last weeks; give one with {option('price')}")
    recent = sessions[(sessions["start"] > last - pd.Timedelta(weeks=_RECENT_WEEKS))]
    recent = recent[recent["station"].isin(prices.index)]
    by_energy = log.price_unit != "hour" and recent["energy_kwh"].notna().all()
    notes = () if log.price_unit else (f"Prices are taken to be per {'kWh' if by_energy else 'hour'}.",)
    return _described(recent, prices, pd.Series(by_energy, prices.index), {}, log.source, notes)


def from_scenario(scenario: Scenario, seed: int) -> Baseline:
    """Describe a scenario by simulating it at its reference prices."""
    sessions = simulate(_Flat(scenario.reference_actions), scenario, 7 * _SIMULATED_WEEKS, seed).sessions()
    sessions["stay_hours"] = (sessions["end"] - sessions["start"]) / pd.Timedelta(hours=1)
    used = set(sessions["station"])
    stations = [station for station in scenario.stations if station.name in used]
    names = [station.name for station in stations]
    prices = pd.Series([station.current_price for station in stations], names)
    by_energy = pd.Series([station.price_unit == "kwh" for station in stations], names)
    capacities = {station.name: station.chargers + station.waiting_places for station in stations}
    note = "Real demand usually varies more from day to day than a scenario's, so plan from a log if you have one."
    return _described(sessions, prices, by_energy, capacities, scenario.name, (note,))


@dataclass(frozen=True)
class _Flat:
    """The policy that always takes the same actions."""

    actions: np.ndarray

    def predict(self, observation: np.ndarray, *, deterministic: bool = True) -> tuple[np.ndarray, Any]:
        return np.broadcast_to(self.actions, (*observation.shape[:-1], len(self.actions))), None


def _described(
    sessions: pd.DataFrame,
    prices: pd.Series,
    by_energy: pd.Series,
    capacities: dict[str, int],
    source: str,
    notes: tuple[str, ...],
) -> Baseline:
    """Summarise the sessions. `prices` and `by_energy` (whether billing is by kWh) are indexed by station."""
    dates = sessions["start"].dt.normalize()
    if sessions.empty or (dates.max() - dates.min()).days + 1 < _FEWEST_DAYS:
        raise InputError(f"{source}: has under {_FEWEST_DAYS} days of sessions, too few to plan from; give more")
    names = list(prices.index)
    counts = pd.crosstab(sessions["station"], dates.dt.day_of_week).reindex(index=names, columns=range(7), fill_value=0)
    first_dates = dates.groupby(sessions["station"]).min().reindex(names)
    weeks_open = ((dates.max() - first_dates).dt.days + 1).clip(lower=_FEWEST_DAYS).to_numpy() / 7
    means = sessions.groupby("station")[["energy_kwh", "stay_hours"]].mean().reindex(names)
    flat_tariff = Tariff(np.array([-np.inf]), np.ones(1))
    return Baseline(
        stations=names,
        prices=prices.to_numpy(float),
        sessions=counts.to_numpy(float) / weeks_open[:, None],
        billed=np.where(by_energy, means["energy_kwh"], means["stay_hours"]),
        kwh=means["energy_kwh"].fillna(0).to_numpy(),
        # The experiment's log may be large enough to be weighted, so its length must allow for the weights' noise.
        panel=session_panel(sessions, capacities, dict.fromkeys(names, flat_tariff), weighted=True),
        notes=notes,
    )
