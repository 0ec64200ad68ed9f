"""What every planner returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

from evcs_gym.errors import InputError, suggest
from evcs_gym.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Rows = list[dict[str, Any]]


class InfeasibleError(InputError):
    """No plan meets the limits. The message names the limit."""


@dataclass(frozen=True)
class Status:
    """How good a search's answer is, in the search's own model."""

    objective: float
    bound: float | None
    """No plan is better than this; None if the method gives no bound."""
    seconds: float
    tolerance: float = 1e-6
    timed_out: bool = False

    @property
    def gap(self) -> float | None:
        if self.bound is None or not math.isfinite(self.bound):
            return None
        return abs(self.objective - self.bound) / max(abs(self.objective), 1e-9)

    @property
    def optimal(self) -> bool:
        return self.gap is not None and self.gap <= self.tolerance

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"gap": self.gap, "optimal": self.optimal}

    def __str__(self) -> str:
        verdict = (
            "Optimal" if self.optimal else "Best plan at the time limit" if self.timed_out else "Not proven optimal"
        )
        proof = "no bound" if self.gap is None else f"bound {self.bound:,.7g}, gap {self.gap:.2%}"
        return f"{verdict}: objective {self.objective:,.7g}, {proof}, {self.seconds:.1f} s."


@dataclass(frozen=True, eq=False)
class Plan:
    """A planner's answer: the scenario to build, and the account of it."""

    scenario: Scenario
    method: str
    status: Status | None
    """None for a study's stages that search for nothing."""
    facts: Mapping[str, Any]
    """Headline numbers. `capital_cost` is what this stage's decisions cost to build."""
    tables: Mapping[str, Rows]
    """Flat records by topic; `service` sets the promised beside the simulated."""
    notes: tuple[str, ...]
    """Assumptions, defaults and definitions."""
    figures: Mapping[str, Callable[[], "Figure"]] = field(default_factory=dict, repr=False)
    """Call one to draw it."""

    def with_table(self, name: str, rows: Rows) -> "Plan":
        return replace(self, tables={**self.tables, name: rows})

    def to_frame(self, table: str = "stations") -> "pd.DataFrame":
        import pandas as pd

        if table not in self.tables:
            raise InputError(f"this plan has no table {table!r}; {suggest(table, self.tables)}")
        return pd.DataFrame(self.tables[table])

    def to_dict(self) -> dict[str, Any]:
        head = {"method": self.method} | (self.status.to_dict() if self.status else {})
        return head | dict(self.facts) | dict(self.tables) | {"notes": list(self.notes)}
