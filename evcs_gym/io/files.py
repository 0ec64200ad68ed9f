"""Writing files whole or not at all, and reading text as editors save it."""

import codecs
import itertools
import os
import re
import tomllib
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from evcs_gym.errors import InputError, option

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**30
MAX_TEXT_BYTES = 2**28  # of a scenario, a study or a JSON file of ours


def check_writable(path: PathLike, *, force: bool) -> None:
    """Raise InputError if the path is a folder, or exists and `force` is off. Call it before any long work."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: is a folder; give a file name")
    if target.exists() and not force:
        raise InputError(f"{target}: already exists; choose another name or give {option('force', True)} to replace it")


@contextmanager
def replacing(path: PathLike, *, force: bool = True) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block ends without an error."""
    target = Path(path)
    check_writable(target, force=force)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{target}: cannot be written ({error.strerror}); check the folder and disk space") from error


def write_bytes(path: PathLike, data: bytes, *, force: bool = True) -> None:
    """Write a file whole or not at all. An existing one is replaced only with `force`."""
    with replacing(path, force=force) as scratch:
        scratch.write_bytes(data)


def write_text(path: PathLike, text: str, *, force: bool = True) -> None:
    """Write a UTF-8 file whole or not at all. An existing one is replaced only with `force`."""
    write_bytes(path, text.encode(), force=force)


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return a file's content, or raise InputError if it cannot be read or has more than `limit` bytes."""
    try:
        if Path(path).stat().st_size > limit:
            raise InputError(f"{path}: is larger than the limit of {limit >> 20} MiB; split it")
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from error


def read_text(path: PathLike) -> str:
    """Return a file's text. It may be UTF-8, or UTF-16 with a byte-order mark, or with a warning Windows-1252."""
    data = read_bytes(path, MAX_TEXT_BYTES)
    not_text = InputError(f"{path}: is not UTF-8 text; save the file as UTF-8")
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", "replace")
        if "\ufffd" in text or "\0" in text:
            raise not_text from None
        line = data.count(b"\n", 0, error.start) + 1
        warnings.warn(f"{path}: line {line} is not UTF-8 and was read as Windows-1252; check the names", stacklevel=2)
    if "\0" in text:
        raise not_text
    return text


def read_toml(path: PathLike) -> dict[str, Any]:
    """Return the tables of a TOML file with any line endings, or raise InputError."""
    text = re.sub(r"\r+\n?", "\n", read_text(path))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: it is nested too deeply; flatten it") from None
    except ValueError as error:
        advice = "correct it"
        if re.search("Unescaped|hex value", str(error)):
            advice += " (write Windows paths with / or in 'single quotes')"
        raise InputError(f"{path}: not valid TOML: {error}; {advice}") from None


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep other processes out of the folder. The lock dies with the process."""
    from filelock import FileLock, Timeout

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock", timeout=0).acquire()
    except Timeout:
        raise InputError(f"{folder}: another run is using it; wait for that one or choose another folder") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder ({error.strerror}); choose another") from error
    with lock:
        for scratch in folder.glob(".*.partial*"):  # left by a kill
            scratch.unlink()
        yield


def file_name(text: str) -> str:
    """Return a user's text in a form that is safe as one part of a path."""
    return re.sub(r"[^\w-]+", "_", text, flags=re.ASCII).strip("-_")[:40] or "unnamed"


def free_name(path: PathLike) -> Path:
    """Return the path if nothing is there, or else the first free one of `name-2.suffix`, `name-3.suffix` and so on."""
    first = Path(path)
    numbered = (first.with_stem(f"{first.stem}-{number}") for number in itertools.count(2))
    return next(candidate for candidate in itertools.chain([first], numbered) if not candidate.exists())
