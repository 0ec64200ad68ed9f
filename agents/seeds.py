"""Seeds that keep the days of training, validation, tuning and testing apart.

A user's seed is below 2**32 and is used as it is only for test days. Every other purpose has its own range above.
"""

from enum import IntEnum

from evcs_gym.errors import InputError


class Purpose(IntEnum):
    TEST = 0
    TRAINING = 1
    VALIDATION = 2
    TUNING = 3
    CALIBRATION = 4


def seed_for(purpose: Purpose, seed: int = 0) -> int:
    if not 0 <= seed < 2**32:
        raise InputError(f"the seed must be from 0 to {2**32 - 1}, not {seed}")
    return int(purpose) << 32 | seed
