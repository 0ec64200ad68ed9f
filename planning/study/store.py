"""Finished stages, kept under a fingerprint of everything that went into them."""

import base64
import dataclasses
import io
import json
import uuid
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evcs_gym.errors import advising
from evcs_gym.io import storage
from evcs_gym.jobs import fingerprint
from evcs_gym.scenario import Scenario, Table
from planning.solving.results import Plan, Record, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Stored = dict[str, Any]
"""A plan in JSON's types, with the warnings that its planner gave and its figures as PNG in base 64."""

_DPI = 160
_UNIDENTIFIED = "unidentified-"


def stage_key(stage: str, job: partial[Plan], inputs: list[Any] | None = None) -> str:
    """Return the name under which a stage is kept. It is the same for equal inputs, from one process to the next.

    `inputs` stand in for the job's arguments, where those are large and were read from files.
    A job that cannot be identified gets a name of its own, so it is never reused or shared between cases.
    """
    if inputs is None:
        inputs = [*job.args, *job.keywords.values()]
    # An option or a cost that is given has an effect even at its default value, so what is given is part of the input.
    tables = [value.costs if isinstance(value, Scenario) else value for value in inputs if isinstance(value, Table)]
    given = [json.dumps(table.model_dump(mode="json", exclude_unset=True)) for table in tables]
    identity = fingerprint(job.func, inputs, given)
    if identity is None:
        identity = _UNIDENTIFIED + uuid.uuid4().hex
    return f"{stage}-{identity}"


def run_planner(planner: Callable[[], Plan]) -> Stored:
    """Run a stage, as a worker does, and return its plan in the form in which it is stored."""
    with warnings.catch_warnings(record=True) as caught, advising("toml"):
        warnings.simplefilter("always", UserWarning)
        plan = planner()
    account = {
        "method": plan.method,
        "status": vars(plan.status) if plan.status else None,
        "facts": plan.facts,
        "tables": plan.tables,
        "notes": plan.notes,
        "summary": _typed(plan.summary) if plan.summary else None,
        "records": {name: [_typed(record) for record in records] for name, records in plan.records.items()},
        "warnings": user_warnings(caught),
    }
    scenario = plan.scenario.model_dump(mode="json", exclude_defaults=True)
    scenario["costs"] = plan.scenario.costs.model_dump(
        mode="json", exclude_unset=True
    )  # later stages ask what is given
    return storage.plain(account) | {"scenario": scenario, "images": images_of(plan)}


def user_warnings(caught: list[warnings.WarningMessage]) -> list[str]:
    """Return the distinct messages of the warnings that are meant for the user."""
    return list(dict.fromkeys(str(item.message) for item in caught if issubclass(item.category, UserWarning)))


def images_of(plan: Plan) -> dict[str, str]:
    """Draw the plan's figures, and return them as PNG images in base 64."""
    images = {}
    for name, draw in plan.figures.items():
        with io.BytesIO() as image, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            draw().savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
            images[name] = base64.b64encode(image.getvalue()).decode()
    return images


def plan_of(stored: Stored) -> Plan:
    """Return the plan of a stored stage. Its figures show the stored images."""
    return Plan(
        scenario=Scenario.from_dict(stored["scenario"]),
        method=stored["method"],
        status=Status(**stored["status"]) if stored["status"] else None,
        facts=stored["facts"],
        tables=stored["tables"],
        notes=tuple(stored["notes"]),
        figures={name: partial(_figure_of, image) for name, image in stored.get("images", {}).items()},
        summary=_restored(stored["summary"]) if stored.get("summary") else None,
        records={name: tuple(map(_restored, records)) for name, records in stored.get("records", {}).items()},
    )


def _typed(record: Record) -> list[Any]:
    return [type(record).__name__, vars(record)]


def _restored(typed: list[Any]) -> Record:
    name, values = typed
    return Record.types[name.rpartition(".")[2]](**values)  # some files have the module before the name


def _figure_of(image: str) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    pixels = imread(io.BytesIO(base64.b64decode(image)))
    figure = Figure((pixels.shape[1] / _DPI, pixels.shape[0] / _DPI), dpi=_DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(pixels)
    axes.set_axis_off()
    return figure


@dataclasses.dataclass(frozen=True)
class Store:
    """The folder of a study's finished stages. With `force`, none of them is reused."""

    folder: Path
    force: bool

    def get(self, key: str) -> Stored | None:
        """Return the stage with this key, or None if it has to be run."""
        path = self.folder / f"{key}.json"
        if self.force or not path.exists():
            return None
        stored = storage.read_json(path, "scenario", "method", "status", "facts", "tables", "notes")
        try:
            plan_of(stored)
        except (KeyError, TypeError):  # its records are those of another release
            return None
        return stored

    def put(self, key: str, stored: Stored) -> None:
        """Keep a finished stage, unless its inputs could not be identified."""
        if _UNIDENTIFIED not in key:
            storage.write_json(self.folder / f"{key}.json", stored)
