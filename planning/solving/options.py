"""Options that do not apply to the chosen method."""

import warnings
from collections.abc import Collection, Mapping

from evcs_gym.errors import InputError
from evcs_gym.scenario import Table


def check_options(
    options: Table, method: str, methods_of: Mapping[str, Collection[str]], *, refuse: Collection[str] = ()
) -> list[str]:
    """Warn of, or refuse, each option that differs from its default although the method does not use it.

    Args:
        options: A planner's options.
        method: The method that will run.
        methods_of: For each option that only some methods use, those methods.
        refuse: The options that are an error with another method. The others get a warning, because programs
            written for earlier releases may pass them.

    Returns:
        The warnings, for the plan's notes.

    Raises:
        InputError: If an option in `refuse` does not apply.
    """
    messages = []
    for name, methods in methods_of.items():
        default = type(options).model_fields[name].get_default(call_default_factory=True, validated_data={})
        if method in methods or getattr(options, name) == default:
            continue
        remedy = f"remove it, or choose {' or '.join(map(repr, methods))}"
        if name in refuse:
            raise InputError(f"{name} does not apply to the method {method!r}; {remedy}")
        messages.append(f"The option {name} is ignored by the method {method!r}; {remedy}.")
        warnings.warn(messages[-1], stacklevel=3)
    return messages
