"""What can be entered in a benchmark, and on which track."""

import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from agents.benchmark.plain import PLAIN
from agents.learning.settings import ALGOS, resolve
from agents.policies.loading import NAMED, load_policy
from agents.reference.station_model import NotApplicableError
from evcs_gym.errors import InputError, option, suggest
from evcs_gym.io import PathLike
from evcs_gym.jobs import inherits
from evcs_gym.policy import EpisodePolicy, Policy
from evcs_gym.scenario import Scenario

Trainer = Callable[[Scenario, int], Policy]
"""A user's algorithm, which takes a scenario and a seed and returns a policy."""
Entry = PathLike | Trainer | Policy
Track = Literal["plain", "informed", "reference"]

SIMPLE_RULES = ("lowest", "highest", "current", "random", "flat", "time-of-use", "queue-rule", "threshold")
_REFERENCES = (*SIMPLE_RULES, "optimal", "constrained")


@dataclass(frozen=True)
class Entrant:
    """An entry as it runs on one scenario. Exactly one of the fields after `track` is set."""

    track: Track
    """The track that its scores are listed on."""
    name: str | None = None
    """The name of a policy that `load_policy` builds."""
    training: dict[str, Any] | None = None
    """The arguments of `agents.train`."""
    trainer: Trainer | None = None
    """A function that trains a policy."""
    policy: Policy | None = None
    """A finished policy."""
    not_applicable: str | None = None
    """Why it cannot price the scenario."""

    @property
    def learns(self) -> bool:
        """Whether it runs once for each seed. A fixed policy runs only once."""
        return self.training is not None or self.trainer is not None


def enter(entry: Entry, scenario: Scenario, settings: dict[str, Any], *, plain: bool, allow_pickle: bool) -> Entrant:
    """Work out what an entry is, and load or import it.

    Args:
        entry: A name, a run folder, an SB3 zip, `module:function`, a function or a policy.
        scenario: The network that it is to price.
        settings: Overrides of the built-in learners' settings. The plain learners take only `steps`.
        plain: Whether the user declares that it keeps to the plain track's rules.
        allow_pickle: Whether an SB3 zip may be loaded.

    Raises:
        InputError: If the entry is none of these, or a built-in learner's settings are wrong.
    """
    track: Track = "plain" if plain else "informed"
    if isinstance(entry, str) and (entry in ALGOS or entry in NAMED):
        if plain:
            raise InputError(f"{entry!r} uses knowledge of the scenario, so it cannot be on the plain track")
        if entry in NAMED:
            return Entrant("reference" if entry in _REFERENCES else track, name=entry)
        overrides = {key: value for key, value in settings.items() if key != "preset"}
        resolve(scenario, entry, "default", 0, overrides)  # wrong settings are refused now
        # Scores are in the scenario's own reward, so that is what the learners are given.
        return Entrant(track, training={"algo": entry, "hold_qos": False} | settings)
    if isinstance(entry, str) and entry in PLAIN:
        steps = settings.get("steps")
        if steps is not None and (not isinstance(steps, int) or steps < 1):
            raise InputError(f"{option('steps')} must be a whole number of at least 1, not {steps!r}")
        return Entrant("plain", trainer=replace(PLAIN[entry], steps=steps))
    if isinstance(entry, str | os.PathLike) and Path(entry).exists():
        return _load(Path(entry), scenario, track, allow_pickle)
    found: Any = _import(str(entry)) if isinstance(entry, str | os.PathLike) else entry
    return Entrant(track, trainer=found) if _is_trainer(found) else Entrant(track, policy=found)


def reason_of(error: NotApplicableError) -> str:
    """Return the part of the message that says why a policy does not apply, without the advice after it."""
    return str(error).partition(";")[0]


def _is_trainer(entry: Any) -> bool:
    """Return whether an entry makes a policy. A torch module is callable too, but is one already."""
    is_policy = isinstance(entry, Policy | EpisodePolicy) or inherits(entry, "TensorDictModuleBase")
    return callable(entry) and not is_policy


def _load(path: Path, scenario: Scenario, track: Track, allow_pickle: bool) -> Entrant:
    try:
        return Entrant(track, policy=load_policy(path, scenario, allow_pickle=allow_pickle))
    except NotApplicableError as error:
        return Entrant(track, not_applicable=reason_of(error))
    except InputError:  # if it was only trained for another scenario, that fails one job and not the whole benchmark
        return Entrant(track, policy=load_policy(path, allow_pickle=allow_pickle))


def _import(entry: str) -> Any:
    """Return the object that `module:function` names."""
    module, _, function = entry.partition(":")
    if not function:
        known = [*ALGOS, *PLAIN, *NAMED]
        raise InputError(f"{entry!r} is no algorithm, run folder or module:function; {suggest(entry, known)}")
    try:
        return getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{entry}: cannot be imported ({error}); put its folder on PYTHONPATH") from None
