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
_FEW_UNFORESEEN = 0.01  # the share of sessions that may meet a change of price at another time than the usual ones
_TOLERABLE_NOISE = 0.01  # as a share of the variance of the log prices
_SEVERAL_CHANGES = 3
_FREQUENT_CHANGE = 0.1  # prices that change at one time on this share of the days always make it a usual time
_FREE_WINDOW = 21  # the sessions around a free one that show whether charging was free for all


class _Reading(NamedTuple):
    """The tariffs of some groups of sessions, and how well they explain the prices paid."""

    tariffs: list[Tariff]
    unforeseen: float
    """The share of counted sessions that paid another price than the one before."""
    noise: float
    """The variance of the error in the logarithm of the price."""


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
    times = hours_since_1970(priced["arrival"])
    prices = priced["price"].to_numpy()
    order = np.argsort(station, kind="stable")
    own = _read(station[order], times[order], prices[order])
    shared = _read(np.zeros_like(station), times, prices) if len(names) > 1 else own
    # One tariff for all stations is revealed sooner, but it must explain the prices as well as their own do.
    if shared.unforeseen <= _FEW_UNFORESEEN and shared.noise <= 2 * own.noise + 1e-9:
        return dict.fromkeys(names, shared.tariffs[0]), shared.noise
    return dict(zip(names, own.tariffs, strict=True)), own.noise


def _read(group: np.ndarray, times: np.ndarray, prices: np.ndarray) -> _Reading:
    """Find a tariff for each group of sessions. They are sorted by group and time.

    Each time of day at which prices may change costs a session a day, so rare changes are first left unforeseen. If
    that makes the prices too noisy, every time of day with several changes is allowed for.
    """
    reading = _read_with(group, times, prices, _FEW_UNFORESEEN)
    log_prices = pd.Series(np.log(prices[prices > 0]))
    variance = (log_prices - log_prices.groupby(group[prices > 0]).transform("mean")).pow(2).mean()
    return _read_with(group, times, prices, 0.0) if reading.noise > _TOLERABLE_NOISE * variance else reading


def _read_with(group: np.ndarray, times: np.ndarray, prices: np.ndarray, unforeseen: float) -> _Reading:
    """Find the tariffs, with at most the share `unforeseen` of the sessions meeting a change at an unusual time."""
    quarter = np.floor(times * 4 + 1e-7).astype(int)
    previous_prices = np.roll(prices, 1)
    follows = np.append(False, group[1:] == group[:-1])  # whether a session is not its group's first
    changed = follows & ~np.isclose(prices, previous_prices, rtol=_SAME_PRICE, atol=0)
    days = len(np.unique(group * 2**32 + quarter // _QUARTERS))
    wait = _quarters_until_change(quarter, follows, changed, days, unforeseen)
    expires = quarter + wait[quarter % _QUARTERS]
    reveals = ~follows | (quarter >= np.roll(expires, 1))

    # A spell is a run of sessions at one known price. It gives two steps of the tariff: to its price just after its
    # first session, and to an unknown price when it expires. The second is NaN if the next spell follows at once.
    firsts = np.flatnonzero(reveals | changed)
    lasts = np.append(firsts[1:], len(times)) - 1
    spell_prices = pd.Series(prices).groupby(np.cumsum(reveals | changed)).median().to_numpy()
    ends_unknown = np.append(reveals[firsts[1:]], True)
    step_times = np.column_stack([times[firsts] + 1e-7, np.where(ends_unknown, expires[lasts] / 4, np.nan)])
    step_prices = np.column_stack([spell_prices, np.full(len(firsts), np.nan)])
    cuts = np.flatnonzero(np.diff(group[firsts])) + 1
    tariffs = [
        Tariff(own_times[np.isfinite(own_times)], own_prices[np.isfinite(own_times)])
        for own_times, own_prices in zip(np.split(step_times, cuts), np.split(step_prices, cuts), strict=True)
    ]
    paid = ~reveals & (prices > 0) & (previous_prices > 0)
    noise = np.square(np.log(prices[paid] / previous_prices[paid])).sum() / max(2 * paid.sum(), 1)
    return _Reading(tariffs, (changed & ~reveals).sum() / max((~reveals).sum(), 1), float(noise))


def _quarters_until_change(
    quarter: np.ndarray, follows: np.ndarray, changed: np.ndarray, days: int, unforeseen: float
) -> np.ndarray:
    """For each quarter of the day, return how many pass until prices may change; infinity if they seldom do.

    Times of day are added, the most telling first, until they explain the changes between successive sessions, but
    for the share `unforeseen` of the sessions.
    """
    before = np.roll(quarter, 1)
    # A pair of successive sessions matters only by the quarter of the first and the quarters between the two.
    keys = before % _QUARTERS * (_QUARTERS + 1) + (quarter - before).clip(0, _QUARTERS)
    kinds, kind_of_pair = np.unique(keys, return_inverse=True)
    pairs = np.bincount(kind_of_pair, follows)
    changes = np.bincount(kind_of_pair, changed)
    first, length = np.divmod(kinds, _QUARTERS + 1)
    of_day = np.arange(_QUARTERS)
    spans = (of_day[:, None] - first - 1) % _QUARTERS < length  # whether each quarter begins within each kind of pair
    # Ties go to midnight, then to whole hours, then to half hours.
    roundness = 0.4 * (of_day == 0) + 0.2 * (of_day % 4 == 0) + 0.1 * (of_day % 2 == 0)
    fewest_changes = 1 if unforeseen > 0 else _SEVERAL_CHANGES
    chosen = []
    while True:
        explained = spans @ changes
        best = int(np.argmax(explained + roundness))
        enough = changes.sum() <= unforeseen * pairs.sum() and explained[best] < _FREQUENT_CHANGE * days
        if enough or explained[best] < fewest_changes:
            break
        chosen.append(best)
        pairs = np.where(spans[best], 0, pairs)
        changes = np.where(spans[best], 0, changes)
    if not chosen:
        return np.full(_QUARTERS, np.inf)
    return ((np.array(chosen)[:, None] - of_day - 1) % _QUARTERS + 1).min(axis=0)
