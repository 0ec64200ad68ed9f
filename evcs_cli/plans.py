"""What the planning commands share: their settings from flags, and saving and printing a plan."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from evcs_cli.output import print_json, print_rows, print_table, say

if TYPE_CHECKING:
    from evcs_gym.scenario import Table
    from planning import Plan

T = TypeVar("T", bound="Table")
_TOO_LONG_TO_PRINT = ("hours", "mixes", "curves")


def options_from(kind: type[T], flags: Mapping[str, Any], changes: tuple[str, ...] = (), **more: Any) -> T:
    """Make a planner's options from a command's flags.

    Args:
        kind: The class of the options.
        flags: Values by name. Those that are None, or are not named like a field of `kind`, are left out.
        changes: The `--set` pairs, such as `fast.charger=55000`, which take precedence. A value is read as TOML, or
            else taken as text.
        more: Further values, like `flags`.
    """
    from evcs_gym import InputError

    given = {**flags, **more}
    values = {name: value for name, value in given.items() if name in kind.model_fields and value is not None}
    for change in changes:
        key, equals, text = change.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {change!r}")
        *tables, name = key.strip().replace("-", "_").split(".")
        target = values
        for table in tables:
            target = target.setdefault(table, {})
            if not isinstance(target, dict):
                raise InputError(f"--set {key}: {table} is not a table; set it directly")
        try:
            target[name] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            target[name] = text
    return kind.from_dict(values, "the settings")


def print_text_rows(rows: list[dict[str, str]]) -> None:
    """Print a table whose headings and cells are text already."""
    print_table(rows, {key: (key, ">" if position else "") for position, key in enumerate(rows[0])})


class Output:
    """The scenario file and the figures that a command writes. Making it checks them, before the work starts."""

    def __init__(self, out: Path, *figures: str, force: bool, as_json: bool) -> None:
        from evcs_gym.io import check_writable

        self._out = out
        self._force = force
        self._as_json = as_json
        check_writable(out, force=force)
        self._figures = {name: out.with_name(f"{out.stem}-{name}.png") for name in figures}
        for path in self._figures.values():
            check_writable(path, force=force)

    def finish(self, plan: "Plan") -> None:
        """Save the plan's scenario and figures, and print its tables, facts and notes."""
        from evcs_gym import save_scenario
        from evcs_gym.io import heading, readable
        from evcs_gym.plots import save_figure

        save_scenario(plan.scenario, self._out, force=self._force)
        figures = {name: str(path) for name, path in self._figures.items() if name in plan.figures}
        for name, path in figures.items():
            save_figure(plan.figures[name](), path, force=self._force)
        if self._as_json:
            return print_json(plan.to_dict() | {"out": str(self._out), "figures": figures})
        say(f"Method {plan.method}. {plan.status}" if plan.status else f"Method {plan.method}.")
        for name, rows in plan.tables.items():
            if name not in _TOO_LONG_TO_PRINT:
                print_rows(rows)
        say(*(f"{heading(name)}: {readable(value)}" for name, value in plan.facts.items() if value is not None))
        say("", *plan.notes, f"Scenario: {self._out}", *(f"Figure: {path}" for path in figures.values()))
