"""Comparing a scenario with a charging log."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from evcs_gym.data.activity import Activity, logged_activity, simulated_activity
from evcs_gym.data.logs.charging_log import ChargingLog
from evcs_gym.data.periods import Period, as_log, sessions_at
from evcs_gym.envs.spaces import check_seed
from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.tables.reader import Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Validation:
    """The comparison of a scenario with a log, as `validate` returns it.

    Attributes:
        scenario: The model.
        period: The days of the log that were compared.
        log: What the log shows.
        model: The same quantities, simulated at the scenario's reference prices.
        notes: Sentences that say what to know when reading the figures.

    Example:
        >>> from evcs_gym.data import fit_scenario, read_log
        >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01-01", periods=84, freq="8h"), "minutes": 90}))
        >>> print(validate(fit_scenario(log).scenario, log, first="2024-01-15").period)
        2024-01-15 to 2024-01-28
    """

    scenario: Scenario
    period: Period
    log: Activity
    model: Activity
    notes: tuple[str, ...]

    @property
    def occupancy_error(self) -> float:
        """Σ|model − log| ÷ Σ log of the mean number of vehicles present at the end of each slot of the day.

        Example:
            >>> from evcs_gym.data import FitOptions, fit_scenario, read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=99, freq="5h"), "hours": 3}))
            >>> fit_scenario(log, FitOptions(model="observed")).validation.occupancy_error < 0.1
            True
        """
        return _error(self.model.occupancy.sum(axis=1), self.log.occupancy.sum(axis=1))

    @property
    def load_error(self) -> float | None:
        """Σ|model − log| ÷ Σ log of the mean power in each slot of the day. It is None if the log has no energy.

        Example:
            >>> from evcs_gym.data import fit_scenario, read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
            >>> print(fit_scenario(log).validation.load_error)
            None
        """
        logged = self.log.load_kw.sum(axis=1)
        return _error(self.model.load_kw.sum(axis=1), logged) if logged.any() else None

    def to_dict(self) -> dict[str, Any]:
        """Return a summary in plain types, fit for JSON. Each quantity is given for the `log` and for the `model`.

        Example:
            >>> from evcs_gym.data import fit_scenario, read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
            >>> fit_scenario(log).validation.to_dict()["sessions_per_day"]["log"]
            3.0
        """

        def both(measure: Callable[[Activity], Any]) -> dict[str, Any]:
            return {"log": np.asarray(measure(self.log)).tolist(), "model": np.asarray(measure(self.model)).tolist()}

        kwh_per_day = both(lambda activity: 24 * activity.load_kw.mean(axis=0).sum())
        load_kw_by_slot = both(lambda activity: activity.load_kw.sum(axis=1))
        if self.load_error is None:
            kwh_per_day["log"] = load_kw_by_slot["log"] = None
        return {
            "from": str(self.period.first),
            "until": str(self.period.until),
            "occupancy_error": self.occupancy_error,
            "load_error": self.load_error,
            "sessions_per_day": both(lambda activity: activity.sessions.sum()),
            "kwh_per_day": kwh_per_day,
            "time_full": both(lambda activity: activity.time_full.mean()),
            "daily_sessions_sd": both(lambda activity: activity.daily_sessions_sd),
            "occupancy_by_slot": both(lambda activity: activity.occupancy.sum(axis=1)),
            "load_kw_by_slot": load_kw_by_slot,
            "stations": self.to_frame().to_dict("records"),
            "notes": list(self.notes),
        }

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each station, with its sessions a day and its share of the time full, logged and simulated.

        Example:
            >>> from evcs_gym.data import fit_scenario, read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
            >>> fit_scenario(log).validation.to_frame()["logged_per_day"].tolist()
            [3.0]
        """
        return pd.DataFrame(
            {
                "station": self.scenario.names,
                "logged_per_day": self.log.sessions,
                "simulated_per_day": self.model.sessions,
                "logged_time_full": self.log.time_full,
                "simulated_time_full": self.model.time_full,
            }
        )

    def plot(self) -> Figure:
        """Draw occupancy and load by hour, the sessions of a day, and each station's sessions, for log and model.

        Returns:
            A Matplotlib figure, whose `savefig` writes it to a file.

        Example:
            >>> from evcs_gym.data import fit_scenario, read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
            >>> figure = fit_scenario(log).validation.plot()
        """
        from evcs_gym.plots.validation import plot_comparison

        title = f"{self.scenario.name} against its log, {self.period}"
        return plot_comparison(title, self.log, self.model, self.occupancy_error, self.load_error)


def validate(
    scenario: ScenarioLike, log: ChargingLog | Source, *, first: Any = None, until: Any = None, seed: int = 0
) -> Validation:
    """Simulate a scenario at its reference prices, and compare it with a log.

    The episodes are those that an agent trains on, so an episodic scenario starts each of them with empty stations.

    Args:
        scenario: The model. Its arrivals must span 24 hours.
        log: The result of `read_log`, or a file or DataFrame, which is read in the scenario's `timezone`.
        first: The first day to compare, such as "2024-01-01".
        until: The day after the last. With neither date, the period is the one that the scenario was fitted to if the
            log has sessions in it, and else the whole log.
        seed: Fixes the simulated drivers.

    Returns:
        Sessions, energy, occupancy, load, time full and the spread between days, for the log and for the model.

    Raises:
        InputError: If the log has no session in the period at any of the scenario's stations.

    Example:
        >>> import agents, evcs_gym
        >>> scenario = evcs_gym.load_scenario("TwoStations").replace(operation="continuous")
        >>> run = evcs_gym.simulate(agents.load_policy("lowest", scenario), scenario, days=30)
        >>> validate(scenario, run.sessions()).occupancy_error < 0.05
        True
    """
    scenario = load_scenario(scenario)
    if abs(scenario.profile_slots * scenario.slot_hours - 24) > 1e-9:
        raise InputError(f"{scenario.name}: a comparison by hour needs arrivals that span 24 hours; fit it to a log")
    log = as_log(log, scenario.timezone)
    fitted = scenario.fitted
    if first is None and until is None and fitted and Period(fitted.first, fitted.until).holds(log.sessions).any():
        first, until = fitted.first, fitted.until
    period = Period.of(log.sessions, first, until)
    sessions, notes = sessions_at(log, scenario, first, until)
    if abs(scenario.growth - 1) > 1e-6:
        notes.append(f"The scenario was fitted with {scenario.growth:g} times the demand of its log.")
    inside = sessions[period.holds(sessions)]
    if (unknown := (inside["charging_hours"].isna() & inside["energy_kwh"].notna()).mean()) > 0.05:
        notes.append(f"{unknown:.0%} of the sessions have no charging time, so the log's load by hour is an estimate.")
    logged = logged_activity(sessions, scenario, period)
    simulated = simulated_activity(scenario, period, check_seed(seed))
    return Validation(scenario, period, logged, simulated, tuple(notes))


def _error(model: np.ndarray, log: np.ndarray) -> float:
    """Return Σ|model − log| ÷ Σ log. If the log is zero throughout, as with a few short sessions, it is 0 or 1."""
    if not log.any():
        return float(model.any())
    return float(np.abs(model - log).sum() / log.sum())
