"""A training run, from start or checkpoint to the best policy."""

from __future__ import annotations

import copy
import math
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
from evcs_gym.evaluation import Evaluation, evaluate
from evcs_gym.io import PathLike, exclusive, storage
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Purpose, seed_for

CHECKPOINT_SECONDS = 10.0
_ONE_AT_A_TIME = threading.RLock()  # SB3 draws from global generators, which threads would share


@dataclass(frozen=True)
class Round:
    """The state of a run after one validation. A `Run` has one for each, and `train` passes the last to `progress`.

    Attributes:
        steps: The slots of the network that have been simulated for learning.
        seconds: The time since the run began.
        validation_return: The policy's mean return on the validation days.

    Example:
        >>> run = train("TwoStations", "runs/watched", steps=1, progress=lambda done, total, last: print(last.steps))
        6144
    """

    steps: int
    seconds: float
    validation_return: float


@dataclass(frozen=True, eq=False)
class Run:
    """A finished training, as `train` and `resume` return it.

    Attributes:
        folder: Where its files are. `load_policy` and `resume` take it.
        scenario: The network that it was trained on.
        settings: The preset's settings with the caller's changes.
        policy: The best policy on the validation days.
        history: One `Round` for each validation.

    Example:
        >>> run = train("TwoStations", "runs/short", steps=1)  # rounded up to one day of 256 copies
        >>> run.folder.name, run.history[-1].steps
        ('short', 6144)
    """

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
        >>> run = train("TwoStations", "runs/example", steps=1)  # leave out steps for a full run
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
        >>> first = train("TwoStations", "runs/resumed", steps=1)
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
        self.folder = folder
        self.scenario = scenario
        self.settings = settings
        if (folder / CHECKPOINT).exists() and (folder / DESCRIPTION_FILE).exists():
            self.encoder = copy.deepcopy(NetworkPolicy.load(folder).encoder)  # another release may have other features
        else:
            self.encoder = build_encoder(scenario, settings.layout, portable=settings.fine_tune)
        self.control = QosControl(scenario, self.encoder, settings.seed) if settings.hold_qos else None
        self.env = TrainingEnv(scenario, settings, self.encoder, self.control)
        self.episodes = math.ceil(settings.steps / (settings.num_envs * scenario.slots))
        self.rounds = min(settings.rounds, self.episodes)
        self.learner = build_learner(self.env, settings, self.episodes * scenario.slots * self.env.num_envs)
        self.learner.set_logger(configure(str(folder / LOGS), ["tensorboard"]))
        self.history: list[Round] = []
        self._unlogged: list[tuple[int, dict[str, Any]]] = []

    def imitate(self, name: str) -> None:
        """Make the actor copy the named policy, and stay near that copy while it is trained."""
        seed = seed_for(Purpose.TUNING, self.settings.seed)
        learner = cast(PricingTD3, self.learner)
        imitate(learner.actor, load_policy(name, self.scenario), self.scenario, self.encoder, seed)
        learner.actor_target.load_state_dict(learner.actor.state_dict())
        learner.update.stay_near_the_actor(self.settings.imitation_weight)

    def train_round(self) -> None:
        """Learn from the next round's episodes, validate the policy, and save it if it is the best so far."""
        number = len(self.history) + 1
        is_last = number == self.rounds
        self._learn(number)
        policy = self._policy()
        if self.control and is_last:
            policy = self.control.corrected(policy)
        seed = seed_for(Purpose.VALIDATION, self.settings.seed)
        result = evaluate(policy, self.scenario, self.settings.validation_episodes, seed)
        is_best = all(result.mean_return > earlier.validation_return for earlier in self.history)
        if self.control:  # under a constraint the last policy is kept, as an earlier one may earn more by breaking it
            policy.save(self.folder)
            self.control.adapt(policy)
        elif is_best or (is_last and self._beats_the_kept_policy(policy)):
            policy.save(self.folder)
        self._record(result)

    def _learn(self, number: int) -> None:
        """Simulate and learn up to the last episode of the round with this number."""
        torch_seed, numpy_seed = np.random.SeedSequence([self.settings.seed, number]).generate_state(2)
        torch.manual_seed(int(torch_seed))
        np.random.seed(numpy_seed)  # noqa: NPY002 (SB3's buffers draw from it)
        episodes = self.episodes * number // self.rounds - self.env.episode
        rows = episodes * self.scenario.slots * self.env.num_envs
        reset_at_next_learn(self.learner)
        self.learner.learn(rows, reset_num_timesteps=False, log_interval=None)  # type: ignore[arg-type]

    def _record(self, result: Evaluation) -> None:
        """Add a validation to the history, and keep its figures and the losses for TensorBoard."""
        steps = self.env.episode * self.scenario.slots * self.settings.num_envs
        self.history.append(Round(steps, time.monotonic() - self._clock, result.mean_return))
        validation = {
            "validation/return": result.mean_return,
            "validation/served": result.served,
            "validation/worst_qos_gap": float((result.pooled_qos - self.scenario.qos_targets).min()),
        }
        logger = self.learner.logger
        excluded = logger.name_to_excluded
        shown = {name: value for name, value in logger.name_to_value.items() if "tensorboard" not in excluded[name]}
        self._unlogged.append((steps, shown | validation))

    def _beats_the_kept_policy(self, last: NetworkPolicy) -> bool:
        """Compare the last policy with the saved one on more and other days.

        The saved one won the best of many validations, and so was partly lucky.
        """
        episodes = 10 * self.settings.validation_episodes
        seed = seed_for(Purpose.CALIBRATION, self.settings.seed)
        kept_return = evaluate(NetworkPolicy.load(self.folder), self.scenario, episodes, seed).mean_return
        return evaluate(last, self.scenario, episodes, seed).mean_return > kept_return

    def _policy(self) -> NetworkPolicy:
        offsets = np.zeros((self.scenario.slots, len(self.scenario.stations)))
        return NetworkPolicy(self.scenario.names, copy.deepcopy(self.encoder), *actor_layers(self.learner), offsets)

    def save(self) -> None:
        """Write the checkpoint, the history, and TensorBoard's entries up to here."""
        arrays = checkpoint.capture(self.learner) | self.env.state()
        if self.control:
            arrays["qos_weights"] = self.control.weights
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
        """Go back to the state in the folder's checkpoint. Raises InputError if that is damaged."""
        arrays, notes = storage.read_arrays(self.folder / CHECKPOINT)
        try:
            checkpoint.restore(self.learner, arrays)
            self.env.restore(arrays)
            if self.control:
                self.control.set_weights(arrays["qos_weights"])
        except (KeyError, ValueError, RuntimeError):  # it does not fit the settings beside it
            raise storage.damaged(self.folder / CHECKPOINT) from None
        self.env.episode = notes["episode"]
        self.history = [Round(**entry) for entry in notes["rounds"]]
        self._clock -= self.history[-1].seconds


@contextmanager
def own_torch_state() -> Iterator[None]:
    """Run torch on one thread, and afterwards restore its settings and the global generators.

    One thread is the fastest for small networks, and makes the results repeatable.
    """
    _ONE_AT_A_TIME.acquire()
    threads = torch.get_num_threads()
    numpy_state = np.random.get_state()  # noqa: NPY002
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
