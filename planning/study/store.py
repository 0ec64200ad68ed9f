"""Finished stages, kept under a digest of everything that went into them."""

import base64
import dataclasses
import hashlib
import inspect
import io
import pickle
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from evcs_gym import __version__, storage
from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario
from planning.results import Plan, Status

Record = dict[str, Any]
"""A plan in JSON's types, with its figures as SVG in base 64."""


def digest(*values: Any) -> str:
    """The same for equal inputs, from one process to the next."""
    total = hashlib.sha256(__version__.encode())

    def add(value: Any) -> None:
        if isinstance(value, BaseModel):
            total.update(value.model_dump_json().encode())
        elif isinstance(value, np.ndarray):
            total.update(value.tobytes())
        elif dataclasses.is_dataclass(value):
            add(
                [
                    getattr(value, field.name)
                    for field in dataclasses.fields(value)
                    if field.repr and field.name != "seconds"
                ]
            )
        elif isinstance(value, list | tuple | Mapping):
            for item in value.items() if isinstance(value, Mapping) else value:
                add(item)
        elif isinstance(value, str | int | float | None):
            total.update(repr(value).encode())
        elif isinstance(value, partial):
            add([value.func, value.args, value.keywords])
        elif inspect.ismethod(value):
            add([value.__self__, value.__name__])
        elif inspect.isfunction(value) and Path(value.__code__.co_filename).is_file():
            add([value.__qualname__, Path(value.__code__.co_filename).read_bytes()])
        elif hasattr(value, "get_parameters"):  # an SB3 model
            add([tensor.cpu().numpy() for tensor in value.policy.state_dict().values()])
        else:
            try:
                total.update(pickle.dumps(value))
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise InputError(
                    f"{value!r:.60} cannot be sent to a worker ({error}); define it at the top of a module"
                ) from None
        total.update(b"|")

    add(values)
    return total.hexdigest()[:20]


def record_of(planner: Callable[[], Plan]) -> Record:
    """What a worker runs."""
    plan, figures = planner(), {}
    for name, draw in plan.figures.items():
        with io.BytesIO() as image, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            draw().savefig(image, format="svg", metadata={"Date": None, "Creator": None})
            figures[name] = base64.b64encode(image.getvalue()).decode()
    scenario = plan.scenario.model_dump(mode="json", exclude_defaults=True)
    account = {
        "method": plan.method,
        "status": plan.status and vars(plan.status),
        "facts": plan.facts,
        "tables": plan.tables,
        "notes": plan.notes,
    }
    return storage.plain(account) | {"scenario": scenario, "figures": figures}


def plan_of(record: Record) -> Plan:
    status = record["status"] and Status(**record["status"])
    return Plan(
        Scenario.from_dict(record["scenario"]),
        record["method"],
        status,
        record["facts"],
        record["tables"],
        tuple(record["notes"]),
    )


@dataclasses.dataclass(frozen=True)
class Store:
    folder: Path
    force: bool

    def get(self, key: str) -> Record | None:
        path = self.folder / f"{key}.json"
        if self.force or not path.exists():
            return None
        return storage.read_json(path, "scenario", "method", "status", "facts", "tables", "notes", "figures")

    def put(self, key: str, record: Record) -> None:
        storage.write_json(self.folder / f"{key}.json", record)
