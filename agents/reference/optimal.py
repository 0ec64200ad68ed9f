"""The best possible policy, by backward induction over slot and occupancy, and a bound where that is out of reach."""

import math
import time
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from agents.base import BatchPolicy
from agents.features import slot_of
from agents.reference.station_model import NotApplicableError, StationModel, hidden_state
from evcs_gym.coupling import own_rates, price_links
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import quote

LEVELS = 81
_LEAST_LEVELS, _MOST_JOINT_CELLS = 11, 1e7


@dataclass(frozen=True, eq=False)
class OptimalPolicy(BatchPolicy):
    """Optimal among all policies that choose from `levels` evenly spaced prices a station."""

    tied_to_network = True

    value: float
    """Its exact mean return."""
    discretisation_error: float
    """What halving the number of prices loses. The loss against continuous prices is about a third of that."""
    levels: int
    seconds: float
    capacity: np.ndarray
    joint: bool
    tables: tuple[np.ndarray, ...]
    """Each station's action by slot and its own vehicles, or if `joint` by slot and every station's."""

    @property
    def stations(self) -> int:
        return len(self.capacity)

    def act(self, observations: np.ndarray) -> np.ndarray:
        slot = slot_of(observations, len(self.tables[0]))
        present = np.rint(observations[:, 1::2].clip(0, 1) * self.capacity).astype(int).T
        return np.column_stack(
            [t[(slot, *(present if self.joint else present[[i]]))] for i, t in enumerate(self.tables)]
        )


def solve_optimal(scenario: ScenarioLike, levels: int | None = None) -> OptimalPolicy:
    """Solve each station alone if they are independent and the objective is a sum, and all jointly otherwise.

    Raises NotApplicableError, with the reason, where neither is exact.
    """
    scenario = load_scenario(scenario)
    try:
        return _solve(scenario, levels)
    except NotApplicableError as reason:
        raise NotApplicableError(
            f"{scenario.name}: no exact optimum, because {reason}; compare with 'time-of-use' or 'threshold' instead"
        ) from None


@lru_cache(maxsize=8)
def _solve(scenario: Scenario, levels: int | None) -> OptimalPolicy:
    started = time.monotonic()
    if reason := hidden_state(scenario) or _nonlinear_cost(scenario):
        raise NotApplicableError(reason)
    joint = scenario.objective == "utilization" or price_links(scenario).nnz > 0
    levels = levels or (_joint_levels(scenario) if joint else LEVELS)
    models = [StationModel(scenario, i) for i in range(len(scenario.stations))]
    induce = _jointly if joint else _apart
    value, tables = induce(scenario, models, np.linspace(-1, 1, levels))
    coarse, _ = induce(scenario, models, np.linspace(-1, 1, (levels + 1) // 2))
    capacity = np.array([s.capacity for s in scenario.stations])
    return OptimalPolicy(value, abs(value - coarse), levels, time.monotonic() - started, capacity, joint, tables)


def _nonlinear_cost(scenario: Scenario) -> str | None:
    if scenario.objective == "grid":
        return "the feeder's overload depends on all stations' energy"
    if scenario.objective == "profit" and scenario.energy.demand_charge_per_kw:
        return "the demand charge depends on the peak so far"
    return None


def _joint_levels(scenario: Scenario) -> int:
    log_states = sum(math.log(s.capacity + 1) for s in scenario.stations)
    most = int(math.exp((math.log(_MOST_JOINT_CELLS) - log_states) / len(scenario.stations)))
    if most < _LEAST_LEVELS:
        raise NotApplicableError(
            f"its {len(scenario.stations)} stations must be solved together, which is too many states and prices"
        )
    return min(most - 1 + most % 2, LEVELS)


def _apart(scenario: Scenario, models: list[StationModel], grid: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
    rates = own_rates(scenario, grid, 0.0)
    actions = np.broadcast_to(grid, rates.shape[:2])
    solved = [_induce_station(model, actions, rates[..., i], exact=True) for i, model in enumerate(models)]
    return sum(value for value, _ in solved), tuple(table for _, table in solved)


def _induce_station(
    model: StationModel, actions: np.ndarray, rates: np.ndarray, *, exact: bool
) -> tuple[float, np.ndarray]:
    """`actions` and `rates` are (slots, options)."""
    values, table = np.zeros(len(model.present)), np.zeros((len(rates), len(model.present)))
    for slot in reversed(range(len(rates))):
        worth = model.rewards(slot, actions[slot], rates[slot], exact=exact) + model.after(rates[slot], values)
        values, table[slot] = worth.max(axis=0), actions[slot, worth.argmax(axis=0)]
    return float(values[0]), table


def best_flat_exactly(scenario: Scenario, levels: int = LEVELS) -> np.ndarray:
    """The best constant action of each station, where `solve_optimal` takes the stations apart."""
    grid, best = np.linspace(-1, 1, levels), []
    rates = own_rates(scenario, grid, 0.0)
    for i in range(len(scenario.stations)):
        model = StationModel(scenario, i)
        values = np.zeros((levels, len(model.present)))
        for slot in reversed(range(scenario.slots)):
            values = model.rewards(slot, grid, rates[slot, :, i]) + model.after(rates[slot, :, i], values)
        best.append(grid[values[:, 0].argmax()])
    return np.array(best)


def _jointly(scenario: Scenario, models: list[StationModel], grid: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
    """Given the prices, the stations' slots are independent, so the joint transition is a product."""
    count, shape = len(models), tuple(len(model.present) for model in models)
    options = np.stack(np.meshgrid(*[grid] * count, indexing="ij"), axis=-1).reshape(-1, count)
    values, tables = np.zeros(shape), np.zeros((count, scenario.slots, *shape))

    def along(i: int, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(options), *(size if j == i else 1 for j, size in enumerate(shape)))

    for slot in reversed(range(scenario.slots)):
        rates = quote(scenario, np.full(len(options), slot), options)["arrival_rate"].T
        ahead, factors, terms = np.broadcast_to(values, (len(options), *shape)), [], []
        for i, model in enumerate(models):
            distinct, which = np.unique(rates[i].round(9), return_inverse=True)
            moved = np.moveaxis(ahead, i + 1, 1)
            stepped = model.transitions(distinct)[which] @ moved.reshape(len(options), shape[i], -1)
            ahead = np.moveaxis(stepped.reshape(moved.shape), 1, i + 1)
            if scenario.objective == "utilization":
                law, squares = model.qos_factors(distinct), (model.present / model.present[-1]) ** 2
                factors.append(along(i, law.sum(axis=2)[which]))
                terms.append(along(i, (law @ squares)[which] / count))
            else:
                terms.append(along(i, model.rewards(slot, options[:, i], rates[i])))
        worth = ahead + sum(reduce(np.multiply, factors[:i] + factors[i + 1 :], term) for i, term in enumerate(terms))
        values, tables[:, slot] = worth.max(axis=0), np.moveaxis(options[worth.argmax(axis=0)], -1, 0)
    return float(values.flat[0]), tuple(tables)


def upper_bound(scenario: ScenarioLike) -> float:
    """A mean return that no policy exceeds, for sum objectives. Raises NotApplicableError where none is known.

    Each station is solved alone and may pick any arrival rate that some prices of the others would give it. The
    penalty is charged on the mean counts (Jensen's inequality), and demand charge and overload are waived. What
    halving the grid of rates loses is added, to cover the grid.
    """
    scenario = load_scenario(scenario)
    if reason := hidden_state(scenario) or (scenario.objective == "utilization" and "the objective is a product"):
        raise NotApplicableError(f"{scenario.name}: no upper bound, because {reason}")
    grid = np.linspace(-1, 1, 41)
    most, least = own_rates(scenario, grid, 1.0), own_rates(scenario, np.ones(1), -1.0)
    # For a given rate the highest price that allows it is best; below `most[-1]` that is the highest of all.
    rates = np.concatenate([most, np.linspace(most[:, -1], least[:, 0], 21, axis=1)[:, 1:]], axis=1)
    actions = np.broadcast_to(np.concatenate([grid, np.ones(20)]), rates.shape[:2])
    bound = 0.0
    for i in range(len(scenario.stations)):
        model = StationModel(scenario, i)
        fine, coarse = (_induce_station(model, actions[:, ::k], rates[:, ::k, i], exact=False)[0] for k in (1, 2))
        bound += 2 * fine - coarse
    return bound
