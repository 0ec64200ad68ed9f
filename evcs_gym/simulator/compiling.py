"""How the kernel is compiled.

Compiling all of it takes long, and most scenarios need little of it. So it has optional parts, and the type of
`model.parts` names those that a scenario needs. numba compiles a kernel for each type, and leaves the other parts out.
"""

import gc
import hashlib
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit, typeof
from numba.core import event
from numba.extending import overload

from evcs_gym.compiling import F, cached

_LOGGER = logging.getLogger("evcs_gym")
# The kernel allocates nothing, so numba's reference counting (`_nrt`) is off: it would cost more than the events.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True}
# Only compiled code calls the inner functions. Their Python wrappers would double the time to compile.
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def expanded(function: F) -> F:
    """Paste a function into its callers before they are compiled.

    That is needed to hand back a record, as a compiled call would return a copy. It also spares the outermost functions
    from optimising the whole kernel once each.
    """
    return njit(inline="always")(function)


def inlined(function: F) -> F:
    """Compile a step of the event loop into its callers."""
    return njit(forceinline=True, **_INNER)(function)


def compiled(function: F) -> F:
    """Compile a function that is called once a slot, or seldom."""
    return njit(**_INNER)(function)


def parts_marker(names: Iterable[str]) -> np.ndarray:
    """An empty array whose type names the parts to compile."""
    return np.zeros(0, [(name, "u1") for name in names])


def part(name: str, otherwise: Callable[..., Any] | None = None) -> Callable[[F], F]:
    """Compile a function only for models that need the part `name`. Its first argument must be the model.

    For other models a call runs `otherwise`, which has the same arguments, or else does nothing.
    """

    def decorate(function: F) -> F:
        @overload(function, jit_options={"forceinline": True, **_INNER}, strict=False)
        def choose(model: Any, *_: Any) -> Callable[..., Any]:
            needed = model.types[model.fields.index("parts")].dtype.fields
            return function if name in needed else otherwise or (lambda *_: None)

        return function

    return decorate


def entry_point(function: F) -> F:
    """Compile a function that Python calls."""
    return cached(function, **_OPTIONS)


def compile_for(function: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """An entry point's machine code for arguments of these types, from the disk cache if it is there.

    Calling the result skips numba's check of the types, which takes 10 µs a call.
    """
    collecting = gc.isenabled()
    gc.disable()  # compiling makes millions of objects, and searching them for garbage would take a fifth of its time
    try:
        with event.install_listener("numba:compile", _Notice(function)):
            return function.compile(tuple(map(typeof, arguments)))
    finally:
        if collecting:
            gc.enable()


class _Notice(event.Listener):
    """Tells the user why nothing happens for a while. Loading from the cache does not count as compiling."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._function:
            _LOGGER.warning("Compiling the simulator for this kind of scenario. It takes some seconds, and is cached.")

    def on_end(self, ended: Any) -> None:
        """There is nothing to say afterwards."""


def source_digest() -> str:
    """A digest of this package's source.

    numba drops a cached function only when the function's own file or its closure changes, not when a callee does.
    Entry points close over this digest, so an edit or an upgrade never runs stale machine code.
    """
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(__file__).parents[1] / "scenario" / "qos.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
