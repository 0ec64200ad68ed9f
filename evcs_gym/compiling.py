"""Compiling with numba, once."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def cached(function: F, **options: Any) -> F:
    """Compile on first use, and keep the result on disk where a folder is writable.

    numba notices edits only to the function's own file, so keep its compiled callees there too.
    """
    options = {"error_model": "numpy", "nogil": True} | options
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)
