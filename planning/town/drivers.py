"""The drivers whom every siting method plans for: how much they charge in public, and when and for how long."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from evcs_gym.scenario import Amount, Positive, Share, Table

PURPOSES = ("overnight", "workplace", "destination", "fast")
"""The first three charge slowly where the car is parked anyway. The last makes a stop in order to charge."""
OVERNIGHT, WORKPLACE, DESTINATION, FAST = range(len(PURPOSES))


class Charging(Table):
    """The sessions of one purpose, such as overnight charging. `Drivers` has one for each purpose.

    What is left out comes from the town's log, if there is one, or else is assumed.

    Example:
        >>> Drivers(overnight=Charging(share=0.4, stay_hours=10)).overnight.stay_hours
        10.0
    """

    share: Share | None = None
    """Its share of the energy that is charged in public. The purposes without a share divide the rest."""
    session_kwh: Annotated[float, Field(ge=0.5, le=1000)] | None = None
    """Mean energy of a session."""
    stay_hours: Annotated[float, Field(ge=0.05, le=72)] | None = None
    """Mean time at the charger. It is longer where a charger is too slow to deliver the energy in it."""
    arrivals: Annotated[tuple[Amount, ...], Field(min_length=24, max_length=24)] | None = None
    """How the arrivals are spread over the 24 hours, in any unit."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.arrivals is not None and not any(self.arrivals):
            raise ValueError("arrivals are all zero; give at least one hour a value")
        return self


class Drivers(Table):
    """How much a town's electric cars charge in public. All defaults are assumed.

    The energy a day is vehicles × `km_per_day` × `kwh_per_km` × `public_share`. With a trip table, the km that its
    electric trips cover take the place of the first two.

    Example:
        >>> drivers = Drivers(vehicles=2000, fast={"share": 0.3})
        >>> round(drivers.vehicles * drivers.km_per_day * drivers.kwh_per_km * drivers.public_share)
        5600
    """

    population: Positive | None = None
    """The residents of the whole map, in place of the total of the zones or the estimate from the map."""
    cars_per_resident: Annotated[float, Field(gt=0, le=2)] = 0.45
    """Cars of all kinds for each resident."""
    vehicles: Positive | None = None
    """The electric cars, in place of residents × `cars_per_resident` × the electric share."""
    km_per_day: Annotated[float, Field(gt=0, le=2000)] = 35.0
    """The distance that a car drives on a mean day."""
    kwh_per_km: Annotated[float, Field(gt=0, le=5)] = 0.2
    """The energy that an electric car uses for each km."""
    public_share: Annotated[float, Field(gt=0, le=1)] = 0.4
    """The share of that energy that is charged in public."""
    overnight: Charging = Charging()
    """Slow charging near home. Assumed: 25% of the public energy, in sessions of 20 kWh and 12 hours."""
    workplace: Charging = Charging()
    """Slow charging near work. Assumed: 15%, in sessions of 16 kWh and 7 hours."""
    destination: Charging = Charging()
    """Slow charging near shops and other places. Assumed: 10%, in sessions of 9 kWh and 2 hours."""
    fast: Charging = Charging()
    """Fast charging on the way. Assumed: 50%, in sessions of 30 kWh and half an hour."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [share for name in PURPOSES if (share := getattr(self, name).share) is not None]
        if sum(given) > 1.001 or (len(given) == len(PURPOSES) and sum(given) < 0.999):
            raise ValueError(f"the shares of {', '.join(PURPOSES)} add up to {sum(given):g}; make them add up to 1")
        return self


@dataclass(frozen=True, eq=False)
class Purpose:
    """The sessions of one purpose, once the settings, the log and the assumptions have been combined.

    Attributes:
        name: One of `PURPOSES`.
        share: Its share of the energy that is charged in public.
        session_kwh: The mean energy of a session.
        stay_hours: The mean time at a charger that is fast enough to deliver that energy.
        arrivals: The share of the drivers who come in each of the 24 hours.
        spread: A session's stay and energy are their means times one factor, which is uniform on 1 ± `spread`.
    """

    name: str
    share: float
    session_kwh: float
    stay_hours: float
    arrivals: np.ndarray
    spread: float

    def stay_at(self, power_kw: float) -> float:
        """Return the mean hours at a charger of this power."""
        return max(self.stay_hours, self.session_kwh / power_kw)

    def occupancy(self, power_kw: float) -> np.ndarray:
        """Return the chargers in use in each hour for each kWh a day, if nobody were turned away (the offered load)."""
        steps = 12  # in an hour
        stays = self.stay_at(power_kw) * (1 + self.spread * np.linspace(-0.98, 0.98, 50))  # of 50 equal classes
        lags = np.arange(int(stays.max() * steps) + 1)
        hours_present = np.clip(steps * stays[:, None] - lags, 0, 1).mean(axis=0) / steps
        rates = np.repeat(self.arrivals, steps)
        present = rates[(np.arange(24 * steps)[:, None] - lags) % (24 * steps)] @ hours_present
        return present.reshape(24, steps).mean(axis=1) / self.session_kwh


def _around(*peaks: tuple[float, float, float]) -> np.ndarray:
    """Return arrivals by hour from bell curves on the clock, each given as (hour, width in hours, weight)."""
    total = np.zeros(24)
    for hour, width, weight in peaks:
        curve = np.exp(-0.5 * (((np.arange(24) + 0.5 - hour + 12) % 24 - 12) / width) ** 2)
        total += weight * curve / curve.sum()
    return total / total.sum()


ASSUMED = (
    Purpose("overnight", 0.25, 20.0, 12.0, _around((19, 2.2, 1)), 0.4),
    Purpose("workplace", 0.15, 16.0, 7.0, _around((8.5, 1.2, 0.85), (13, 1.5, 0.15)), 0.4),
    Purpose("destination", 0.10, 9.0, 2.0, _around((12, 2.5, 0.55), (17.5, 2.2, 0.45)), 0.7),
    Purpose("fast", 0.50, 30.0, 0.5, _around((11.5, 3, 0.45), (17, 3, 0.55)), 0.8),
)
