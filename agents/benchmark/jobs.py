"""What one worker does: measure the returns that score 0 and 1, or train and test one entry with one seed."""

import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents.benchmark.entries import Entrant, reason_of
from agents.benchmark.plain import step_budget
from agents.policies.loading import load_policy
from agents.policies.network import NetworkPolicy
from agents.reference.score_one import score_one
from agents.reference.station_model import NotApplicableError
from evcs_gym.analysis import episodes_for
from evcs_gym.evaluation import evaluate
from evcs_gym.policy import Policy, PortablePolicy, doubts_about
from evcs_gym.scenario import Scenario

NOMINAL = "nominal"
CONDITIONS: dict[str, dict[str, float]] = {
    NOMINAL: {},
    "demand -20%": {"demand": 0.8},
    "demand +20%": {"demand": 1.2},
    "elasticity -30%": {"price_response": 0.7},
}
"""The worlds in which policies are tested, each with its arguments of `Scenario.scaled`."""
_QOS_TOLERANCE = 0.01  # a target counts as missed only by more than this
_BLOCKS = 50  # the test days are stored, and resampled, in so many blocks
_BUDGET_SLACK = 1.05  # learners finish the rollout that they are in


@dataclass(frozen=True)
class TestDays:
    """The days on which policies are tested. Every policy meets the same potential drivers."""

    episodes: int
    """How many episodes there are."""
    seed: int
    """The simulator's seed."""

    def play(self, policy: Policy, scenario: Scenario) -> dict[str, Any]:
        """Return the policy's mean return on blocks of days, the drivers served and the share of QoS targets missed."""
        result = evaluate(policy, scenario, self.episodes, self.seed)
        return {
            "blocks": _in_blocks(result.returns),
            "served": result.served,
            "qos_violations": float((result.pooled_qos < scenario.qos_targets - _QOS_TOLERANCE).mean()),
        }


def default_episodes(scenario: Scenario) -> int:
    """Return the number of test days: as many as have about ten million drivers, from 20 to 10,000."""
    return episodes_for(scenario, drivers=1e7, least=20, most=10_000)


def _in_blocks(returns: np.ndarray) -> list[float]:
    """Return the sums over blocks of days, scaled so that their mean is the mean return. Blocks may differ by a day."""
    blocks = np.array_split(returns, min(_BLOCKS, len(returns)))
    return [float(block.sum() * len(blocks) / len(returns)) for block in blocks]


def _under(condition: str, scenario: Scenario) -> Scenario:
    return scenario if condition == NOMINAL else scenario.scaled(**CONDITIONS[condition])


def measure_baselines(scenario: Scenario, condition: str, days: TestDays) -> dict[str, Any]:
    """Measure the returns that score 0 and 1 under one condition, with policies that know the condition.

    Args:
        scenario: The network, before the condition is applied.
        condition: A key of `CONDITIONS`.
        days: The test days.

    Returns:
        The record to store: `flat` and `best` by block of days, what `best` is, and the reason if it is no optimum.
    """
    changed = _under(condition, scenario)
    flat = days.play(load_policy("flat", changed), changed)["blocks"]
    top = score_one(changed)
    if top.policy is None:
        best = _in_blocks(np.full(days.episodes, top.value))
    else:
        best = days.play(top.policy, changed)["blocks"]
    if top.kind == "best known":
        rules = [days.play(load_policy(name, changed), changed)["blocks"] for name in ("time-of-use", "threshold")]
        best = max(best, flat, *rules, key=sum)
    return {"against": top.kind, "reason": top.reason, "episodes": days.episodes, "flat": flat, "best": best}


def run_entry(
    scenario: Scenario, entrant: Entrant, days: TestDays, conditions: tuple[str, ...], seed: int
) -> dict[str, Any]:
    """Make the entry's policy for the scenario as it is, and test it under every condition.

    Args:
        scenario: The network.
        entrant: The entry.
        days: The test days.
        conditions: Keys of `CONDITIONS`.
        seed: The seed of the training.

    Returns:
        The record to store. Under `files` it holds the policy's files, if a built-in learner made it, and under
        `doubts` any signs that the policy has lost a wrapper.
    """
    started = time.monotonic()
    started_cpu = time.process_time()
    try:
        policy, curve, files = _make_policy(scenario, entrant, seed)
    except NotApplicableError as error:
        return {"not_applicable": reason_of(error)}
    steps = curve[-1]["steps"] if curve else int(getattr(policy, "num_timesteps", 0))
    record = {
        "track": entrant.track,
        "learns": entrant.learns,
        "seconds": curve[-1]["seconds"] if curve else time.monotonic() - started,
        "cpu_seconds": time.process_time() - started_cpu,
        "steps": steps,
        "curve": curve,
        "files": files,
        "doubts": doubts_about(policy, scenario),  # a worker's warnings may go unseen, and are not kept for reuse
    }
    if entrant.track == "plain" and steps > _BUDGET_SLACK * step_budget(scenario):
        reason = f"{scenario.name}: an entry with {steps:,} steps is over the plain track's {step_budget(scenario):,}"
        record |= {"track": "informed", "reason": f"{reason}, so it is listed as informed"}
    return record | {"tests": {condition: days.play(policy, _under(condition, scenario)) for condition in conditions}}


def _make_policy(scenario: Scenario, entrant: Entrant, seed: int) -> tuple[Any, list[dict[str, Any]], dict[str, bytes]]:
    """Return the policy, its learning curve and its files."""
    if entrant.not_applicable is not None:
        raise NotApplicableError(entrant.not_applicable)
    if entrant.name is not None:
        return load_policy(entrant.name, scenario), [], {}
    if entrant.training is not None:
        from agents.learning.training import train

        with tempfile.TemporaryDirectory() as folder:
            run = train(scenario, folder, seed=seed, **entrant.training)
            files = {path.name: path.read_bytes() for path in Path(folder).glob("policy.*")}
        return run.policy, [asdict(point) for point in run.history], files
    policy = entrant.policy if entrant.trainer is None else entrant.trainer(scenario, seed)
    if isinstance(policy, PortablePolicy):
        policy = policy.for_scenario(scenario)
    if isinstance(policy, NetworkPolicy):
        policy.check_suits(scenario, "the saved policy")
    return policy, [], {}
