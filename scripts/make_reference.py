"""Regenerate the two reference pages from the schemas: python scripts/make_reference.py."""

import json
import re
from pathlib import Path
from typing import Any

from agents.learning.settings import Settings
from evcs_gym import Scenario
from evcs_gym.data import FitOptions
from planning import GridOptions, PriceAwareOptions, SiteOptions, SizeOptions, SolarOptions, Study, TrafficSource

DOCS = Path(__file__).parents[1] / "docs"
GENERATED = "Generated from the schemas by `scripts/make_reference.py`."
SETTINGS = {
    "Training": Settings,
    "Fit": FitOptions,
    "Traffic": TrafficSource,
    "Siting": SiteOptions,
    "Sizing": SizeOptions,
    "Sizing under a policy": PriceAwareOptions,
    "Grid": GridOptions,
    "Solar": SolarOptions,
    "Study": Study,
}
STAGES = {"SiteStage": "Siting", "PriceStage": "Sizing under a policy", "GridStage": "Grid", "SolarStage": "Solar"}


def link(title: str) -> str:
    return f"[{title}](#{title.lower().replace(' ', '-')})"


def type_of(field: dict[str, Any], titles: dict[str, str]) -> str:
    if "$ref" in field:
        name = field["$ref"].rpartition("/")[2]
        return link(titles.get(name, name))
    if "anyOf" in field:
        return " or ".join(type_of(choice, titles) for choice in field["anyOf"] if choice.get("type") != "null")
    if "enum" in field or "const" in field:
        return ", ".join(f"`{value}`" for value in field.get("enum", [field.get("const")]))
    if field["type"] == "array":
        return "two numbers" if "prefixItems" in field else f"list of {type_of(field['items'], titles)}"
    return f"name → {type_of(field['additionalProperties'], titles)}" if field["type"] == "object" else field["type"]


def section(title: str, schema: dict[str, Any], titles: dict[str, str]) -> str:
    lead, fields = re.split(r"\n\n(?:Attributes|Example):", schema.get("description", ""))[0], schema["properties"]
    if title in STAGES:
        lead = f"All of {link(STAGES[title])}, and:"
        fields = {name: field for name, field in fields.items() if name not in SETTINGS[STAGES[title]].model_fields}
    lines = [
        f"## {title}",
        "",
        *([lead, ""] if lead else []),
        "| Field | Type | Default | Meaning |",
        "| --- | --- | --- | --- |",
    ]
    for name, field in fields.items():
        default = field.get("default")
        shown = "" if default in (None, [], "") or isinstance(default, dict) else f"`{json.dumps(default)}`"
        shown = (
            "required"
            if name in schema.get("required", ()) and title != "Training"
            else re.sub(r"(\.\d{4})\d+", r"\1", shown)
        )
        lines.append(
            f"| `{name}` | {type_of(field, titles)} | {shown} | {' '.join(field.get('description', '').split())} |"
        )
    return "\n".join(lines)


def page(head: str, models: dict[str, Any]) -> str:
    titles, schemas = {model.__name__: title for title, model in models.items()}, {}
    for title, model in models.items():
        schemas[title] = schema = model.model_json_schema()
        schemas |= {name: nested for name, nested in schema.get("$defs", {}).items() if name not in titles}
    return "\n\n".join([head, *(section(title, schema, titles) for title, schema in schemas.items())]) + "\n"


def pages() -> dict[str, str]:
    scenario = (
        f"# Scenario reference\n\n{GENERATED} `Scenario.model_json_schema()` also has the ranges.\n\n"
        "A list that runs over slots takes one number for all, one a slot of "
        "the arrival profile, or one a slot of the\n"
        "episode. Some may [name a table](inputs.md#tables-in-a-scenario)."
    )
    settings = (
        f"# Settings\n\n{GENERATED} They are the fields of the options classes and the tables of a study.\n"
        "The planning commands take them as `--set NAME=VALUE`, with a dot for a "
        "nested one. Training's come from the preset."
    )
    return {"scenario-reference.md": page(scenario, {"Scenario": Scenario}), "settings.md": page(settings, SETTINGS)}


if __name__ == "__main__":
    for name, text in pages().items():
        (DOCS / name).write_text(text, encoding="utf-8")
