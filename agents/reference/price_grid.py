"""The evenly spaced prices from which the exact solvers choose."""

import numpy as np

from evcs_gym.errors import InputError, option


def check_levels(levels: int) -> int:
    """Return the number of prices. Raises InputError below 3, where halving them cannot show what the grid loses."""
    if not isinstance(levels, int | np.integer) or not 3 <= levels <= 10_001:
        raise InputError(f"{option('levels')} must be a whole number of prices from 3 to 10,001, not {levels!r}")
    return int(levels)


def price_combinations(grid: np.ndarray, stations: int) -> np.ndarray:
    """Return every way to give each station one of the actions in `grid`, (combinations, stations)."""
    return np.stack(np.meshgrid(*[grid] * stations, indexing="ij"), axis=-1).reshape(-1, stations)
