"""What an estimate of the price response reports, and what is assumed without one."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from evcs_gym.scenario.settings import EVIDENCE_RANGE

DEFAULT_RANGE = EVIDENCE_RANGE
"""The elasticities to allow for when the data cannot tell."""

DEFAULT_RANGE_SOURCE = (
    "The range 0.35 to 1.0 is assumed. It holds the estimates for a Portuguese supermarket (0.59, from the data of "
    "Silva et al. 2025) and for Shenzhen (0.76, Kuang et al. 2024), with room for drivers who have less or more choice."
)
"""The sentences that tell a user where `DEFAULT_RANGE` comes from."""

Reason = Literal[
    "no-prices",
    "constant-prices",
    "time-of-use",
    "single-change",
    "free-to-paid",
    "prices-differ-by-driver",
    "prices-follow-demand",
    "placebo-failed",
    "too-little-data",
]


@dataclass(frozen=True)
class Interval:
    """An estimate with its 95% confidence interval.

    Attributes:
        estimate: The best single value.
        low: The lower end of the interval.
        high: The upper end of the interval.
        standard_error: The clustered standard error of the estimate.

    Example:
        >>> print(Interval(0.59, 0.37, 0.81, 0.11))
        0.59 (95% interval 0.37 to 0.81)
    """

    estimate: float
    low: float
    high: float
    standard_error: float

    def __str__(self) -> str:
        return f"{self.estimate:.2f} (95% interval {self.low:.2f} to {self.high:.2f})"


@dataclass(frozen=True)
class PriceResponse:
    """The price elasticity that some data show, or the reason why they cannot tell.

    Elasticities are positive when demand falls as the price rises, as in a scenario: 0.59 means that a price 1% higher
    loses 0.59% of demand. Economists would write it as −0.59.

    Attributes:
        explanation: The result, or why there is none, in sentences to show to the user.
        reason: Why the data cannot tell, such as "constant-prices"; None if they can.
        elasticity: Per cent of demand lost per 1% of price; None if the data cannot tell.
        low: The lower end of the 95% interval. It can be below zero.
        high: The upper end of the 95% interval.
        standard_error: The clustered standard error of the elasticity.
        reference_price: The geometric mean of the prices that were compared, at which the elasticity holds.
        placebo: The apparent elasticity to a later price, which should be zero.
        share_lost: The share of demand that was lost when free charging became paid, if the data hold such a step.
        observations: The number of station-hours that the regression used.
        method: The effects and clusters of the regression.
        notes: Sentences on how the input was read, and on what may bias the estimate.

    Example:
        >>> import pandas as pd
        >>> from evcs_gym.response import estimate_response
        >>> table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=28), "sessions": 40, "price": 0.3})
        >>> estimate_response(table).explanation
        "The data cannot tell the elasticity (constant-prices): no station's price ever changed."
    """

    explanation: str
    reason: Reason | None = None
    elasticity: float | None = None
    low: float | None = None
    high: float | None = None
    standard_error: float | None = None
    reference_price: float | None = None
    placebo: Interval | None = None
    share_lost: Interval | None = None
    observations: int = 0
    method: str = ""
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values, as `evcs response --json` prints it.

        Example:
            >>> PriceResponse("The log has no prices.", reason="no-prices").to_dict()["elasticity"]
            {'estimate': None, 'low': None, 'high': None}
        """
        fields = asdict(self)
        interval = {"estimate": fields.pop("elasticity"), "low": fields.pop("low"), "high": fields.pop("high")}
        coefficient = None if self.elasticity is None else -self.elasticity
        return {"elasticity": interval, "log_price_coefficient": coefficient, **fields, "notes": list(self.notes)}
