"""A digest of everything that decides a result, so that benchmarks and studies reuse only what is still right."""

import ast
import contextlib
import copyreg
import dataclasses
import hashlib
import importlib.metadata
import io
import sys
import types
from collections.abc import Iterator
from functools import cache, partial
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from evcs_gym.jobs.pickling import OWN_PACKAGES, distributions, inherits, is_users_code, reduce_for_acting
from evcs_gym.simulator import Simulator

_CODE_SUFFIXES = (".py", ".toml", ".safetensors", ".html")
_WEIGHT_SUFFIXES = (".safetensors", ".pt", ".pth", ".zip", ".pkl", ".npz", ".hdf5")
_LONGEST_PATH = 1000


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
    digest = _Digest()
    try:
        digest.write(*_project_versions(), _own_source("evcs_gym"))
        digest.add(values)
    except Exception:  # a user's object may raise anything when it is asked for its state
        return None
    return digest.hash.hexdigest()[:20]


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._open: list[int] = []  # the values that are being walked, to notice cycles
        self._code: dict[int, tuple[int, Any]] = {}  # the classes and functions that have been walked
        self._files: set[Path] = set()

    def write(self, *parts: str | bytes) -> None:
        for part in parts:
            data = part.encode(errors="backslashreplace") if isinstance(part, str) else part
            self.hash.update(len(data).to_bytes(8, "little") + data)

    def add(self, value: Any) -> None:
        if value is None or value is Ellipsis or type(value) in (bool, int, float, complex, range):
            self.write(type(value).__name__, repr(value))
        elif type(value) in (bytes, bytearray):
            self.write("bytes", bytes(value))
        elif type(value) is str or isinstance(value, Path):
            self.write("text", str(value))
            self._add_named_file(str(value))
        elif id(value) in self._code:
            self.write("code", str(self._code[id(value)][0]))
        elif id(value) in self._open:
            self.write("cycle", str(self._open.index(id(value))))
        elif isinstance(value, type | types.FunctionType | types.ModuleType):
            self._code[id(value)] = len(self._code), value
            self._add_code(value)
        else:
            self._open.append(id(value))
            parts = list(_parts(value))
            self.add(type(value))
            self.write(str(len(parts)))
            for part in parts:
                self.add(part)
            self._open.pop()

    def _add_named_file(self, text: str) -> None:
        """Add the file that the text names, or the weights and datasets in the folder that it names."""
        if not text.strip("./\\") or len(text) > _LONGEST_PATH:
            return
        try:
            named = [Path(text), Path(f"{text}.zip")]  # Stable-Baselines3 adds the suffix itself
            files = sorted(Path(text).iterdir()) if Path(text).is_dir() else []
            files = [path for path in files if path.suffix in _WEIGHT_SUFFIXES] + named
            files = [path for path in files if path.is_file()]
        except (OSError, ValueError):  # no file can have this name
            return
        for path in files:
            with path.open("rb") as file:
                self.write(hashlib.file_digest(file, "sha256").digest())

    def _add_code(self, value: Any) -> None:
        module = value.__name__ if isinstance(value, types.ModuleType) else str(value.__module__)
        package, file = module.partition(".")[0], getattr(sys.modules.get(module), "__file__", None)
        if isinstance(value, types.FunctionType):
            file = value.__globals__.get("__file__")  # `functools.wraps` may have changed `__module__`
            package = str(value.__globals__.get("__name__")).partition(".")[0]
        self.write("__main__" if module == "__mp_main__" else module, getattr(value, "__qualname__", ""))
        users_own = is_users_code(package, file)
        if users_own and file and Path(file).is_file():
            self._add_source(Path(file).resolve())
        elif not users_own:
            self.write(_own_source(package) if package in OWN_PACKAGES else _version(package))

        if isinstance(value, types.FunctionType):
            cells = [_contents(cell) for cell in value.__closure__ or ()]
            self.add((cells, value.__defaults__, value.__kwdefaults__, vars(value)))
            if users_own:  # the code in memory may differ from the file's, or come from a notebook
                used = [name for name in _names(value.__code__) if name in value.__globals__]
                self.add((value.__code__, {name: value.__globals__[name] for name in used}))
                for module_used in (value.__globals__[name] for name in used):
                    self._add_settings(module_used, value.__code__)
        elif isinstance(value, type) and users_own:
            members = {name: member for name, member in vars(value).items() if _is_behaviour(name, member)}
            self.add((value.__bases__, members))

    def _add_settings(self, module: Any, code: types.CodeType) -> None:
        """Add what the code reads from one of the user's modules, such as `config.LEARNING_RATE`."""
        if isinstance(module, types.ModuleType):
            package = module.__name__.partition(".")[0]
            if is_users_code(package, getattr(module, "__file__", None)):
                self.add({name: vars(module)[name] for name in _names(code) if name in vars(module)})

    def _add_source(self, file: Path) -> None:
        """Add a user's source file and all that it imports, also from inside its functions."""
        if file in self._files:
            return
        self._files.add(file)
        source = file.read_bytes()
        self.write(source)
        if file.suffix != ".py":
            return
        for package in _imported_packages(source, file):
            spec = PathFinder.find_spec(package, [str(file.parent), *sys.path])
            location = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
            if package in OWN_PACKAGES:
                self.write(_own_source(package))
            elif not spec or not location or not is_users_code(package, location):
                self.write(_version(package))
            else:
                folders = spec.submodule_search_locations
                files = [path for folder in folders for path in Path(folder).rglob("*.py")] if folders else [location]
                for path in sorted(map(Path, files)):
                    self._add_source(path.resolve())


def _parts(value: Any) -> Iterator[Any]:
    """Yield the values that make up an object. Raises an error if it cannot be taken apart."""
    if type(value) in (list, tuple):
        yield from value
    elif type(value) in (dict, types.MappingProxyType):
        for pair in value.items():
            yield from pair
    elif type(value) in (set, frozenset):
        yield from sorted(map(_alone, value))
    elif isinstance(value, np.ndarray | np.generic):
        yield from (str(value.dtype).encode(), value.shape)
        yield value.tolist() if value.dtype.hasobject or value.dtype.names else value.tobytes()
    elif inherits(value, "Tensor") and type(value).__module__.startswith("torch"):
        tensor = value.detach().cpu()
        yield (tensor.float() if "bfloat" in str(tensor.dtype) else tensor).numpy()
    elif isinstance(value, BaseModel) and _is_own(value):
        yield value.model_dump_json().encode()
    elif dataclasses.is_dataclass(value) and _is_own(value):  # without caches and the time that a solver took
        yield from (getattr(value, field.name) for field in dataclasses.fields(value) if field.name != "seconds")
    elif isinstance(value, Simulator):  # evaluation replaces it
        yield value.scenario
    elif inherits(value, "BaseAlgorithm"):  # a Stable-Baselines3 model, without its clock, logger and buffers
        layers = [type(layer) for layer in value.policy.modules()]
        yield from (dict(value.policy.state_dict()), layers, value.policy_kwargs, value.get_env())
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, " ".join(value.co_names).encode())
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, property):
        yield from (value.fget, value.fset)
    elif inherits(value, "cached_property"):
        yield value.func
    elif isinstance(value, staticmethod | classmethod) or inherits(value, "_lru_cache_wrapper"):
        yield value.__wrapped__
    elif inherits(value, "Dispatcher") and hasattr(value, "py_func"):  # compiled by numba
        yield value.py_func
    elif isinstance(value, io.IOBase) and value in (sys.stdout, sys.stderr):
        return
    else:
        reduced = copyreg.dispatch_table.get(type(value), reduce_for_acting)(value)
        reduced = value.__reduce_ex__(4) if reduced is NotImplemented else reduced
        if isinstance(reduced, str):
            yield from (reduced.encode(), str(getattr(value, "__module__", "")).encode())
        else:
            yield from (list(part) if isinstance(part, Iterator) else part for part in reduced)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has no value yet
        return None


def _alone(value: Any) -> bytes:
    digest = _Digest()
    digest.add(value)
    return digest.hash.digest()


def _is_own(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in OWN_PACKAGES


def _is_behaviour(name: str, member: Any) -> bool:
    """Whether a member of a class is a method or a constant, rather than Python's own bookkeeping."""
    if name.startswith(("__", "_abc_")):
        return isinstance(member, types.FunctionType)
    return not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)


def _names(code: types.CodeType) -> list[str]:
    """The global and attribute names that the code and its nested functions use."""
    nested = [name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant)]
    return sorted({*code.co_names, *nested})


def _imported_packages(source: bytes, file: Path) -> list[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except SyntaxError:
        return []
    names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            names.add(_top_package(file) if node.level else str(node.module))
    return sorted({name.partition(".")[0] for name in names})


def _top_package(file: Path) -> str:
    folder = file.parent
    while (folder.parent / "__init__.py").is_file():
        folder = folder.parent
    return folder.name


@cache
def _project_versions() -> list[str]:
    """The versions of this package, and of the libraries that its own results depend on most."""
    versions = []
    for name in ("evcs-gym", "numpy", "scipy", "highspy", "torch", "stable-baselines3", "sb3-contrib"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    return versions


@cache
def _version(package: str) -> str:
    if package in sys.stdlib_module_names:
        return ""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # it is installed under another name, which takes longer to find
        return ",".join(map(importlib.metadata.version, distributions().get(package, ())))


@cache
def _own_source(package: str) -> bytes:
    """A digest of one of this project's packages, whose version does not change when a checkout is edited."""
    digest = hashlib.sha256()
    for path in sorted((Path(__file__).parents[2] / package).rglob("*")):
        if path.suffix in _CODE_SUFFIXES:
            digest.update(path.read_bytes())
    return digest.digest()
