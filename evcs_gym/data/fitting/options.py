"""The settings of a fit."""

import datetime
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evcs_gym.errors import option
from evcs_gym.scenario.fields import Amount, Elasticity, Positive, Share, Table
from evcs_gym.scenario.network import Objective


class FitOptions(Table):
    """The model and the period to fit, and what a log does not reveal.

    Example:
        >>> FitOptions(model="observed", first="2024-01-01", growth=2).first.year
        2024
    """

    model: Literal["markov", "observed"] = "markov"
    """`observed` reproduces the log, with stays by hour of arrival. `markov` is rougher, but has an exact optimum."""
    first: datetime.date | None = None
    """The first day to fit. By default the log's first; `observed` takes the recent weeks of a long log."""
    until: datetime.date | None = None
    """The day after the last one to fit. By default the log runs to its end."""
    elasticity: Elasticity = 0.76
    """Per cent of demand lost per 1% of price. Unless it is given, it is estimated where the log's prices allow.
    The default is the mean that Kuang et al. (2024) found for public charging in Shenzhen."""
    growth: Annotated[float, Field(gt=0, le=1e6)] = 1.0
    """The factor by which the log's demand is multiplied."""
    price: Positive = 1.0
    """The price while the log was recorded. Under `markov` it is per hour, and becomes the lowest price. Under
    `observed` it is per kWh and lies inside the range; unless it is given, it is the log's, or else 0.30."""
    max_price_ratio: Annotated[float, Field(ge=1, le=100)] = 2.0
    """The highest price that policies may ask, divided by the lowest."""
    qos_target: Share = 0.8
    """The lowest acceptable quality of service at every station."""
    objective: Objective = "throughput"
    """What policies will be rewarded for."""
    slot_minutes: Annotated[int, Field(ge=1, le=1440)] = 60
    """The time between two changes of price. It must divide a day."""
    service: Literal["exponential", "lognormal", "empirical"] = "exponential"
    """The distribution of the stays under `markov`."""
    weekends: bool = False
    """Fit Saturdays and Sundays apart, and make the episode a week. `observed` always does."""
    power_kw: Positive = 7.0
    """The power that is assumed if the log has no energy."""
    energy_price_per_kwh: Amount = 0.0
    """What the operator pays. It matters under the profit objective."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.model == "observed" and self.service != "exponential":
            raise ValueError(f"the observed model takes its stays from the log; leave out {option('service')}")
        if self.first and self.until and self.first >= self.until:
            raise ValueError(f"{option('first', flag='--from')} must be before {option('until')}; swap the two")
        return self
