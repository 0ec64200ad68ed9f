"""Sessions as a log shows them: the stay, the charging time and the energy together, by the time of arrival."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from evcs_gym.scenario.fields import Positive, Share, Table

MAX_STAY_HOURS = 24.0 * 90

_ROWS = {"all": [0, 1], "weekdays": [0], "weekends": [1]}  # of the result of `group_by_hour`
_DAYS_A_WEEK = np.array([[5], [2]])  # weekdays, and days of the weekend

Hour = Annotated[int, Field(ge=0, le=24)]
Duration = Annotated[float, Field(ge=1e-6, le=MAX_STAY_HOURS)]


class SessionTypes(NamedTuple):
    """The types of session of one group, as `SessionGroup.types` returns them. Each array has one value a type.

    Attributes:
        shares: The share of the group's drivers who are of the type. The shares add up to 1.
        stay_hours: The mean time for which the vehicle holds its charger.
        charging_hours: The mean time for which it draws power.
        energy_kwh: The mean energy that it receives.
        spread: How far a session's times and energy lie from these means at most, as a share of them.

    Example:
        >>> SessionGroup(weights=[3, 1], stay_hours=[2, 9], energy_kwh=[11, 22]).types(11).shares.tolist()
        [0.75, 0.25]
    """

    shares: np.ndarray
    stay_hours: np.ndarray
    charging_hours: np.ndarray
    energy_kwh: np.ndarray
    spread: np.ndarray


class SessionGroup(Table):
    """The types of session of the drivers who arrive in some hours of some days. Each list has one value a type.

    A vehicle draws power evenly from the start of its session until it has its energy, and holds its charger until
    its stay ends. On a charger that is too slow for it, it charges for longer, and stays until it has finished.
    Every hour of the week must belong to exactly one of a station's groups.

    Example:
        >>> overnight = SessionGroup(hours=(22, 2), stay_hours=[9], energy_kwh=[22])
        >>> overnight.hours_of_day, overnight.types(power_kw=11).charging_hours.tolist()
        ([22, 23, 0, 1], [2.0])
    """

    days: Literal["all", "weekdays", "weekends"] = "all"
    """The days on which these drivers arrive."""
    hours: tuple[Hour, Hour] = (0, 24)
    """The hour of the day from which they arrive, and the one at which they stop. `[22, 6]` runs over midnight."""
    weights: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=1000)] = (1.0,)
    """How common each type is. Only the proportions matter."""
    stay_hours: tuple[Duration, ...]
    """The mean time, in hours, for which the vehicle holds its charger."""
    charging_hours: tuple[Duration, ...] | None = None
    """The mean time, in hours, for which the vehicle draws power. By default it charges at the charger's full power."""
    energy_kwh: tuple[Positive, ...]
    """The mean energy, in kWh, that the vehicle receives."""
    spread: tuple[Share, ...] | None = None
    """Each session's times and energy are multiplied by one factor, drawn evenly from 1 − spread to 1 + spread."""

    @property
    def hours_of_day(self) -> list[int]:
        """The hours, from 0 to 23, in which these drivers arrive."""
        first, until = self.hours
        if until <= first:
            until += 24
        return [hour % 24 for hour in range(first, until)]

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
        """Return the group as arrays, with the times that its sessions take on a charger of `power_kw` kilowatts."""
        energy = np.array(self.energy_kwh)
        charging = energy / power_kw
        if self.charging_hours is not None:
            charging = np.maximum(self.charging_hours, charging)
        spread = np.array(self.spread) if self.spread else np.zeros(len(energy))
        shares = np.divide(self.weights, sum(self.weights))
        return SessionTypes(shares, np.maximum(self.stay_hours, charging), charging, energy, spread)


def group_by_hour(groups: Sequence[SessionGroup]) -> np.ndarray:
    """Return the index of the group that arrives in each hour of a weekday and of a weekend day, (2, 24).

    Raises:
        ValueError: Unless every hour belongs to exactly one group.
    """
    index = np.zeros((2, 24), int)
    taken = np.zeros((2, 24), bool)
    for number, group in enumerate(groups):
        cells = np.ix_(_ROWS[group.days], group.hours_of_day)
        if taken[cells].any():
            earlier = index[cells].max()
            raise ValueError(f"sessions[{number}] shares an hour with sessions[{earlier}]; give each hour one group")
        index[cells] = number
        taken[cells] = True
    if not taken.all():
        weekend, hour = np.argwhere(~taken)[0]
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
    """Return the mean stay in hours and the mean energy in kWh over a week of arrivals at the given daily profiles."""
    hourly_rates = [np.repeat(rates, 24).reshape(24, -1).mean(axis=1) for rates in (weekday_rates, weekend_rates)]
    arrivals = _DAYS_A_WEEK * (np.array(hourly_rates) + 1e-12)  # where nobody comes, all hours weigh alike
    weights = np.bincount(group_by_hour(groups).ravel(), arrivals.ravel()) / arrivals.sum()
    all_types = [group.types(power_kw) for group in groups]
    stay, energy = weights @ [(types.shares @ types.stay_hours, types.shares @ types.energy_kwh) for types in all_types]
    return float(stay), float(energy)
