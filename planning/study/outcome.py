"""What a study found."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evcs_gym.scenario import Scenario
from planning.costs import capital_costs, equipment_costs
from planning.results import Plan, Rows
from planning.study.description import Case, Study

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class CaseResult:
    case: Case
    plans: Mapping[str, Plan]
    """By stage, in order."""
    error: str | None
    """Why it stopped early."""

    @property
    def scenario(self) -> Scenario:
        """After the last stage."""
        return list(self.plans.values())[-1].scenario

    @property
    def costs(self) -> dict[str, float]:
        """What has to be built."""
        equipment = float(equipment_costs(self.scenario).sum())
        sized = self.plans.get("price") or self.plans.get("size")
        parts = {
            "sites": float(capital_costs(self.scenario).sum()) - equipment,
            "chargers and waiting places": sized.facts["capital_cost"] if sized else equipment,
        }
        return parts | {
            stage: self.plans[stage].facts["capital_cost"] for stage in ("grid", "solar") if stage in self.plans
        }

    def summary(self) -> dict[str, Any]:
        row = vars(self.case) | dict.fromkeys(
            ("stations", "chargers", "capital_cost", "served", "lost", "profit", "profit_ci95")
        )
        if not self.error:
            outcome = {line["measure"]: line for line in self.plans["simulate"].tables["outcome"]}
            row |= {
                "stations": len(self.scenario.stations),
                "chargers": int(outcome["chargers"]["mean"]),
                "capital_cost": sum(self.costs.values()),
            }
            row |= {name: outcome[f"drivers {name}"]["mean"] for name in ("served", "lost")}
            row |= {"profit": outcome["profit"]["mean"], "profit_ci95": outcome["profit"]["ci95"]}
        return row | {"error": self.error}


@dataclass(frozen=True, eq=False)
class StudyResult:
    study: Study
    folder: Path
    cases: tuple[CaseResult, ...]
    """The study's own values come first, and then the sweep."""
    stages_reused: int
    warnings: tuple[str, ...]

    @property
    def scenario(self) -> Scenario:
        """The plan for the study's own values."""
        return self.cases[0].scenario

    @property
    def report(self) -> Path:
        return self.folder / "report.html"

    @property
    def rows(self) -> Rows:
        return [{"case": number} | case.summary() for number, case in enumerate(self.cases, 1)]

    def to_frame(self) -> "pd.DataFrame":
        """One row a case."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def to_dict(self) -> dict[str, Any]:
        own = self.cases[0]
        return {
            "name": self.study.name,
            "report": str(self.report),
            "costs": own.costs,
            "cases": self.rows,
            "stages": {
                stage: (plan.status.to_dict() if plan.status else {}) | dict(plan.facts)
                for stage, plan in own.plans.items()
            },
            "stages_reused": self.stages_reused,
            "warnings": list(self.warnings),
        }
