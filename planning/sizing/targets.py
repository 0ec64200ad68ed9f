"""Service targets, and the limits that they put on groups of stations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import MAX_AMOUNT, Amount, Scenario, Share, Table
from planning.costs import is_own
from planning.operation.service_check import Counts, Estimate

Measure = Literal["first-try", "anywhere", "wait", "qos"]

_LABELS = {
    "first-try": "throughput (first-try)",
    "anywhere": "throughput (anywhere)",
    "wait": "wait, minutes",
    "qos": "QoS",
}


class Targets(Table):
    """Service targets for the network as a whole, in its worst slot. Stations and classes may have their own as well.

    Example:
        >>> Targets(min_throughput=0.95).max_wait_minutes
        10.0
    """

    min_throughput: Share = 0.9
    """The lowest share of drivers who get a charger or a waiting place."""
    max_wait_minutes: Amount = 10.0
    """The longest mean wait of the drivers who are admitted."""
    throughput: Literal["first-try", "anywhere"] = "first-try"
    """Whether a driver must be admitted at the station that the driver chose first, or may be served at any."""


NO_TARGETS = Targets(min_throughput=0, max_wait_minutes=MAX_AMOUNT)
"""Targets that every plan meets."""


@dataclass(frozen=True, eq=False)
class Limit:
    """A limit that some stations must keep together in every slot.

    Every measure is held as a loss, where less is better: the share of drivers missed, the minutes waited, or 1 − QoS.

    Attributes:
        group: The name of the stations, such as `network`.
        stations: Their indices.
        measure: What is limited.
        most: The largest loss allowed.
    """

    group: str
    stations: np.ndarray
    measure: Measure
    most: float

    @property
    def name(self) -> str:
        """The group and the measure, as tables show them."""
        return f"{self.group}: {_LABELS[self.measure]}"

    @property
    def on_wait(self) -> bool:
        """Whether the limit is on the wait."""
        return self.measure == "wait"

    @property
    def binds(self) -> bool:
        """Whether any plan could miss the limit."""
        return self.most < (MAX_AMOUNT if self.on_wait else 1)

    @property
    def scale(self) -> float:
        """The loss that counts as one unit when the excesses over different limits are compared."""
        return max(self.most, 1e-3)

    @property
    def target(self) -> float:
        """The limit as users give it: a throughput, a wait or a QoS."""
        return round(self.shown(self.most), 12)

    def shown(self, loss: Any) -> Any:
        """Turn a loss into the measure that users know: throughput, the wait or QoS."""
        return loss if self.on_wait else 1 - loss

    def fraction(self, counts: Counts) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts whose ratio is the loss."""
        if self.on_wait:
            return 60 * counts.waited_hours, counts.admitted
        if self.measure == "qos":
            return counts.qos_loss, counts.tries
        if self.measure == "first-try":
            return counts.refused, counts.new
        return counts.lost, counts.new

    def estimate(self, counts: Counts) -> Estimate:
        """Return the loss in each slot, and half the width of its 95% interval."""
        return counts.ratio(*self.fraction(counts), self.stations)

    def excess_by_station(self, counts: Counts) -> np.ndarray:
        """Return each station's part of the excess over the limit, per driver of the group: (stations, slots).

        The limit holds in a slot exactly if these parts add up to at most 0. Unlike the ratio, they can be added.
        """
        pool = counts.pooling(self.stations)
        parts, wholes = self.fraction(counts)
        _, slots, stations = parts.shape
        beyond_limit = parts[..., self.stations] - self.most * wholes[..., self.stations]
        excess = np.zeros((stations, slots))
        excess[self.stations] = pool(beyond_limit.mean(axis=0).T)
        drivers = pool(counts.new[..., self.stations].sum(axis=2).mean(axis=0))
        return excess / np.maximum(drivers, 1 / counts.episodes)


def excess_by_station(limits: Sequence[Limit], counts: Counts) -> np.ndarray:
    """Return `Limit.excess_by_station` for several limits: (stations, limits, slots)."""
    return np.stack([limit.excess_by_station(counts) for limit in limits], axis=1)


def own_stations(scenario: Scenario) -> np.ndarray:
    """Return the indices of the stations that are not a competitor's.

    Raises:
        InputError: If there are none.
    """
    own = np.flatnonzero(is_own(scenario))
    if not len(own):
        raise InputError(f"{scenario.name}: every station is a competitor's; set site.competitor = false at your own")
    return own


def limits_of(scenario: Scenario, targets: Targets) -> list[Limit]:
    """Return the network's two limits, and then those that classes and stations have of their own."""
    own = own_stations(scenario)
    stations = scenario.stations
    # Targets, a service class and a site all have the fields `min_throughput` and `max_wait_minutes`.
    groups: list[tuple[str, np.ndarray, Any]] = [("network", own, targets)]
    for service_class in scenario.classes:
        in_class = [stations[i].service_class == service_class.name for i in own]
        groups.append((f"class {service_class.name}", own[in_class], service_class))
    groups += [(stations[i].name, np.array([i]), stations[i].site) for i in own]
    limits = []
    for name, members, wanted in groups:
        if wanted.min_throughput is not None:
            limits.append(Limit(name, members, targets.throughput, 1 - wanted.min_throughput))
        if wanted.max_wait_minutes is not None:
            limits.append(Limit(name, members, "wait", wanted.max_wait_minutes))
    return limits


def binding_limits(scenario: Scenario, targets: Targets) -> list[Limit]:
    """Return those of `limits_of` that a plan could miss."""
    return [limit for limit in limits_of(scenario, targets) if limit.binds]


def qos_limits(scenario: Scenario, tolerance: float) -> list[Limit]:
    """Return a limit for each own station: its QoS target, less the tolerance."""
    losses = 1 - scenario.qos_targets + tolerance
    names = scenario.names
    return [Limit(names[i], np.array([i]), "qos", float(losses[i])) for i in own_stations(scenario)]
