"""Scenarios whose demand level or elasticity is drawn at random and hidden from the policy."""

from functools import cached_property

import numpy as np

from agents.reference.markov.chains import expected
from agents.reference.markov.induction import Menu
from agents.reference.markov.model import MarkovModel
from agents.reference.station_model import NotApplicableError, why_not_exact
from evcs_gym.analysis import own_rates, price_links
from evcs_gym.scenario import Scenario

_ELASTICITIES = 16  # hypotheses that stand for a range of elasticities
_MOST_CELLS = 5e7  # of the transition matrices


class Hypotheses:
    """The Markov model of a scenario under each value of what it hides.

    Raises:
        NotApplicableError: If the scenario hides nothing, or more than one of its daily level and its elasticity, or
            if its stations are not independent Markov chains once that is known.
    """

    def __init__(self, scenario: Scenario, levels: int) -> None:
        demand = scenario.demand
        self.scenario = scenario
        if bool(demand.daily_levels) == demand.draw_elasticity:
            raise NotApplicableError("it needs either demand.daily_levels or demand.draw_elasticity to learn about")
        if demand.draw_elasticity and demand.elasticity_range:
            low, high = demand.elasticity_range
            middles = low + (high - low) * (np.arange(_ELASTICITIES) + 0.5) / _ELASTICITIES
            cases = [(scenario.at_elasticity(elasticity), 1.0) for elasticity in middles]
            self.prior = np.full(_ELASTICITIES, 1 / _ELASTICITIES)
        else:
            factors, counts = np.unique(demand.daily_levels, return_counts=True)
            known = scenario.replace(demand=demand.replace(daily_levels=()))
            cases = [(known, factor) for factor in factors]
            self.prior = counts / counts.sum()
        if reason := why_not_exact(cases[0][0]):
            raise NotApplicableError(reason)
        if price_links(scenario).nnz or scenario.objective == "utilization":
            raise NotApplicableError("its stations cannot be priced one by one")
        places = np.array([s.capacity + 1 for s in scenario.stations])
        if places.sum() * places.max() * len(cases) * levels * scenario.slots > _MOST_CELLS:
            raise NotApplicableError("it has too many slots and chargers")

        self.menu = Menu.of(scenario, levels)
        rates = np.stack([factor * own_rates(case, self.menu.actions.T, 0.0).T for case, factor in cases], axis=1)
        self._rates = np.moveaxis(rates, -1, 0).reshape(scenario.slots, len(places), -1)
        self.model = MarkovModel(cases[0][0], self._rates.max(axis=(0, 2)))
        self._shape = (places.sum(), len(cases), levels)
        self.redrawn = np.arange(scenario.slots) == 0
        """Whether the hidden value is drawn anew at the start of each slot."""
        if demand.daily_levels:
            day = (np.arange(scenario.slots) * scenario.slot_hours / 24 + 1e-9).astype(int)
            self.redrawn[1:] = np.diff(day) > 0

    @cached_property
    def rewards(self) -> np.ndarray:
        """The mean reward, (slots, states, hypotheses, prices)."""
        model = self.model
        prices = np.tile(self.menu.prices, len(self.prior))
        rewards = [
            model.earnings(slot, prices, rates, np.zeros(1)) - model.penalty(slot, rates)
            for slot, rates in enumerate(self._rates)
        ]
        return np.reshape(rewards, (-1, *self._shape))

    @cached_property
    def transitions(self) -> tuple[np.ndarray, ...]:
        """For each slot, the chance of each number of vehicles at its end, (states, hypotheses, prices, number)."""
        model = self.model
        by_rates = {}
        for rates in self._rates:
            if rates.tobytes() not in by_rates:
                ends = [
                    expected(model.chains(0), rates, model.hours, (model.present == number)[:, None], np.zeros(1))
                    for number in range(model.capacity.max() + 1)
                ]
                by_rates[rates.tobytes()] = np.stack(ends, axis=-1).reshape(*self._shape, -1)
                by_rates[rates.tobytes()].setflags(write=False)
        return tuple(by_rates[rates.tobytes()] for rates in self._rates)

    def option_values(self, slot: int, ahead: np.ndarray) -> np.ndarray:
        """Return the slot's reward plus the mean of `ahead`, (states, hypotheses), as (states, hypotheses, prices)."""
        if slot + 1 < len(self.redrawn) and self.redrawn[slot + 1]:
            ahead = np.broadcast_to((ahead @ self.prior)[:, None], ahead.shape)
        return self.rewards[slot] + np.einsum("shan,snh->sha", self.transitions[slot], ahead[self._ends])

    def informed_choices(self) -> np.ndarray:
        """Return the best price's index for an operator who is told the hidden value, (slots, states, hypotheses)."""
        values = np.zeros(self._shape[:2])
        choices = np.zeros(self.rewards.shape[:3], int)
        for slot in reversed(range(len(choices))):
            q_values = self.option_values(slot, values)
            values = q_values.max(axis=2)
            choices[slot] = q_values.argmax(axis=2)
        return choices

    def memoryless_choices(self) -> tuple[float, np.ndarray]:
        """Search for the best policy without memory. Return its mean return and its price indices, (slots, states).

        Each slot's prices are made the best given all other slots', until nothing improves. That can end in a local
        optimum, so it is done from three flat prices.
        """
        levels = self._shape[2]
        return max(map(self._improve_flat_price, (0, levels // 2, levels - 1)), key=lambda result: result[0])

    def _improve_flat_price(self, start: int) -> tuple[float, np.ndarray]:
        states = np.arange(self._shape[0])
        choices = np.full(self.rewards.shape[:2], start)
        before = -np.inf
        while True:
            distributions = self._distributions(choices)
            values = np.zeros(self._shape[:2])
            for slot in reversed(range(len(choices))):
                q_values = self.option_values(slot, values)
                choices[slot] = np.einsum("sh,sha->sa", distributions[slot] + 1e-15, q_values).argmax(axis=1)
                values = q_values[states, :, choices[slot]]
            value = float(values[self.model.first[:-1]].sum(axis=0) @ self.prior)
            if value - before <= 1e-6 * abs(value):
                return value, choices
            before = value

    def _distributions(self, choices: np.ndarray) -> list[np.ndarray]:
        """Return the joint probability of state and hypothesis at the start of each slot."""
        states = np.arange(self._shape[0])
        now = np.outer(self.model.present == 0, self.prior)
        distributions = []
        for slot, chosen in enumerate(choices):
            if self.redrawn[slot]:
                now = np.outer(now.sum(axis=1), self.prior)
            distributions.append(now)
            moved = self.model.by_station(now[..., None] * self.transitions[slot][states, :, chosen])
            now = moved[self.model.owner, :, self.model.present]
        return distributions

    @cached_property
    def _ends(self) -> np.ndarray:
        """Entry (s, n) is the state in which the station of state s holds n vehicles."""
        model = self.model
        numbers = np.minimum(np.arange(model.capacity.max() + 1), model.capacity[model.owner, None])
        return model.first[model.owner, None] + numbers
