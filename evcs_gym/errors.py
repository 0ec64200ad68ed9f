"""The errors that a user can mend, and the wording of their advice."""

import difflib
import importlib
import json
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

Interface = Literal["python", "command line", "toml"]

_interface: ContextVar[Interface] = ContextVar("interface", default="python")
_MOST_CHOICES_LISTED = 20


class InputError(ValueError):
    """The input is wrong or ambiguous. The message names the place and the remedy.

    Example:
        >>> import evcs_gym
        >>> try:
        ...     evcs_gym.load_scenario("missing.toml")
        ... except evcs_gym.InputError as error:
        ...     print("missing.toml" in str(error))
        True
    """


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the command that installs it.

    Args:
        feature: What the user tried to do.
        extra: The name of the extra that it needs.

    Example:
        >>> print(MissingExtraError("Reading Parquet", "parquet"))
        Reading Parquet needs the "parquet" extra: run pip install ".[parquet]" in the evcs-gym folder
    """

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(f'{feature} needs the "{extra}" extra: run pip install ".[{extra}]" in the evcs-gym folder')


@contextmanager
def advising(interface: Interface) -> Iterator[None]:
    """Make `option` spell settings for one interface while the block runs.

    Args:
        interface: Where the user gives settings: in Python (the default), on the command line, or in a TOML file.
    """
    token = _interface.set(interface)
    try:
        yield
    finally:
        _interface.reset(token)


def option(name: str, value: object = None, *, flag: str | None = None) -> str:
    """Spell a setting for a message or a note, as the current user would type it.

    Args:
        name: The name of the Python argument or settings field.
        value: The value to advise, if any. True stands for a switch, and a mapping for a flag that takes KEY=VALUE.
        flag: The flag, if it is not the name with hyphens.

    Returns:
        The flag on the command line, the argument in Python, or the key in a TOML file.

    Example:
        >>> option("range_km"), option("force", True)
        ('`range_km`', '`force=True`')
        >>> with advising("command line"):
        ...     option("force", True), option("columns", {"start": "NAME"}, flag="--column")
        ('--force', '--column start=NAME')
    """
    interface = _interface.get()
    if interface == "command line":
        if flag is None:
            flag = "--" + name.replace("_", "-")
        if value is None or value is True:
            return flag
        texts = [f"{key}={item}" for key, item in value.items()] if isinstance(value, Mapping) else [str(value)]
        return " ".join(f"{flag} {shlex.quote(text)}" for text in texts)
    if value is None:
        return f"`{name}`"
    if interface == "python":
        return f"`{name}={value!r}`"
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{key} = {json.dumps(item, ensure_ascii=False)}" for key, item in value.items())
        return f"`{name} = {{ {pairs} }}`"
    return f"`{name} = {json.dumps(value, ensure_ascii=False, default=str)}`"


def import_extra(module: str, feature: str, extra: str) -> Any:
    """Import an optional module, or raise MissingExtraError with the feature that needs it and the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtraError(feature, extra) from None


def suggest(word: str, known: Iterable[str]) -> str:
    """Name the known word nearest to `word`, or list the choices if none is near."""
    choices = list(known)
    if nearest := difflib.get_close_matches(word, choices, n=1):
        return f"did you mean {nearest[0]!r}?"
    if not choices:
        return "none is defined"
    listed = [repr(choice) for choice in choices[:_MOST_CHOICES_LISTED]]
    if len(choices) > len(listed):
        listed.append("…")
    return f"choose from {', '.join(listed)}"
