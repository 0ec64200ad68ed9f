"""Arrays and JSON on disk, with a format version and a checksum. Reading them never runs code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from evcs_gym.errors import InputError
from evcs_gym.io.files import read_bytes, read_text, write_bytes, write_text

FORMAT_VERSION = 1


def plain(value: Any) -> Any:
    """Return a value in the types that JSON has. NaN and infinity become None."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON object with the format's version, whole or not at all."""
    write_text(path, json.dumps({"format_version": FORMAT_VERSION} | content, indent=2, allow_nan=False) + "\n")


def read_json(path: Path, *required: str) -> dict[str, Any]:
    """Return what `write_json` wrote. Raise InputError if it is damaged, too new or lacks a `required` key."""
    return _checked(read_text(path), path, required)


def write_arrays(path: Path, arrays: dict[str, np.ndarray], notes: dict[str, Any] | None = None) -> None:
    """Write arrays and JSON notes into one safetensors file, so that they are replaced together."""
    text = json.dumps({"format_version": FORMAT_VERSION} | (notes or {}))
    tensors = {name: np.array(array, order="C", copy=None) for name, array in arrays.items()}
    tensors["notes"] = np.frombuffer(text.encode(), np.uint8)
    write_bytes(path, safetensors.numpy.save(tensors | {"sha256": _checksum(tensors)}))


def read_arrays(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays and notes that `write_arrays` wrote. Raise InputError if the file is damaged or too new."""
    try:
        arrays = safetensors.numpy.load(read_bytes(path))
        intact = np.array_equal(arrays.pop("sha256"), _checksum(arrays))
    except (SafetensorError, KeyError):
        intact = False
    if not intact:
        raise damaged(path)
    return arrays, _checked(arrays.pop("notes").tobytes().decode(), path, ())


def damaged(path: Path) -> InputError:
    """Return the error for a stored file that cannot be read."""
    return InputError(f"{path}: is damaged or was not written by evcs-gym; restore it from a copy or make it again")


def _checksum(arrays: dict[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}{array.dtype}".encode() + array.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)


def _checked(text: str, path: Path, required: tuple[str, ...]) -> dict[str, Any]:
    try:
        content = json.loads(text)
        newer = content.pop("format_version") > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise damaged(path) from None
    if newer:
        raise InputError(f"{path}: has a newer format than this release reads; upgrade evcs-gym")
    if not all(key in content for key in required):
        raise damaged(path)
    return content
