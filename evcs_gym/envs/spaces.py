"""What the single, vector and multi-agent environments share: spaces and seeding."""

import numpy as np
from gymnasium.spaces import Box

from evcs_gym.errors import InputError


def action_space(stations: int) -> Box:
    """Return the space of one price a station, from −1 for its lowest to 1 for its highest."""
    return Box(-1.0, 1.0, (stations,), np.float32)


def observation_space(stations: int) -> Box:
    """Return the space of the time, followed by each station's occupancy and QoS."""
    return Box(0.0, 1.0, (2 * stations + 1,), np.float32)


def check_seed(seed: int) -> int:
    """Return the seed as a Python int. Raises InputError unless it is a whole number that fits into 64 bits."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**64:
        raise InputError(f"a seed must be a whole number from 0 to 2**64 − 1, not {seed!r}")
    return int(seed)


def consecutive_seeds(first: int, count: int) -> list[int]:
    """Return the seeds of a vector environment's copies: `first`, `first` + 1 and so on."""
    return [(check_seed(first) + i) % 2**64 for i in range(count)]


def fresh_seeds(generator: np.random.Generator, count: int) -> np.ndarray:
    """Draw `count` seeds for the simulator."""
    return generator.integers(2**64, size=count, dtype=np.uint64)
