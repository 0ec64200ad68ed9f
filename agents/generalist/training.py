"""Training the generalist, and scoring it on networks that it has not seen."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from agents.generalist.networks import RANGES, TRAINING_MIX, random_network
from agents.generalist.policy import MARKER, OBJECTIVES
from agents.learning.settings import resolve
from agents.learning.training import Run, TrainingProgress, start_run
from agents.reference.optimal import best_flat_exactly, solve_optimal
from agents.reference.rules import SchedulePolicy
from evcs_gym.analysis import episodes_for
from evcs_gym.errors import InputError, suggest
from evcs_gym.evaluation import evaluate
from evcs_gym.io import PathLike
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Purpose, seed_for

_FIRST_TEST_NETWORK = 1000  # those below served to choose the features and the settings
_SETTINGS: dict[str, Any] = {
    "hidden_sizes": (128, 128),
    "buffer_size": 1_000_000,
    "actor_learning_rate": 5e-4,
    "critic_learning_rate": 1.5e-3,
    "validation_episodes": 4,
    "rounds": 12,
    "hold_qos": False,
}
_STATIONS = {"throughput": 1536, "profit": 4096}
_EFFORT: dict[str, dict[str, Any]] = {"throughput": {"steps": 14_400}, "profit": {"steps": 48_000, "batch_size": 1024}}


def train_generalist(
    objective: str,
    out: PathLike,
    *,
    stations: int | None = None,
    seed: int = 0,
    force: bool = False,
    progress: TrainingProgress | None = None,
    **settings: Any,
) -> Run:
    """Train one TD3 actor on many small random networks side by side.

    Args:
        objective: `"throughput"` or `"profit"`.
        out: The run folder. `load_policy(out, scenario)` then prices any scenario with that objective.
        stations: How many random stations to train on. The default is that of the shipped weights.
        seed: Fixes the stations and the training.
        force: Replace a run that is already in the folder.
        progress: Called after each round, as in `train`.
        **settings: Fields of `Settings` that replace the defaults.

    Returns:
        The run. Its scenario holds the random stations.

    Raises:
        InputError: If the objective or a setting is unknown, or if the folder is taken.

    Example:
        >>> len(train_generalist("profit", "runs/any-network", stations=8, steps=96).scenario.stations)
        8
    """
    if objective not in OBJECTIVES:
        raise InputError(f"no generalist for the objective {objective!r}; {suggest(objective, OBJECTIVES)}")
    stations = _STATIONS[objective] if stations is None else stations
    if not isinstance(stations, int | np.integer) or stations < 1:
        raise InputError(f"stations must be a whole number of at least 1, not {stations!r}")
    world = random_network(stations, objective, seed_for(Purpose.TRAINING, seed), coupled=0.3, mix=TRAINING_MIX)
    chosen = _SETTINGS | _EFFORT[objective] | settings
    resolved = resolve(world, chosen.pop("algo", "td3"), chosen.pop("preset", "default"), seed, chosen)
    marker = {MARKER: {"objective": objective, "ranges": RANGES}}
    return start_run(world, Path(out), resolved, force, progress, marker)


def pooled_score(policy_for: Callable[[Scenario], Policy], objective: str, networks: int = 50) -> float:
    """Return Σ(return − flat) ÷ Σ(optimal − flat) over unseen networks of 2 to 8 independent stations, on paired days.

    Args:
        policy_for: Gives the policy to score for each network.
        objective: `"throughput"` or `"profit"`.
        networks: How many networks to score on.
    """
    gained = possible = 0.0
    for number in range(_FIRST_TEST_NETWORK, _FIRST_TEST_NETWORK + networks):
        scenario, episodes, flat, optimal = _test_case(objective, number)
        gained += evaluate(policy_for(scenario), scenario, episodes, number).mean_return - flat
        possible += optimal - flat
    return gained / possible


@lru_cache(maxsize=128)
def _test_case(objective: str, number: int) -> tuple[Scenario, int, float, float]:
    """Return a test network, its number of episodes, and the returns of the best flat prices and of the optimum."""
    scenario = random_network(2 + number % 7, objective, seed_for(Purpose.TEST, number))
    episodes = episodes_for(scenario, 7e5, 100, 2000)
    flat = evaluate(SchedulePolicy(best_flat_exactly(scenario)[None]), scenario, episodes, number)
    optimal = evaluate(solve_optimal(scenario, 41), scenario, episodes, number)
    return scenario, episodes, flat.mean_return, optimal.mean_return
