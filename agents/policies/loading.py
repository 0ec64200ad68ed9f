"""Loading a policy by its name, or from a run folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from agents.generalist.policy import MARKER, load_generalist
from agents.learning.run_folder import SCENARIO
from agents.policies.network import DESCRIPTION_FILE, NetworkPolicy
from agents.reference import beliefs, overflow, rules, tuning
from agents.reference.constrained import ConstrainedOptimum, solve_constrained
from agents.reference.model_based import ModelBasedPolicy, solve_model_based
from agents.reference.optimal import OptimalPolicy, solve_optimal
from evcs_gym.errors import InputError, option, suggest
from evcs_gym.io import PathLike
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario

NAMED: dict[str, Callable[[Scenario, int], Policy]] = {
    "lowest": lambda scenario, _: rules.SchedulePolicy(-np.ones((1, len(scenario.stations)))),
    "highest": lambda scenario, _: rules.SchedulePolicy(np.ones((1, len(scenario.stations)))),
    "current": lambda scenario, _: rules.SchedulePolicy(scenario.reference_actions[None]),
    "random": lambda scenario, seed: rules.RandomPolicy(len(scenario.stations), seed),
    "flat": lambda scenario, _: tuning.best_flat(scenario, 1.0),
    "time-of-use": lambda scenario, _: tuning.best_schedule(scenario, 1.0),
    "queue-rule": lambda scenario, _: rules.queue_rule(scenario),
    "threshold": lambda scenario, _: tuning.best_threshold(scenario, 1.0),
    "model-based": lambda scenario, _: solve_model_based(scenario),
    "optimal": lambda scenario, _: solve_optimal(scenario),
    "generalist": lambda scenario, _: load_generalist(scenario),
    "constrained": lambda scenario, seed: solve_constrained(scenario, seed=seed),
    "thompson": beliefs.thompson_sampling,
    "memoryless": lambda scenario, _: beliefs.best_memoryless(scenario),
    "decentralized": lambda scenario, _: overflow.best_decentralized(scenario),
}
"""For each name, the function that builds the policy from a scenario and a seed."""


def load_policy(
    source: PathLike, scenario: ScenarioLike | None = None, *, seed: int = 0, allow_pickle: bool = False
) -> Policy:
    """Build a reference policy by its name, or load a trained policy from its run folder.

    Args:
        source: A policy's name, a run folder, or an SB3 `.zip`. The names are "lowest", "highest", "current",
            "random", "flat", "time-of-use", "threshold", "queue-rule", "model-based", "generalist", "optimal",
            "constrained", "thompson", "memoryless" and "decentralized". For a folder of such a name, write "./flat".
        scenario: The scenario to price. A named policy is built for it, and a saved one is checked against it.
        seed: Fixes the draws of the policies that draw prices.
        allow_pickle: Load an SB3 `.zip`, which can run any code that it holds.

    Returns:
        A policy with SB3's `predict`.

    Raises:
        InputError: If `source` is none of these, or does not suit the scenario.
        NotApplicableError: If the named method does not cover the scenario.

    Example:
        >>> policy = load_policy("highest", "TwoStations")
        >>> policy.predict([0, 0, 1, 0, 1])[0].tolist()
        [1.0, 1.0]
    """
    network = None if scenario is None else load_scenario(scenario)
    if isinstance(source, str) and source in NAMED:
        if network is None:
            raise InputError(f"the policy {source!r} is built for a scenario; give one")
        return NAMED[source](network, seed)
    path = Path(source)
    if path.suffix == ".zip" and path.is_file():
        if not allow_pickle:
            raise InputError(
                f"{path}: loading an SB3 zip runs pickle, and so any code inside; "
                f"if you trust it, pass {option('allow_pickle', True)}"
            )
        from agents.policies.sb3_zip import load_zip

        return load_zip(path, network)
    folder = path.parent if path.is_file() and path.stem == "policy" else path
    if not (folder / DESCRIPTION_FILE).is_file():
        hint = "it has no policy yet" if path.is_dir() else suggest(str(source), NAMED)
        raise InputError(f"{source}: neither a run folder nor a named policy; {hint}")
    if network is not None and (folder / MARKER).is_file():
        return load_generalist(network, folder)
    policy = NetworkPolicy.load(folder)
    if network is not None:
        policy.check_suits(network, folder)
    return policy


def trained_on(source: str) -> Path | None:
    """Return the scenario file of a run folder, or None if `source` is not one."""
    path = Path(source, SCENARIO)
    return path if source not in NAMED and path.is_file() else None


def describe(policy: Policy) -> dict[str, Any]:
    """Return what a solved policy knows about itself, such as its exact value. For other policies it is empty."""
    if isinstance(policy, ModelBasedPolicy):
        return {"method": policy.method, "seconds_to_solve": round(policy.seconds, 5)}
    if isinstance(policy, OptimalPolicy | beliefs.BayesOptimalPolicy):
        return {
            "exact_value": round(policy.value, 5),
            "discretisation_error": round(policy.discretisation_error, 5),
            "seconds_to_solve": round(policy.seconds, 5),
        }
    if isinstance(policy, ConstrainedOptimum):
        return {
            "exact_served": round(policy.served, 5),
            "seconds_to_solve": round(policy.seconds, 5),
            "out_of_reach": policy.out_of_reach,
        }
    return {}
