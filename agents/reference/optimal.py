"""The best possible policy, by backward induction over slot and occupancy."""

import math
import time
from dataclasses import dataclass
from functools import lru_cache, partial, reduce

import numpy as np

from agents.features.inputs import slot_of
from agents.policies.base import BatchPolicy, ReadOnlyArrays, vehicles_present
from agents.reference import overflow
from agents.reference.beliefs import BayesOptimalPolicy, solve_bayes
from agents.reference.price_grid import check_levels, price_combinations
from agents.reference.station_model import NotApplicableError, StationModel, explained, station_models, why_not_exact
from evcs_gym.analysis import own_rates, price_links
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import quote

LEVELS = 81
_LEAST_LEVELS, _MOST_JOINT_CELLS = 11, 1e7


@dataclass(frozen=True, eq=False)
class OptimalPolicy(ReadOnlyArrays, BatchPolicy):
    """The best of all policies that choose from `levels` evenly spaced prices a station."""

    tied_to_network = True

    value: float
    """Its exact mean return."""
    discretisation_error: float
    """What halving the number of prices loses. The loss against continuous prices is about a third of that."""
    levels: int
    """How many prices a station chooses from."""
    seconds: float
    """The time that solving took."""
    capacity: np.ndarray
    """The vehicles that fit at each station."""
    joint: bool
    """Whether the stations were solved together."""
    tables: tuple[np.ndarray, ...]
    """Each station's action by slot and its own vehicles, or if `joint` by slot and every station's."""

    @property
    def stations(self) -> int:
        return len(self.capacity)

    def act(self, observations: np.ndarray) -> np.ndarray:
        slot, present = slot_of(observations, len(self.tables[0])), vehicles_present(observations, self.capacity).T
        return np.column_stack(
            [t[(slot, *(present if self.joint else present[[i]]))] for i, t in enumerate(self.tables)]
        )


def solve_optimal(scenario: ScenarioLike, levels: int | None = None) -> OptimalPolicy | BayesOptimalPolicy:
    """Find the policy with the highest mean return, by backward induction.

    Independent stations are solved one by one, at any network size. A few stations that share their demand, their
    blocked drivers or the `utilization` objective are solved together. One station with two hidden daily levels is
    solved on the belief, which gives a policy with memory.

    Args:
        scenario: A Scenario, a scenario file or a built-in id.
        levels: How many evenly spaced prices a station chooses from, at least 3. By default up to 81.

    Returns:
        The policy, with its exact mean return as `value`.

    Raises:
        NotApplicableError: If none of these methods is exact for the scenario. The message says why.
        InputError: If `levels` is not a whole number of at least 3.

    Example:
        >>> round(solve_optimal("TwoStations").value, 2)
        4.24
    """
    scenario = load_scenario(scenario)
    with explained(scenario, "no exact optimum", "compare with 'model-based' instead"):
        return _solve(scenario, None if levels is None else check_levels(levels))


def solves_apart(scenario: Scenario) -> bool:
    """Whether each station is a Markov decision process of its own."""
    return not (why_not_exact(scenario) or scenario.objective == "utilization" or price_links(scenario).nnz)


@lru_cache(maxsize=8)
def _solve(scenario: Scenario, levels: int | None) -> OptimalPolicy | BayesOptimalPolicy:
    started, joint = time.monotonic(), not solves_apart(scenario)
    if scenario.demand.daily_levels and scenario.operation == "episodic" and not scenario.demand.draw_elasticity:
        return solve_bayes(scenario, levels)
    if scenario.overflow.rule != "leave":
        induce = overflow.JointChain(scenario).induce
        levels = _joint_levels(scenario, overflow.MOST_CELLS, levels)
    elif reason := why_not_exact(scenario):
        raise NotApplicableError(reason)
    else:
        levels = _joint_levels(scenario, _MOST_JOINT_CELLS, levels) if joint else levels or LEVELS
        induce = partial(_jointly if joint else _apart, scenario, station_models(scenario))
    value, tables = induce(np.linspace(-1, 1, levels))
    coarse, _ = induce(np.linspace(-1, 1, (levels + 1) // 2))
    capacity = np.array([s.capacity for s in scenario.stations])
    return OptimalPolicy(value, abs(value - coarse), levels, time.monotonic() - started, capacity, joint, tables)


def _joint_levels(scenario: Scenario, cells: float, wanted: int | None) -> int:
    """The most prices a station for which states × combinations of prices stay within `cells`, or those wanted."""
    log_states, count = sum(math.log(s.capacity + 1) for s in scenario.stations), len(scenario.stations)
    most = int(math.exp((math.log(cells if wanted is None else 10 * _MOST_JOINT_CELLS) - log_states) / count))
    if most < (wanted or _LEAST_LEVELS):
        raise NotApplicableError(f"its {count} stations must be solved together, which is too many states and prices")
    return wanted or min(most - 1 + most % 2, LEVELS)


def _apart(scenario: Scenario, models: list[StationModel], grid: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
    rates = own_rates(scenario, grid, 0.0)
    actions = np.broadcast_to(grid, rates.shape[:2])
    solved = [_induce_station(model, actions, rates[..., i]) for i, model in enumerate(models)]
    return sum(value for value, _ in solved), tuple(table for _, table in solved)


def _induce_station(model: StationModel, actions: np.ndarray, rates: np.ndarray) -> tuple[float, np.ndarray]:
    """`actions` and `rates` are (slots, options)."""
    values, table = np.zeros(len(model.present)), np.zeros((len(rates), len(model.present)))
    for slot in reversed(range(len(rates))):
        worth = model.rewards(slot, actions[slot], rates[slot]) + model.after(rates[slot], values)
        values, table[slot] = worth.max(axis=0), actions[slot, worth.argmax(axis=0)]
    return float(values[0]), table


def best_flat_exactly(scenario: Scenario, levels: int = LEVELS) -> np.ndarray:
    """Find the best constant action of each station. Raises NotApplicableError unless `solves_apart` holds."""
    if not solves_apart(scenario):
        raise NotApplicableError(f"{scenario.name}: its stations cannot be solved one by one; use 'flat' instead")
    grid, best = np.linspace(-1, 1, levels), []
    rates = own_rates(scenario, grid, 0.0)
    for i, model in enumerate(station_models(scenario)):
        values = np.zeros((levels, len(model.present)))
        for slot in reversed(range(scenario.slots)):
            values = model.rewards(slot, grid, rates[slot, :, i]) + model.after(rates[slot, :, i], values)
        best.append(grid[values[:, 0].argmax()])
    return np.array(best)


def _jointly(scenario: Scenario, models: list[StationModel], grid: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
    """Given the prices, the stations' slots are independent, so the joint transition is a product."""
    count, shape = len(models), tuple(len(model.present) for model in models)
    options = price_combinations(grid, count)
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
                factor, squares = model.qos_factors(distinct), (model.present / model.present[-1]) ** 2
                factors.append(along(i, factor.sum(axis=2)[which]))
                terms.append(along(i, (factor @ squares)[which] / count))
            else:
                terms.append(along(i, model.rewards(slot, options[:, i], rates[i])))
        worth = ahead + sum(reduce(np.multiply, factors[:i] + factors[i + 1 :], term) for i, term in enumerate(terms))
        values, tables[:, slot] = worth.max(axis=0), np.moveaxis(options[worth.argmax(axis=0)], -1, 0)
    return float(values.flat[0]), tuple(tables)
