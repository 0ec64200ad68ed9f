"""Pooling slots that have too few drivers to be judged alone.

A target holds for the worst slot. The worst of many noisy estimates is mostly chance, so a plan that had to meet its
target in a slot with a handful of drivers would be far too large.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from evcs_gym.scenario import Scenario
from planning.operation.running import weekends_differ

_SMALL_SHARE_AN_HOUR = 0.01  # of all drivers; a busier slot is never pooled with other times of day


@dataclass(frozen=True, eq=False)
class SlotPooling:
    """Replaces a thin slot's values by their mean over like slots.

    A thin slot is first pooled with the same time on the other weekdays, or on the other weekend days. If it is still
    thin, it is pooled with the slots before and after it.

    Attributes:
        same_kind: Entry (a, b) is true if days a and b of the episode are of one kind.
        thin: Whether each slot is pooled.
        radius: How many slots on either side each slot is pooled with.
        drivers: How many drivers stand behind each slot's pooled value.
    """

    same_kind: np.ndarray
    thin: np.ndarray
    radius: np.ndarray
    drivers: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, drivers: np.ndarray, *, enough: float = 1000, least: float = 0) -> Self:
        """Decide which slots to pool.

        Args:
            scenario: Gives the days of an episode.
            drivers: All the drivers that were counted in each slot of the episode.
            enough: A slot with this many drivers stands alone.
            least: Times of day are pooled until they hold this many drivers, however large a share of all that is.
        """
        weekend = scenario.is_weekend()[:: scenario.profile_slots] & weekends_differ(scenario)
        same_kind = weekend[:, None] == weekend
        by_kind = (same_kind @ drivers.reshape(len(weekend), -1)).ravel()
        wanted = max(min(enough, _SMALL_SHARE_AN_HOUR * scenario.slot_hours * drivers.sum()), least)
        thin = (drivers > 0) & (drivers < enough)
        radius = np.zeros(len(drivers), int)
        widest = (scenario.profile_slots - 1) // 2
        pooled = by_kind
        while (short := thin & (pooled < wanted) & (radius < widest)).any():
            wider = np.minimum(radius + 1 + radius // 4, widest)  # wide windows grow in larger steps
            radius = np.where(short, wider, radius)
            pooled = _window_sums(by_kind, radius)
        return cls(same_kind, thin, radius, np.where(thin, pooled, drivers))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Pool an array whose last axis is the slots."""
        if not self.thin.any():
            return values
        days = values.reshape(*values.shape[:-1], len(self.same_kind), -1)
        by_kind = (self.same_kind / self.same_kind.sum(axis=1, keepdims=True) @ days).reshape(values.shape)
        return np.where(self.thin, _window_sums(by_kind, self.radius) / (2 * self.radius + 1), values)


def _window_sums(values: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Add up the slots within each slot's radius. The episode repeats."""
    slots = len(radius)
    running = np.tile(values, 3).cumsum(axis=-1)
    middle = slots + np.arange(slots)
    return running[..., middle + radius] - running[..., middle - radius - 1]
