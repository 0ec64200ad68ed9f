"""The service that given sizes promise, by modified offered load and rerouting.

Equation numbers are those of Abdalrahman, "PEV Charging Infrastructure Integration into Smart Grid".
"""

import numpy as np

from evcs_gym.analysis import rates_at, routing_of
from evcs_gym.queueing import erlang_b, modified_offered_load, rerouted_network
from evcs_gym.scenario import MAX_CHARGERS, Scenario
from planning.costs import draw_kw
from planning.sizing.knapsack import Options
from planning.sizing.sizes import charger_range, place_range, size_costs
from planning.sizing.targets import Targets, limits_of

_QUICK_ITERATIONS = 3
_MOST_ITERATIONS = 1000


def ample_chargers(load: float) -> np.ndarray:
    """Return 1, 2, … up to so many chargers that a station with this offered load next to never blocks."""
    return np.arange(1, min(int(load + 8 * load**0.5) + 12, MAX_CHARGERS))


class QueueModel:
    """Markov queues for a scenario's stations. Losses are arrays of shape (limits, slots), as `Limit` defines them.

    Attributes:
        scenario: The network.
        routing: Where blocked drivers go, or None if they leave.
        limits: The limits of the network, the classes and the stations.
        most: The largest loss that each limit allows, (limits, 1).
    """

    def __init__(self, scenario: Scenario, targets: Targets) -> None:
        stations = scenario.stations
        self.scenario = scenario
        self.routing = routing_of(scenario)
        self.limits = limits_of(scenario, targets)
        self.most = np.array([[limit.most] for limit in self.limits])
        self._on_wait = np.array([limit.on_wait for limit in self.limits])
        self._anywhere = targets.throughput == "anywhere" and self.routing is not None

        # Mixed chargers are taken as identical ones of their mean power.
        self._service_rates = np.array(
            [sum(count * power for count, power, _ in s.banks) / s.chargers / s.session_kwh for s in stations]
        )
        arrivals = rates_at(scenario, scenario.reference_actions)
        self._rates = modified_offered_load(arrivals, self._service_rates, scenario.slot_hours)
        charger_kw = [draw_kw(station.banks) / station.chargers for station in stations]
        caps_kw = np.column_stack([scenario.by_slot(station.power_cap_kw or [np.inf]) for station in stations])
        self._most_working = np.minimum(caps_kw / charger_kw + 1e-9, MAX_CHARGERS).astype(int)

        # A limit's loss is the mean of its stations' losses, weighted by their arrivals: (limits, slots, stations).
        members = np.array([np.isin(np.arange(len(stations)), limit.stations) for limit in self.limits])
        member_rates = members[:, None] * self._rates
        self._weights = member_rates / member_rates.sum(axis=2, keepdims=True).clip(1e-12)

    def promised(self, sizes: np.ndarray, slots: slice = slice(None), *, quick: bool = False) -> np.ndarray:
        """Return the losses for `sizes` of shape (…, stations, 2), by (3.5) and by (3.8a) without its factor 1/N.

        If `quick`, the fixed point of overflow is cut short where that can only make the losses too low.
        """
        rates = self._rates[slots]
        working = np.minimum(sizes[..., None, :, 0], self._most_working[slots])
        cut_short = quick and not self._anywhere and self.scenario.overflow.rule != "nearest"
        metrics = rerouted_network(
            rates,
            self._service_rates,
            working,
            sizes[..., None, :, 1],
            self.routing,
            max_iterations=_QUICK_ITERATIONS if cut_short else _MOST_ITERATIONS,
        )

        def by_limit(by_station: np.ndarray) -> np.ndarray:
            return np.einsum("lti,...ti->...lt", self._weights[:, slots], by_station)

        missed = metrics.lost / rates.clip(1e-12) if self._anywhere else metrics.blocking
        return np.where(self._on_wait[:, None], by_limit(60 * metrics.mean_wait_hours), by_limit(missed))

    def options(self, i: int, *, as_bound: bool = False) -> Options:
        """Return station i's sizes, and what each adds to the losses when no other station sends it drivers.

        If drivers may be served anywhere, blocked ones count as lost. With `as_bound` they count as served instead, so
        that the losses are never too high.
        """
        station = self.scenario.stations[i]
        sizes = self._useful_sizes(i)
        working = np.minimum(sizes[:, :1], self._most_working[:, i])
        alone = rerouted_network(self._rates[:, i], self._service_rates[i], working, sizes[:, 1:], None)
        missed = np.zeros_like(alone.blocking) if as_bound and self._anywhere else alone.blocking
        losses = np.where(self._on_wait[:, None], 60 * alone.mean_wait_hours[:, None], missed[:, None])
        rows = (losses * self._weights[..., i]).reshape(len(sizes), -1)
        return Options(sizes, size_costs(self.scenario.costs, station, sizes), rows)

    def _useful_sizes(self, i: int) -> np.ndarray:
        """Return station i's sizes, (options, 2), up to the chargers that block a thousandth of the tightest limit."""
        station = self.scenario.stations[i]
        load = self._rates[:, i].max() / self._service_rates[i]
        if self.routing is not None:  # other stations' drivers may come too, up to about twice the station's own
            load = min(self._rates.sum(axis=1).max() / self._service_rates[i], 3 * load + 10)
        tightest = min(limit.most for limit in self.limits if not limit.on_wait)
        counts = ample_chargers(load)
        too_few = int((erlang_b(load, counts) > 1e-3 * max(tightest, 1e-6)).sum())
        enough = counts[min(too_few, len(counts) - 1)]
        least, most = charger_range(station)
        fewest_places, most_places = place_range(station)
        chargers = np.arange(least, np.clip(enough, least, most) + 1)
        places = np.arange(fewest_places, most_places + 1)
        return np.stack(np.meshgrid(chargers, places, indexing="ij"), axis=-1).reshape(-1, 2)
