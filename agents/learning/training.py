"""A training run, from start or checkpoint to the best policy."""

import copy
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3.common.logger import configure

from agents.features.inputs import build_encoder
from agents.learning import checkpoint
from agents.learning.imitation import imitate
from agents.learning.learners import PricingTD3, actor_layers, build_learner
from agents.learning.qos_control import QosControl
from agents.learning.run_folder import CHECKPOINT, HISTORY, LOGS, RunFolder
from agents.learning.sb3_private import reset_at_next_learn
from agents.learning.settings import Settings, resolve
from agents.learning.training_env import TrainingEnv
from agents.policies.loading import load_policy
from agents.policies.network import DESCRIPTION_FILE, NetworkPolicy
from evcs_gym.evaluation import evaluate
from evcs_gym.io import PathLike, exclusive, storage
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Purpose, seed_for

CHECKPOINT_SECONDS = 10.0
_ONE_AT_A_TIME = threading.RLock()  # SB3 draws from global generators, which threads would share


@dataclass(frozen=True)
class Round:
    """The state of a run after one validation."""

    steps: int
    """The slots of the network that have been simulated for learning."""
    seconds: float
    """The time since the run began."""
    validation_return: float
    """The policy's mean return on the validation days."""


@dataclass(frozen=True, eq=False)
class Run:
    """A finished training."""

    folder: Path
    """Where its files are. `load_policy` and `resume` take it."""
    scenario: Scenario
    """The network that it was trained on."""
    settings: Settings
    """The preset's settings with the caller's changes."""
    policy: NetworkPolicy
    """The best policy on the validation days."""
    history: tuple[Round, ...]
    """One entry for each validation."""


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
    """Train a pricing policy, and keep the run in a folder.

    Args:
        scenario: A Scenario, a TOML file or a built-in id.
        out: The run folder. It is made if it does not exist.
        algo: `"td3"`, `"sac"`, `"ddpg"` or `"ppo"`.
        preset: `"default"` is tuned for speed, and `"thesis"` is Abdalrahman's Table 4.1.
        seed: Fixes everything that is random.
        force: Replace a run that is already in the folder.
        progress: Called after each round with the rounds done, the rounds in all and the last `Round`.
        **settings: Fields of `Settings` that replace the preset's, such as `steps` or `start_from`.

    Returns:
        The run, with its best policy on the validation days.

    Raises:
        InputError: If a setting is unknown or out of range, or if the folder is taken.

    Example:
        >>> run = train("TwoStations", "runs/example", steps=6000)  # leave out steps for a full run
        >>> run.policy.predict([0, 0, 1, 0, 1])[0].shape
        (2,)
    """
    scenario = load_scenario(scenario)
    return start_run(scenario, Path(out), resolve(scenario, algo, preset, seed, settings), force, progress)


def start_run(
    scenario: Scenario,
    folder: Path,
    settings: Settings,
    force: bool,
    progress: TrainingProgress | None,
    notes: Mapping[str, Mapping[str, Any]] | None = None,
) -> Run:
    """Train with resolved settings. `notes` are further JSON files, by name, to write before training begins."""
    with exclusive(folder):
        RunFolder(folder).start(scenario, settings, force=force)
        for name, content in (notes or {}).items():
            storage.write_json(folder / name, dict(content))
        return _run(folder, scenario, settings, progress)


def resume(out: PathLike, *, progress: TrainingProgress | None = None) -> Run:
    """Go on from a run's last checkpoint. The result is the same as if the run had never stopped.

    Args:
        out: The run folder.
        progress: Called after each round with the rounds done, the rounds in all and the last `Round`.

    Returns:
        The finished run. A run that had already finished is returned as it is.

    Raises:
        InputError: If the folder holds no run, or a damaged one, or if another process is using it.

    Example:
        >>> first = train("TwoStations", "runs/resumed", steps=6000)
        >>> resume("runs/resumed").history == first.history
        True
    """
    folder = RunFolder(Path(out))
    scenario, settings = folder.read()
    with exclusive(folder.path):
        return _run(folder.path, scenario, settings, progress)


def _run(folder: Path, scenario: Scenario, settings: Settings, progress: TrainingProgress | None) -> Run:
    with own_torch_state():
        trainer = _Trainer(folder, scenario, settings)
        if settings.start_from:  # also on a resume, as the actor stays near what it copied
            trainer.imitate(settings.start_from)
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
        if settings.draw_elasticity and scenario.demand.elasticity_range:
            scenario = scenario.replace(demand=scenario.demand.replace(draw_elasticity=True))
        self.folder, self.scenario, self.settings = folder, scenario, settings
        if (folder / CHECKPOINT).exists() and (folder / DESCRIPTION_FILE).exists():
            self.encoder = copy.deepcopy(NetworkPolicy.load(folder).encoder)  # another release may have other features
        else:
            self.encoder = build_encoder(scenario, settings.layout, portable=settings.fine_tune)
        self.control = QosControl(scenario, self.encoder, settings.seed) if settings.hold_qos else None
        self.env = TrainingEnv(scenario, settings, self.encoder, self.control)
        self.episodes = -(-settings.steps // (settings.num_envs * scenario.slots))
        self.rounds = min(settings.rounds, self.episodes)
        self.learner = build_learner(self.env, settings, self.episodes * scenario.slots * self.env.num_envs)
        self.learner.set_logger(configure(str(folder / LOGS), ["tensorboard"]))
        self.history: list[Round] = []
        self._unlogged: list[tuple[int, dict[str, Any]]] = []

    def imitate(self, name: str) -> None:
        seed, learner = seed_for(Purpose.TUNING, self.settings.seed), cast(PricingTD3, self.learner)
        imitate(learner.actor, load_policy(name, self.scenario), self.scenario, self.encoder, seed)
        learner.actor_target.load_state_dict(learner.actor.state_dict())
        learner.update.stay_near_the_actor(self.settings.imitation_weight)

    def train_round(self) -> None:
        settings, number = self.settings, len(self.history) + 1
        torch_seed, numpy_seed = np.random.SeedSequence([settings.seed, number]).generate_state(2)
        torch.manual_seed(int(torch_seed))
        np.random.seed(numpy_seed)  # noqa: NPY002 (SB3's buffers draw from it)
        rows = (self.episodes * number // self.rounds - self.env.episode) * self.scenario.slots * self.env.num_envs
        reset_at_next_learn(self.learner)
        self.learner.learn(rows, reset_num_timesteps=False, log_interval=None)  # type: ignore[arg-type]

        policy = self._policy()
        if self.control and number == self.rounds:
            policy = self.control.corrected(policy)
        result = evaluate(
            policy, self.scenario, settings.validation_episodes, seed_for(Purpose.VALIDATION, settings.seed)
        )
        # Under a constraint the best policy is the last one: an earlier one may earn more by breaking it.
        is_best = self.control or all(result.mean_return > earlier.validation_return for earlier in self.history)
        if is_best or (number == self.rounds and self._beats_the_kept_policy(policy)):
            policy.save(self.folder)
        if self.control:
            self.control.adapt(policy)

        steps = self.env.episode * self.scenario.slots * settings.num_envs
        self.history.append(Round(steps, time.monotonic() - self._clock, result.mean_return))
        validation = {
            "validation/return": result.mean_return,
            "validation/served": result.served,
            "validation/worst_qos_gap": float((result.pooled_qos - self.scenario.qos_targets).min()),
        }
        logger = self.learner.logger
        shown = {k: v for k, v in logger.name_to_value.items() if "tensorboard" not in logger.name_to_excluded[k]}
        self._unlogged.append((steps, shown | validation))

    def _beats_the_kept_policy(self, last: NetworkPolicy) -> bool:
        """The best of many validations was partly lucky, so it meets the last policy again on more and other days."""
        episodes, seed = 10 * self.settings.validation_episodes, seed_for(Purpose.CALIBRATION, self.settings.seed)
        kept = NetworkPolicy.load(self.folder)
        return max(kept, last, key=lambda policy: evaluate(policy, self.scenario, episodes, seed).mean_return) is last

    def _policy(self) -> NetworkPolicy:
        offsets = np.zeros((self.scenario.slots, len(self.scenario.stations)))
        return NetworkPolicy(self.scenario.names, copy.deepcopy(self.encoder), *actor_layers(self.learner), offsets)

    def save(self) -> None:
        arrays = checkpoint.capture(self.learner) | self.env.state()
        arrays |= {"qos_weights": self.control.weights} if self.control else {}
        history = {"rounds": [asdict(entry) for entry in self.history]}
        storage.write_json(self.folder / HISTORY, history)
        storage.write_arrays(self.folder / CHECKPOINT, arrays, history | {"episode": self.env.episode})
        # Rounds after the checkpoint are trained again on a resume, so TensorBoard gets only those before it.
        for steps, values in self._unlogged:
            for name, value in values.items():
                self.learner.logger.record(name, value)
            self.learner.logger.dump(steps)
        self._unlogged.clear()

    def restore(self) -> None:
        arrays, notes = storage.read_arrays(self.folder / CHECKPOINT)
        try:
            checkpoint.restore(self.learner, arrays)
            self.env.restore(arrays)
            if self.control:
                self.control.set_weights(arrays["qos_weights"])
        except (KeyError, ValueError, RuntimeError):  # it does not fit the settings beside it
            raise storage.damaged(self.folder / CHECKPOINT) from None
        self.env.episode, self.history = notes["episode"], [Round(**entry) for entry in notes["rounds"]]
        self._clock -= self.history[-1].seconds


@contextmanager
def own_torch_state() -> Iterator[None]:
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
