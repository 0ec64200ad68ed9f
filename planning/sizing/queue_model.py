"""The service that given sizes promise, by modified offered load and rerouting.

Equation numbers are those of Abdalrahman, "PEV Charging Infrastructure Integration into Smart Grid".
"""

import numpy as np

from evcs_gym.analysis import rates_at, routing_of
from evcs_gym.queueing import erlang_b, modified_offered_load, rerouted_network
from evcs_gym.scenario import MAX_CHARGERS, Scenario
from planning.sizing.knapsack import Options
from planning.sizing.sizes import charger_range, place_range, size_costs
from planning.sizing.targets import Targets, limits_of


class QueueModel:
    """Markov queues for a scenario's stations. Losses are arrays of shape (limits, slots), as `Limit` defines them."""

    def __init__(self, scenario: Scenario, targets: Targets) -> None:
        stations = scenario.stations
        self.scenario, self.targets, self.routing = scenario, targets, routing_of(scenario)
        self._service = np.array([sum(n * kw for n, kw, _ in s.banks) / s.chargers / s.session_kwh for s in stations])
        arrivals = rates_at(scenario, scenario.reference_actions)
        self.rates = modified_offered_load(arrivals, self._service, scenario.slot_hours)
        draw = [sum(n * kw / efficiency for n, kw, efficiency in s.banks) / s.chargers for s in stations]
        caps = np.column_stack([scenario.by_slot(s.power_cap_kw or [np.inf]) for s in stations])
        self._working = np.minimum(caps / draw + 1e-9, MAX_CHARGERS).astype(int)
        self.limits = limits_of(scenario, targets)
        self.most = np.array([[limit.most] for limit in self.limits])
        members = np.array([np.isin(np.arange(len(stations)), limit.stations) for limit in self.limits])[:, None]
        self._weights = members * self.rates / (members * self.rates).sum(axis=2, keepdims=True).clip(1e-12)
        self._on_wait = np.array([limit.on_wait for limit in self.limits])
        self._anywhere = targets.throughput == "anywhere" and self.routing is not None

    def promised(self, sizes: np.ndarray, slots: slice = slice(None), *, quick: bool = False) -> np.ndarray:
        """Return the losses for `sizes` of shape (…, stations, 2), by (3.5) and by (3.8a) without its factor 1/N.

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

    def options(self, i: int, *, as_bound: bool = False) -> Options:
        """Return station i's sizes, up to where more chargers change nothing, without overflow from other stations.

        If drivers may be served anywhere, the rows count blocked drivers as lost unless they are to be a bound.
        """
        station, rates = self.scenario.stations[i], self.rates[:, i]
        least, most = charger_range(station)
        load = (self.rates.sum(axis=1).max() if self.routing is not None else rates.max()) / self._service[i]
        load = min(load, 3 * rates.max() / self._service[i] + 10)
        enough = np.arange(1, min(int(load + 8 * load**0.5) + 12, MAX_CHARGERS))
        small = 1e-3 * max(min(limit.most for limit in self.limits if not limit.on_wait), 1e-6)
        top = enough[min(int((erlang_b(load, enough) > small).sum()), len(enough) - 1)]
        fewest_places, most_places = place_range(station)
        chargers, places = np.arange(least, max(min(most, top), least) + 1), np.arange(fewest_places, most_places + 1)
        sizes = np.stack(np.meshgrid(chargers, places, indexing="ij"), axis=-1).reshape(-1, 2)
        alone = rerouted_network(
            rates, self._service[i], np.minimum(sizes[:, :1], self._working[:, i]), sizes[:, 1:], None
        )
        missed = alone.blocking * (not (as_bound and self._anywhere))
        parts = np.where(self._on_wait[:, None], 60 * alone.mean_wait_hours[:, None], missed[:, None])
        costs = size_costs(self.scenario.costs, station, sizes)
        return Options(sizes, costs, (parts * self._weights[..., i]).reshape(len(sizes), -1))
