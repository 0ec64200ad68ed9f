"""Nothing public disappears. Run this file to record what has been added."""

import dataclasses
import importlib
import inspect
import json
import pydoc
import re
from pathlib import Path

import gymnasium as gym
import pytest
from pydantic import BaseModel

from agents.policies.loading import NAMED
from evcs_cli import build_app
from evcs_gym import Scenario
from planning import Study

RECORD = Path(__file__).parent / "stored/surface.json"
PUBLIC_PARTS = {
    "evcs_gym": "scenario data envs envs.multiagent plots queueing response",
    "agents": "pricing export wrappers",
    "planning": "traffic town siting sizing grid solar appraisal study",
}
MODULES = [
    module
    for package, parts in PUBLIC_PARTS.items()
    for module in (package, *(f"{package}.{part}" for part in parts.split()))
]


def arguments(function):
    """Each with its position and its default, so that moving or changing one counts as removing it."""
    return [
        f"{k if p.kind is not p.KEYWORD_ONLY else '*'}:{name}" + ("" if p.default is p.empty else f"={p.default!r:.40}")
        for k, (name, p) in enumerate(inspect.signature(function).parameters.items())
        if name != "self" and p.kind is not p.VAR_KEYWORD
    ]


def surface():
    found = {"ids": [name for name in gym.registry if name.startswith("evcs/")], "policies": list(NAMED)}
    found["modules"] = MODULES
    found["info"] = list(gym.make("evcs/TwoStations-v0").reset(seed=0)[1])
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, key = getattr(module, name), f"{module.__name__}.{name}"
            found[key] = arguments(value) if inspect.isfunction(value) else []
            if inspect.isclass(value):
                members = {n: m for n, m in vars(value).items() if not n.startswith(("_", "model_"))}
                found[key] = list(members)
                if issubclass(value, BaseModel):
                    found[key] += list(value.model_fields)
                elif dataclasses.is_dataclass(value):
                    found[key] += [
                        field.name
                        for field in dataclasses.fields(value)
                        if field.name not in members and field.name[0] != "_"
                    ]
                elif "__init__" in vars(value):
                    found[key] += arguments(value.__init__)
                found |= {f"{key}.{n}": arguments(m) for n, m in members.items() if inspect.isfunction(m)}
    for model in (Scenario, Study):
        found |= {
            f"table {name}": list(table["properties"]) for name, table in model.model_json_schema()["$defs"].items()
        }
    app = build_app()
    for command in (name for name in app if not name.startswith("-")):
        flags = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
        found[f"evcs {command}"] = [name for flag in flags for name in flag.names if name != "*"]
    return found


def test_nothing_public_has_disappeared_and_additions_are_recorded():
    recorded, now = (
        {(key, item) for key, items in found.items() for item in ["", *items]}
        for found in (json.loads(RECORD.read_text()), surface())
    )
    assert not recorded - now, "programs rely on these"
    assert not now - recorded, "run python tests/test_surface.py to promise these"


@pytest.mark.parametrize("module", MODULES)
def test_help_explains_every_public_function_and_shows_an_example(module):
    members = {name: getattr(importlib.import_module(module), name) for name in importlib.import_module(module).__all__}
    assert set(members) <= set(dir(importlib.import_module(module)))
    for name, value in members.items():
        if inspect.isfunction(value):
            unexplained = [p for p in inspect.signature(value).parameters if not re.search(rf"\b{p}\b", value.__doc__)]
            assert ">>>" in value.__doc__ and not unexplained, f"{name}: {unexplained}"
            assert "numpy._typing" not in str(inspect.signature(value)), f"{name}: postpone its module's annotations"
        elif inspect.isclass(value):
            assert vars(value).get("__doc__") and not value.__doc__.startswith(f"{name}("), name
            if issubclass(value, BaseModel):
                text = pydoc.render_doc(value)
                assert "Annotated" not in text and "model_validate_json" not in text, name
                assert list(inspect.signature(value).parameters) == list(value.model_fields)


def test_help_lists_every_entry_of_info():
    env = gym.make("evcs/TwoStations-v0")
    assert [name for name in env.reset(seed=0)[1] if f"`{name}`" not in env.unwrapped.__doc__] == []


if __name__ == "__main__":
    old = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    merged = old | {key: list(dict.fromkeys(old.get(key, []) + items)) for key, items in surface().items()}
    RECORD.write_text(
        "{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(items)}" for key, items in merged.items()) + "\n}\n"
    )
