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
_LEAST_LEVELS = 11  # with fewer prices than this, a joint solution is not offered as the optimum
_MOST_JOINT_CELLS = 1e7  # joint states × combinations of prices


@dataclass(frozen=True, eq=False)
class OptimalPolicy(ReadOnlyArrays, BatchPolicy):
    """The best of all policies that choose from `levels` evenly spaced prices a station. `solve_optimal` returns it.

    Attributes:
        value: Its exact mean return.
        discretisation_error: What halving the number of prices loses. The loss against continuous prices is about a
            third of that.
        levels: How many prices a station chooses from.
        seconds: The time that solving took.
        capacity: The vehicles that fit at each station.
        joint: Whether the stations were solved together.
        tables: Each station's action by slot and its own vehicles, or if `joint` by slot and every station's.

    Example:
        >>> policy = solve_optimal("TwoStations")
        >>> policy.levels, policy.joint, policy.predict([0, 0, 1, 0, 1])[0].shape
        (81, True, (2,))
    """

    tied_to_network = True

    value: float
    discretisation_error: float
    levels: int
    seconds: float
    capacity: np.ndarray
    joint: bool
    tables: tuple[np.ndarray, ...]

    @property
    def stations(self) -> int:
        """How many stations it prices."""
        return len(self.capacity)

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Look up the actions for a batch of observations, (batch, stations)."""
        slot = slot_of(observations, len(self.tables[0]))
        present = vehicles_present(observations, self.capacity).T
        if self.joint:
            return np.column_stack([table[(slot, *present)] for table in self.tables])
        return np.column_stack([table[slot, own] for table, own in zip(self.tables, present, strict=True)])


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
    """Return whether each station is a Markov decision process of its own."""
    return not (why_not_exact(scenario) or scenario.objective == "utilization" or price_links(scenario).nnz)


@lru_cache(maxsize=8)
def _solve(scenario: Scenario, levels: int | None) -> OptimalPolicy | BayesOptimalPolicy:
    started = time.monotonic()
    joint = not solves_apart(scenario)
    if scenario.demand.daily_levels and scenario.operation == "episodic" and not scenario.demand.draw_elasticity:
        return solve_bayes(scenario, levels)
    if scenario.overflow.rule != "leave":
        induce = overflow.JointChain(scenario).induce
        levels = _joint_levels(scenario, overflow.MOST_CELLS, levels)
    elif reason := why_not_exact(scenario):
        raise NotApplicableError(reason)
    elif joint:
        levels = _joint_levels(scenario, _MOST_JOINT_CELLS, levels)
        induce = partial(_induce_jointly, scenario, station_models(scenario))
    else:
        levels = LEVELS if levels is None else levels
        induce = partial(_induce_apart, scenario, station_models(scenario))
    value, tables = induce(np.linspace(-1, 1, levels))
    coarse, _ = induce(np.linspace(-1, 1, (levels + 1) // 2))
    capacity = np.array([s.capacity for s in scenario.stations])
    return OptimalPolicy(value, abs(value - coarse), levels, time.monotonic() - started, capacity, joint, tables)


def _joint_levels(scenario: Scenario, cells: float, wanted: int | None) -> int:
    """Return how many prices a station chooses from when all stations are solved together.

    By default it is the largest odd number for which states × combinations of prices stay within `cells`. A number
    that the caller wants is allowed a larger budget.
    """
    count = len(scenario.stations)
    log_states = sum(math.log(s.capacity + 1) for s in scenario.stations)
    budget, needed = (cells, _LEAST_LEVELS) if wanted is None else (10 * _MOST_JOINT_CELLS, wanted)
    most = int(math.exp((math.log(budget) - log_states) / count))
    if most < needed:
        raise NotApplicableError(f"its {count} stations must be solved together, which is too many states and prices")
    if wanted is not None:
        return wanted
    return min(most if most % 2 else most - 1, LEVELS)


def _induce_apart(
    scenario: Scenario, models: list[StationModel], grid: np.ndarray
) -> tuple[float, tuple[np.ndarray, ...]]:
    """Return the optimal return over the actions in `grid`, and each station's action by slot and own vehicles."""
    rates = own_rates(scenario, grid, 0.0)
    solved = [_induce_station(model, grid, rates[..., i]) for i, model in enumerate(models)]
    return sum(value for value, _ in solved), tuple(table for _, table in solved)


def _induce_station(model: StationModel, grid: np.ndarray, rates: np.ndarray) -> tuple[float, np.ndarray]:
    """Solve one station, whose arrival rates under the actions in `grid` are `rates`, (slots, actions)."""
    values = np.zeros(len(model.present))
    table = np.zeros((len(rates), len(model.present)))
    for slot in reversed(range(len(rates))):
        q_values = model.rewards(slot, grid, rates[slot]) + model.after(rates[slot], values)
        values = q_values.max(axis=0)
        table[slot] = grid[q_values.argmax(axis=0)]
    return float(values[0]), table


def best_flat_exactly(scenario: Scenario, levels: int = LEVELS) -> np.ndarray:
    """Find the best constant action of each station. Raises NotApplicableError unless `solves_apart` holds."""
    if not solves_apart(scenario):
        raise NotApplicableError(f"{scenario.name}: its stations cannot be solved one by one; use 'flat' instead")
    grid = np.linspace(-1, 1, levels)
    best = []
    rates = own_rates(scenario, grid, 0.0)
    for i, model in enumerate(station_models(scenario)):
        values = np.zeros((levels, len(model.present)))
        for slot in reversed(range(scenario.slots)):
            values = model.rewards(slot, grid, rates[slot, :, i]) + model.after(rates[slot, :, i], values)
        best.append(grid[values[:, 0].argmax()])
    return np.array(best)


def _induce_jointly(
    scenario: Scenario, models: list[StationModel], grid: np.ndarray
) -> tuple[float, tuple[np.ndarray, ...]]:
    """Return the optimal return over the actions in `grid`, and each station's action by slot and joint state.

    Given the prices, the stations' slots are independent, so the joint transition is a product.
    """
    count = len(models)
    shape = tuple(len(model.present) for model in models)
    options = price_combinations(grid, count)
    values = np.zeros(shape)
    tables = np.zeros((count, scenario.slots, *shape))

    def along(i: int, rows: np.ndarray) -> np.ndarray:
        """Lay station i's values, (options, its states), along its own axis of the joint states."""
        return rows.reshape(len(options), *(size if j == i else 1 for j, size in enumerate(shape)))

    for slot in reversed(range(scenario.slots)):
        rates = quote(scenario, np.full(len(options), slot), options)["arrival_rate"].T
        ahead = np.broadcast_to(values, (len(options), *shape))
        factors = []
        terms = []
        for i, model in enumerate(models):
            distinct, which = np.unique(rates[i].round(9), return_inverse=True)
            moved = np.moveaxis(ahead, i + 1, 1)
            stepped = model.transitions(distinct)[which] @ moved.reshape(len(options), shape[i], -1)
            ahead = np.moveaxis(stepped.reshape(moved.shape), 1, i + 1)
            if scenario.objective == "utilization":
                factor = model.qos_factors(distinct)
                squares = (model.present / model.present[-1]) ** 2
                factors.append(along(i, factor.sum(axis=2)[which]))
                terms.append(along(i, (factor @ squares)[which] / count))
            else:
                terms.append(along(i, model.rewards(slot, options[:, i], rates[i])))
        # Under `utilization`, a station's term is multiplied by the other stations' QoS factors.
        q_values = ahead + sum(
            reduce(np.multiply, factors[:i] + factors[i + 1 :], term) for i, term in enumerate(terms)
        )
        values = q_values.max(axis=0)
        tables[:, slot] = np.moveaxis(options[q_values.argmax(axis=0)], -1, 0)
    return float(values.flat[0]), tuple(tables)
