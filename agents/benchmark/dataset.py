"""Datasets of a policy's play, in Minari's format, for offline reinforcement learning."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents.benchmark import jobs
from agents.policies.loading import NAMED, load_policy
from evcs_gym import __version__
from evcs_gym.errors import InputError, import_extra, option
from evcs_gym.evaluation import Progress
from evcs_gym.io import FORMAT_VERSION, PathLike, file_name
from evcs_gym.policy import Policy, start_episode
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Purpose, Simulator, seed_for

_INFO = ("price", "arrivals", "blocked", "delayed", "station_reward")
_STATION_SLOTS_PER_BATCH = 200_000
_MOST_STATION_SLOTS = 200_000_000
_MOST_EPISODES = 1_000_000
_EPISODE_SHIFT = 36  # an episode's number goes above the bits of the user's seed and its purpose
_DATASET_ID = re.compile(r"(?:[\w-]{2,}/)*[\w-]+-v\d+", re.ASCII)


@dataclass(frozen=True)
class Dataset:
    """What `write_dataset` wrote.

    Attributes:
        dataset_id: The name that `minari.load_dataset` takes.
        folder: The dataset's own folder. `minari.MinariDataset(folder / "data")` opens it wherever it is.
        episodes: The number of episodes.
        steps: The number of transitions in all of them.
        mean_return: The mean return of the episodes.
        flat_return: The mean return that scores 0, which is Minari's `ref_min_score`, or None if it was not measured.
        best_return: The mean return that scores 1, which is Minari's `ref_max_score`, or None if it was not measured.

    Example:
        >>> import minari
        >>> written = write_dataset("lowest", "TwoStations", "datasets", episodes=2, reference_scores=False)
        >>> minari.MinariDataset(written.folder / "data").total_episodes
        2
    """

    dataset_id: str
    folder: Path
    episodes: int
    steps: int
    mean_return: float
    flat_return: float | None
    best_return: float | None


def write_dataset(
    policy: Policy | PathLike,
    scenario: ScenarioLike,
    out: PathLike | None = None,
    *,
    dataset_id: str | None = None,
    episodes: int = 1000,
    noise: float = 0.0,
    seed: int = 0,
    reference_scores: bool = True,
    allow_pickle: bool = False,
    force: bool = False,
    progress: Progress | None = None,
) -> Dataset:
    """Play a policy, and write its episodes as a Minari dataset. This needs the `offline` extra.

    The days are neither the benchmark's nor those of `evaluate` with an ordinary seed. Each episode stores its seed,
    and the dataset stores the scenario, so `recover_environment()` can play every episode again.

    Args:
        policy: A policy, or what `load_policy` takes, such as "random", "threshold" or "optimal".
        scenario: A Scenario, a TOML file or a built-in id.
        out: The folder that holds datasets. The default is Minari's: MINARI_DATASETS_PATH, or ~/.minari/datasets.
        dataset_id: The dataset's name, ending in a version. The default is `evcs/SCENARIO/POLICY-v0`.
        episodes: How many episodes to play.
        noise: The standard deviation of Gaussian noise on the actions, which run from −1 to 1.
        seed: Fixes the drivers and the noise.
        reference_scores: Also measure the returns that score 0 and 1 in the benchmark, so that
            `minari.get_normalized_score` gives its score. This tunes flat prices and solves for the optimum.
        allow_pickle: Accept an SB3 zip as the policy. Loading one can run any code.
        force: Replace a dataset of the same name.
        progress: Called with the episodes done and their total.

    Returns:
        Where the dataset is, and what it holds.

    Raises:
        InputError: If an argument is wrong, or the dataset exists and `force` is off.

    Example:
        >>> dataset = write_dataset("random", "TwoStations", "datasets", episodes=5, reference_scores=False)
        >>> dataset.dataset_id, dataset.steps
        ('evcs/TwoStations/random-v0', 120)
    """
    minari = import_extra("minari", "Writing a dataset", "offline")
    from minari.dataset.minari_storage import MinariStorage

    scenario = load_scenario(scenario)
    first_seed = seed_for(Purpose.DATASET, seed)
    _check_size(scenario, episodes, noise)
    name = _name_of(policy)
    if dataset_id is None:
        namespace = file_name(scenario.name).ljust(2, "_")  # Minari needs at least two characters
        dataset_id = f"evcs/{namespace}/{file_name(name)}-v0"
    folder = _folder_for(dataset_id, out, force)
    if isinstance(policy, str | os.PathLike):
        policy = load_policy(policy, scenario, seed=seed, allow_pickle=allow_pickle)

    env = gym.make("evcs/Pricing-v0", scenario=scenario)
    played = f"{name} with noise {noise:g}" if noise else name
    metadata: dict[str, Any] = {
        "dataset_id": dataset_id,
        "minari_version": minari.__version__,
        "algorithm_name": played,
        "description": f"Simulated pricing of {scenario.name} by {played}, written by evcs-gym {__version__}.",
        "format_version": FORMAT_VERSION,
    }
    flat = best = None
    if reference_scores:
        flat, best = _reference_returns(scenario, seed)
        metadata |= {"ref_min_score": flat, "ref_max_score": best}
    total = 0.0
    with _replacing_folder(folder) as scratch:
        storage = MinariStorage.new(scratch / "data", env.observation_space, env.action_space, env.spec)
        storage.update_metadata(metadata)
        batch = max(_STATION_SLOTS_PER_BATCH // (scenario.slots * len(scenario.stations)), 1)
        for first in range(0, episodes, batch):
            numbers = range(first, min(first + batch, episodes))
            buffers = _play(policy, scenario, [first_seed | (number << _EPISODE_SHIFT) for number in numbers], noise)
            storage.update_episodes(buffers)
            total += sum(buffer.rewards.sum() for buffer in buffers)
            if progress:
                progress(numbers.stop, episodes)
    return Dataset(dataset_id, folder, episodes, episodes * scenario.slots, float(total / episodes), flat, best)


def _name_of(policy: Policy | PathLike) -> str:
    if isinstance(policy, str) and policy in NAMED:
        return policy
    if isinstance(policy, str | os.PathLike):
        return Path(policy).resolve().stem
    return type(policy).__name__


def _check_size(scenario: Scenario, episodes: int, noise: float) -> None:
    most = min(max(_MOST_STATION_SLOTS // (scenario.slots * len(scenario.stations)), 1), _MOST_EPISODES)
    if not isinstance(episodes, int) or not 1 <= episodes <= most:
        raise InputError(f"{option('episodes')} must be from 1 to {most:,} for this scenario, not {episodes!r}")
    if not 0 <= noise < np.inf:
        raise InputError(f"{option('noise')} must be 0 or more, not {noise!r}")


def _folder_for(dataset_id: str, out: PathLike | None, force: bool) -> Path:
    from minari.storage import get_dataset_path

    if not _DATASET_ID.fullmatch(dataset_id):
        raise InputError(f"{dataset_id!r} is not a Minari id; give one such as 'mine/random-v0'")
    folder = Path(get_dataset_path() if out is None else out, dataset_id).absolute()  # Minari fails on relative paths
    if folder.exists() and not (folder / "data" / "metadata.json").is_file():
        raise InputError(f"{folder}: exists and is not a Minari dataset; choose another id or folder")
    if folder.exists() and not force:
        raise InputError(f"{folder}: already exists; choose another id or replace it with {option('force', True)}")
    return folder


@contextmanager
def _replacing_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder that takes the place of `folder` once the block ends without an error."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial", dir=folder.parent) as scratch:
            new = Path(scratch, "new")
            new.mkdir()
            yield new
            if folder.exists():
                shutil.move(folder, Path(scratch, "old"))
            new.rename(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}); check the folder and disk space") from error


def _reference_returns(scenario: Scenario, seed: int) -> tuple[float, float]:
    """Return the mean returns that score 0 and 1, measured as the benchmark does it but on other days."""
    days = jobs.TestDays(jobs.default_episodes(scenario), seed_for(Purpose.CALIBRATION, seed))
    baselines = jobs.measure_baselines(scenario, jobs.NOMINAL, days)
    return float(np.mean(baselines["flat"])), float(np.mean(baselines["best"]))


def _play(policy: Policy, scenario: Scenario, seeds: list[int], noise: float) -> list[Any]:
    """Play the first episode of each seed, and return them as Minari's episode buffers."""
    from minari.data_collector import EpisodeBuffer

    generator = np.random.default_rng(seeds[0])
    simulator = Simulator(scenario, len(seeds))
    simulator.seed(seeds)
    act = start_episode(policy, simulator)
    outcomes = [simulator.reset()]
    chosen = []
    for _ in range(scenario.slots):
        wanted = np.clip(act(outcomes[-1]), -1, 1)
        chosen.append(np.clip(wanted + generator.normal(0, noise, wanted.shape), -1, 1).astype(np.float32))
        outcomes.append(simulator.step(chosen[-1]))

    actions = np.stack(chosen, axis=1)
    observations, rewards, costs, ends, reports = (np.stack(values, axis=1) for values in zip(*outcomes, strict=True))
    truncated = ends & simulator.continuous
    terminated = ends & ~truncated
    return [
        EpisodeBuffer(
            seed=seed,
            observations=observations[copy],
            actions=actions[copy],
            rewards=rewards[copy, 1:],
            terminations=terminated[copy, 1:],
            truncations=truncated[copy, 1:],
            infos={name: reports[name][copy].copy() for name in _INFO} | {"cost": costs[copy]},
        )
        for copy, seed in enumerate(seeds)
    ]
