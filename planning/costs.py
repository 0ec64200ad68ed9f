"""What stations cost to build. The defaults are assumed round figures, in dollars."""

import numpy as np

from evcs_gym.scenario import Scenario

DEFAULT_COSTS = {  # the site, a charger, a waiting place
    "fast": (100_000.0, 40_000.0, 4_000.0),
    "wireless": (150_000.0, 30_000.0, 0.0),
    "parking": (20_000.0, 5_000.0, 2_000.0),
}


def unit_costs(scenario: Scenario) -> np.ndarray:
    """Rows: each station's cost of the site, of a charger and of a waiting place."""
    given = np.array(
        [(s.site.fixed_cost, s.site.charger_cost, s.site.waiting_place_cost) for s in scenario.stations], float
    )
    return np.where(np.isnan(given), [DEFAULT_COSTS[s.kind] for s in scenario.stations], given).T


def equipment_costs(scenario: Scenario) -> np.ndarray:
    """Of each station's new chargers and its waiting places."""
    _, charger, place = unit_costs(scenario)
    new = [max(s.chargers - s.site.existing_chargers, 0) for s in scenario.stations]
    return charger * new + place * [s.waiting_places for s in scenario.stations]


def capital_costs(scenario: Scenario) -> np.ndarray:
    """Equipment, and the site unless it has chargers already."""
    return equipment_costs(scenario) + unit_costs(scenario)[0] * [
        not s.site.existing_chargers for s in scenario.stations
    ]


def cost_notes(scenario: Scenario) -> list[str]:
    kinds = sorted({s.kind for s in scenario.stations if None in (s.site.charger_cost, s.site.waiting_place_cost)})
    listed = "; ".join(f"{kind} {' / '.join(f'{cost:,.0f}' for cost in DEFAULT_COSTS[kind])}" for kind in kinds)
    return (
        [f"Assumed costs of a site / charger / waiting place, where a station gives none: {listed}."] if kinds else []
    )


def present_value_factor(years: int, interest: float) -> float:
    """What 1 a year is worth today, paid at the start of each year (Abdalrahman 3.11)."""
    return float(((1 + interest) ** -np.arange(years, dtype=float)).sum())
