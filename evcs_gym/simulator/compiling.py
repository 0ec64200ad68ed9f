"""How the kernel is compiled."""

import hashlib
from pathlib import Path

from numba import njit

from evcs_gym.compiling import F, cached

# The kernel allocates nothing, so numba's reference counting (`_nrt`) is off: it would cost more than the events.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True}
# Only compiled code calls the inner functions. Their Python wrappers would double the time to compile.
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def expanded(function: F) -> F:
    """Paste a function into its callers. Needed to hand back a record: a compiled call would return a copy."""
    return njit(inline="always")(function)


def inlined(function: F) -> F:
    """Compile a step of the event loop into its callers."""
    return njit(forceinline=True, **_INNER)(function)


def compiled(function: F) -> F:
    """Compile a function that is called once a slot, or seldom."""
    return njit(**_INNER)(function)


def entry_point(function: F) -> F:
    """Compile a function that Python calls."""
    return cached(function, **_OPTIONS)


def source_digest() -> str:
    """A digest of this package's source.

    numba drops a cached function only when the function's own file or its closure changes, not when a callee does.
    Entry points close over this digest, so an edit or an upgrade never runs stale machine code.
    """
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
