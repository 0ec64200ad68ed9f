"""One station as a Markov decision process over slot and vehicles present."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from agents.policies.base import BatchPolicy
from evcs_gym.errors import InputError
from evcs_gym.queueing import birth_death, slot_distribution
from evcs_gym.scenario import Scenario, qos_loss, unsupported
from evcs_gym.simulator import QOS_STEEPNESS, Model, build_model, quote

# The limits on the time and the memory for the exact distribution of one slot's QoS.
_MOST_OPERATIONS = 3e10
_MOST_CELLS = 1e8


class NotApplicableError(InputError):
    """A method does not cover the scenario. The message names the feature that rules it out.

    Example:
        >>> import agents
        >>> try:
        ...     agents.upper_bound("TwoStations")
        ... except agents.NotApplicableError as error:
        ...     print(str(error).partition(";")[0])
        TwoStations: no upper bound, because the objective is a product over the stations
    """


@contextmanager
def explained(scenario: Scenario, missing: str, remedy: str) -> Iterator[None]:
    """Turn the bare reason in a NotApplicableError into a whole message."""
    try:
        yield
    except NotApplicableError as reason:
        raise NotApplicableError(f"{scenario.name}: {missing}, because {reason}; {remedy}") from None


def hidden_state(scenario: Scenario) -> str | None:
    """Say why the slot and the occupancies are not the whole state of the queues, or return None if they are."""
    return next(iter(unsupported(scenario, "exact")), None)


def why_not_exact(scenario: Scenario) -> str | None:
    """Say why the slot and the occupancies are not the whole state of the queues and the reward, if they are not."""
    if reason := hidden_state(scenario):
        return reason
    if scenario.objective == "grid":
        return "the feeder's overload depends on all stations' energy"
    if scenario.objective == "profit" and scenario.energy.demand_charge_per_kw:
        return "the demand charge depends on the peak so far"
    return None


def shows_qos(scenario: Scenario) -> bool:
    """Return whether the observed QoS can differ from 1. It cannot if only delay counts and nobody can wait."""
    return scenario.qos.blocking_weight > 0 or any(s.waiting_places for s in scenario.stations)


def station_models(scenario: Scenario) -> list["StationModel"]:
    """Return the exact model of each station. The caller checks `hidden_state` first."""
    arrays = build_model(scenario, scenario.slots)
    return [StationModel(scenario, arrays, i) for i in range(len(scenario.stations))]


class StationModel:
    """The exact model of one station.

    Its methods take an array of arrivals per hour. They return a row for each rate, with a column for each number of
    vehicles present at the slot's start.
    """

    def __init__(self, scenario: Scenario, model: Model, index: int) -> None:
        self.scenario = scenario
        self.station = scenario.stations[index]
        self.target = float(model.stations["qos_target"][index])
        ((chargers, self._power_kw, efficiency),) = self.station.banks
        self._cost_per_hour = model.slots["energy_price"][:, index] * self._power_kw / efficiency
        self._penalty = float(model.stations["penalty"][index])
        self._hours = scenario.slot_hours
        self.present = np.arange(self.station.capacity + 1)
        self._busy = np.minimum(self.present, chargers)
        service_rate = self._power_kw / self.station.session_kwh
        self._departures = birth_death.departure_rates(service_rate, chargers, self.station.capacity)
        self._most_arrivals = slot_distribution.most_events(model.slots["ceiling"][:, index].max() * self._hours)
        self.admits = (self.present < self.station.capacity).astype(float)
        delayed = self.admits * (self.present >= chargers)
        self.qos_loss = qos_loss(scenario.qos.blocking_weight, 1 - self.admits, delayed)
        """What an arrival who finds this many present takes from QoS."""

    def after(self, rates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the mean at the slot's end of `values`, which has an entry for each number of vehicles."""
        return birth_death.backward(rates, self._departures, values, self._hours)[0]

    def hours_of(self, rates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the mean integral over the slot of `values`, which has an entry for each number of vehicles."""
        return birth_death.backward(rates, self._departures, values, self._hours)[1]

    def ends_from(self, rates: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Return the distribution of the vehicles at the slot's end, for each pair of rate and vehicles `present`."""
        return birth_death.forward(rates, self._departures, np.eye(len(self.present))[present], self._hours)[0]

    def transitions(self, rates: np.ndarray) -> np.ndarray:
        """Return the transition probabilities, (rates, vehicles at the start, vehicles at the end)."""
        ends = self.ends_from(np.repeat(rates, len(self.present)), np.tile(self.present, len(rates)))
        return ends.reshape(len(rates), len(self.present), -1)

    def visit(self, rates: np.ndarray, distribution: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the distribution after a slot with a rate for each starting state, and the slot's pooled QoS."""
        after, hours = birth_death.forward(rates, self._departures, np.diag(distribution), self._hours)
        arrivals = rates @ hours
        return after.sum(axis=0), float(1 - arrivals @ self.qos_loss / max(arrivals.sum(), 1e-300))

    def rewards(self, slot: int, actions: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return the mean of the station's term of a sum objective, before demand charge and overload."""
        if self.scenario.objective == "throughput":
            gain = rates[:, None] * self.hours_of(rates, self.admits)
        else:
            # Drivers pay the price at which they arrived, so a price earns all the hours that it adds to the books.
            low, high = self.station.price_range
            price = low + (high - low) * (actions + 1) / 2
            per_hour = price * self._power_kw if self.station.price_unit == "kwh" else price
            charging = self.hours_of(rates, self._busy)
            booked = charging + self.after(rates, self._hours_left[slot + 1]) - self._hours_left[slot]
            gain = per_hour[:, None] * booked - self._cost_per_hour[slot] * charging
        if not self._penalty or not self.qos_loss.any():
            return gain
        return gain - self._penalty * self._mean_over_arrivals(rates, "shortfall")[..., 0]

    def qos_factors(self, rates: np.ndarray) -> np.ndarray:
        """Return E[C·1{n vehicles at the end}] by rate, vehicles at the start and n. C is Abdalrahman's (4.13b)."""
        return self._mean_over_arrivals(rates, "factor")

    @cached_property
    def _hours_left(self) -> np.ndarray:
        """Hours of charging before the episode ends that are owed to those present at each slot's start."""
        left = np.zeros((self.scenario.slots + 1, len(self.present)))
        nobody = np.zeros(1)
        for slot in reversed(range(self.scenario.slots)):
            left[slot] = self.hours_of(nobody, self._busy)[0] + self.after(nobody, left[slot + 1])[0]
        return left

    def _mean_over_arrivals(self, rates: np.ndarray, kind: Literal["shortfall", "factor"]) -> np.ndarray:
        """Average the table of `_by_arrivals` over the Poisson number of arrivals at each rate."""
        station = self.station
        qos = self.scenario.qos
        scoring = slot_distribution.points(qos.blocking_weight, station.waiting_places)
        if scoring is None:
            raise NotApplicableError("qos.blocking_weight is not a whole number of hundredths")
        departures = float(self._departures[-1] * self._hours)
        cells = slot_distribution.most_events(departures) * len(self.present) * self._most_arrivals * max(scoring[:2])
        cells *= len(self.present) if kind == "factor" else 1
        if cells > _MOST_CELLS or cells * self._most_arrivals / 2 > _MOST_OPERATIONS:
            raise NotApplicableError(f"station {station.name!r} is too large for the exact distribution of a slot")
        target = self.target + (qos.margin if kind == "factor" else 0)
        table = _by_arrivals(station.chargers, station.capacity, departures, scoring, self._most_arrivals, target, kind)
        return np.tensordot(slot_distribution.poisson(rates * self._hours, self._most_arrivals), table, 1)


def exact_pooled_qos(scenario: Scenario, policy: BatchPolicy) -> np.ndarray:
    """Return the pooled QoS, (slots, stations), of independent stations that are priced by time and own occupancy.

    Raises:
        NotApplicableError: If the stations are not Markov chains.
    """
    if reason := hidden_state(scenario):
        raise NotApplicableError(f"{scenario.name}: no exact QoS, because {reason}; simulate it instead")
    models = station_models(scenario)
    capacity = np.array([s.capacity for s in scenario.stations])
    observations = np.ones((capacity.max() + 1, 2 * len(models) + 1))
    observations[:, 1::2] = np.minimum(np.arange(len(observations))[:, None] / capacity, 1)
    distributions = [np.eye(1, places + 1)[0] for places in capacity]
    qos = np.zeros((scenario.slots, len(models)))
    for slot in range(scenario.slots):
        observations[:, 0] = slot / scenario.slots
        rates = quote(scenario, np.full(len(observations), slot), policy.predict(observations)[0])["arrival_rate"]
        for i, model in enumerate(models):
            distributions[i], qos[slot, i] = model.visit(rates[: capacity[i] + 1, i], distributions[i])
    return qos


@lru_cache(maxsize=64)
def _by_arrivals(
    chargers: int,
    capacity: int,
    departures: float,
    scoring: tuple[int, int, float],
    most: int,
    target: float,
    kind: Literal["shortfall", "factor"],
) -> np.ndarray:
    """Return the mean shortfall or QoS factor for each number of arrivals up to `most`.

    The shape is (arrivals, vehicles at the start, vehicles at the end) for the factor. For the shortfall the last axis
    has the length 1.
    """
    distributions = slot_distribution.let_down_laws(chargers, capacity, departures, scoring[:2], most, kind == "factor")
    loss_per_point = scoring[2]
    rows = []
    for arrivals, chances in enumerate(distributions):
        gap = (target - 1 + np.arange(chances.shape[1]) * loss_per_point / max(arrivals, 1)).clip(0)
        outcomes = np.exp(-QOS_STEEPNESS * gap**2) if kind == "factor" else arrivals * gap
        rows.append(np.einsum("nse,s->ne", chances, outcomes))
    return np.array(rows)
