"""Queueing formulas, usable without the rest of the package. Rates are per hour and times in hours."""

from evcs_gym.queueing.stationary import QueueMetrics, erlang_b, erlang_c, mmck
from evcs_gym.queueing.time_varying import modified_offered_load

__all__ = ["QueueMetrics", "erlang_b", "erlang_c", "mmck", "modified_offered_load"]
