"""The tariffs that a log's own prices reveal.

A log shows a price only when somebody paid it. Keeping just the hours with a session would hide the hours that a high
price emptied, and understate the elasticity. So a price counts as known from the session that reveals it until the
next time of day at which prices tend to change. The revealing session itself is not counted. What follows it is an
unselected stretch of arrivals at a known price.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_gym.response.panel import Tariff, hours_since_1970

_QUARTERS = 96  # prices may change at any quarter of an hour
_SAME_PRICE = 0.02  # prices worked out from rounded costs differ by this share
_FEW_SURPRISES = 0.01  # of the sessions
_BLUR = 0.01  # of the variance of the prices
_SEVERAL = 3
_FREQUENT_CHANGE = 0.1  # of the days
_FREE_WINDOW = 21  # sessions


class _Reading(NamedTuple):
    tariffs: list[Tariff]
    surprises: float
    """The share of counted sessions that paid another price than the one before."""
    noise: float


def revealed_tariffs(sessions: pd.DataFrame) -> tuple[dict[str, Tariff], float]:
    """Return the tariff of each station with prices, and the variance of the error in their logarithms."""
    priced = sessions.loc[sessions["price"] >= 0, ["station", "arrival", "price"]].sort_values("arrival")
    if (free := priced["price"] == 0).any():
        # A free session among paid ones is a waiver or a fault, and says nothing about the tariff.
        nearby = free.groupby(priced["station"]).transform(
            lambda flags: flags.rolling(_FREE_WINDOW, center=True, min_periods=1).mean()
        )
        priced = priced[free == (nearby > 0.5)]
    if priced.empty:
        return {}, 0.0
    station, names = pd.factorize(priced["station"], sort=True)
    times, prices = hours_since_1970(priced["arrival"]), priced["price"].to_numpy()
    order = np.argsort(station, kind="stable")
    own = _read(station[order], times[order], prices[order])
    shared = _read(np.zeros_like(station), times, prices) if len(names) > 1 else own
    # One tariff for all stations is revealed sooner, but it must explain the prices as well as their own do.
    if shared.surprises <= _FEW_SURPRISES and shared.noise <= 2 * own.noise + 1e-9:
        return dict.fromkeys(names, shared.tariffs[0]), shared.noise
    return dict(zip(names, own.tariffs, strict=True)), own.noise


def _read(group: np.ndarray, times: np.ndarray, prices: np.ndarray) -> _Reading:
    """Find a tariff for each group of sessions. They are sorted by group and time.

    Rare changes are first left to surprise the reader, which wastes fewer sessions. If that blurs the prices, every
    time of day with several changes is allowed for.
    """
    reading = _read_with(group, times, prices, _FEW_SURPRISES)
    log_prices = pd.Series(np.log(prices[prices > 0]))
    variance = (log_prices - log_prices.groupby(group[prices > 0]).transform("mean")).pow(2).mean()
    return _read_with(group, times, prices, 0.0) if reading.noise > _BLUR * variance else reading


def _read_with(group: np.ndarray, times: np.ndarray, prices: np.ndarray, surprises: float) -> _Reading:
    quarter = np.floor(times * 4 + 1e-7).astype(int)
    follows = np.append(False, group[1:] == group[:-1])
    changed = follows & ~np.isclose(prices, np.roll(prices, 1), rtol=_SAME_PRICE, atol=0)
    days = len(np.unique(group * 2**32 + quarter // _QUARTERS))
    wait = _quarters_until_change(quarter, follows, changed, days, surprises)
    expires = quarter + wait[quarter % _QUARTERS]
    reveals = ~follows | (quarter >= np.roll(expires, 1))

    starts = np.flatnonzero(reveals | changed)
    spell_price = pd.Series(prices).groupby(np.cumsum(reveals | changed)).median().to_numpy()
    lasts = np.append(starts[1:], len(times)) - 1
    ends_unknown = np.append(reveals[starts[1:]], True)
    steps = np.column_stack([times[starts] + 1e-7, np.where(ends_unknown, expires[lasts] / 4, np.nan)])
    values = np.column_stack([spell_price, np.full(len(starts), np.nan)])
    cuts = np.flatnonzero(np.diff(group[starts])) + 1
    tariffs = [
        Tariff(step[np.isfinite(step)], value[np.isfinite(step)])
        for step, value in zip(np.split(steps, cuts), np.split(values, cuts), strict=True)
    ]
    paid = ~reveals & (prices > 0) & (np.roll(prices, 1) > 0)
    noise = np.square(np.log(prices[paid] / np.roll(prices, 1)[paid])).sum() / max(2 * paid.sum(), 1)
    return _Reading(tariffs, (changed & ~reveals).sum() / max((~reveals).sum(), 1), float(noise))


def _quarters_until_change(
    quarter: np.ndarray, follows: np.ndarray, changed: np.ndarray, days: int, surprises: float
) -> np.ndarray:
    """For each quarter of the day, return how many pass until prices may change; infinity if they seldom do.

    Times of day are added, the most telling first, until they explain the changes between successive sessions, but
    for a share `surprises` of the sessions.
    """
    before = np.roll(quarter, 1)
    # A pair of successive sessions matters only by the quarter of the first and the quarters between the two.
    kind = before % _QUARTERS * (_QUARTERS + 1) + (quarter - before).clip(0, _QUARTERS)
    kinds, kind = np.unique(kind, return_inverse=True)
    pairs, changes = np.bincount(kind, follows), np.bincount(kind, changed)
    first, length = np.divmod(kinds, _QUARTERS + 1)
    of_day = np.arange(_QUARTERS)
    spans = (of_day[:, None] - first - 1) % _QUARTERS < length
    roundness = 0.2 * (of_day % 4 == 0) + 0.1 * (of_day % 2 == 0) + 0.4 * (of_day == 0)  # breaks ties
    chosen = []
    while True:
        explained = spans @ changes
        best = int(np.argmax(explained + roundness))
        enough = changes.sum() <= surprises * pairs.sum() and explained[best] < _FREQUENT_CHANGE * days
        if enough or explained[best] < (1 if surprises else _SEVERAL):
            break
        chosen.append(best)
        pairs, changes = pairs * ~spans[best], changes * ~spans[best]
    if not chosen:
        return np.full(_QUARTERS, np.inf)
    return ((np.array(chosen)[:, None] - of_day - 1) % _QUARTERS + 1).min(axis=0)
