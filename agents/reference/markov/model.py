"""A scenario as one birth-death chain a station.

The model is exact for exponential stays on one type of charger. Otherwise it keeps what matters most: the mean stay,
and for observed sessions the hours at which vehicles leave.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.reference.markov.chains import Chains, distribution_after, expected, mean_shortfall
from evcs_gym.analysis import rates_at
from evcs_gym.queueing import erlang_b
from evcs_gym.scenario import Scenario, SessionProfile, Station, qos_loss, session_profile
from evcs_gym.simulator import build_model, working_chargers

_RATE_NODES = 24  # arrival rates at which the QoS penalty is tabulated


class Accounts(NamedTuple):
    """A slot's reward in parts, each of which broadcasts to (states, options)."""

    per_session: np.ndarray
    per_hour: np.ndarray
    at_end: np.ndarray
    """Earned by the state in which the slot ends."""
    booked: np.ndarray
    """The part of the others that earlier slots were credited with, by the state in which the slot starts."""


class MarkovModel:
    """The chains of all stations, and their rewards.

    The stations' states lie end to end: 0 to `capacity` vehicles at the first station, then at the second. `first` is
    each station's empty state, `owner` is each state's station, and `present` is each state's number of vehicles.
    Other arrays have the shape (slots, states). Methods take prices and arrival rates of the shape (stations, options)
    and return (states, options).

    Args:
        scenario: The network.
        highest_rates: Each station's highest arrivals per hour, if they can be above the scenario's.
    """

    def __init__(self, scenario: Scenario, highest_rates: np.ndarray | float = 0.0) -> None:
        self._highest_rates = highest_rates
        self.scenario = scenario
        self.hours = scenario.slot_hours
        self.continuous = scenario.operation == "continuous"
        stations = scenario.stations
        self.capacity = np.array([s.capacity for s in stations])
        self.first = np.concatenate([[0], np.cumsum(self.capacity + 1)])
        self.owner = np.repeat(np.arange(len(stations)), self.capacity + 1)
        self.present = np.arange(len(self.owner)) - self.first[self.owner]
        self._observed = np.array([bool(s.sessions) for s in stations])
        self._profile = session_profile(scenario, self._usual_rates) if self._observed.any() else None

        self._working, self._delivered_kw, self._drawn_kw = np.concatenate(
            [_chargers_in_use(scenario, s) for s in stations], axis=2
        )
        places = self._working + self._of_station([s.waiting_places for s in stations])
        self.admits = (self.present < places).astype(float)
        self._busy = np.minimum(self.present, self._working)
        patience = self._of_station([60 / s.patience_minutes if s.patience_minutes else 0.0 for s in stations])
        self._giving_up = patience * (self.present - self._busy)
        self._pace = self._pace_of_departures()
        self._finishing = self._delivered_kw / self._of_station([s.session_kwh for s in stations])
        self._finishing = np.where(self._observed[self.owner], self._busy / self._stay[self.owner], self._finishing)
        self.departures = self._finishing * self._pace[:, self.owner] + self._giving_up

        margin = scenario.qos.margin if scenario.objective == "utilization" else 0.0
        delayed = self.admits * (self.present >= self._working)
        loss = qos_loss(scenario.qos.blocking_weight, 1 - self.admits, delayed)
        self.excess = loss - (1 - scenario.qos_targets - margin)[self.owner]
        """What an arrival adds to arrivals × (target − QoS)."""
        can_fall_short = self.by_station(self.excess.max(axis=0) > 0) > 0
        self.penalties = np.where(can_fall_short, self._penalties(), 0.0)
        """The penalty for each driver of shortfall, (slots, stations)."""
        self._set_accounts()

    @property
    def lead_slots(self) -> int:
        """Slots after which a chain has forgotten its start. An episodic scenario has a true start, and needs none."""
        wanted = np.ceil(6 * np.quantile(self._stay, 0.9) / self.hours)
        return int(min(wanted, 2 * self.scenario.slots_in(7))) if self.continuous else 0

    @cached_property
    def load_kw(self) -> np.ndarray:
        """The mean power that the chargers draw. Only some of the vehicles of observed sessions are still charging."""
        if self._profile is None:
            return self._drawn_kw
        efficiency = np.array([s.efficiency for s in self.scenario.stations])
        per_vehicle = self._profile.power_kw / (self._profile.offered_load + 1e-12) / efficiency
        return np.where(self._observed[self.owner], self._busy * per_vehicle[:, self.owner], self._drawn_kw)

    def chains(self, slot: int) -> Chains:
        """Return the stations' chains during a slot."""
        return Chains(self.first, self.departures[slot], self.admits[slot])

    def earnings(
        self,
        slot: int,
        prices: np.ndarray,
        rates: np.ndarray,
        ahead: np.ndarray,
        per_blocked: np.ndarray | None = None,
        surcharge_per_kwh: float = 0.0,
    ) -> np.ndarray:
        """Return the slot's mean reward before the QoS penalty, plus the mean of the values `ahead` at its end.

        A price is credited with all that its drivers will pay, whenever they pay it. `per_blocked` is what a driver
        who is blocked at each station is worth to the others, and the surcharge is added to the price of energy.
        """
        per_session, per_hour, at_end, booked = self.accounts(slot, prices)
        rate = rates[self.owner]
        admits = self.admits[slot, :, None]
        per_hour = per_hour + (rate * admits - self._giving_up[slot, :, None]) * per_session
        if surcharge_per_kwh:
            per_hour -= surcharge_per_kwh * self.load_kw[slot, :, None]
        if per_blocked is not None:
            per_hour += rate * (1 - admits) * per_blocked[self.owner, None]
        return expected(self.chains(slot), rates, self.hours, ahead + at_end, per_hour) - booked

    def accounts(self, slot: int, prices: np.ndarray) -> Accounts:
        """Return the parts of the slot's reward before the QoS penalty."""
        price = prices[self.owner]
        nothing = np.zeros((len(self.owner), 1))
        if self.scenario.objective == "throughput":
            return Accounts(nothing + 1, nothing, nothing, nothing)
        if self.scenario.objective == "utilization":
            filled = self.present / self.capacity[self.owner]
            return Accounts(nothing, nothing, filled[:, None] ** 2 / len(self.capacity), nothing)
        return Accounts(
            price * self._billed_on_arrival[slot, :, None] - self._cost_on_arrival[slot, :, None],
            price * self._billed_per_hour[slot, :, None] - self._cost_per_hour[slot, :, None],
            price * self._still_to_bill[slot + 1, :, None],
            price * self._still_to_bill[slot, :, None],
        )

    def penalty(self, slot: int, rates: np.ndarray) -> np.ndarray | float:
        """Return the slot's mean QoS penalty, by cubic interpolation in a table over the square root of the rate."""
        if not self.penalties.any():
            return 0.0
        table, rows, highest = self._shortfall_table
        position = (_RATE_NODES - 1) * np.sqrt(np.minimum(rates / highest[:, None], 1))
        left = np.clip(position.astype(int) - 1, 0, _RATE_NODES - 4)
        x = position - left
        scale = self.penalties[slot, :, None] * rates
        weights = (
            -(x - 1) * (x - 2) * (x - 3) / 6,
            x * (x - 2) * (x - 3) / 2,
            -x * (x - 1) * (x - 3) / 2,
            x * (x - 1) * (x - 2) / 6,
        )
        cells = (rows[slot, self.owner] + self.present)[:, None] * _RATE_NODES + left[self.owner]
        return sum((scale * weight)[self.owner] * table.take(cells + k) for k, weight in enumerate(weights))

    def blocked(self, slot: int, rates: np.ndarray) -> np.ndarray:
        """Return the mean number of drivers blocked in the slot."""
        per_hour = rates[self.owner] * (1 - self.admits[slot, :, None])
        return expected(self.chains(slot), rates, self.hours, np.zeros(1), per_hour)

    def advance(self, slot: int, rates: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the probability of each state after the slot. `shares` holds that of each state and option before."""
        return distribution_after(self.chains(slot), rates, self.hours, shares)

    def by_station(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Add up values of the states to values of the stations."""
        return np.add.reduceat(values, self.first[:-1], axis=axis)

    def _of_station(self, values: list[float] | np.ndarray) -> np.ndarray:
        """Repeat each station's value for each of its states."""
        return np.asarray(values, float)[..., self.owner]

    @cached_property
    def _usual_rates(self) -> np.ndarray:
        return rates_at(self.scenario, self.scenario.reference_actions) + 1e-9

    @cached_property
    def _stay(self) -> np.ndarray:
        return 1 / np.array([s.service_rate for s in self.scenario.stations])

    def _pace_of_departures(self) -> np.ndarray:
        """Return the factor on each station's service rate, by slot, that gives the chain the observed offered load.

        Departures are the arrivals less the growth of the load. So cars at an office leave in the afternoon.
        """
        if self._profile is None:
            return np.ones((self.scenario.slots, len(self.capacity)))

        def smoothed(values: np.ndarray) -> np.ndarray:
            return (np.roll(values, 1, axis=0) + 2 * values + np.roll(values, -1, axis=0)) / 4

        load = self._profile.offered_load
        growth = (np.roll(load, -1, axis=0) - np.roll(load, 1, axis=0)) / (2 * self.hours)
        prior = 0.02 * load.mean(axis=0)  # where the station is almost empty, the mean rate holds
        pace = ((smoothed(self._usual_rates) - growth) * self._stay + prior) / (smoothed(load) + prior)
        return np.where(self._observed, pace.clip(0.02, 50), 1.0)

    def _penalties(self) -> np.ndarray:
        if self.scenario.objective != "utilization":
            return np.tile(self.scenario.qos_penalties, (self.scenario.slots, 1))
        # This objective is a product, which the chains cannot hold. A QoS of 0.05 below target halves a reward of
        # about 0.3, so each unit of QoS is worth about 3.
        return 3 / np.maximum(rates_at(self.scenario, 0.0) * self.hours, 1)

    def _set_accounts(self) -> None:
        """Work out what is billed and what energy costs, either when a driver arrives or for each hour of a stay."""
        scenario = self.scenario
        stations = self.scenario.stations
        tariff = np.column_stack(
            [scenario.by_slot(s.energy_price_per_kwh or scenario.energy.price_per_kwh) for s in stations]
        )
        pv_kw = np.column_stack([scenario.by_slot(s.pv_kw) for s in stations])
        per_kwh = np.array([s.price_unit == "kwh" for s in stations])
        observed = self._observed[self.owner]
        export_price = scenario.energy.export_price_per_kwh

        from_pv = np.minimum(self._drawn_kw, pv_kw[:, self.owner])
        cost_per_hour = from_pv * export_price + (self._drawn_kw - from_pv) * tariff[:, self.owner]
        self._cost_per_hour = np.where(observed, 0.0, cost_per_hour)
        billed = np.tile([s.billed_per_session for s in stations], (scenario.slots, 1))
        cost = np.zeros(tariff.shape)
        if profile := self._profile:
            billed = np.where(self._observed, np.where(per_kwh, profile.energy_kwh, profile.stay_hours), billed)
            sunny = pv_kw / (pv_kw + profile.power_kw + 1e-9)
            cost = _cost_of_sessions(profile, tariff + sunny * (export_price - tariff), self.hours)
            cost *= self._observed / np.array([s.efficiency for s in stations])
        if not self.continuous:  # only the part of a stay before the episode's end counts
            hours_left = (np.arange(scenario.slots)[::-1, None] + 0.5) * self.hours
            billed, cost = np.array([billed, cost]) * self._observed * -np.expm1(-hours_left / self._stay)
        self._billed_on_arrival = billed[:, self.owner]
        self._cost_on_arrival = cost[:, self.owner]

        by_the_hour = np.zeros_like(observed) if self.continuous else ~observed  # the others are billed on arrival
        self._billed_per_hour = by_the_hour * np.where(per_kwh[self.owner], self._delivered_kw, self._busy)
        self._still_to_bill = np.zeros((scenario.slots + 1, len(self.owner)))
        if by_the_hour.any() and scenario.objective in ("profit", "grid"):
            nobody = np.zeros((len(stations), 1))
            for slot in reversed(range(scenario.slots)):
                later = self._still_to_bill[slot + 1, :, None]
                now = self._billed_per_hour[slot, :, None]
                self._still_to_bill[slot] = expected(self.chains(slot), nobody, self.hours, later, now)[:, 0]

    @cached_property
    def _shortfall_table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shortfall per arrival an hour, each slot and station's first row in it, and the stations' top rates.

        Slots share rows if the same chargers work and the pace of departures is about the same.
        """
        scenario = self.scenario
        most = build_model(scenario, scenario.slots).slots["ceiling"].max(axis=0)
        highest = np.maximum(most + 1e-6, self._highest_rates)
        if scenario.overflow.rule != "leave" or scenario.demand.return_share or scenario.demand.draw_elasticity:
            highest = 1.5 * highest + self.capacity / self._stay
        pace = np.exp(np.round(np.log(self._pace) * 2) / 2)
        rows = np.zeros(pace.shape, int)
        parts = []
        stations = []
        count = 0
        for i in np.flatnonzero(self.penalties.any(axis=0)):
            states = slice(self.first[i], self.first[i + 1])
            kinds = np.column_stack([pace[:, i], self._working[:, self.first[i]]])
            _, slots, kind_of_slot = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
            rows[:, i] = count + kind_of_slot.ravel() * (self.capacity[i] + 1)
            for slot in slots:
                departures = self._finishing[slot, states] * pace[slot, i] + self._giving_up[slot, states]
                parts.append([departures, self.admits[slot, states], self.excess[slot, states]])
                stations.append(i)
                count += self.capacity[i] + 1
        departures, admits, excess = np.concatenate(parts, axis=1)
        chains = Chains(np.concatenate([[0], np.cumsum(self.capacity[stations] + 1)]), departures, admits)
        rates = highest[stations, None] * np.linspace(0, 1, _RATE_NODES).clip(1e-3) ** 2
        table = mean_shortfall(chains, rates, self.hours, excess) / rates[chains.owner]
        padding = np.zeros((self.capacity.max() + 1, _RATE_NODES))  # read, with a weight of 0, where no penalty holds
        return np.concatenate([table, padding]), rows, highest


def _chargers_in_use(scenario: Scenario, station: Station) -> np.ndarray:
    """Return the chargers that work, the kW delivered and the kW drawn, (3, slots, vehicles present)."""
    present = np.arange(station.capacity + 1)
    working = np.array(working_chargers(scenario, station, scenario.slots))
    per_charger = np.array([(kw, kw / efficiency) for _, kw, efficiency in station.banks]).T
    if len(working) == 1:
        power = per_charger[..., None] * np.minimum(present, working.T)
    else:
        counts, kind_of_slot = np.unique(working.T, axis=0, return_inverse=True)
        by_kind = [per_charger @ _busy_by_type(row, per_charger[0], present) for row in counts]
        power = np.stack(by_kind, axis=1)[:, kind_of_slot.ravel()]
    return np.concatenate([np.broadcast_to(working.sum(axis=0)[:, None], power[:1].shape), power])


def _busy_by_type(counts: np.ndarray, power_kw: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Return the mean busy chargers of each type, (types, vehicles present), at the demand that keeps so many busy.

    Drivers take the fastest free charger but stay longest on the slowest. Each type is an Erlang loss system that is
    offered what the faster types turn away.
    """
    offered_kw = np.append(0, np.geomspace(1e-3, 1e3, 60)) * max(counts @ power_kw, 1)
    busy = []
    for count, kw in zip(counts.astype(int), power_kw, strict=True):
        blocking = erlang_b(offered_kw / kw, count) if count else 1.0
        busy.append(np.append(offered_kw / kw * (1 - blocking), count))
        offered_kw = offered_kw * blocking
    return np.array([np.interp(present, np.sum(busy, axis=0), row) for row in busy])


def _cost_of_sessions(profile: SessionProfile, tariff: np.ndarray, slot_hours: float) -> np.ndarray:
    """Return the cost of a session's energy at the mean tariff of its charging time, (slots of arrival, stations)."""
    slots = len(tariff)
    lengths = np.maximum(profile.charging_hours / slot_hours, 1e-6)
    running = np.concatenate([np.zeros((1, tariff.shape[1])), tariff.cumsum(axis=0)])

    def paid_until(time: np.ndarray) -> np.ndarray:
        rounds, within = np.divmod(time, slots)
        slot = within.astype(int)
        earlier = np.take_along_axis(running, slot, axis=0)
        now = np.take_along_axis(tariff, slot, axis=0)
        return rounds * running[-1] + earlier + (within - slot) * now

    starts = np.arange(slots)[:, None] + np.full(tariff.shape, 0.5)
    return profile.energy_kwh * (paid_until(starts + lengths) - paid_until(starts)) / lengths
