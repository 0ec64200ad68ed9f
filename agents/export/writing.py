"""Writing a policy in one of the export formats, and evaluating what was written."""

from __future__ import annotations

import datetime
import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args
from zoneinfo import ZoneInfo

from agents.export import ocpi as tariffs
from agents.export.loss import ExportLoss, export_loss
from agents.export.ocpi import OcpiOptions
from agents.export.onnx_model import OnnxPolicy, build_model
from agents.export.table import PriceTable
from agents.export.tabulating import tabulate
from evcs_gym.errors import InputError, option, suggest
from evcs_gym.io import PathLike, check_writable, write_bytes, write_csv, write_text
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario

Format = Literal["table", "onnx", "ocpi"]

_COMPANIONS = {"table": {"heat_map": "-heat-map.png"}, "onnx": {}, "ocpi": {"schedule": "-schedule.csv"}}


@dataclass(frozen=True, eq=False)
class Export:
    """What `export_policy` wrote.

    Attributes:
        format: `table`, `onnx` or `ocpi`.
        files: The paths written: `out`, and a table's `heat_map` or the tariffs' `schedule`.
        policy: The export as a policy, which sets the prices that the files hold.
        loss: How that policy compares with the original.
        notes: How to use the files, and the defaults that were taken.

    Example:
        >>> import agents
        >>> policy = agents.load_policy("highest", "TwoStations")
        >>> options = OcpiOptions(timezone="Europe/Oslo")
        >>> export = export_policy(policy, "TwoStations", "ocpi", "tariffs.json", ocpi=options, episodes=10)
        >>> [path.name for path in export.files.values()]
        ['tariffs.json', 'tariffs-schedule.csv']
    """

    format: Format
    files: Mapping[str, Path]
    policy: Policy
    loss: ExportLoss
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return a summary in plain types, fit for JSON."""
        files = {name: str(path) for name, path in self.files.items()}
        loss = asdict(self.loss) | {"loss_share": self.loss.loss_share}
        return {"format": self.format} | files | loss | {"notes": list(self.notes)}


class _Draft(NamedTuple):
    """An export that is ready to be evaluated and then written."""

    policy: Policy
    writers: dict[str, Callable[[Path], None]]
    notes: list[str]


def export_policy(
    policy: Policy,
    scenario: ScenarioLike,
    format: Format,
    out: PathLike,
    *,
    occupancy_levels: int | None = None,
    ocpi: OcpiOptions | None = None,
    episodes: int | None = None,
    seed: int = 0,
    force: bool = False,
) -> Export:
    """Write a policy in a form that needs no evcs-gym, and measure what that form loses.

    Args:
        policy: Any policy for the scenario. The format `onnx` needs one that this package trained.
        scenario: A Scenario, its file or a built-in id.
        format: `table` for a CSV file and a heat map, `onnx` for a model, or `ocpi` for a JSON list of tariffs and a
            CSV file that says when each applies.
        out: The main file. The other one is put beside it.
        occupancy_levels: The most levels of occupancy that a station's prices tell apart. The default is 4 for a table
            and 1 for tariffs, which then carry dates. With more, the operator's system must switch between tariffs.
        ocpi: Who offers the tariffs, and when.
        episodes: Episodes on which the loss is measured. The default depends on the size of the network.
        seed: Fixes the simulated days.
        force: Whether to replace existing files.

    Returns:
        The paths, the export as a policy, and its loss against the original.

    Raises:
        InputError: If a file exists, an option does not apply to the format, or the policy cannot take that form.

    Example:
        >>> import agents
        >>> policy = agents.load_policy("highest", "TwoStations")
        >>> export = export_policy(policy, "TwoStations", "table", "prices.csv", episodes=10)
        >>> export.files["heat_map"].name, export.loss.loss
        ('prices-heat-map.png', 0.0)
    """
    scenario = load_scenario(scenario)
    out = Path(out)
    if format not in get_args(Format):
        raise InputError(f"there is no format {format!r}; {suggest(str(format), get_args(Format))}")
    if format != "ocpi" and ocpi is not None and ocpi.model_fields_set:
        raise InputError(f"{option(min(ocpi.model_fields_set))} applies only to the format 'ocpi'; leave it out")
    if format == "onnx" and occupancy_levels is not None:
        raise InputError(f"{option('occupancy_levels')} does not apply to the format 'onnx'; leave it out")
    check_writable(out, force=force)
    files = {"out": out}
    for name, ending in _COMPANIONS[format].items():
        files[name] = out.with_name(out.stem + ending)
        check_writable(files[name], force=force)
    if format == "onnx":
        draft = _onnx_draft(policy, scenario)
    elif format == "table":
        levels = 4 if occupancy_levels is None else occupancy_levels
        draft = _table_draft(tabulate(policy, scenario, occupancy_levels=levels, seed=seed))
    else:
        levels = 1 if occupancy_levels is None else occupancy_levels
        draft = _ocpi_draft(policy, scenario, levels, ocpi or OcpiOptions(), seed)
    loss = export_loss(policy, draft.policy, scenario, episodes=episodes, seed=seed)
    for name, path in files.items():
        draft.writers[name](path)
    return Export(format, files, draft.policy, loss, tuple(draft.notes))


def _table_draft(table: PriceTable) -> _Draft:
    from evcs_gym.plots import save_figure

    note = (
        "When a slot begins, count the vehicles that are plugged in or waiting, and post that row's price for the "
        "whole slot. Drivers keep the price at which they arrived."
    )
    return _Draft(
        table, {"out": partial(table.write_csv, force=True), "heat_map": partial(save_figure, table.plot())}, [note]
    )


def _onnx_draft(policy: Policy, scenario: Scenario) -> _Draft:
    model, difference = build_model(policy, scenario)
    stations = len(scenario.stations)
    notes = [
        f"The model takes 'observation' of shape (batch, {2 * stations + 1}), and gives 'action' and 'price'.",
        f"On random observations its actions differ from the policy's by at most {difference:.1e}.",
    ]
    if scenario.price_rules.max_step:
        notes.append("Also pass 'previous_price', the last slot's prices, so that 'price' keeps the limit on steps.")
    return _Draft(OnnxPolicy(model, stations), {"out": partial(write_bytes, data=model.SerializeToString())}, notes)


def _ocpi_draft(policy: Policy, scenario: Scenario, levels: int, options: OcpiOptions, seed: int) -> _Draft:
    tariffs.check_currency(scenario.costs.currency)
    if levels > 1 and (dating := options.model_fields_set & {"timezone", "start", "days"}):
        raise InputError(f"{option(min(dating))} applies only to dated tariffs, of one occupancy level; leave it out")
    table = tariffs.in_ocpi_precision(tabulate(policy, scenario, occupancy_levels=levels, seed=seed))
    if levels > 1:
        content, schedule = tariffs.tariffs_by_occupancy(table, options)
        usage = (
            "OCPI cannot see occupancy. When a slot begins, count each station's vehicles and give its connectors the "
            "tariff that the schedule names."
        )
    else:
        zone = _zone(scenario, options)
        start = options.start or datetime.datetime.now(zone).date() + datetime.timedelta(days=1)
        content, schedule = tariffs.dated_tariffs(table, options, zone, start)
        usage = (
            f"They cover {options.days} days from {start} in {zone.key}, and depend on the time alone. Give each "
            "station's connectors the tariffs that the schedule lists for it."
        )
    notes = [
        f"There are {len(content):,} tariffs, in {scenario.costs.currency} before VAT. {usage}",
        "Bill each session whole under the tariff on offer when the driver arrived, even if the driver then waited.",
    ]
    if missing := sorted({"country_code", "party_id"} - options.model_fields_set):
        notes.append(f"The operator's name is a placeholder; give {' and '.join(map(option, missing))} to publish.")
    text = json.dumps(content, indent=2) + "\n"
    return _Draft(table, {"out": partial(write_text, text=text), "schedule": partial(write_csv, schedule)}, notes)


def _zone(scenario: Scenario, options: OcpiOptions) -> ZoneInfo:
    name = options.timezone or scenario.timezone
    if not name:
        message = f"the scenario's hours are taken as UTC; if they are local, give {option('timezone')}"
        warnings.warn(message, stacklevel=4)
    return ZoneInfo(OcpiOptions.from_dict({"timezone": name}, scenario.name).timezone or "UTC")
