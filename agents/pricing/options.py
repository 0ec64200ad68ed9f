"""What an operator can tell `price_network`."""

import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from evcs_gym.errors import option
from evcs_gym.scenario import Positive, PriceRules, Series, Share, SignedAmount, Table

Elasticity = Annotated[float, Field(ge=0.01, le=20)]


class PriceOptions(Table):
    """What a log does not reveal, and the operator's rules. The report names every value that it had to assume.

    Example:
        >>> PriceOptions(price=0.45, energy_price_per_kwh=0.2, rules={"round_to": 0.05}).rules.round_to
        0.05
    """

    price: Positive | None = None
    """Today's price per kWh. By default it is the log's, or 0.30 if the log has none."""
    energy_price_per_kwh: Series[SignedAmount] | None = None
    """What the operator pays for energy: one price, or one for each hour of the day. By default 40% of `price`."""
    currency: Annotated[str, Field(min_length=1, max_length=10)] | None = None
    """The currency of the prices, such as EUR. It only labels them."""
    lowest_price_ratio: Annotated[float, Field(ge=0, le=1)] = 0.6
    """The lowest price that may be posted ÷ today's."""
    highest_price_ratio: Annotated[float, Field(ge=1, le=100)] = 2.0
    """The highest price that may be posted ÷ today's."""
    qos_target: Share = 0.8
    """The quality of service that each station must keep over the week. At 0.8, about 27% may find it full."""
    elasticity: Elasticity | None = None
    """The per cent of drivers lost for each 1% of price. By default it is estimated from the log, or else assumed."""
    elasticity_range: tuple[Elasticity, Elasticity] | None = None
    """The lowest and highest plausible elasticity. By default it is the estimate's interval, or the published range."""
    return_share: Share = 0.0
    """The share of the drivers put off by a higher price who come back later."""
    growth: Annotated[float, Field(gt=0, le=1000)] = 1.0
    """Price for this many times the log's demand."""
    rules: PriceRules = PriceRules()
    """The operator's rules for prices: bands, rounding, a largest step and a cap."""
    first: datetime.date | None = None
    """The first day to fit the model to. By default a recent period is chosen."""
    until: datetime.date | None = None
    """The day after the last one to use. The held-back weeks end there."""
    held_back_weeks: Annotated[int, Field(ge=1, le=520)] | None = None
    """The last weeks of the log that are kept from the fit and replayed. By default 4, or fewer in a short log."""
    steps: Annotated[int, Field(ge=1, le=10**10)] | None = None
    """The slots that TD3 learns from. The default depends on the number of stations."""
    effort: Annotated[float, Field(ge=0.01, le=100)] = 1.0
    """Multiplies the number of simulated weeks. More of them give narrower intervals and take longer."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lowest_price_ratio == self.highest_price_ratio:
            raise ValueError(f"no price but today's is allowed; raise {option('highest_price_ratio')}")
        if self.elasticity_range:
            low, high = self.elasticity_range
            if low > high:
                raise ValueError(f"{option('elasticity_range')} is the lowest and the highest value; swap the two")
            if self.elasticity is not None and not low <= self.elasticity <= high:
                raise ValueError(f"{option('elasticity')} lies outside {option('elasticity_range')}; widen the range")
        return self
