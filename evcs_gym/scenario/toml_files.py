"""Scenarios as TOML files, and the built-in ones by id."""

import re
import textwrap
import tomllib
from collections.abc import Mapping
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

from evcs_gym.errors import InputError, suggest
from evcs_gym.io.files import PathLike, read_toml, write_text
from evcs_gym.scenario.network import FORMAT_VERSION, Scenario
from evcs_gym.scenario.settings import Energy
from evcs_gym.scenario.station import Station
from evcs_gym.scenario.synthetic import synthetic_city

ScenarioLike = Scenario | PathLike | Mapping[str, Any]
"""Whatever `load_scenario` takes: a Scenario, a TOML file, a built-in id, or a dictionary with a file's content."""

BUILTIN = (
    "TwoStations-v0",
    "TwoStationsCoupled-v0",
    "NguyenDupuis-v0",
    "Boulder-v0",
    "Shenzhen-v0",
    "Boulder-v1",
    "HiddenDemand-v0",
    "UnknownElasticity-v0",
    "Overflow-v0",
    "TwoOperators-v0",
    "City-v0",
)
"""The ids of the built-in scenarios. Each is also the environment `evcs/<id>`."""

# In a file, these fields may name a CSV file or a workbook in place of their values.
_LINKABLE = ("arrivals_per_hour", "weekend_arrivals_per_hour", *Station.series_fields(), *Energy.series_fields())


def load_scenario(source: ScenarioLike) -> Scenario:
    """Load and check a scenario. Loading never runs code.

    Args:
        source: The path of a TOML file; a built-in id such as `evcs/Boulder-v1`, where a bare `Boulder` means `-v0`;
            a dictionary with the file's content; or a Scenario, which is returned as it is.

    Returns:
        The scenario, which is immutable.

    Raises:
        InputError: If there is no such scenario, or a field is wrong. The message names the field.

    Example:
        >>> len(load_scenario("TwoStations").stations)
        2
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return Scenario.from_dict(source)
    if not Path(source).is_file():
        name = str(source).removeprefix("evcs/")
        for known in (name, f"{name}-v0"):  # a bare name means the first version, whatever has been added since
            if known in BUILTIN:
                return _builtin(known)
        hint = "check the path" if Path(source).suffix else suggest(name, BUILTIN)
        raise InputError(f"{source}: neither a scenario file nor a built-in scenario; {hint}")
    data = read_toml(source)
    _read_linked_files(data, Path(source))
    return Scenario.from_dict(data, str(source))


def _read_linked_files(data: dict[str, Any], source: Path) -> None:
    """Replace each per-slot field that names a file by the values in that file.

    The data has not been validated yet. What has the wrong type is passed over here, and refused afterwards.
    """
    stations = data["stations"] if isinstance(data.get("stations"), list) else []
    tables = [table for table in (data.get("energy"), *stations) if isinstance(table, dict)]
    links = [(table, field) for table in tables for field in _LINKABLE if _is_link(table.get(field))]
    if not links:
        return
    from evcs_gym.data.linked_tables import TableFile, read_linked  # it imports pandas

    minutes = data.get("slot_minutes")
    slot_hours = minutes / 60 if isinstance(minutes, int | float) and 0.1 <= minutes <= 1440 else 1.0
    names = {str(table["name"]) for table in tables if "name" in table}
    for table, field in links:
        link = table[field] if isinstance(table[field], dict) else {"file": table[field]}
        name = str(table["name"]) if "name" in table else None
        try:
            file = TableFile.from_dict(link, "the link")
            table[field] = read_linked(file, source.parent, field, name, names, slot_hours)
        except InputError as error:
            place = f"stations[{name!r}]" if name else "energy"
            raise InputError(f"{source}: {place}.{field}: {error}") from None


def _is_link(value: Any) -> bool:
    """Return whether a value is a file name with a suffix, or a table that names a file and says how to read it."""
    return isinstance(value, dict) or (isinstance(value, str) and re.search(r"\.[a-zA-Z]+$", value) is not None)


@cache
def _builtin(name: str) -> Scenario:
    if name == "City-v0":  # as a file it would take megabytes
        description = "1,000 made-up, independent stations from synthetic_city. Every number is assumed."
        return synthetic_city(1000, seed=0, neighbours=0, name="City", description=description)
    text = (resources.files(__package__) / "builtin" / f"{name}.toml").read_text(encoding="utf-8")
    return Scenario.from_dict(tomllib.loads(text), name)


def to_toml(scenario: Scenario) -> str:
    """Return the scenario as TOML, without the fields that are at their defaults."""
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


def save_scenario(scenario: ScenarioLike, path: PathLike, *, force: bool = False) -> None:
    """Write a scenario as a TOML file that `load_scenario` reads back equal.

    Args:
        scenario: A Scenario, or anything else that `load_scenario` takes, such as a built-in id. Fields at their
            defaults are left out.
        path: The file, which is written whole or not at all. Missing folders are made.
        force: Whether to replace an existing file.

    Raises:
        InputError: If there is no such scenario, the file exists and `force` is off, or it cannot be written.

    Example:
        >>> busier = load_scenario("TwoStations").scaled(demand=1.5)
        >>> save_scenario(busier, "busier.toml")
        >>> load_scenario("busier.toml") == busier
        True
    """
    write_text(path, to_toml(load_scenario(scenario)), force=force)
