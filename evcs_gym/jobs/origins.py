"""Where code comes from: the user, an installed library, or this project.

A library is identified by its version. The user's code and this project's are identified by their source, because
they are edited without a new version.
"""

import ast
import contextlib
import hashlib
import importlib.metadata
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path

OWN_PACKAGES = ("evcs_gym", "agents", "planning")
_OWN_FILE_SUFFIXES = (".py", ".toml", ".safetensors", ".html")
_MAIN_DISTRIBUTIONS = ("evcs-gym", "numpy", "scipy", "highspy", "torch", "stable-baselines3", "sb3-contrib")
_STANDARD_LIBRARY = Path(sysconfig.get_paths()["stdlib"])


def top_package(module: str) -> str:
    """Return the first part of a module's name: `numpy` for `numpy.random`."""
    return module.partition(".")[0]


def is_users_code(package: str, file: str | None) -> bool:
    """Return whether a module is neither Python's, nor an installed library's, nor this project's.

    Args:
        package: The first part of the module's name.
        file: Its source file. A built-in module and a notebook have none.
    """
    if package in OWN_PACKAGES:
        return False
    if file is None:
        return package not in sys.stdlib_module_names and package not in distributions()
    is_installed = "site-packages" in Path(file).parts or "dist-packages" in Path(file).parts
    return not is_installed and not Path(file).is_relative_to(_STANDARD_LIBRARY)


@cache
def distributions() -> Mapping[str, list[str]]:
    """Return the names of the installed distributions that provide each package."""
    return importlib.metadata.packages_distributions()


@cache
def package_identity(package: str) -> str:
    """Return a library's version, or a digest of the files of one of this project's packages."""
    if package in OWN_PACKAGES:
        digest = hashlib.sha256()
        for path in sorted((Path(__file__).parents[2] / package).rglob("*")):
            if path.suffix in _OWN_FILE_SUFFIXES:
                digest.update(path.read_bytes())
        return digest.hexdigest()
    if package in sys.stdlib_module_names:
        return ""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # it is installed under another name, which takes longer to find
        return ",".join(map(importlib.metadata.version, distributions().get(package, ())))


@cache
def project_identity() -> str:
    """Return a digest of `evcs_gym`, and the versions of the libraries that its results depend on most."""
    parts = [package_identity("evcs_gym")]
    for name in _MAIN_DISTRIBUTIONS:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            parts.append(f"{name} {importlib.metadata.version(name)}")
    return ",".join(parts)


def source_and_imports(file: Path, seen: set[Path]) -> Iterator[bytes | str]:
    """Yield what identifies one of the user's files and everything that it imports, also inside its functions.

    Args:
        file: The source file. It is read and never run.
        seen: The files to leave out. Each file that is read is added to them.

    Yields:
        The content of each of the user's files, and the `package_identity` of each other package.
    """
    file = file.resolve()
    if file in seen:
        return
    seen.add(file)
    source = file.read_bytes()
    yield source
    if file.suffix != ".py":
        return
    for package in _imported_packages(source, file):
        users_files = _users_files(package, file.parent)
        if not users_files:
            yield package_identity(package)
        for path in users_files:
            yield from source_and_imports(path, seen)


def _imported_packages(source: bytes, file: Path) -> list[str]:
    """Return the top-level names that the source imports."""
    try:
        tree = ast.parse(source)
    except SyntaxError:
        return []
    modules: set[str] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            is_relative = node.level > 0
            modules.add(_package_that_holds(file) if is_relative else str(node.module))
    return sorted(set(map(top_package, modules)))


def _package_that_holds(file: Path) -> str:
    folder = file.parent
    while (folder.parent / "__init__.py").is_file():
        folder = folder.parent
    return folder.name


def _users_files(package: str, importing_folder: Path) -> list[Path]:
    """Return the source files of a top-level module or package, or an empty list if it is not the user's."""
    spec = PathFinder.find_spec(package, [str(importing_folder), *sys.path])
    if spec is None:
        return []
    if spec.submodule_search_locations is None:
        return [Path(spec.origin)] if spec.origin and is_users_code(package, spec.origin) else []
    folders = [Path(folder) for folder in spec.submodule_search_locations if is_users_code(package, folder)]
    return sorted(path for folder in folders for path in folder.rglob("*.py"))
