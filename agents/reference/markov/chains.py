"""One slot of many birth-death chains, each under many arrival rates, by uniformisation.

`evcs_gym.queueing.birth_death` does this for one chain. Dynamic programming needs it for every station and price in
every slot, so here the chains lie end to end along one axis and the rates run along another, which the processor
works through several at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from evcs_gym.compiling import cached


class Chains(NamedTuple):
    """Birth-death chains whose states lie end to end."""

    first: np.ndarray
    """The index of each chain's empty state, and at the end the number of states."""
    departures: np.ndarray
    """Departures per hour in each state."""
    admits: np.ndarray
    """1 in the states that have room for an arrival, and 0 in the others."""

    @property
    def owner(self) -> np.ndarray:
        """The chain to which each state belongs."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))


def expected(chains: Chains, rates: np.ndarray, hours: float, at_end: np.ndarray, per_hour: np.ndarray) -> np.ndarray:
    """Return the mean of the values `at_end` after `hours`, plus the integral of the rewards `per_hour` until then.

    `rates` has the shape (chains, options). The other arrays broadcast to that of the result, (states, options).
    """
    shape = (len(chains.admits), rates.shape[1])
    return _evolve(*chains, _filled(rates, rates.shape), hours, _filled(at_end, shape), _filled(per_hour, shape), False)


def distribution_after(chains: Chains, rates: np.ndarray, hours: float, shares: np.ndarray) -> np.ndarray:
    """Return the probability of each state after `hours`. `shares` holds that of each state and option now."""
    start = shares + 1e-100  # numbers that underflow are slow
    return _evolve(*chains, _filled(rates, rates.shape), hours, start, np.zeros(shares.shape), True).sum(axis=1)


def mean_shortfall(
    chains: Chains, rates: np.ndarray, hours: float, excess: np.ndarray, terms: int = 32, *, at_least: bool = False
) -> np.ndarray:
    """Return E[max(0, Z)] for each starting state and rate. Z adds up the `excess` of the states that arrivals find.

    max(0, Z) = (Z + abs(Z)) / 2, and abs(Z) is replaced by a triangle wave that equals it where Z is likely and
    is smaller elsewhere. The wave's Fourier series turns its mean into `terms` values of Z's characteristic function.
    With `at_least` the most that the other terms can add is taken off, so the result never exceeds the true mean.
    """
    owner = chains.owner
    arrivals = rates * hours
    mean = expected(chains, rates, hours, np.zeros(1), rates[owner] * excess[:, None])
    largest = np.maximum.reduceat(np.abs(excess), chains.first[:-1]).clip(1e-9)
    heights = largest[:, None] * (5 * np.sqrt(arrivals) + 3)  # the wave's peak is about five deviations of Z
    weights = 4 / (np.pi * (2 * np.arange(terms) + 1)) ** 2
    wave = _cosine_series(*chains, _filled(rates, rates.shape), hours, excess, heights, weights)
    rest = (0.5 - weights.sum()) * -np.expm1(-arrivals)  # without arrivals Z is 0, and the series is exact
    absolute = heights[owner] * (weights.sum() - wave + (0 if at_least else rest[owner]))
    return (mean + np.maximum(absolute, np.abs(mean))) / 2


def _filled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.array(np.broadcast_to(values, shape), float, order="C")


@cached
def _poisson(mean: float) -> np.ndarray:
    """Return the Poisson probabilities of 0, 1, 2, … until the rest is below 1e-12."""
    chances = np.zeros(int(mean + 8 * math.sqrt(mean)) + 20)
    for k in range(len(chances)):
        chances[k] = math.exp(k * math.log(mean) - mean - math.lgamma(k + 1))
        if k > mean and chances[k] < 1e-13:
            return chances[: k + 1] / chances.sum()
    return chances / chances.sum()


@cached
def _evolve(
    first: np.ndarray,
    departures: np.ndarray,
    admits: np.ndarray,
    rates: np.ndarray,
    hours: float,
    at_end: np.ndarray,
    per_hour: np.ndarray,
    forward: bool,
) -> np.ndarray:
    """Return Σₖ Pᵏ·(chance of k jumps × at_end + hours spent after k jumps × per_hour), by Horner's rule.

    P is the uniformised chain's matrix, or with `forward` its transpose. It has the diagonals `down`, `stay` and `up`.
    """
    options = rates.shape[1]
    result = np.empty(at_end.shape)
    for chain in range(len(rates)):
        start = first[chain]
        states = first[chain + 1] - first[chain]
        jump_rate = max(rates[chain].max() + departures[start : start + states].max(), 1e-9)
        size = states * options
        down = np.zeros(size)
        stay = np.zeros(size)
        up = np.zeros(size)
        for n in range(states):
            for a in range(options):
                k = n * options + a
                birth = rates[chain, a] * admits[start + n]
                death = departures[start + n]
                stay[k] = 1 - (birth + death) / jump_rate
                if not forward:
                    down[k] = death / jump_rate
                    up[k] = birth / jump_rate
                if forward and n + 1 < states:
                    down[k + options] = birth / jump_rate
                if forward and n > 0:
                    up[k - options] = death / jump_rate
        ends = at_end[start : start + states].ravel()
        flows = per_hour[start : start + states].ravel()
        now = np.zeros(size + 2 * options)
        following = np.zeros(size + 2 * options)
        later = 0.0
        for chance in _poisson(jump_rate * hours)[::-1]:
            middle = now[options:]
            above = now[2 * options :]
            out = following[options:]
            spent = later / jump_rate
            for k in range(size):
                out[k] = down[k] * now[k] + stay[k] * middle[k] + up[k] * above[k] + chance * ends[k] + spent * flows[k]
            now, following, later = following, now, later + chance
        written = result[start : start + states].ravel()
        for k in range(size):
            written[k] = now[options + k]
    return result


@cached
def _cosine_series(
    first: np.ndarray,
    departures: np.ndarray,
    admits: np.ndarray,
    rates: np.ndarray,
    hours: float,
    excess: np.ndarray,
    heights: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return Σⱼ weightsⱼ·E[cos((2j + 1)·π·Z ÷ height)] for each starting state and rate."""
    terms = len(weights)
    result = np.zeros((len(admits), rates.shape[1]))
    for chain in range(len(rates)):
        start = first[chain]
        states = first[chain + 1] - first[chain]
        for option in range(rates.shape[1]):
            rate = rates[chain, option]
            jump_rate = max(rate + departures[start : start + states].max(), 1e-9)
            cosines = np.empty((states, terms))
            sines = np.empty((states, terms))
            for n in range(states):
                angle = math.pi * excess[start + n] / heights[chain, option]
                turn = complex(math.cos(angle), math.sin(angle))
                value = turn * rate / jump_rate
                for j in range(terms):
                    cosines[n, j] = value.real
                    sines[n, j] = value.imag
                    value *= turn * turn
            real = np.zeros((states, terms))
            imaginary = np.zeros((states, terms))
            new_real = np.zeros((states, terms))
            new_imaginary = np.zeros((states, terms))
            for chance in _poisson(jump_rate * hours)[::-1]:
                for n in range(states):
                    below = max(n - 1, 0)
                    after = n + int(admits[start + n])
                    down = departures[start + n] / jump_rate
                    stay = 1 - down - rate / jump_rate
                    for j in range(terms):
                        arrived = cosines[n, j] * real[after, j] - sines[n, j] * imaginary[after, j]
                        new_real[n, j] = chance + arrived + down * real[below, j] + stay * real[n, j]
                    for j in range(terms):
                        arrived = cosines[n, j] * imaginary[after, j] + sines[n, j] * real[after, j]
                        new_imaginary[n, j] = arrived + down * imaginary[below, j] + stay * imaginary[n, j]
                real, new_real, imaginary, new_imaginary = new_real, real, new_imaginary, imaginary
            for n in range(states):
                for j in range(terms):
                    result[start + n, option] += weights[j] * real[n, j]
    return result
