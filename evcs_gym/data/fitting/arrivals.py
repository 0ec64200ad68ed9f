"""Arrival rates from a log that lacks the drivers who found no room.

If drivers come at random, a log holds exactly those who came while there was room. A slot's rate is then its sessions
÷ the hours in which the station was not full (Rouhani, section 3.4). But a station may also be full because its only
users are there, and then nobody is missing. So the correction is trusted only as far as the log shows drivers taking
a place soon after it falls free. Such an arrival is called a takeover here.
"""

import math
from dataclasses import dataclass

import numpy as np

from evcs_gym.data.periods import Period

_LEAST_OPEN = 0.05  # caps the correction at 20-fold
_SOON_HOURS = 1.0
_PRIOR_TAKEOVERS = 5.0  # so many must be expected before their number says much
_UNSEEN_PER_TAKEOVER = 10.0  # the most blocked drivers that one takeover is taken to prove


@dataclass(frozen=True, eq=False)
class Exposure:
    """When a station had room, and who came. The first three arrays have the shape (days, slots of a day)."""

    counts: np.ndarray
    """Drivers who arrived."""
    open_hours: np.ndarray
    """Hours with room."""
    reopened_hours: np.ndarray
    """The part of those hours that came soon after the station was full."""
    takeovers: int
    """The drivers who arrived in the reopened hours."""
    slot_of_arrival: np.ndarray
    """For each arrival in time order, its slot's number in the period."""
    open_hours_into_slot: np.ndarray
    """For each arrival in time order, its slot's hours with room before it."""

    @property
    def slot_hours(self) -> float:
        """The length of a slot."""
        return 24 / self.counts.shape[1]

    @property
    def full_share(self) -> float:
        """The share of the time for which the station was full, with each slot of the day weighted by its sessions."""
        return float(1 - np.average(self.open_hours.mean(axis=0), weights=self.counts.sum(axis=0)) / self.slot_hours)

    def rates(self, kinds: np.ndarray, counts: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """Estimate the rates at which drivers came, those who found no room included.

        Args:
            kinds: A mask of shape (kinds of day, days), with the days over which each kind is averaged.
            counts: The sessions of each kind and slot, if they have been smoothed.

        Returns:
            The arrivals per hour, (kinds of day, slots), and the share of the correction that was trusted.
        """
        seen = kinds @ self.counts
        hours = np.maximum(kinds.sum(axis=1, keepdims=True) * self.slot_hours, 1e-9)
        corrected = seen / np.maximum(kinds @ self.open_hours, _LEAST_OPEN * hours)
        unseen = np.maximum(corrected * hours - seen, 0)
        expected = float((corrected * (kinds @ self.reopened_hours)).sum())
        # The count of takeovers gets the benefit of two standard deviations.
        as_expected = (self.takeovers + 2 * math.sqrt(self.takeovers)) / (expected + _PRIOR_TAKEOVERS)
        trust = min(1.0, as_expected, _UNSEEN_PER_TAKEOVER * self.takeovers / max(unseen.sum(), 1e-9))
        return ((seen if counts is None else counts) + trust * unseen) / hours, trust

    def rescaled_gaps(self, rates: np.ndarray) -> np.ndarray:
        """Return the arrivals that `rates` (days, slots) expect in each gap. A good fit makes them exponential."""
        by_slot = rates.ravel()
        slot = self.slot_of_arrival
        before = np.concatenate([[0], np.cumsum(by_slot * self.open_hours.ravel())])
        return np.diff(before[slot] + by_slot[slot] * self.open_hours_into_slot, prepend=0)


def exposure_of(arrivals: np.ndarray, ends: np.ndarray, room: int, period: Period, slot_minutes: int) -> Exposure:
    """Count the period's arrivals and hours with room. Times are hours since the period began, and may be negative."""
    per_day = 1440 // slot_minutes
    edges = np.arange(period.days * per_day + 1) * (slot_minutes / 60)
    moments = np.concatenate([[min(arrivals.min(), 0)], arrivals, ends, [max(edges[-1], ends.max())]])
    order = np.argsort(moments, kind="stable")
    changes = np.concatenate([[0], np.ones(len(arrivals)), -np.ones(len(ends)), [0]])[order]
    moments = moments[order]
    # The next four arrays have a value for each stretch from one moment to the next.
    full = np.cumsum(changes)[:-1] >= room
    last_full = np.maximum.accumulate(np.where(full, moments[1:], -np.inf))
    soon_until = np.clip(last_full + _SOON_HOURS, moments[:-1], moments[1:])
    open_until = np.where(full, moments[:-1], moments[1:])

    def hours_before(times: np.ndarray, until: np.ndarray) -> np.ndarray:
        """Return the total length, before each time, of the stretches from each moment to its `until`."""
        total = np.concatenate([[0], np.cumsum(until - moments[:-1])])
        k = np.clip(np.searchsorted(moments, times, "right") - 1, 0, len(until) - 1)
        return total[k] + np.minimum(times, until[k]) - moments[k]

    inside = np.sort(arrivals[arrivals >= 0])
    slot = np.clip(np.searchsorted(edges, inside, "right") - 1, 0, len(edges) - 2)
    open_by_edge = hours_before(edges, open_until)
    reopened = np.diff(hours_before(edges, np.minimum(soon_until, open_until)))
    takeovers = (changes[1:] > 0) & (moments[1:] >= 0) & ~full & (moments[1:] <= last_full + _SOON_HOURS)
    return Exposure(
        counts=np.bincount(slot, minlength=len(edges) - 1).reshape(-1, per_day),
        open_hours=np.diff(open_by_edge).reshape(-1, per_day),
        reopened_hours=reopened.reshape(-1, per_day),
        takeovers=int(takeovers.sum()),
        slot_of_arrival=slot,
        open_hours_into_slot=hours_before(inside, open_until) - open_by_edge[slot],
    )
