"""Copies of a wrapped environment that run through the episodes being scored.

A wrapper may do anything in its `step`: stack frames, read `info`, smooth or repeat actions. So the wrapped environment
is cloned whole, and each simulator inside it is replaced by a twin of the copies being scored. The policy plays the
clones. The actions that reach the twins are then given to the real simulator, whose rewards alone are counted.
"""

import io
import pickle
from collections import deque
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.jobs.libraries import is_sb3_model
from evcs_gym.jobs.pickling import Pickler
from evcs_gym.policy.protocol import Actor
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator
from evcs_gym.simulator.records import Outcome

Driver = Callable[[list[Any]], Callable[[], None]]
"""Resets the clones, and returns the function that has the policy take one step in all of them."""


class EnvTemplate:
    """A wrapped environment, ready to be cloned around other simulators.

    Args:
        env: Any object that holds one or more simulators.

    Raises:
        InputError: If the environment cannot be copied.
    """

    def __init__(self, env: Any) -> None:
        self.simulators: list[Simulator] = []
        """The simulators inside the environment."""
        self._shared: list[Any] = []
        with io.BytesIO() as stream:
            pickler = Pickler(stream)
            pickler.persistent_id = self._reference
            try:
                pickler.dump(env)
            except Exception as error:
                raise InputError(
                    f"the policy's {type(env).__name__} cannot be copied ({error}); pass "
                    "evcs_gym.WrappedPolicy(policy, env) with an env that holds no open file, thread or process"
                ) from error
            self._pickled = stream.getvalue()

    def _reference(self, value: Any) -> tuple[str, int] | None:
        """Return a reference for a value that is not to be copied, or None to have it pickled."""
        if isinstance(value, Simulator):
            if value not in self.simulators:
                self.simulators.append(value)
            return "simulator", self.simulators.index(value)
        if _can_be_shared(value):
            self._shared.append(value)
            return "shared", len(self._shared) - 1
        return None

    def _clone(self, twins: list["_Twin"]) -> Any:
        """Return a copy of the environment that has the twins in place of its simulators."""
        return _Unpickler(self._pickled, {"simulator": twins, "shared": self._shared}).load()

    def actor(self, simulator: Simulator, driver: Driver) -> Actor:
        """Return the function that gives the actions of one episode, which begins at its first call.

        Args:
            simulator: The copies being scored.
            driver: Plays the clones.
        """
        twins: list[_Twin] = []
        step: Callable[[], None]

        def act(outcome: Outcome) -> np.ndarray:
            nonlocal step
            if not twins:
                step = driver(self._clones(simulator, outcome, twins))
            if not all(twin.actions for twin in twins):
                step()
            if not all(twin.actions for twin in twins):
                raise InputError("a step of the policy's wrappers did not reach the environment; it cannot be scored")
            seen, actions = zip(*(twin.actions.popleft() for twin in twins), strict=True)
            if not np.array_equal(np.concatenate(seen)[: simulator.copies], outcome.observations):
                raise InputError(
                    "the policy's wrappers no longer see the episode that is being played; "
                    "they must not change the simulation itself, and no noise can be added to their actions"
                )
            return np.concatenate(actions)[: simulator.copies]

        return act

    def _clones(self, simulator: Simulator, outcome: Outcome, twins: list["_Twin"]) -> list[Any]:
        """Make enough clones to cover the simulator's copies, and add their twins to `twins`."""
        clones = []
        covered = 0
        while covered < simulator.copies:
            for original in self.simulators:
                # The last clone of a vector environment may have more copies than are left. They repeat the last one.
                rows = np.minimum(covered + np.arange(original.copies), simulator.copies - 1)
                twins.append(_Twin(simulator, rows, outcome))
                covered += original.copies
            clones.append(self._clone(twins[-len(self.simulators) :]))
        return clones


def _can_be_shared(value: Any) -> bool:
    """Return whether playing leaves the value unchanged, so that all clones can use the same one."""
    if isinstance(value, np.ndarray):
        return not value.flags.writeable
    return isinstance(value, type | Scenario | gym.Space | gym.envs.registration.EnvSpec) or is_sb3_model(value)


class _Unpickler(pickle.Unpickler):
    """Puts objects in the place of the references that `EnvTemplate` has pickled."""

    def __init__(self, pickled: bytes, objects: dict[str, list[Any]]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._objects = objects

    def persistent_load(self, pid: tuple[str, int]) -> Any:
        kind, number = pid
        return self._objects[kind][number]


class _Twin:
    """Stands in for a simulator. It goes on from the state of some of the real one's copies, and notes its actions."""

    def __init__(self, simulator: Simulator, rows: np.ndarray, outcome: Outcome) -> None:
        self._simulator = simulator.select(rows)
        self._last = Outcome(*(values[rows] for values in outcome))
        self.actions: deque[tuple[np.ndarray, np.ndarray]] = deque()
        """For each slot that the real simulator has yet to run, the observations before it and the actions."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._simulator, name)

    def seed(self, *args: Any, **kwargs: Any) -> None:
        """Keep the real simulator's seeds."""

    def end(self, *args: Any, **kwargs: Any) -> None:
        """Go on to the end of the real simulator's episode, whatever time limit the training had."""

    def reset(self, *args: Any, **kwargs: Any) -> Outcome:
        """Stay in the real simulator's episode."""
        return Outcome(*(values.copy() for values in self._last))

    def step(self, actions: np.ndarray) -> Outcome:
        """Simulate one slot, and note the actions for the real simulator."""
        outcome = self._simulator.step(actions)
        self.actions.append((self._last.observations, np.array(actions, np.float64)))
        self._last = outcome._replace(observations=outcome.observations.copy())  # a wrapper may write to its own
        return outcome

    step_checked = step
