"""The errors that a user can mend."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the place and the remedy."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(f'{feature} needs the "{extra}" extra: run pip install ".[{extra}]" in the evcs-gym folder')


def import_extra(module: str, feature: str, extra: str) -> Any:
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
    return "choose from " + ", ".join(map(repr, choices[:20])) + (", …" if len(choices) > 20 else "")
