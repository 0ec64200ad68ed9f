"""How many vehicles a station holds, as far as its sessions show."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

_STRAY_LEVEL = 0.005  # a number of vehicles reached this much less often than one fewer is a fault of the log
_MOST_PORTS = 100  # to compare in pairs


@dataclass(frozen=True)
class Capacity:
    """A station's size, and the two counts that it was judged from."""

    chargers: int
    waiting_places: int
    ports: int
    """The most ports that were in service at one time."""
    most_in_use: int
    """The most vehicles that were plugged in at one time."""

    @property
    def room(self) -> int:
        """The vehicles that the station holds, charging or waiting."""
        return self.chargers + self.waiting_places


def capacity_of(sessions: pd.DataFrame) -> Capacity:
    """Return a station's size, from the hours at which each session `arrives`, `starts` and `ends`, and its `port`."""
    arrives, starts, ends = (sessions[column].to_numpy() for column in ("arrives", "starts", "ends"))
    in_use = most_at_once(starts, ends)
    waiting = max(most_at_once(arrives, ends) - in_use, 0) if (arrives < starts).any() else 0
    ports = [np.array([starts[rows], ends[rows]]) for rows in sessions.groupby("port").indices.values()]
    in_service = _most_in_service(ports)
    if waiting or in_service <= in_use:
        return Capacity(in_use, waiting, in_service, in_use)
    chargers = _most_in_service(_joined_sockets(ports)) if len(ports) <= _MOST_PORTS else in_service
    return Capacity(max(chargers, in_use), 0, in_service, in_use)


def most_at_once(starts: np.ndarray, ends: np.ndarray) -> int:
    """Return the most intervals that overlap, leaving out numbers so rare that they must be faulty records."""
    present = np.arange(1, len(starts) + 1) - np.searchsorted(np.sort(ends), np.sort(starts))
    reached = np.bincount(present.clip(1))
    most = len(reached) - 1
    while reached[most] < _STRAY_LEVEL * reached[most - 1]:
        most -= 1
    return most


def _most_in_service(ports: list[np.ndarray]) -> int:
    """Return the most ports in service at once. A port is in service from its first session to its last.

    Each port is an array with two rows: the starts and the ends of its sessions.
    """
    return most_at_once(np.array([port[0].min() for port in ports]), np.array([port[1].max() for port in ports]))


def _joined_sockets(ports: list[np.ndarray]) -> list[np.ndarray]:
    """Join ports into chargers. They are sockets of one if they were never in use together, beyond chance."""
    # By chance, ports that should overlap this often never do with probability 0.05 ÷ the number of pairs.
    convincing = 3 + math.log(max(math.comb(len(ports), 2), 1))
    chargers: list[np.ndarray] = []
    for port in sorted(ports, key=lambda port: -port.shape[1]):
        for k, charger in enumerate(chargers):
            seen, expected = np.add(_clashes(port, charger), _clashes(charger, port))
            if expected >= convincing and seen <= _STRAY_LEVEL * expected:
                chargers[k] = np.hstack([charger, port])
                break
        else:
            chargers.append(port)
    return chargers


def _clashes(port: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """Return how many of the port's sessions began while the other was in use, and how many would by chance.

    Chance is measured by moving the port's sessions to the same time on the days around them.
    """
    starts, ends = np.sort(other[0]), np.sort(other[1])
    begins = port[0][(port[0] >= starts[0]) & (port[0] <= ends[-1])]
    moved = begins + 24 * np.array([0, -3, -2, -1, 1, 2, 3])[:, None]
    busy = (np.searchsorted(starts, moved, "right") > np.searchsorted(ends, moved)).sum(axis=1)
    return float(busy[0]), float(busy[1:].mean())
