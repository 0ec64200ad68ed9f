"""Seeds that keep the days of training, validation, tuning and testing apart.

A user's seed is below 2**32, and `evaluate` uses it as it is. Every other purpose has its own range above. The
benchmark's test days are among those, so no learner meets them with an ordinary seed, whoever wrote it. A planner's
search has a range too, so that its plan is checked on days that it was not chosen on.
"""

from enum import IntEnum

from evcs_gym.errors import InputError


class Purpose(IntEnum):
    """What simulated days are used for."""

    TEST = 0
    TRAINING = 1
    VALIDATION = 2
    TUNING = 3
    CALIBRATION = 4
    BENCHMARK = 5
    DATASET = 6


class Search(IntEnum):
    """The planners' searches. Each value is added to the seed."""

    EQUIPMENT = 2**40
    RELOCATION = 2**41
    SIZING = 2**42


def seed_for(purpose: Purpose, seed: int = 0) -> int:
    """Return the simulator's seed for one purpose.

    Args:
        purpose: What the days are for.
        seed: The user's seed, from 0 to 2**32 − 1.

    Raises:
        InputError: If the seed is outside that range.

    Example:
        >>> seed_for(Purpose.TEST, 7), seed_for(Purpose.TRAINING, 7)
        (7, 4294967303)
    """
    if not 0 <= seed < 2**32:
        raise InputError(f"the seed must be from 0 to {2**32 - 1}, not {seed}")
    return int(purpose) << 32 | seed


def search_seed(search: Search, seed: int) -> int:
    """Return the seed of a planner's search, given the `seed` on which the search's result will be checked.

    Unlike `seed_for`, it takes any seed of the simulator, because one planner's search may call another planner.

    Example:
        >>> search_seed(Search.EQUIPMENT, 7)
        1099511627783
    """
    return (search.value + seed) % 2**64
