"""Random numbers that are addressed by a key, not drawn in sequence.

A driver's key follows from the seed, the episode, the slot, the station and the driver's number. All that is random
about the driver follows from that key. So nothing depends on prices, on other copies or on threads, and all policies
meet the same drivers. The mixing function is the finaliser of SplitMix64 (Steele, Lea and Flood, "Fast Splittable
Pseudorandom Number Generators").
"""

import math

import numpy as np

from evcs_gym.simulator.kernel.compiling import compiled, inlined
from evcs_gym.simulator.kernel.intrinsics import likely

Key = np.uint64

# The subkeys of a driver's key. The choice of a route after the n-th refusal uses ROUTE + n.
SERVICE, PATIENCE, ROUTE = range(3)
_HEIGHT, _NEXT_TRY, RETURN = -2, -3, -4
SECOND_UNIFORM_STEPS = 2**24


@inlined
def subkey(key: Key, number: int) -> Key:
    """Return the `number`-th of the independent keys that follow from `key`."""
    z = key + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: Key) -> float:
    """Return a number between 0 and 1, from the key's upper 32 bits."""
    return (np.int64(key >> np.uint64(32)) + 0.5) * 2.0**-32


@inlined
def second_uniform_step(key: Key) -> int:
    """Return the key's lowest 24 bits, which `uniform` and `exponential` do not use."""
    return int(np.int64(key)) & (SECOND_UNIFORM_STEPS - 1)


@inlined
def second_uniform(key: Key) -> float:
    """Return a number between 0 and 1 that is independent of the key's `uniform` and `exponential`."""
    return (second_uniform_step(key) + 0.5) * (1 / SECOND_UNIFORM_STEPS)


def _ziggurat_edges(tail: float = 7.69711747013105, layers: int = 256) -> np.ndarray:
    """Return the right edges of layers of equal area under exp(−x), from the bottom. The lowest includes the tail."""
    area = (tail + 1) * math.exp(-tail)
    edges = [tail + 1, tail]
    while len(edges) < layers:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-_EDGES)
_WIDTH_PER_UNIT = _EDGES * 2.0**-32
# A point whose 32 bits are below this surely lies under the curve. Whole numbers decide that sooner than floats do.
_SURELY_UNDER = (2**32 * _EDGES[1:] / _EDGES[:-1]).astype(np.int64) - 1


@inlined
def exponential(key: Key) -> float:
    """Return an exponential number of mean 1.

    The method is Marsaglia and Tsang's, "The Ziggurat Method for Generating Random Variables". It picks a point in one
    of the layers that cover the density, and 98% of those points are accepted without a logarithm.
    """
    layer, position = (key >> np.uint64(24)) & np.uint64(255), np.int64(key >> np.uint64(32))
    if likely(position < _SURELY_UNDER[layer]):
        return (position + 0.5) * _WIDTH_PER_UNIT[layer]
    return _exponential_near_the_curve(key)


@compiled
def _exponential_near_the_curve(key: Key) -> float:
    while True:
        layer = np.int64(key >> np.uint64(24)) & 255
        x = uniform(key) * _EDGES[layer]
        if x < _EDGES[layer + 1]:
            return x
        height = uniform(subkey(key, _HEIGHT))
        if layer == 0:
            return _EDGES[1] - math.log(height)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        if low + height * (high - low) < math.exp(-x):
            return x
        key = subkey(key, _NEXT_TRY)


@compiled
def normal(key: Key) -> float:
    """Return a standard normal number, by the Box–Muller transform."""
    return math.sqrt(2 * exponential(key)) * math.cos(2 * math.pi * second_uniform(key))


@compiled
def lognormal(key: Key, sigma: float) -> float:
    """Return a lognormal number of mean 1, whose logarithm has the standard deviation `sigma`."""
    return math.exp(sigma * (normal(key) - sigma / 2))
