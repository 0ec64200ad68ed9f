"""What a plan earns under a policy."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from evcs_gym.coupling import rates_at
from evcs_gym.evaluation import Evaluation, half_width, play
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from evcs_gym.scenario.fields import Share, Table
from evcs_gym.simulator import Simulator
from planning.costs import capital_costs, present_value_factor
from planning.results import Rows


class Lifetime(Table):
    """Assumed."""

    years: Annotated[int, Field(ge=1, le=100)] = 10
    interest: Share = 0.05

    @property
    def days(self) -> float:
        """The capital that costs 1 a day."""
        return 365 * present_value_factor(self.years, self.interest)

    def per_episode(self, capital: np.ndarray, scenario: Scenario) -> np.ndarray:
        return capital / self.days * scenario.slots * scenario.slot_hours / 24


@dataclass(frozen=True, eq=False)
class FlatPrices:
    actions: np.ndarray

    def predict(self, observation: np.ndarray, *, deterministic: bool = True) -> tuple[np.ndarray, None]:
        return np.broadcast_to(self.actions, (*observation.shape[:-1], len(self.actions))), None


def affordable_episodes(scenario: Scenario, drivers: float) -> int:
    return int(np.clip(drivers / (rates_at(scenario, -1.0) * scenario.slot_hours + 5).sum(), 20, 2000))


def station_profit(result: Evaluation) -> np.ndarray:
    """An episode's mean revenue less energy and demand charge."""
    return (result.means["revenue"] - result.means["energy_cost"] - result.means["demand_charge"]).sum(axis=0)


def outcome_rows(policy: Policy, scenario: Scenario, lifetime: Lifetime, seed: int) -> tuple[Rows, np.ndarray]:
    """Means of an episode with their intervals, and each episode's profit after capital."""
    simulator = Simulator(scenario, affordable_episodes(scenario, 2e6))
    simulator.seed(seed, np.arange(simulator.copies))
    names = ("admitted", "abandoned", "lost", "arrival_rate", "grid_kwh", "energy_cost", "demand_charge", "revenue")
    slots = np.array([[out.reports[name].sum(axis=1) for name in names] for out in play(policy, simulator)])
    total = dict(zip(names, slots.sum(axis=0), strict=True))
    grid_cost = total["energy_cost"] + total["demand_charge"]
    capital = lifetime.per_episode(capital_costs(scenario), scenario).sum()
    measures = {
        "chargers": sum(s.chargers for s in scenario.stations),
        "waiting places": sum(s.waiting_places for s in scenario.stations),
        "drivers served": total["admitted"] - total["abandoned"],
        "drivers priced away": (rates_at(scenario, -1.0).sum() - total["arrival_rate"]) * scenario.slot_hours,
        "drivers lost": total["lost"],
        "peak load, kW": slots[:, names.index("grid_kwh")].max(axis=0) / scenario.slot_hours,
        "revenue": total["revenue"],
        "grid cost": grid_cost,
        "capital": capital,
        "profit": total["revenue"] - grid_cost - capital,
    }
    samples = {name: np.broadcast_to(values, simulator.copies) for name, values in measures.items()}
    rows = [{"measure": name, "mean": float(v.mean()), "ci95": round(half_width(v), 9)} for name, v in samples.items()]
    return rows, samples["profit"]
