"""A digest of everything that decides a result, so that benchmarks and studies reuse only what is still right.

A hash of a pickle would not do. A pickle names a class without holding its code, so an edited policy would keep its old
score, and equal objects pickle differently from one process to the next. So the values are walked here:

- a number or a text is hashed as it is, and a text also with the file that it names;
- a function, a class or a module is hashed by its code (`_Digest._add_code`);
- any other object is taken apart into further values (`_parts`), mostly in the way that pickle does it.

What cannot be taken apart has no fingerprint. That is the safe outcome, because its result is then computed again.
"""

import copyreg
import dataclasses
import hashlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from evcs_gym.jobs import origins
from evcs_gym.jobs.libraries import inherits, is_sb3_model
from evcs_gym.jobs.pickling import reduce_for_acting
from evcs_gym.simulator import Simulator

_HEX_DIGITS = 20
_WEIGHT_SUFFIXES = (".safetensors", ".pt", ".pth", ".zip", ".pkl", ".npz", ".hdf5")
_LONGEST_PATH = 1000

# Objects that only hold functions, by the name of their class, with the attributes that hold them. Pickle refuses
# them or refers to them by name.
_FUNCTION_HOLDERS = {
    "method": ("__func__", "__self__"),
    "property": ("fget", "fset"),
    "cached_property": ("func",),
    "staticmethod": ("__wrapped__",),
    "classmethod": ("__wrapped__",),
    "_lru_cache_wrapper": ("__wrapped__",),
    "CPUDispatcher": ("py_func",),  # a function that numba compiles
}


def fingerprint(*values: Any) -> str | None:
    """Identify values by their content and their code, in the same way in every process.

    The digest covers data, arrays and weights; the code, defaults, closures and globals of functions and classes;
    the source files that define them and the local files that those import; existing files that a string or path
    names; the versions of the libraries whose classes appear; and this package's version and source. It cannot see
    what code finds only as it runs, such as an environment variable or a file whose name is computed.

    Args:
        values: Any objects.

    Returns:
        Twenty hexadecimal digits, or None if some part cannot be identified, such as an open connection. A result
        without a fingerprint must not be reused.

    Example:
        >>> def scale(factor):
        ...     return lambda x: factor * x
        >>> fingerprint(scale(2)) == fingerprint(scale(2)), fingerprint(scale(2)) == fingerprint(scale(3))
        (True, False)
    """
    try:
        return _digest_of((origins.project_identity().encode(), values)).hex()[:_HEX_DIGITS]
    except Exception:  # a user's object may raise anything when it is asked for its state
        return None


def _digest_of(value: Any) -> bytes:
    digest = _Digest()
    digest.add(value)
    return digest.hash.digest()


class _Digest:
    """A running hash to which any value can be added."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._ancestors: list[int] = []  # the ids of the objects that hold the value being added, to notice cycles
        self._code_numbers: dict[Any, int] = {}  # each class, function and module is walked only once
        self._source_files: set[Path] = set()

    def add(self, value: Any) -> None:
        """Add a value and everything that it holds."""
        if value is None or value is Ellipsis or type(value) in (bool, int, float, complex, range):
            self._write(type(value).__name__, repr(value))
        elif type(value) in (bytes, bytearray):
            self._write("bytes", bytes(value))
        elif type(value) is str or isinstance(value, Path):
            self._write("text", str(value), *map(_file_digest, _files_named_by(str(value))))
        elif isinstance(value, type | types.FunctionType | types.ModuleType):
            self._add_code(value)
        elif id(value) in self._ancestors:
            self._write("cycle", str(self._ancestors.index(id(value))))
        else:
            self._ancestors.append(id(value))
            parts = _parts(value)
            self._write("object", str(len(parts)))
            for part in (type(value), *parts):
                self.add(part)
            self._ancestors.pop()

    def _write(self, *pieces: str | bytes) -> None:
        """Hash each piece with its length, so that "ab", "c" differs from "a", "bc"."""
        for piece in pieces:
            data = piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece
            self.hash.update(len(data).to_bytes(8, "little"))
            self.hash.update(data)

    def _add_code(self, value: Any) -> None:
        """Add a class, a function or a module: a library's by its name and version, and the user's in full."""
        if value in self._code_numbers:
            self._write("code", str(self._code_numbers[value]))
            return
        self._code_numbers[value] = len(self._code_numbers)
        module, file = _defined_in(value)
        package = origins.top_package(module)
        self._write(module, getattr(value, "__qualname__", ""))
        if isinstance(value, types.FunctionType):
            self.add((_closure(value), value.__defaults__, value.__kwdefaults__, vars(value)))
        if not origins.is_users_code(package, file):
            self._write(origins.package_identity(package))
            return
        if file and Path(file).is_file():
            self._write(*origins.source_and_imports(Path(file), self._source_files))
        # The code in memory counts as well, because it may come from a notebook or have changed since its import.
        if isinstance(value, types.FunctionType):
            self.add((value.__code__, _globals_used_by(value)))
        elif isinstance(value, type):
            self.add((value.__bases__, _methods_and_constants(value)))


def _parts(value: Any) -> list[Any]:
    """Return the values that make up an object. Raises an error if it cannot be taken apart."""
    kind = type(value)
    if kind in (list, tuple):
        return list(value)
    if kind in (dict, types.MappingProxyType):
        return [item for pair in value.items() for item in pair]
    if kind in (set, frozenset):  # their order differs between processes
        return sorted(map(_digest_of, value))
    if kind is types.CodeType:
        return [value.co_code, value.co_consts, " ".join(value.co_names).encode()]
    if kind.__name__ in _FUNCTION_HOLDERS:
        return [getattr(value, name) for name in _FUNCTION_HOLDERS[kind.__name__]]
    if isinstance(value, np.ndarray | np.generic):
        holds_only_numbers = not value.dtype.hasobject and not value.dtype.names
        return [str(value.dtype).encode(), value.shape, value.tobytes() if holds_only_numbers else value.tolist()]
    if inherits(value, "Tensor") and kind.__module__.startswith("torch"):
        return [value.detach().cpu().numpy()]
    if is_sb3_model(value):  # its clock, logger and buffers do not change its actions
        layers = [type(layer) for layer in value.policy.modules()]
        return [dict(value.policy.state_dict()), layers, value.policy_kwargs, value.num_timesteps, value.get_env()]
    if isinstance(value, Simulator):  # evaluation replaces its state
        return [value.scenario]
    if origins.top_package(kind.__module__) in origins.OWN_PACKAGES:
        if isinstance(value, BaseModel):
            return [value.model_dump_json().encode()]
        if dataclasses.is_dataclass(value):  # this leaves out caches, and the time that a solver took
            return [getattr(value, field.name) for field in dataclasses.fields(value) if field.name != "seconds"]
    if value is sys.stdout or value is sys.stderr:
        return []
    return _parts_as_pickled(value)


def _parts_as_pickled(value: Any) -> list[Any]:
    if type(value) in copyreg.dispatch_table:
        reduced = copyreg.dispatch_table[type(value)](value)
    else:
        reduced = reduce_for_acting(value) or value.__reduce_ex__(4)
    if isinstance(reduced, str):  # it is a global of its module, such as a built-in function
        return [reduced.encode(), str(getattr(value, "__module__", "")).encode()]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _files_named_by(text: str) -> list[Path]:
    """Return the file that the text names, or the weights and datasets in the folder that it names."""
    if not text.strip("./\\") or len(text) > _LONGEST_PATH:
        return []
    try:
        candidates = [Path(text), Path(f"{text}.zip")]  # Stable-Baselines3 adds the suffix itself
        if Path(text).is_dir():
            candidates += sorted(path for path in Path(text).iterdir() if path.suffix in _WEIGHT_SUFFIXES)
        return [path for path in candidates if path.is_file()]
    except (OSError, ValueError):  # no file can have this name
        return []


def _file_digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _defined_in(value: Any) -> tuple[str, str | None]:
    """Return the name and the file of the module that defines a class, a function or a module."""
    if isinstance(value, types.FunctionType):  # `functools.wraps` may have changed its `__module__`
        module = str(value.__globals__.get("__name__"))
        file = value.__globals__.get("__file__")
    else:
        module = value.__name__ if isinstance(value, types.ModuleType) else str(value.__module__)
        file = getattr(sys.modules.get(module), "__file__", None)
    return ("__main__" if module == "__mp_main__" else module), file  # a worker has the script under that name


def _closure(function: types.FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # the variable has no value yet
            values.append(None)
    return values


def _globals_used_by(function: types.FunctionType) -> dict[str, Any]:
    """Return the globals that a function reads, and its settings in the user's modules, such as `config.RATE`."""
    names = _names_in(function.__code__)
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for alias, module in list(used.items()):
        if not isinstance(module, types.ModuleType):
            continue
        if origins.is_users_code(origins.top_package(module.__name__), getattr(module, "__file__", None)):
            used |= {f"{alias}.{name}": vars(module)[name] for name in names if name in vars(module)}
    return used


def _names_in(code: types.CodeType) -> list[str]:
    """Return the global and attribute names that the code and its nested functions use."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names.update(_names_in(constant))
    return sorted(names)


def _methods_and_constants(kind: type) -> dict[str, Any]:
    """Return the members of a class, without Python's own bookkeeping."""
    members = {}
    for name, member in vars(kind).items():
        is_internal = name.startswith(("__", "_abc_")) and not isinstance(member, types.FunctionType)
        is_slot = isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
        if not is_internal and not is_slot:
            members[name] = member
    return members
