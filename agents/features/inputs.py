"""What a trained network is fed: the observation, and what the scenario says about the coming slots."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from agents.features.steady_state import SteadyState, slots_left
from evcs_gym.analysis import overflow_links, price_effects, rates_at
from evcs_gym.scenario import Scenario

Layout = Literal["raw", "joint", "shared"]
"""`raw`: the observation as it is. `joint`: occupancies and time features. `shared`: one row a station."""

_NEIGHBOURS = 8  # the most stations whose occupancy a shared row sums up


def slot_of(observations: np.ndarray, slots: int) -> np.ndarray:
    """Return the number of the slot that each observation is asked to price."""
    return np.clip(np.rint(observations[..., 0].astype(float) * slots).astype(int), 0, slots - 1)


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns a batch of observations into the rows that a network reads."""

    layout: Layout
    """What the rows hold."""
    table: np.ndarray
    """The features that are known in advance: (slots, features), or (slots, stations, features) if shared."""
    capacity: np.ndarray
    """The vehicles that fit at each station."""
    neighbours: np.ndarray
    """The indices of the stations that affect each station most, (stations, k)."""
    neighbour_weights: np.ndarray
    """Their weights, (stations, k)."""

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Return one row for each observation, or if shared for each station of each observation."""
        if self.layout == "raw":
            return observations
        known = self.table[slot_of(observations, len(self.table))]
        filled = observations[:, 1::2]
        if self.layout == "joint":
            return np.concatenate([4 * filled - 2, known], axis=1)
        # The chance of blocking depends on the free places ÷ √capacity, whatever the station's size.
        crowding = np.exp((filled - 1) * np.sqrt(self.capacity))
        nearby = (filled[:, self.neighbours] * self.neighbour_weights).sum(axis=2)
        seen = np.stack([2 * filled - 1, 2 * crowding, nearby], axis=2)
        return np.concatenate([seen, known], axis=2).reshape(filled.size, -1)

    @property
    def steady_actions(self) -> np.ndarray:
        """The stationary queue's best actions, (slots, stations). Only a shared layout has them."""
        return self.table[..., -2] / 2

    @property
    def width(self) -> int:
        """The number of values in a row."""
        return self(np.zeros((1, 2 * len(self.capacity) + 1), np.float32)).shape[1]


def build_encoder(scenario: Scenario, layout: Layout, *, portable: bool = False) -> Encoder:
    """Return the encoder of a scenario.

    Stored networks read these features by position, so none may be changed or moved. The last feature of a shared
    row is left at zero, and the trainer writes its weight on QoS there.

    Args:
        scenario: The network.
        layout: What the rows hold.
        portable: Give a shared row only the features that every scenario has, as the generalist needs.
    """
    capacity = np.array([s.capacity for s in scenario.stations], np.float32)
    neighbours = np.zeros((len(capacity), 0), np.int64)
    weights = np.zeros((len(capacity), 0), np.float32)
    if layout == "shared":
        table = _station_features(scenario, portable)
        neighbours, weights = _neighbours(scenario)
    else:
        table = _time_features(scenario) if layout == "joint" else np.zeros((scenario.slots, 0))
    return Encoder(layout, table.astype(np.float32), capacity, neighbours, weights)


def _time_features(scenario: Scenario) -> np.ndarray:
    """Return each slot's place in the episode and in the day, and each station's standardised demand then."""
    slots = np.arange(scenario.slots)
    angles = 2 * np.pi * np.outer(slots / scenario.profile_slots, [1, 2])
    load = rates_at(scenario, 0.0)
    relative = (load - load.mean(axis=0)) / np.maximum(load.std(axis=0), 1e-6)
    if scenario.operation == "continuous":
        week = 2 * np.pi * slots / scenario.slots
        position = [scenario.is_weekend(), np.sin(week), np.cos(week)]
    else:
        position = [slots / scenario.slots, slots == 0, slots == scenario.slots - 1, slots == scenario.slots - 2]
    return np.column_stack([*position, np.sin(angles), np.cos(angles), relative])


def _station_features(scenario: Scenario, portable: bool) -> np.ndarray:
    """Describe each station in each slot, (slots, stations, features).

    The features have no units and do not depend on the network's size, so that one actor can read any station. The
    constants only bring each of them near the range from −1 to 1.
    """
    steady = SteadyState(scenario)
    left = slots_left(scenario)
    hours = scenario.slot_hours
    needs_clock = scenario.operation == "continuous" or any(s.sessions for s in scenario.stations)
    model = steady.model
    power = steady.power
    service = steady.service
    service_rate = steady.service_rate
    chargers = model.stations["chargers"]
    effects = price_effects(scenario)
    own = effects.diagonal()
    lowest, midway, highest = steady.rates
    # The drivers an hour who are lost if this station alone goes from its lowest price to its highest.
    swing = -own * midway / np.maximum(midway.mean(axis=0), 1e-9)
    loads = [np.log(rate / service + 0.1) for rate in (lowest, highest)]
    room = chargers + _sum_to_come(scenario, service * hours)
    features = [
        *loads,
        np.log(midway / service + 0.1),
        np.minimum((effects.sum(axis=0) - own) / np.maximum(-own, 1e-9), 2),  # share of lost drivers who go next door
        np.log1p(np.maximum(swing, 0) / service),
        *(_coming_change(scenario, load, steps) for load in loads for steps in (1, 3)),
        np.log(chargers) / 2 - 1,
        np.log1p(model.stations["waiting_places"] / np.sqrt(chargers)),
        np.log(service_rate * hours) / 2,
        power / power.max(axis=0).clip(1e-9) - 1,
        np.log((1.02 - scenario.qos_targets) * 10),
        np.exp(-left * np.minimum(service_rate * hours, 1)),
        np.sqrt(left * hours / 24).clip(max=1),
        *(np.log(_sum_to_come(scenario, rate * hours) / room + 0.1) for rate in (lowest, highest)),
        *_reward_features(steady),
        *(_clock_features(steady) if needs_clock and not portable else ()),
        2 * steady.actions,
        0.0,
    ]
    return np.stack(np.broadcast_arrays(*features), axis=2)


def _clock_features(steady: SteadyState) -> list[np.ndarray]:
    """Describe the time and the sessions that begin then, which tell how long the vehicles present will stay."""
    scenario = steady.scenario
    profile = steady.profile
    angles = 2 * np.pi * np.arange(scenario.slots)[:, None] / scenario.profile_slots
    load = np.log(profile.offered_load / steady.model.stations["chargers"] + 0.1)
    return [
        np.sin(angles),
        np.cos(angles),
        scenario.is_weekend()[:, None].astype(float),
        load + 1,
        *(2 * _coming_change(scenario, load, scenario.slots_in(hours / 24)) for hours in (2, 6)),
        load.max(axis=0) + 1,
        np.log(profile.stay_hours * steady.service_rate),
        np.log(profile.energy_kwh / profile.energy_kwh.mean(axis=0)),
    ]


def _reward_features(steady: SteadyState) -> list[np.ndarray | float]:
    """Describe the reward, with money as a share of what a session pays at the highest price.

    The features are the lowest price, the cost of energy, its coming change, the QoS penalty, the weight of blocking,
    and the wanted power against the feeder's headroom.
    """
    scenario = steady.scenario
    model = steady.model
    stations = steady.model.stations
    weight = scenario.qos.blocking_weight - 0.75
    if scenario.objective in ("utilization", "throughput"):
        return [0.0, 0.0, 0.0, np.log1p(scenario.qos_penalties) - 1, weight, 0.0]
    low, high = (steady.billed * (stations["lowest_price"] + k * stations["price_span"]) for k in (0, 1))
    unit = np.maximum(high, 1e-9)
    cost = (model.slots["energy_price"] * steady.drawn_kwh / unit).clip(-2, 2)
    tightness: np.ndarray | float = 0.0
    if scenario.objective == "grid":
        wanted_kw = (steady.rates[1] * steady.drawn_kwh).sum(axis=1)
        tightness = np.log1p(wanted_kw / np.maximum(model.headroom_kw, 1.0))[:, None]
    return [
        3 * (low / unit - 1),
        3 * cost,
        3 * _coming_change(scenario, cost, 2),
        np.log1p(scenario.qos_penalties / unit) - 1,
        weight,
        tightness,
    ]


def _sum_to_come(scenario: Scenario, values: np.ndarray) -> np.ndarray:
    """Return the sum from each slot to the episode's end, or in continuous operation over the next 24 hours."""
    if scenario.operation == "continuous":
        day = scenario.slots_in(1)
        sums = np.cumsum(values[np.arange(-1, len(values) + day - 1) % len(values)], axis=0)
        return sums[day:] - sums[:-day]
    return values[::-1].cumsum(axis=0)[::-1]


def _coming_change(scenario: Scenario, values: np.ndarray, steps: int) -> np.ndarray:
    """Return the mean over the next `steps` slots, less the present value."""
    later = np.arange(len(values))[:, None] + np.arange(1, steps + 1)
    mode: Literal["wrap", "clip"] = "wrap" if scenario.operation == "continuous" else "clip"
    return values.take(later, axis=0, mode=mode).mean(axis=1) - values


def _neighbours(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Return the stations that affect each station most, and weights that add up to 1, or to 0 if there are none."""
    links = (abs(price_effects(scenario)) + overflow_links(scenario)).tolil()
    links.setdiag(0)
    count = min(_NEIGHBOURS, max(map(len, links.rows)))
    indices = np.zeros((links.shape[0], count), np.int64)
    weights = np.zeros((links.shape[0], count), np.float32)
    for i, (others, strengths) in enumerate(zip(links.rows, links.data, strict=True)):
        order = np.argsort(np.negative(strengths), kind="stable")[:count]
        indices[i, : len(order)] = np.take(others, order)
        weights[i, : len(order)] = np.take(strengths, order)
    return indices, weights / weights.sum(axis=1, keepdims=True).clip(1e-9)
