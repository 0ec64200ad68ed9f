"""Between slots and hours."""

import numpy as np


def resample(values: np.ndarray, old_hours: float, new_hours: float, count: int) -> np.ndarray:
    """Means over `count` steps of `new_hours`, of a repeating series whose first axis has steps of `old_hours`."""
    values = np.asarray(values, float)
    if old_hours == new_hours:
        return values[np.arange(count) % len(values)]
    edges = np.arange(count + 1) * new_hours / old_hours
    whole = edges.astype(int)
    laps, step = np.divmod(whole, len(values))
    before = np.cumsum(values, axis=0) - values
    totals = np.multiply.outer(laps, values.sum(axis=0)) + before[step] + (values[step].T * (edges - whole)).T
    return (np.diff(totals, axis=0) * old_hours / new_hours).clip(values.min(axis=0), values.max(axis=0))
