"""Making a policy for each candidate network of a planner's search."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from agents.learning.run_folder import RunFolder
from agents.learning.settings import ALGOS
from agents.policies.loading import NAMED, load_policy
from evcs_gym.errors import InputError, option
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
    """Return a policy for a planner, or a function that makes one for each candidate network.

    Args:
        source: A named policy, a run folder, or with `retrain` the name of a learner. A named rule is always made
            again for each candidate.
        scenario: The network that the planner starts from.
        retrain: Train the learner, or the run's learner, again for each candidate.
        steps: The slots of each such training. The default is the preset's.
        seed: Fixes the training, and the draws of a random policy.
        allow_pickle: Accept an SB3 zip. Loading one can run any code.

    Raises:
        InputError: If `source` names no policy, or names a learner without `retrain`.
    """
    if retrain and source not in NAMED:
        algo = source if source in ALGOS else RunFolder(Path(source)).read()[1].algo
        settings: dict[str, Any] = {} if steps is None else {"steps": steps}
        return partial(_trained, algo=algo, seed=seed, **settings)
    if source in ALGOS and not Path(source).exists():
        raise InputError(
            f"{source} is a learner, not a policy; give {option('retrain', True)} to train it for each candidate"
        )
    if source in NAMED and source not in ("generalist", "model-based"):  # these two move to a candidate by themselves
        return partial(load_policy, source, seed=seed)
    priced = scenario if scenario.objective == "grid" else scenario.replace(objective="profit")
    return load_policy(source, priced, seed=seed, allow_pickle=allow_pickle)


def _trained(scenario: Scenario, **settings: Any) -> Policy:
    from agents.learning.training import train

    with tempfile.TemporaryDirectory() as folder:
        return train(scenario, folder, **settings).policy
