"""Discounted cash flow. Flow 0 is the investment today, and flow n comes at the end of year n."""

import numpy as np
from numpy.typing import ArrayLike


def discount_factors(interest: float, years: int) -> np.ndarray:
    """Return the present value of 1 that is paid today, and of 1 that is paid at the end of each of the years."""
    return (1 + interest) ** -np.arange(years + 1.0)


def net_present_value(flows: ArrayLike, interest: float) -> float:
    """Return the sum of the discounted flows.

    Example:
        >>> round(net_present_value([-100, 60, 60], 0.1), 2)
        4.13
    """
    flows = np.asarray(flows, float)
    return float(flows @ discount_factors(interest, len(flows) - 1))


def internal_rate(flows: ArrayLike) -> float | None:
    """Return the rate at which the net present value is zero: the one nearest zero, or None if there is none.

    Example:
        >>> round(internal_rate([-100, 60, 60]), 4)
        0.1307
    """
    flows = np.asarray(flows, float)
    if flows[0] >= 0:
        return None
    roots = np.roots(flows[::-1])  # the NPV is a polynomial in 1 ÷ (1 + rate)
    rates = 1 / roots.real[(roots.imag == 0) & (roots.real > 0)] - 1
    return float(rates[np.abs(rates).argmin()]) if len(rates) else None


def payback_years(flows: ArrayLike) -> float | None:
    """Return the time from which the running total stays at or above zero, or None if it ends below zero.

    Cash comes in evenly within a year.

    Example:
        >>> payback_years([-100, 40, 40, 40])
        2.5
    """
    totals = np.cumsum(np.asarray(flows, float))
    if totals[-1] < 0:
        return None
    if totals.min() >= 0:
        return 0.0
    last = np.flatnonzero(totals < 0)[-1]
    return float(last - totals[last] / (totals[last + 1] - totals[last]))
