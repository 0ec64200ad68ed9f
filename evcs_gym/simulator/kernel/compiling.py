"""How the kernel is compiled.

Compiling all of it takes long, and most scenarios need little of it. So it has optional parts, and the type of
`model.parts` names those that a scenario needs. numba compiles a kernel for each type, and leaves the other parts out.
"""

import gc
import hashlib
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numba import config, njit, typeof
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload, register_jitable

from evcs_gym.compiling import F, cached

_LOGGER = logging.getLogger("evcs_gym")
# The kernel allocates nothing, so numba's reference counting (`_nrt`) is off: it would cost more than the events.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True}
# Only compiled code calls the inner functions. Their Python wrappers would double the time to compile.
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inlined(function: F) -> F:
    """Compile a step of the event loop into its callers."""
    return register_jitable(forceinline=True, **_INNER)(function)


def compiled(function: F) -> F:
    """Compile a function that is called once a slot, or seldom."""
    return register_jitable(**_INNER)(function)


def pasted(function: F) -> F:
    """Paste a function's code into its callers before they are compiled.

    That is needed to return a record, because a compiled call would return a copy of it. It also spares each of the
    outermost functions from optimising the whole kernel again.
    """
    return njit(inline="always")(function)


def parts_marker(names: Iterable[str]) -> np.ndarray:
    """Return an empty array whose type names the parts to compile."""
    return np.zeros(0, [(name, "u1") for name in names])


def part(name: str, otherwise: Callable[..., Any] | None = None) -> Callable[[F], F]:
    """Compile a function only for models that need the part `name`. Its first argument must be the model.

    For other models a call runs `otherwise`, which has the same arguments, or else does nothing.
    """

    def decorate(function: F) -> F:
        @overload(function, jit_options={"forceinline": True, **_INNER}, strict=False)
        def choose(model: Any, *_: Any) -> Callable[..., Any]:
            if name in model.members["parts"].dtype.fields:
                return function
            return otherwise or _nothing

        return function

    return decorate


def _nothing(*_: Any) -> None:
    pass


class EntryPoint:
    """A compiled function that Python calls. Its first argument is the model.

    The types of all the arguments must follow from the model's parts, and all arrays must be contiguous. Only the first
    call with some parts looks at the types, because doing so would take longer than a step of a small network.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._dispatcher: Any = cached(function, no_cfunc_wrapper=True, **_OPTIONS)
        self._machine_code: dict[tuple[str, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        parts = arguments[0].parts.dtype.names
        if parts not in self._machine_code:
            with _quick_compilation(), event.install_listener("numba:compile", _Notice(self._dispatcher)):
                self._machine_code[parts] = self._dispatcher.compile(tuple(map(typeof, arguments)))
        return self._machine_code[parts](*arguments)


@contextmanager
def _quick_compilation() -> Iterator[None]:
    """Leave out work that does not make the kernel faster. The lock keeps other threads from compiling meanwhile.

    The kernel's loops are short, so unrolling and vectorising them gains nothing. And compiling makes millions of
    objects, so searching them for garbage would take a fifth of its time.
    """
    with global_compiler_lock:
        level, vectorise, collecting = config.OPT, config.LOOP_VECTORIZE, gc.isenabled()
        config.OPT, config.LOOP_VECTORIZE = type(level)(min(level, 1)), 0
        gc.disable()
        try:
            yield
        finally:
            config.OPT, config.LOOP_VECTORIZE = level, vectorise
            if collecting:
                gc.enable()


class _Notice(event.Listener):
    """Tells the user why nothing happens for a while. Loading from the cache does not count as compiling."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._function and self._function.__name__ == "step":
            _LOGGER.warning("Compiling the simulator for this kind of scenario. It takes some seconds, and is cached.")

    def on_end(self, ended: Any) -> None:
        """There is nothing to say afterwards."""


def source_digest() -> str:
    """Return a digest of all the source that the kernel is compiled from.

    numba drops a cached function only when the function's own file or its closure changes, not when a callee does.
    Entry points close over this digest, so an edit or an upgrade never runs stale machine code.
    """
    kernel = Path(__file__).parent
    sources = [*sorted(kernel.glob("*.py")), kernel.parent / "records.py", kernel.parents[1] / "scenario" / "qos.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
