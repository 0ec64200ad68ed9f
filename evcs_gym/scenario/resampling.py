"""Changing the length of the steps of a repeating series, as between slots and hours."""

import numpy as np


def resample(values: np.ndarray, old_hours: float, new_hours: float, count: int) -> np.ndarray:
    """Return the means of a repeating series over steps of another length.

    Args:
        values: The series, with time along the first axis. Each value holds for its whole step.
        old_hours: The length of its steps.
        new_hours: The length of the new steps.
        count: The number of new steps.

    Example:
        >>> resample(np.array([1, 3, 8]), old_hours=1, new_hours=2, count=3).tolist()
        [2.0, 4.5, 5.5]
    """
    values = np.asarray(values, float)
    if old_hours == new_hours:
        return values[np.arange(count) % len(values)]
    # The integral up to each new edge is made of whole repeats, whole old steps, and a part of one more step.
    edges = np.arange(count + 1) * new_hours / old_hours
    whole_steps = edges.astype(int)
    repeats, step = np.divmod(whole_steps, len(values))
    before_step = np.cumsum(values, axis=0) - values
    within_step = (values[step].T * (edges - whole_steps)).T
    integrals = np.multiply.outer(repeats, values.sum(axis=0)) + before_step[step] + within_step
    means = np.diff(integrals, axis=0) * old_hours / new_hours
    return means.clip(values.min(axis=0), values.max(axis=0))  # rounding must not take a mean out of the range
