"""Problem (3.9) of Abdalrahman: the service that given sizes promise, by modified offered load and rerouting."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from evcs_gym.coupling import rates_at, routing_of
from evcs_gym.queueing import erlang_b, modified_offered_load, rerouted_network
from evcs_gym.scenario import Scenario
from evcs_gym.scenario.fields import MAX_CHARGERS, Amount, Share, Table
from planning.costs import unit_costs
from planning.service_check import Counts
from planning.sizing.sizes import charger_range, most_places


class Targets(Table):
    """For the network as a whole, in its worst slot. Stations and classes may have their own as well."""

    min_throughput: Share = 0.9
    max_wait_minutes: Amount = 10.0
    throughput: Literal["first-try", "anywhere"] = "first-try"
    """The share of drivers admitted at the station that they chose first (3.5), or served at any."""


@dataclass(frozen=True, eq=False)
class Limit:
    """On the share of drivers missed, or on the wait in minutes, of some stations together in every slot."""

    name: str
    stations: np.ndarray
    on_wait: bool
    most: float

    def shown(self, value: Any) -> Any:
        return value if self.on_wait else 1 - value


@dataclass(frozen=True, eq=False)
class Options:
    """One station's possible sizes."""

    sizes: np.ndarray
    """(options, 2)."""
    costs: np.ndarray
    rows: np.ndarray
    """(options, limits × slots): its part of each limit with no overflow from others, which can only add to it."""


class QueueModel:
    """Values are arrays of (limits, slots)."""

    def __init__(self, scenario: Scenario, targets: Targets) -> None:
        stations = scenario.stations
        self.scenario, self.targets, self.routing = scenario, targets, routing_of(scenario)
        self._service = np.array([sum(n * kw for n, kw, _ in s.banks) / s.chargers / s.session_kwh for s in stations])
        self.rates = modified_offered_load(rates_at(scenario, -1.0), self._service, scenario.slot_hours)
        draw = [sum(n * kw / efficiency for n, kw, efficiency in s.banks) / s.chargers for s in stations]
        caps = np.column_stack([scenario.by_slot(s.power_cap_kw or [np.inf]) for s in stations])
        self._draw = np.array(draw)
        self._working = np.minimum(caps / draw + 1e-9, MAX_CHARGERS).astype(int)
        self.limits = _limits(scenario, targets)
        self.most = np.array([[limit.most] for limit in self.limits])
        members = np.array([np.isin(np.arange(len(stations)), limit.stations) for limit in self.limits])[:, None]
        self._weights = members * self.rates / (members * self.rates).sum(axis=2, keepdims=True).clip(1e-12)
        self._on_wait = np.array([limit.on_wait for limit in self.limits])
        self._anywhere = targets.throughput == "anywhere" and self.routing is not None

    def promised(self, sizes: np.ndarray, slots: slice = slice(None), *, quick: bool = False) -> np.ndarray:
        """(3.5) and (3.8a), the latter without its stray 1/N, for `sizes` of shape (…, stations, 2).

        If `quick`, the values may be too low, but are never too high.
        """
        rates, working = self.rates[slots], np.minimum(sizes[..., None, :, 0], self._working[slots])
        early = quick and not self._anywhere and self.scenario.overflow.rule != "nearest"
        metrics = rerouted_network(
            rates, self._service, working, sizes[..., None, :, 1], self.routing, max_iterations=3 if early else 1000
        )
        missed = metrics.lost / rates.clip(1e-12) if self._anywhere else metrics.blocking
        both = [
            np.einsum("lti,...ti->...lt", self._weights[:, slots], part)
            for part in (missed, 60 * metrics.mean_wait_hours)
        ]
        return np.where(self._on_wait[:, None], both[1], both[0])

    def draw_kw(self, sizes: np.ndarray) -> np.ndarray:
        """(3.10), dividing by the efficiency: each station's mean draw, (slots, stations)."""
        metrics = rerouted_network(
            self.rates, self._service, np.minimum(sizes[:, 0], self._working), sizes[:, 1], self.routing
        )
        return metrics.served / self._service * self._draw

    def simulated(self, counts: Counts) -> tuple[np.ndarray, np.ndarray]:
        """The values, and half their 95% intervals."""
        pairs = [
            counts.wait_minutes(limit.stations)
            if limit.on_wait
            else counts.throughput(limit.stations, self.targets.throughput)
            for limit in self.limits
        ]
        values = [limit.shown(value) for limit, (value, _) in zip(self.limits, pairs, strict=True)]
        return np.array(values), np.array([margin for _, margin in pairs])

    def options(self, i: int, *, as_bound: bool = False) -> Options:
        """Station i's sizes, up to where more chargers change nothing.

        If drivers may be served anywhere, the rows count blocked drivers as lost unless they are to be a bound.
        """
        station, rates = self.scenario.stations[i], self.rates[:, i]
        least, most = charger_range(station)
        load = (self.rates.sum(axis=1).max() if self.routing is not None else rates.max()) / self._service[i]
        load = min(load, 3 * rates.max() / self._service[i] + 10)
        enough = np.arange(1, min(int(load + 8 * load**0.5) + 12, MAX_CHARGERS))
        small = 1e-3 * max(min(limit.most for limit in self.limits if not limit.on_wait), 1e-6)
        top = enough[min(int((erlang_b(load, enough) > small).sum()), len(enough) - 1)]
        chargers, places = np.arange(least, max(min(most, top), least) + 1), np.arange(most_places(station) + 1)
        sizes = np.stack(np.meshgrid(chargers, places, indexing="ij"), axis=-1).reshape(-1, 2)
        alone = rerouted_network(
            rates, self._service[i], np.minimum(sizes[:, :1], self._working[:, i]), sizes[:, 1:], None
        )
        missed = alone.blocking * (not (as_bound and self._anywhere))
        parts = np.where(self._on_wait[:, None], 60 * alone.mean_wait_hours[:, None], missed[:, None])
        _, charger_cost, place_cost = unit_costs(self.scenario.model_copy(update={"stations": (station,)}))[:, 0]
        costs = charger_cost * (sizes[:, 0] - station.site.existing_chargers).clip(0) + place_cost * sizes[:, 1]
        return Options(sizes, costs, (parts * self._weights[..., i]).reshape(len(sizes), -1))


def _limits(scenario: Scenario, targets: Targets) -> list[Limit]:
    classes = np.array([s.service_class for s in scenario.stations])
    groups = [("network", np.arange(len(classes)), targets.min_throughput, targets.max_wait_minutes)]
    optional = [
        *(
            (f"class {c.name}", np.flatnonzero(classes == c.name), c.min_throughput, c.max_wait_minutes)
            for c in scenario.classes
        ),
        *(
            (s.name, np.array([i]), s.site.min_throughput, s.site.max_wait_minutes)
            for i, s in enumerate(scenario.stations)
        ),
    ]
    limits = []
    for name, stations, throughput, wait in [*groups, *optional]:
        if throughput is not None:
            limits.append(Limit(f"{name}: throughput ({targets.throughput})", stations, False, 1 - throughput))
        if wait is not None:
            limits.append(Limit(f"{name}: wait, minutes", stations, True, wait))
    return limits
