"""The formula for quality of service (Abdalrahman 4.4). The simulator compiles it, and everything else calls it."""

from typing import Any


def qos_loss(blocking_weight: Any, blocked: Any, delayed: Any) -> Any:
    """w·blocked + (1 − w)·delayed, for counts, shares or arrays of them. QoS is 1 − this ÷ arrivals."""
    return blocking_weight * blocked + (1 - blocking_weight) * delayed
