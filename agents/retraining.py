"""A policy for each candidate of a planner's search."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from agents.learning.run_folder import RunFolder
from agents.learning.settings import ALGOS
from agents.loading import NAMED, load_policy
from evcs_gym.errors import InputError
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario


def policy_source(
    source: str,
    scenario: Scenario,
    *,
    retrain: bool = False,
    steps: int | None = None,
    seed: int = 0,
    allow_pickle: bool = False,
) -> Policy | Callable[[Scenario], Policy]:
    """A named rule is made again for each candidate. With `retrain`, so is a learner, or the learner of a run."""
    if retrain and source not in NAMED:
        algo = source if source in ALGOS else RunFolder(Path(source)).read()[1].algo
        settings: dict[str, Any] = {} if steps is None else {"steps": steps}
        return partial(_trained, algo=algo, seed=seed, **settings)
    if source in ALGOS and not Path(source).exists():
        raise InputError(f"{source} is a learner, not a policy; add --retrain to train it for each candidate")
    if source in NAMED and source != "generalist":
        return partial(load_policy, source, seed=seed)
    priced = scenario if scenario.objective == "grid" else scenario.replace(objective="profit")
    return load_policy(source, priced, seed=seed, allow_pickle=allow_pickle)


def _trained(scenario: Scenario, **settings: Any) -> Policy:
    from agents.learning.training import train

    with tempfile.TemporaryDirectory() as folder:
        return train(scenario, folder, **settings).policy
