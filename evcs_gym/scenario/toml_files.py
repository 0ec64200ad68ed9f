"""Scenarios as TOML files, and the built-in ones by id."""

import re
import textwrap
import tomllib
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

from evcs_gym.errors import InputError, suggest
from evcs_gym.files import PathLike, read_toml, write_text
from evcs_gym.scenario.network import FORMAT_VERSION, Scenario

ScenarioLike = Scenario | PathLike

BUILTIN = ("TwoStations-v0", "TwoStationsCoupled-v0", "NguyenDupuis-v0", "Boulder-v0", "Shenzhen-v0")
_LINKABLE = (
    *("arrivals_per_hour", "weekend_arrivals_per_hour", "price_sensitivity", "power_cap_kw", "pv_kw"),
    *("energy_price_per_kwh", "price_per_kwh", "feeder_headroom_kw"),
)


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
    data = read_toml(source)
    _fill_in_tables(data, Path(source))
    return Scenario.from_dict(data, str(source))


def _fill_in_tables(data: dict[str, Any], source: Path) -> None:
    """Replace each per-slot field that names a table by the table's values."""
    stations, minutes = data.get("stations"), data.get("slot_minutes")
    hours = minutes / 60 if isinstance(minutes, int | float) and 0.1 <= minutes <= 1440 else 1.0
    tables = [data.get("energy"), *(stations if isinstance(stations, list) else ())]
    names = {str(table.get("name")) for table in tables if isinstance(table, dict)}
    for table in (table for table in tables if isinstance(table, dict)):
        for field in _LINKABLE:
            if isinstance(link := table.get(field), dict) or (
                isinstance(link, str) and re.search(r"\.[a-zA-Z]+$", link)
            ):
                from evcs_gym.data.linked_tables import TableFile, read_linked

                name = str(table["name"]) if "name" in table else None
                try:
                    file = TableFile.from_dict(link if isinstance(link, dict) else {"file": link}, "the link")
                    table[field] = read_linked(file, source.parent, field, name, names, hours)
                except InputError as error:
                    place = f"stations[{name!r}]" if name else "energy"
                    raise InputError(f"{source}: {place}.{field}: {error}") from None


@cache
def _builtin(name: str) -> Scenario:
    text = (resources.files(__package__) / "builtin" / f"{name}.toml").read_text(encoding="utf-8")
    return Scenario.from_dict(tomllib.loads(text), name)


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
