"""Sessions as a log shows them: the stay, the charging time and the energy together, by the time of arrival."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from evcs_gym.scenario.fields import Positive, Share, Table

MAX_STAY_HOURS = 24.0 * 90

Hour = Annotated[int, Field(ge=0, le=24)]
Duration = Annotated[float, Field(ge=1e-6, le=MAX_STAY_HOURS)]


class SessionTypes(NamedTuple):
    """The types of one group. Each field has one value a type."""

    shares: np.ndarray
    stay_hours: np.ndarray
    charging_hours: np.ndarray
    energy_kwh: np.ndarray
    spread: np.ndarray


class SessionGroup(Table):
    """The types of session of the drivers who arrive in some hours of some days. Each list has one value a type.

    A vehicle draws power evenly from the start of its session until it has its energy, and holds its charger until
    its stay ends. On a charger that is too slow for it, it charges for longer, and stays until it has finished.
    """

    days: Literal["all", "weekdays", "weekends"] = "all"
    """The days on which these drivers arrive."""
    hours: tuple[Hour, Hour] = (0, 24)
    """The hour of the day from which they arrive, and the one at which they stop. `[22, 6]` runs over midnight."""
    weights: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=1000)] = (1.0,)
    """How common each type is. Only the proportions matter."""
    stay_hours: tuple[Duration, ...]
    """The mean time for which the vehicle holds its charger."""
    charging_hours: tuple[Duration, ...] | None = None
    """The mean time for which it draws power. By default it charges at the charger's full power."""
    energy_kwh: tuple[Positive, ...]
    """The mean energy that it receives."""
    spread: tuple[Share, ...] | None = None
    """Each session's times and energy are multiplied by one factor, drawn evenly from 1 − spread to 1 + spread."""

    @property
    def hours_of_day(self) -> list[int]:
        """The hours, from 0 to 23, in which these drivers arrive."""
        first, until = self.hours
        return [hour % 24 for hour in range(first, until if until > first else until + 24)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for field in ("stay_hours", "charging_hours", "energy_kwh", "spread"):
            values = getattr(self, field)
            if values is not None and len(values) != len(self.weights):
                raise ValueError(f"{field} has {len(values)} values and weights {len(self.weights)}; give one a type")
        if self.charging_hours and any(np.greater(self.charging_hours, self.stay_hours)):
            raise ValueError("a vehicle cannot charge for longer than it stays; lower charging_hours")
        return self

    def types(self, power_kw: float) -> SessionTypes:
        """The group as arrays, with the times that its sessions take on a charger of `power_kw`."""
        energy = np.array(self.energy_kwh)
        charging = np.maximum(self.charging_hours or 0.0, energy / power_kw)
        spread = np.array(self.spread) if self.spread else np.zeros(len(energy))
        shares = np.divide(self.weights, sum(self.weights))
        return SessionTypes(shares, np.maximum(self.stay_hours, charging), charging, energy, spread)


def group_by_hour(groups: Sequence[SessionGroup]) -> np.ndarray:
    """The index of the group that arrives in each hour of a weekday and of a weekend day, (2, 24).

    Raises ValueError unless every hour belongs to exactly one group.
    """
    index = np.full((2, 24), -1)
    for number, group in enumerate(groups):
        cells = np.ix_({"all": [0, 1], "weekdays": [0], "weekends": [1]}[group.days], group.hours_of_day)
        if (earlier := index[cells].max()) >= 0:
            raise ValueError(f"sessions[{number}] shares an hour with sessions[{earlier}]; give each hour one group")
        index[cells] = number
    if (index < 0).any():
        weekend, hour = np.argwhere(index < 0)[0]
        days = "weekends" if weekend else "weekdays"
        raise ValueError(f"sessions: no group covers hour {hour} on {days}; add one, or widen another's hours")
    return index


@lru_cache(maxsize=4096)
def mean_session(
    groups: tuple[SessionGroup, ...],
    weekday_rates: tuple[float, ...],
    weekend_rates: tuple[float, ...],
    power_kw: float,
) -> tuple[float, float]:
    """The mean stay in hours and the mean energy in kWh over a week of arrivals at the given daily profiles."""
    by_hour = [np.repeat(rates, 24).reshape(24, -1).mean(axis=1) for rates in (weekday_rates, weekend_rates)]
    arrivals = np.array([[5], [2]]) * (np.array(by_hour) + 1e-12)
    weights = np.bincount(group_by_hour(groups).ravel(), arrivals.ravel()) / arrivals.sum()
    types = [group.types(power_kw) for group in groups]
    stay, energy = weights @ [(t.shares @ t.stay_hours, t.shares @ t.energy_kwh) for t in types]
    return float(stay), float(energy)
