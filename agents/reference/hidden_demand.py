"""Scenarios whose demand level or elasticity is drawn at random and hidden from the policy."""

from functools import cached_property

import numpy as np

from agents.reference.markov.chains import expected
from agents.reference.markov.induction import Menu
from agents.reference.markov.model import MarkovModel
from agents.reference.station_model import NotApplicableError, why_not_exact
from evcs_gym.analysis import own_rates, price_links
from evcs_gym.scenario import Scenario

_ELASTICITIES, _MOST_CELLS = 16, 5e7


class Hypotheses:
    """The Markov model of a scenario under each value of what it hides.

    Raises:
        NotApplicableError: If the scenario hides nothing, or more than one of its daily level and its elasticity, or
            if its stations are not independent Markov chains once that is known.
    """

    def __init__(self, scenario: Scenario, levels: int) -> None:
        demand, self.scenario = scenario.demand, scenario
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
            cases, self.prior = [(known, factor) for factor in factors], counts / counts.sum()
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
        day = (np.arange(scenario.slots) * scenario.slot_hours / 24 + 1e-9).astype(int)
        self.redrawn = np.diff(day if demand.daily_levels else 0 * day, prepend=-1) > 0
        """Whether the hidden value is drawn anew at the start of each slot."""

    @cached_property
    def rewards(self) -> np.ndarray:
        """The mean reward, (slots, states, hypotheses, prices)."""
        model, prices = self.model, np.tile(self.menu.prices, len(self.prior))
        rewards = [
            model.earnings(slot, prices, rates, np.zeros(1)) - model.penalty(slot, rates)
            for slot, rates in enumerate(self._rates)
        ]
        return np.reshape(rewards, (-1, *self._shape))

    @cached_property
    def transitions(self) -> tuple[np.ndarray, ...]:
        """For each slot, the chance of each number of vehicles at its end, (states, hypotheses, prices, number)."""
        model, by_rates = self.model, {}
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
        """Reward plus mean value after the slot, (states, hypotheses, prices), from `ahead`, (states, hypotheses)."""
        if slot + 1 < len(self.redrawn) and self.redrawn[slot + 1]:
            ahead = np.broadcast_to((ahead @ self.prior)[:, None], ahead.shape)
        return self.rewards[slot] + np.einsum("shan,snh->sha", self.transitions[slot], ahead[self._ends])

    def informed_choices(self) -> np.ndarray:
        """The best price's index for an operator who is told the hidden value, (slots, states, hypotheses)."""
        values, choices = np.zeros(self._shape[:2]), np.zeros(self.rewards.shape[:3], int)
        for slot in reversed(range(len(choices))):
            worth = self.option_values(slot, values)
            values, choices[slot] = worth.max(axis=2), worth.argmax(axis=2)
        return choices

    def memoryless_choices(self) -> tuple[float, np.ndarray]:
        """The return and the price indices, (slots, states), of the best policy found that has no memory.

        Each slot's prices are made the best given all other slots', until nothing improves. That can end in a local
        optimum, so it is done from three flat prices.
        """
        states, levels, results = np.arange(self._shape[0]), self._shape[2], []
        for start in (0, levels // 2, levels - 1):
            choices, value, before = np.full(self.rewards.shape[:2], start), -1e300, -np.inf
            while value - before > 1e-6 * abs(value):
                distributions, values = self._distributions(choices), np.zeros(self._shape[:2])
                for slot in reversed(range(len(choices))):
                    worth = self.option_values(slot, values)
                    choices[slot] = np.einsum("sh,sha->sa", distributions[slot] + 1e-15, worth).argmax(axis=1)
                    values = worth[states, :, choices[slot]]
                before, value = value, float(values[self.model.first[:-1]].sum(axis=0) @ self.prior)
            results.append((value, choices))
        return max(results, key=lambda result: result[0])

    def _distributions(self, choices: np.ndarray) -> list[np.ndarray]:
        """The joint probability of state and hypothesis at the start of each slot."""
        states, now, distributions = np.arange(self._shape[0]), np.outer(self.model.present == 0, self.prior), []
        for slot, chosen in enumerate(choices):
            if self.redrawn[slot]:
                now = np.outer(now.sum(axis=1), self.prior)
            distributions.append(now)
            moved = self.model.by_station(now[..., None] * self.transitions[slot][states, :, chosen])
            now = moved[self.model.owner, :, self.model.present]
        return distributions

    @cached_property
    def _ends(self) -> np.ndarray:
        """The state that each number of vehicles means at each state's station."""
        model = self.model
        numbers = np.minimum(np.arange(model.capacity.max() + 1), model.capacity[model.owner, None])
        return model.first[model.owner, None] + numbers
