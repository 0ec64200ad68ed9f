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

    Example:
        >>> print(Interval(0.59, 0.37, 0.81, 0.11))
        0.59 (95% interval 0.37 to 0.81)
    """

    estimate: float
    """The best single value."""
    low: float
    """The lower end of the interval."""
    high: float
    """The upper end of the interval."""
    standard_error: float
    """The clustered standard error of the estimate."""

    def __str__(self) -> str:
        return f"{self.estimate:.2f} (95% interval {self.low:.2f} to {self.high:.2f})"


@dataclass(frozen=True)
class PriceResponse:
    """The price elasticity that some data show, or the reason why they cannot tell.

    Elasticities are positive when demand falls as the price rises, as in a scenario: 0.59 means that a price 1% higher
    loses 0.59% of demand. Economists would write it as −0.59.

    Example:
        >>> PriceResponse("The log has no prices.", reason="no-prices").to_dict()["elasticity"]
        {'estimate': None, 'low': None, 'high': None}
    """

    explanation: str
    """The result, or why there is none, in sentences to show to the user."""
    reason: Reason | None = None
    """Why the data cannot tell; None if they can."""
    elasticity: float | None = None
    """Per cent of demand lost per 1% of price; None if the data cannot tell."""
    low: float | None = None
    """The lower end of the 95% interval. It can be below zero."""
    high: float | None = None
    """The upper end of the 95% interval."""
    standard_error: float | None = None
    """The clustered standard error of the elasticity."""
    reference_price: float | None = None
    """The middle of the prices that were compared (their geometric mean), at which the elasticity holds."""
    placebo: Interval | None = None
    """The apparent elasticity to a later price, which should be zero."""
    share_lost: Interval | None = None
    """The share of demand that was lost when free charging became paid, if the data hold such a step."""
    observations: int = 0
    """The number of station-hours that the regression used."""
    method: str = ""
    """The effects and clusters of the regression."""
    notes: tuple[str, ...] = ()
    """How the input was read."""

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values, as `evcs response --json` prints it."""
        fields = asdict(self)
        interval = {"estimate": fields.pop("elasticity"), "low": fields.pop("low"), "high": fields.pop("high")}
        coefficient = None if self.elasticity is None else -self.elasticity
        return {"elasticity": interval, "log_price_coefficient": coefficient, **fields, "notes": list(self.notes)}
