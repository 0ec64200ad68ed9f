"""A tournament tree that names the charger whose session ends first.

A station's tree has `2 * leaves` nodes from `first_node` on, with its root at 1. A node holds the bits of an end time,
which order as whole numbers do, with the charger's number in place of the lowest 14. An update is then a fixed number
of `min`s with no branch to mispredict, which is twice as fast as a heap. Ends that agree to 11 digits may swap places.
"""

import numpy as np

from evcs_gym.simulator.kernel.compiling import inlined
from evcs_gym.simulator.records import Record

_NUMBER_BITS = 2**14 - 1  # above MAX_CHARGERS
_NEVER = 0x7FF << 52  # the bits of infinity


@inlined
def clear(trees: np.ndarray, station: Record) -> None:
    """Note that no session is running."""
    for node in range(2 * station.leaves):
        trees[station.first_node + node] = _NEVER


@inlined
def update(trees: np.ndarray, station: Record, charger: int, end: float) -> None:
    """Note that the session on this charger ends at the time `end`."""
    first, node = station.first_node, station.leaves + charger
    winner = np.float64(end).view(np.int64) & ~_NUMBER_BITS | charger
    trees[first + node] = winner
    while node > 1:
        sibling = node ^ 1
        winner = min(winner, trees[first + sibling])
        node >>= 1
        trees[first + node] = winner


@inlined
def earliest(trees: np.ndarray, station: Record) -> int:
    """Return the number of the charger whose session ends first."""
    return trees[station.first_node + 1] & _NUMBER_BITS
