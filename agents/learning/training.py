"""A training run, from start or checkpoint to the best policy."""

import copy
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import configure

from agents.features import build_encoder
from agents.learning import checkpoint
from agents.learning.learners import actor_layers, build_learner
from agents.learning.qos_control import QosControl
from agents.learning.run_folder import CHECKPOINT, HISTORY, LOGS, RunFolder
from agents.learning.settings import Settings, resolve
from agents.learning.training_env import TrainingEnv
from agents.network_policy import NetworkPolicy
from agents.seeds import Purpose, seed_for
from evcs_gym import storage
from evcs_gym.evaluation import evaluate
from evcs_gym.files import PathLike, exclusive
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario

CHECKPOINT_SECONDS = 10.0
_ONE_AT_A_TIME = threading.RLock()  # SB3 draws from global generators, which threads would share


@dataclass(frozen=True)
class Round:
    """The state of a run after one validation."""

    steps: int
    seconds: float
    validation_return: float


@dataclass(frozen=True, eq=False)
class Run:
    """A finished training."""

    folder: Path
    scenario: Scenario
    settings: Settings
    policy: NetworkPolicy
    history: tuple[Round, ...]


TrainingProgress = Callable[[int, int, Round], None]
"""Called with the rounds done, the rounds in all and the last of them."""


def train(
    scenario: ScenarioLike,
    out: PathLike,
    *,
    algo: str = "td3",
    preset: str = "default",
    seed: int = 0,
    force: bool = False,
    progress: TrainingProgress | None = None,
    **settings: Any,
) -> Run:
    """Train a policy and keep the run in the folder `out`. Further keywords override the preset's `Settings`."""
    scenario, folder = load_scenario(scenario), RunFolder(Path(out))
    resolved = resolve(scenario, algo, preset, seed, settings)
    with exclusive(folder.path):
        folder.start(scenario, resolved, force=force)
        return _run(folder.path, scenario, resolved, progress)


def resume(out: PathLike, *, progress: TrainingProgress | None = None) -> Run:
    """Go on from a run's last checkpoint. The result is the same as if it had never stopped."""
    folder = RunFolder(Path(out))
    scenario, settings = folder.read()
    with exclusive(folder.path):
        return _run(folder.path, scenario, settings, progress)


def _run(folder: Path, scenario: Scenario, settings: Settings, progress: TrainingProgress | None) -> Run:
    with _own_torch_state():
        trainer = _Trainer(folder, scenario, settings)
        if (folder / CHECKPOINT).exists():
            trainer.restore()
        try:
            saved = time.monotonic()
            while len(trainer.history) < trainer.rounds:
                trainer.train_round()
                if len(trainer.history) == trainer.rounds or time.monotonic() - saved >= CHECKPOINT_SECONDS:
                    trainer.save()
                    saved = time.monotonic()
                if progress:
                    progress(len(trainer.history), trainer.rounds, trainer.history[-1])
        finally:
            trainer.learner.logger.close()
    return Run(folder, scenario, settings, NetworkPolicy.load(folder), tuple(trainer.history))


class _Trainer:
    """Works in rounds of whole episodes. Each round seeds itself, so a checkpoint needs no generator's state."""

    def __init__(self, folder: Path, scenario: Scenario, settings: Settings) -> None:
        self._clock = time.monotonic()
        self.folder, self.scenario, self.settings = folder, scenario, settings
        self.encoder = build_encoder(scenario, settings.layout)
        self.control = QosControl(scenario, self.encoder, settings.seed) if settings.hold_qos else None
        self.env = TrainingEnv(scenario, settings, self.encoder, self.control)
        self.episodes = -(-settings.steps // (settings.num_envs * scenario.slots))
        self.rounds = min(settings.rounds, self.episodes)
        self.learner = build_learner(self.env, settings, self.episodes * scenario.slots * self.env.num_envs)
        self.learner.set_logger(configure(str(folder / LOGS), ["tensorboard"]))
        self.history: list[Round] = []

    def train_round(self) -> None:
        settings, number = self.settings, len(self.history) + 1
        torch_seed, numpy_seed = np.random.SeedSequence([settings.seed, number]).generate_state(2)
        torch.manual_seed(int(torch_seed))
        np.random.seed(numpy_seed)  # noqa: NPY002 (SB3's buffers draw from it)
        rows = (self.episodes * number // self.rounds - self.env.episode) * self.scenario.slots * self.env.num_envs
        self.learner._last_obs = None  # makes SB3 reset the environment
        self.learner.learn(rows, reset_num_timesteps=False, log_interval=None)  # type: ignore[arg-type]

        policy = self._policy()
        if self.control and number == self.rounds:
            policy = self.control.corrected(policy)
        result = evaluate(
            policy, self.scenario, settings.validation_episodes, seed_for(Purpose.VALIDATION, settings.seed)
        )
        # Under a constraint the best policy is the last one: an earlier one may earn more by breaking it.
        if self.control or all(result.mean_return > earlier.validation_return for earlier in self.history):
            policy.save(self.folder)
        if self.control:
            self.control.adapt(policy)

        steps = self.env.episode * self.scenario.slots * settings.num_envs
        self.history.append(Round(steps, time.monotonic() - self._clock, result.mean_return))
        self.learner.logger.record("validation/return", result.mean_return)
        self.learner.logger.record("validation/served", result.served)
        self.learner.logger.record(
            "validation/worst_qos_gap", float((result.pooled_qos - self.scenario.qos_targets).min())
        )
        self.learner.logger.dump(steps)

    def _policy(self) -> NetworkPolicy:
        offsets = np.zeros((self.scenario.slots, len(self.scenario.stations)))
        return NetworkPolicy(self.scenario.names, copy.deepcopy(self.encoder), *actor_layers(self.learner), offsets)

    def save(self) -> None:
        arrays = checkpoint.capture(self.learner) | {"baseline": self.env.baseline}
        arrays |= {"qos_weights": self.control.weights} if self.control else {}
        history = {"rounds": [asdict(entry) for entry in self.history]}
        storage.write_json(self.folder / HISTORY, history)
        storage.write_arrays(self.folder / CHECKPOINT, arrays, history | {"episode": self.env.episode})

    def restore(self) -> None:
        arrays, notes = storage.read_arrays(self.folder / CHECKPOINT)
        try:
            checkpoint.restore(self.learner, arrays)
            self.env.baseline[:] = arrays["baseline"]
            if self.control:
                self.control.set_weights(arrays["qos_weights"])
        except (KeyError, ValueError, RuntimeError):  # it does not fit the settings beside it
            raise storage.damaged(self.folder / CHECKPOINT) from None
        self.env.episode, self.history = notes["episode"], [Round(**entry) for entry in notes["rounds"]]
        self._clock -= self.history[-1].seconds


@contextmanager
def _own_torch_state() -> Iterator[None]:
    """Train on one thread, fastest for small networks and repeatable, and leave the global generators as they were."""
    _ONE_AT_A_TIME.acquire()
    threads, numpy_state = torch.get_num_threads(), np.random.get_state()  # noqa: NPY002
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # Adam's moments for dead units decay into denormals, which are slow
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
        np.random.set_state(numpy_state)  # noqa: NPY002
        _ONE_AT_A_TIME.release()
