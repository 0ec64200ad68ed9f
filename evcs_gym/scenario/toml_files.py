"""Scenarios as TOML files, and the built-in ones by id."""

import re
import textwrap
import tomllib
from functools import cache
from importlib import resources
from pathlib import Path

import tomli_w

from evcs_gym.errors import InputError, suggest
from evcs_gym.files import PathLike, read_text, write_text
from evcs_gym.scenario.network import FORMAT_VERSION, Scenario

ScenarioLike = Scenario | PathLike

BUILTIN = ("TwoStations-v0", "TwoStationsCoupled-v0", "NguyenDupuis-v0", "Boulder-v0", "Shenzhen-v0")


def load_scenario(source: ScenarioLike) -> Scenario:
    """Load a TOML file, or a built-in scenario by its id (`evcs/TwoStations-v0`, or just `TwoStations`)."""
    if isinstance(source, Scenario):
        return source
    if not Path(source).is_file():
        name = str(source).removeprefix("evcs/")
        if matches := [known for known in BUILTIN if name in (known, known.rsplit("-v")[0])]:
            return _builtin(matches[-1])
        hint = "check the path" if Path(source).suffix else suggest(name, BUILTIN)
        raise InputError(f"{source}: neither a scenario file nor a built-in scenario; {hint}")
    return from_toml(read_text(source), str(source))


@cache
def _builtin(name: str) -> Scenario:
    return from_toml((resources.files(__package__) / "builtin" / f"{name}.toml").read_text(encoding="utf-8"), name)


def from_toml(text: str, source: str) -> Scenario:
    try:
        data = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source}: not valid TOML: {error}") from None
    return Scenario.from_dict(data, source)


def to_toml(scenario: Scenario) -> str:
    """The scenario as TOML, without the fields that are at their defaults."""
    always = {"format_version": FORMAT_VERSION} | scenario.model_dump(include={"name", "slot_minutes", "objective"})
    text = tomli_w.dumps(always | scenario.model_dump(mode="json", exclude_defaults=True))
    # tomli-w gives each number a line, which makes a day's profile a page long
    return re.sub(r"= \[\n((?: +[-+.e\d]+,\n)+)\]", _fold_numbers, text)


def _fold_numbers(array: re.Match[str]) -> str:
    numbers = " ".join(array[1].split()).removesuffix(",")
    if len(numbers) <= 80:
        return f"= [{numbers}]"
    lines = textwrap.fill(numbers, 116, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
    return f"= [\n{lines},\n]"


def save_scenario(scenario: Scenario, path: PathLike, *, force: bool = False) -> None:
    """Write a TOML file that `load_scenario` reads back equal. An existing file is replaced only with `force`."""
    write_text(path, to_toml(scenario), force=force)
