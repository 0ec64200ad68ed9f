"""What one worker does: tune the yardsticks of a scenario, or train and test one entry with one seed."""

import importlib
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents.learning.settings import ALGOS
from agents.loading import NAMED, load_policy
from agents.network_policy import NetworkPolicy
from agents.reference.optimal import solve_optimal, upper_bound
from agents.reference.station_model import NotApplicableError
from evcs_gym.errors import InputError, suggest
from evcs_gym.evaluation import evaluate
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario

Trainer = Callable[[Scenario, int], Policy]
"""A user's algorithm: (scenario, seed) → policy."""
Entry = str | Trainer | Policy

NOMINAL = "nominal"
CONDITIONS: dict[str, dict[str, float]] = {
    NOMINAL: {},
    "demand -20%": {"demand": 0.8},
    "demand +20%": {"demand": 1.2},
    "elasticity -30%": {"price_response": 0.7},
}
QOS_TOLERANCE = 0.01
_BLOCKS = 50


@dataclass(frozen=True)
class Test:
    """The test days. Every policy meets the same ones."""

    episodes: int
    seed: int
    conditions: tuple[str, ...]

    def of(self, policy: Policy, scenario: Scenario, condition: str) -> dict[str, Any]:
        result = evaluate(policy, scenario.scaled(**CONDITIONS[condition]), self.episodes, self.seed)
        return {
            "blocks": _in_blocks(result.returns),
            "served": result.served,
            "qos_violations": float((result.pooled_qos < scenario.qos_targets - QOS_TOLERANCE).mean()),
        }


def _in_blocks(returns: np.ndarray) -> list[float]:
    """Sums over blocks of days, scaled so that their mean is the mean return. Blocks may differ by a day."""
    blocks = np.array_split(returns, min(_BLOCKS, len(returns)))
    return [float(block.sum() * len(blocks) / len(returns)) for block in blocks]


def resolve_entry(entry: Entry) -> Entry:
    """A learner's or a rule's name as it is, `module:function` imported, and a run folder loaded."""
    if not isinstance(entry, str) or entry in ALGOS or entry in NAMED:
        return entry
    if Path(entry).is_dir():
        return load_policy(entry)
    module, _, function = entry.partition(":")
    if not function:
        raise InputError(
            f"{entry!r} is no algorithm, run folder or module:function; {suggest(entry, [*ALGOS, *NAMED])}"
        )
    try:
        return getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{entry}: cannot be imported ({error}); put its folder on PYTHONPATH") from None


def is_learner(entry: Entry) -> bool:
    """Learners run once a seed; fixed policies run once."""
    return entry in ALGOS if isinstance(entry, str) else not isinstance(entry, Policy)


def measure_yardstick(scenario: Scenario, condition: str, test: Test) -> dict[str, Any]:
    """Scores 0 and 1 under one condition, from policies that know the condition."""
    changed = scenario.scaled(**CONDITIONS[condition])

    def blocks(policy: Policy) -> list[float]:
        return test.of(policy, scenario, condition)["blocks"]

    flat = blocks(load_policy("flat", changed))
    try:
        return {"against": "optimum", "flat": flat, "best": blocks(solve_optimal(changed))}
    except NotApplicableError as error:
        reason = str(error).partition(";")[0]
    try:
        bound = _in_blocks(np.full(test.episodes, upper_bound(changed)))
        return {"against": "upper bound", "reason": reason, "flat": flat, "best": bound}
    except NotApplicableError:
        rules = [blocks(load_policy(name, changed)) for name in ("time-of-use", "threshold")]
        return {"against": "best known", "reason": reason, "flat": flat, "best": max(flat, *rules, key=sum)}


def run_entry(scenario: Scenario, entry: Entry, seed: int, test: Test, settings: dict[str, Any]) -> dict[str, Any]:
    """Make the entry's policy for the scenario as it is, and test it under every condition."""
    started, curve, files = time.monotonic(), [], {}
    policy: Policy
    if isinstance(entry, str) and entry in ALGOS:
        from agents.learning.training import train

        with tempfile.TemporaryDirectory() as folder:
            # Scores are in the scenario's own reward, so that is what the learners are given.
            settings = {"hold_qos": False} | settings
            run = train(scenario, folder, algo=entry, seed=seed, **settings)
            files = {path.name: path.read_bytes() for path in Path(folder).glob("policy.*")}
        policy, curve = run.policy, [asdict(point) for point in run.history]
    elif isinstance(entry, str):
        try:
            policy = load_policy(entry, scenario)
        except NotApplicableError as reason:
            return {"not_applicable": str(reason).partition(";")[0]}
    else:
        policy = entry if isinstance(entry, Policy) else entry(scenario, seed)
    if isinstance(policy, NetworkPolicy) and not curve:
        policy.check_suits(scenario, "the saved policy")
    return {
        "seconds": curve[-1]["seconds"] if curve else time.monotonic() - started,
        "steps": curve[-1]["steps"] if curve else int(getattr(policy, "num_timesteps", 0)),
        "curve": curve,
        "tests": {condition: test.of(policy, scenario, condition) for condition in test.conditions},
        "files": files,
    }
