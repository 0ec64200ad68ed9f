"""One set of costs for all of a study's stages, from wherever the study file gives them."""

from collections import defaultdict
from typing import Any, TypeVar

from evcs_gym.scenario import Costs, Table
from planning.costs import options_set
from planning.grid.options import COST_FIELDS
from planning.study.description import Study

T = TypeVar("T", bound=Table)


def study_costs(study: Study, costs: Costs) -> Costs:
    """Return `costs` with the study's `[costs]` table, and with the costs that its stages' own options give."""
    from_stages = {name: list(given.values())[-1] for name, given in _given_in_stages(study).items()}
    return merged(costs, study.costs).replace(**from_stages)


def conflicts(study: Study) -> list[str]:
    """Return a warning for each cost to which the study gives two different values."""
    found = []
    for name, given in _given_in_stages(study).items():
        if name in study.costs.model_fields_set:
            given = {f"costs.{name}": getattr(study.costs, name)} | given
        if len(set(given.values())) > 1:
            listed = " and ".join(f"{key} = {value:g}" for key, value in given.items())
            found.append(f"The study gives {listed}. All stages use the last; give the value once, in [costs].")
    return found


def merged(table: T, changes: T) -> T:
    """Return `table` with the fields that `changes` sets, down through nested tables."""
    given = {name: getattr(changes, name) for name in changes.model_fields_set}
    nested = {name: merged(getattr(table, name), value) for name, value in given.items() if isinstance(value, Table)}
    return table.replace(**given | nested)


def _given_in_stages(study: Study) -> dict[str, dict[str, Any]]:
    """Return, for each field of `Costs`, the values that stages give it by their keys, in the order of the stages."""
    stages = {
        "price.lifetime": (study.price and study.price.lifetime, {"years": "years", "interest": "interest"}),
        "solar": (study.solar, {"pv_cost_per_kw": "pv_per_kw", "battery_cost_per_kwh": "storage_per_kwh"}),
        "grid": (study.grid, COST_FIELDS),
    }
    given: dict[str, dict[str, Any]] = defaultdict(dict)
    for table, (options, names) in stages.items():
        for name, cost in names.items():
            if options and options_set(options, name):
                given[cost][f"{table}.{name}"] = getattr(options, name)
    return given
