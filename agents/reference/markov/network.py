"""Solving the Markov model of a whole network.

Each station is solved alone against the others' mean prices and mean overflow. It is credited with what its price
and its blocked drivers are worth to the others, at their marginal value of one more driver. Under the `grid`
objective it also pays for its energy's part in overloading the feeder. The means and the values are then updated,
and the stations solved again: a mean-field approximation with shadow prices.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from agents.reference.markov.induction import Market, Menu, Solution, flat_choices, follow, induce, option_values
from agents.reference.markov.model import MarkovModel
from evcs_gym.analysis import own_rates, price_links, rates_at, routing_of, separable_groups
from evcs_gym.scenario import PriceRules, Scenario

_STEPS = (1.0, 0.7, 0.6, 0.5, 0.4)  # how far the means move towards their new values in each round


class Means(NamedTuple):
    """What the stations know of each other. Each array has the shape (slots, stations)."""

    actions: np.ndarray
    blocked_per_hour: np.ndarray
    put_off_per_hour: np.ndarray
    """Drivers who would have come at the reference price."""
    shadow_prices: np.ndarray
    """The value of one more arrival an hour."""
    load_kw: np.ndarray
    load_variance: np.ndarray


class NetworkSolution:
    """The best prices of a scenario's Markov model: by occupancy, by time alone, by a threshold, and flat."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.menu = Menu.of(scenario)
        self._free = _mean_day_without_rules(scenario)
        self.model = MarkovModel(self._free)
        self._links = price_links(self._free).astype(float)
        self._routes = _overflow_shares(self._free)
        self._worlds = _plausible_scenarios(self._free)
        shape = (scenario.slots, len(scenario.stations))
        self.means = Means(np.broadcast_to(self.menu.actions.mean(axis=1), shape), *np.zeros((5, *shape)))
        coupled = self._links.nnz or self._routes.nnz or scenario.demand.return_share
        if coupled or scenario.objective == "grid":
            self._settle_means()
        self.market = self._market()

    def _settle_means(self) -> None:
        """Solve the stations against the means and update the means, until the prices no longer change."""
        for step in _STEPS:
            market = self._market()
            found = self._means_under(market, induce(self.model, self.menu, market))
            settled = step < 1 and np.abs(found.actions - self.means.actions).max() < 0.01
            self.means = Means(*(old + step * (new - old) for old, new in zip(self.means, found, strict=True)))
            if settled:
                return

    @cached_property
    def table(self) -> np.ndarray:
        """The best action, (slots, states)."""
        return self._actions(self._solution.choices)

    @cached_property
    def distribution(self) -> np.ndarray:
        """The probability of each state at each slot's start under `table`, (slots, states)."""
        return self._distribution_under(self._solution.choices)

    @cached_property
    def schedule(self) -> np.ndarray:
        """The best actions that depend on the time alone, (slots, stations), by a few rounds of policy iteration."""
        choices = induce(self.model, self.menu, self.market, self.distribution).choices
        for _ in range(2):
            choices = induce(self.model, self.menu, self.market, self._distribution_under(choices)).choices
        return self._actions(choices)[:, self.model.first[:-1]]

    @cached_property
    def flat(self) -> np.ndarray:
        """The best constant action of each station."""
        choices = flat_choices(self.model, self.menu, self.market)
        return self._actions(choices[None, self.model.owner])[0, self.model.first[:-1]]

    @cached_property
    def thresholds(self) -> np.ndarray:
        """The `levels` of the `ThresholdPolicy` that loses least against `table`."""
        model = self.model
        levels = np.zeros((3, len(self.model.capacity)))
        q_values = sum(
            shares[:, None] * option_values(model, self.menu, self.market, slot, self._solution.ahead[slot, :, None])
            for slot, shares in enumerate(self.distribution)
        )
        for i, by_state in enumerate(np.split(q_values, model.first[1:-1])):
            quiet = by_state.cumsum(axis=0)[:-1]
            busy = by_state[::-1].cumsum(axis=0)[::-1][1:]
            last_quiet = (quiet.max(axis=1) + busy.max(axis=1)).argmax()
            levels[:2, i] = self.menu.actions[i, [quiet[last_quiet].argmax(), busy[last_quiet].argmax()]]
            levels[2, i] = 2 * (last_quiet + 0.5) / model.capacity[i] - 1
        return levels

    @cached_property
    def _solution(self) -> Solution:
        return induce(self.model, self.menu, self.market)

    def _distribution_under(self, choices: np.ndarray) -> np.ndarray:
        return np.array([shares.sum(axis=1) for _, shares in follow(self.model, self.market, choices)])

    def _actions(self, choices: np.ndarray) -> np.ndarray:
        """Turn each state's option, which may be a fraction, into an action."""
        below = choices.astype(int).clip(max=self.menu.actions.shape[1] - 2)
        low, high = (self.menu.actions[self.model.owner, below + k] for k in (0, 1))
        return low + (choices - below) * (high - low)

    def _market(self) -> Market:
        """Return what each station faces while the others keep to the present means."""
        means = self.means
        actions = self.menu.actions
        own = np.mean([own_rates(world, actions.T, means.actions) for world in self._worlds], axis=0).swapaxes(1, 2)
        inflow = means.blocked_per_hour @ self._routes
        side_effects = self._gains_of_others()[..., None] * actions
        self._put_off = (rates_at(self._free, self.scenario.reference_actions)[..., None] - own).clip(0)
        if self.scenario.demand.return_share:
            inflow = inflow + self._returning @ means.put_off_per_hour
            side_effects = side_effects + self._put_off * (self._returning.T @ means.shadow_prices)[..., None]
        per_blocked = means.shadow_prices @ self._routes.T / self.model.hours if self._routes.nnz else None
        return Market(own + inflow[..., None], side_effects, per_blocked, self._surcharge_per_kwh())

    def _surcharge_per_kwh(self) -> np.ndarray | None:
        """Return the overload penalty times each slot's chance of an overload, taking the total load to be normal."""
        scenario = self.scenario
        means = self.means
        if scenario.objective != "grid" or scenario.energy.feeder_headroom_kw is None:
            return None
        room_kw = scenario.by_slot(scenario.energy.feeder_headroom_kw) - means.load_kw.sum(axis=1)
        room_kw += sum(scenario.by_slot(s.pv_kw) for s in scenario.stations)
        return scenario.energy.overload_penalty_per_kwh * ndtr(-room_kw / np.sqrt(means.load_variance.sum(axis=1) + 1))

    def _gains_of_others(self) -> np.ndarray:
        """Return what the other stations gain for each unit of a station's action, (slots, stations)."""
        gains = np.zeros(self.means.actions.shape)
        means = self.means
        if not self._links.nnz or not means.shadow_prices.any():
            return gains
        groups = separable_groups(self._free)
        centre = means.actions.clip(-0.9, 0.9)
        for moved in groups == np.arange(groups.max() + 1)[:, None]:
            dearer, cheaper = (rates_at(self._free, np.where(moved, centre + x, means.actions)) for x in (0.1, -0.1))
            gains[:, moved] = ((means.shadow_prices * (dearer - cheaper) / 0.2) @ self._links)[:, moved]
        return gains

    @cached_property
    def _returning(self) -> sparse.csr_array:
        """Entry (t, s) is the share of the drivers put off in slot s who come back in slot t."""
        demand = self.scenario.demand
        slots = self.scenario.slots
        lags = np.arange(1, int(8 * demand.return_hours / self.model.hours) + 2)
        shares = np.exp(-(lags - 1) * self.model.hours / demand.return_hours)
        left = np.tile(np.arange(slots), len(lags))
        back = (lags[:, None] + np.arange(slots)).ravel()
        counted = np.repeat(demand.return_share * shares / shares.sum(), slots)
        if not self.model.continuous:
            counted[back >= slots] = 0  # these would come back after the episode's end
        return sparse.csr_array((counted, (back % slots, left)), shape=(slots, slots))

    def _means_under(self, market: Market, solution: Solution) -> Means:
        """Return the means that result if every station follows the solution. Shadow prices are finite differences."""
        model = self.model
        means = Means(*np.zeros((6, *self.means.actions.shape)))
        extra = 0.01 * market.rates.max(axis=(0, 2)) + 1e-4
        busier = market._replace(rates=market.rates + extra[:, None])
        for slot, shares in follow(model, market, solution.choices):
            ahead = solution.ahead[slot, :, None]
            by_option = model.by_station(shares)
            more, now = (option_values(model, self.menu, each, slot, ahead) for each in (busier, market))
            means.shadow_prices[slot] = model.by_station((shares * (more - now)).sum(axis=1)) / extra
            means.actions[slot] = (by_option * self.menu.actions).sum(axis=1)
            means.put_off_per_hour[slot] = (by_option * self._put_off[slot]).sum(axis=1)
            if self.scenario.objective == "grid":
                during = (shares.sum(axis=1) + model.advance(slot, market.rates[slot], shares)) / 2
                means.load_kw[slot] = model.by_station(during * model.load_kw[slot])
                squares = model.by_station(during * model.load_kw[slot] ** 2)
                means.load_variance[slot] = (squares - means.load_kw[slot] ** 2).clip(0)
            if self._routes.nnz:
                blocked = (shares * model.blocked(slot, market.rates[slot])).sum(axis=1)
                means.blocked_per_hour[slot] = model.by_station(blocked) / model.hours
        return means


@lru_cache(maxsize=4)
def solve_network(scenario: Scenario) -> NetworkSolution:
    """Return the scenario's solution, which the model-based policy, the tuned rules and the bound share."""
    return NetworkSolution(scenario)


def _mean_day_without_rules(scenario: Scenario) -> Scenario:
    """Return the scenario at the mean of its daily levels, and without price rules, which the menu holds instead."""
    if levels := scenario.demand.daily_levels:
        steady = scenario.replace(demand=scenario.demand.replace(daily_levels=()))
        scenario = steady.scaled(demand=float(np.mean(levels)))
    return scenario if scenario.price_rules == PriceRules() else scenario.replace(price_rules=PriceRules())


def _overflow_shares(scenario: Scenario) -> sparse.csr_array:
    """Entry (j, i) is about the share of the drivers blocked at station j who try station i next."""
    count = len(scenario.stations)
    routing = routing_of(scenario)
    if routing is None:
        return sparse.csr_array((count, count))
    origins = routing.origins
    destinations = routing.destinations
    shares = routing.shares
    if shares is None:  # drivers take the nearest station with room, and each is taken to have room half of the time
        shares = 0.5 ** (1 + np.arange(len(origins)) - np.searchsorted(origins, origins))
    mean_shares = np.reshape(shares, (-1, len(origins))).mean(axis=0)
    return sparse.csr_array((mean_shares, (origins, destinations)), shape=(count, count))


def _plausible_scenarios(scenario: Scenario) -> list[Scenario]:
    """Return scenarios whose mean demand is this one's. A drawn elasticity gives the two of a Gauss quadrature."""
    demand = scenario.demand
    if not (demand.draw_elasticity and demand.elasticity_range):
        return [scenario]
    low, high = demand.elasticity_range
    return [scenario.at_elasticity((low + high) / 2 + side * (high - low) / 12**0.5) for side in (-1, 1)]
