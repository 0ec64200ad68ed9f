"""The stations after a slot, as text or as a picture."""

import numpy as np

from evcs_gym.errors import InputError, suggest
from evcs_gym.io.text import printable
from evcs_gym.scenario import Scenario
from evcs_gym.simulator.records import Records

MODES = ["rgb_array", "ansi"]
_BAR_WIDTH = 20


def check_mode(mode: str | None) -> str | None:
    """Return the render mode. Raises InputError if it is neither None nor one of `MODES`."""
    if mode is not None and mode not in MODES:
        raise InputError(f"unknown render_mode {mode!r}; {suggest(mode, MODES)}")
    return mode


def render(mode: str, scenario: Scenario, slot: int, reports: Records) -> str | np.ndarray:
    """Draw one copy's stations as they are before `slot`, from the reports of the slot that has just ended."""
    day, minutes = divmod(round(slot * scenario.slot_minutes), 1440)
    clock = f"day {day + 1} {minutes // 60:02}:{minutes % 60:02}"
    title = f"{printable(scenario.name)}: slot {slot} of {scenario.slots}, {clock}"
    if mode == "ansi":
        return _text(title, scenario, reports)
    from evcs_gym.plots.frame import draw_frame

    return draw_frame(title, scenario, reports)


def _text(title: str, scenario: Scenario, reports: Records) -> str:
    names = [printable(name) for name in scenario.names]
    width = max(len("station"), *map(len, names))
    lines = [title, f"{'station':{width}}    price  {'vehicles':30}  arrivals  blocked   QoS  target"]
    for name, station, target, report in zip(names, scenario.stations, scenario.qos_targets, reports, strict=True):
        bar = "#" * round(_BAR_WIDTH * report["occupancy"] / station.capacity)
        vehicles = f"{bar:.<{_BAR_WIDTH}} {report['occupancy']}/{station.capacity}"
        lines.append(
            f"{name:{width}} {report['price']:8.2f}  {vehicles:30}  {report['arrivals']:8} {report['blocked']:8}"
            f"  {report['qos']:.2f}    {target:.2f}"
        )
    return "\n".join(lines) + "\n"
