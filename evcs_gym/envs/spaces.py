"""What the single, vector and multi-agent environments share: spaces and seeding."""

import numpy as np
from gymnasium.spaces import Box

from evcs_gym.errors import InputError


def action_space(stations: int) -> Box:
    return Box(-1.0, 1.0, (stations,), np.float32)


def observation_space(stations: int) -> Box:
    return Box(0.0, 1.0, (2 * stations + 1,), np.float32)


def check_seed(seed: int) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**64:
        raise InputError(f"a seed must be a whole number from 0 to 2**64 − 1, not {seed!r}")
    return int(seed)


def fresh_seeds(generator: np.random.Generator, count: int) -> np.ndarray:
    return generator.integers(2**64, size=count, dtype=np.uint64)
