"""What the names of a study's policies mean."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from evcs_gym.errors import InputError, suggest
from evcs_gym.policy import Policy, PolicySource, PortablePolicy, policy_for, policy_on
from evcs_gym.scenario import Scenario

Policies = Callable[[str, Scenario], Policy] | Mapping[str, PolicySource]
"""A function like `agents.load_policy`, or a mapping from names to policies or to functions that make one."""


def policy_maker(policies: Policies, name: str, scenario: Scenario, *, resizing: bool) -> Callable[[Scenario], Policy]:
    """Return the function that gives the named policy for any variant of `scenario`.

    A named rule is made again for each variant, and a saved policy is used as it is.

    Raises:
        InputError: If the name is unknown, or sizes are to be searched under a policy that is tied to one network.
    """
    source: PolicySource
    if isinstance(policies, Mapping):
        if name not in policies:
            raise InputError(f"unknown policy {name!r}; {suggest(name, policies)}")
        source = policies[name]
    else:
        source = policies(name, scenario)
        if not isinstance(source, PortablePolicy) and not Path(name).exists():
            source = partial(policies, name)
    return policy_for(source) if resizing else partial(policy_on, source)
