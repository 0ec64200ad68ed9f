"""One set of costs for all of a study's stages, from wherever the study file gives them."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, TypeVar

from evcs_gym.scenario import Costs, Table
from planning.costs import options_set
from planning.grid.options import COST_FIELDS as GRID_COSTS
from planning.solar.options import COST_FIELDS as SOLAR_COSTS
from planning.study.description import Study

T = TypeVar("T", bound=Table)
_LIFETIME_COSTS = {"years": "years", "interest": "interest"}


def study_costs(study: Study, costs: Costs) -> Costs:
    """Return `costs` with the study's `[costs]` table, and with the costs that its stages' own options give."""
    return merged(costs, study.costs).replace(**_last_values(study))


def without_conflicts(study: Study) -> Study:
    """Return the study with the last stage's value wherever an earlier stage gives the same cost another."""
    last = _last_values(study)

    def agreed(options: T, cost_fields: Mapping[str, str]) -> T:
        return options.replace(**{name: last[cost] for name, cost in cost_fields.items() if options_set(options, name)})

    if study.price and study.price.lifetime.model_fields_set:
        study = study.replace(price=study.price.replace(lifetime=agreed(study.price.lifetime, _LIFETIME_COSTS)))
    if study.solar:
        study = study.replace(solar=agreed(study.solar, SOLAR_COSTS))
    return study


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


def _last_values(study: Study) -> dict[str, Any]:
    return {name: list(given.values())[-1] for name, given in _given_in_stages(study).items()}


def _given_in_stages(study: Study) -> dict[str, dict[str, Any]]:
    """Return, for each field of `Costs`, the values that stages give it by their keys, in the order of the stages."""
    stages = (
        ("price.lifetime", study.price.lifetime if study.price else None, _LIFETIME_COSTS),
        ("solar", study.solar, SOLAR_COSTS),
        ("grid", study.grid, GRID_COSTS),
    )
    given: dict[str, dict[str, Any]] = defaultdict(dict)
    for table, options, cost_fields in stages:
        for name, cost in cost_fields.items():
            if options is not None and options_set(options, name):
                given[cost][f"{table}.{name}"] = getattr(options, name)
    return given
