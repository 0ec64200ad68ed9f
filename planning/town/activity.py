"""Where people live, work and go."""

from dataclasses import dataclass

import numpy as np

FARTHEST_M = 1000.0
"""Zones and buildings that are further than this from the streets are left out."""


@dataclass(frozen=True, eq=False)
class Activity:
    """The people at each node of the streets. It comes from the user's zones or from the map's buildings.

    Attributes:
        residents: The people who live there.
        jobs: The people who work there.
        visits: How often it is visited. Only the proportions matter.
        district: The index in `districts` of the node's district, or −1 if it is in none.
        districts: The names of the districts.
        notes: Where the figures come from.
    """

    residents: np.ndarray
    jobs: np.ndarray
    visits: np.ndarray
    district: np.ndarray
    districts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def people(self) -> float:
        """The residents in all. Where none are known, the jobs stand in for them, or else the visits."""
        for counts in (self.residents, self.jobs):
            if counts.any():
                return float(counts.sum())
        return float(self.visits.sum())

    def shares(self) -> np.ndarray:
        """Return each node's share of the residents, jobs and visits. The known ones stand in for unknown ones."""
        parts = np.array([self.residents, self.jobs, self.visits])
        known = parts.any(axis=1)
        parts[known] /= parts[known].sum(axis=1, keepdims=True)
        parts[~known] = parts[known].mean(axis=0)
        return parts
