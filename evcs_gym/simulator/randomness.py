"""Random numbers addressed by key, not drawn in sequence.

A driver's key follows from (seed, episode, slot, station, number), and all that is random about the driver follows
from the key. So nothing depends on prices, on other copies or on threads, and policies meet the same drivers.
The mixing function is the finaliser of SplitMix64 (Steele, Lea and Flood, "Fast Splittable Pseudorandom Number
Generators").
"""

import math

import numpy as np

from evcs_gym.simulator.compiling import compiled, inlined

Key = np.uint64

# What a driver's key is branched for; the choice after the n-th refusal uses ROUTE + n.
SERVICE, PATIENCE, ROUTE = range(3)
RETURN = -4


@inlined
def branch(key: Key, number: int) -> Key:
    """The `number`-th key under `key`."""
    z = key + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: Key) -> float:
    """In (0, 1), from the key's upper half."""
    return (float(np.int64(key >> np.uint64(32))) + 0.5) * 2.0**-32


@inlined
def second_uniform(key: Key) -> float:
    """In (0, 1), from the key's lowest 24 bits: independent of `uniform` and `exponential`."""
    return (float(np.int64(key & np.uint64(0xFFFFFF))) + 0.5) * 2.0**-24


def _ziggurat_edges(tail: float = 7.69711747013105, layers: int = 256) -> np.ndarray:
    """Right edges of layers of equal area under exp(−x), from the bottom; the lowest includes the tail."""
    area, edges = (tail + 1) * math.exp(-tail), [tail + 1, tail]
    while len(edges) < layers:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-_EDGES)


@inlined
def _layer(key: Key) -> int:
    return int((key >> np.uint64(24)) & np.uint64(255))


@inlined
def exponential(key: Key) -> float:
    """Of mean 1, by Marsaglia and Tsang's "The Ziggurat Method for Generating Random Variables": mostly no log."""
    x = uniform(key) * _EDGES[_layer(key)]
    return x if x < _EDGES[_layer(key) + 1] else _exponential_at_edge(key)


@compiled
def _exponential_at_edge(key: Key) -> float:
    while True:
        layer = _layer(key)
        x = uniform(key) * _EDGES[layer]
        if x < _EDGES[layer + 1]:
            return x
        lot = uniform(branch(key, -2))
        if layer == 0:
            return _EDGES[1] - math.log(lot)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        if low + lot * (high - low) < math.exp(-x):
            return x
        key = branch(key, -3)


@compiled
def normal(key: Key) -> float:
    return math.sqrt(2 * exponential(key)) * math.cos(2 * math.pi * second_uniform(key))


@compiled
def lognormal(key: Key, sigma: float) -> float:
    """Of mean 1."""
    return math.exp(sigma * (normal(key) - sigma / 2))
