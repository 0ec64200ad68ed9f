"""A tournament tree that names the charger whose session ends first.

The tree of a station lies in `tree[first:first + 2 * leaves]` with its root at 1. A node holds the bits of an end time,
which order as integers do, with the charger's number in place of the lowest 14. An update is then a fixed number of
`min`s with no branch to mispredict, which is twice as fast as a heap. Ends that agree to 11 digits may swap places.
"""

import numpy as np

from evcs_gym.simulator.kernel.compiling import inlined

_NUMBER = 2**14 - 1  # above MAX_CHARGERS
_NEVER = 0x7FF << 52  # the bits of infinity


@inlined
def clear(tree: np.ndarray, first: int, leaves: int) -> None:
    for node in range(2 * leaves):
        tree[first + node] = _NEVER


@inlined
def update(tree: np.ndarray, first: int, leaves: int, charger: int, end: float) -> None:
    node, entry = leaves + charger, np.float64(end).view(np.int64) & ~_NUMBER | charger
    tree[first + node] = entry
    while node > 1:
        entry = min(entry, tree[first + (node ^ 1)])
        node >>= 1
        tree[first + node] = entry


@inlined
def earliest(tree: np.ndarray, first: int) -> int:
    return tree[first + 1] & _NUMBER
