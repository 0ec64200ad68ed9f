"""Queueing formulas, usable without the rest of the package. Rates are per hour and times in hours.

The docstrings cite Abdalrahman, Rouhani and Tang et al., whose titles are in docs/papers.md.
"""

from evcs_gym.queueing.closed_network import ClosedMetrics, closed_network
from evcs_gym.queueing.rerouting import NetworkMetrics, Routing, rerouted_network
from evcs_gym.queueing.stationary import QueueMetrics, erlang_b, erlang_c, mmck
from evcs_gym.queueing.time_varying import (
    TimeVaryingMetrics,
    modified_offered_load,
    time_varying_queue,
    worst_wait_hours,
)
from evcs_gym.queueing.two_types import two_type_blocking

# isort: split
# For `agents`, `planning` and the commands. Only the names in `__all__` are public.
from evcs_gym.queueing import birth_death, slot_distribution
from evcs_gym.queueing.stationary import amounts

__all__ = [
    "ClosedMetrics",
    "NetworkMetrics",
    "QueueMetrics",
    "Routing",
    "TimeVaryingMetrics",
    "closed_network",
    "erlang_b",
    "erlang_c",
    "mmck",
    "modified_offered_load",
    "rerouted_network",
    "time_varying_queue",
    "two_type_blocking",
    "worst_wait_hours",
]
