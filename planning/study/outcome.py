"""What a study found."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evcs_gym.scenario import Scenario
from planning.appraisal import Appraisal
from planning.costs import capital
from planning.solving.results import Check, Plan, Record, Rows
from planning.study.description import Case, Study
from planning.study.final import appraisal_of, remarks_of
from planning.study.pricing import has_planned_prices

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class CaseSummary(Record):
    """One case's headline figures. They are None if the case stopped early.

    `served`, `lost` and `profit` are for one episode of running operation, and `profit` is after all capital.
    `prices` is what the study recommends: `"policy"`, `"flat"` or `"today's"`.
    """

    growth: float
    min_throughput: float | None
    policy: str | None
    stations: int | None = None
    chargers: int | None = None
    capital_cost: float | None = None
    served: float | None = None
    lost: float | None = None
    profit: float | None = None
    profit_ci95: float | None = None
    prices: str | None = None
    npv: float | None = None
    payback_years: float | None = None
    checks_passed: bool | None = None
    error: str | None = None


@dataclass(frozen=True, eq=False)
class CaseResult:
    """What a study found for one combination of its sweep.

    Attributes:
        case: The combination.
        plans: Each stage's plan by the stage's name. The last, `"simulate"`, is the final plan after its repairs.
        error: Why the case stopped early, or None.
    """

    case: Case
    plans: Mapping[str, Plan]
    error: str | None

    @property
    def scenario(self) -> Scenario:
        """The scenario after the last stage."""
        return list(self.plans.values())[-1].scenario

    @property
    def appraisal(self) -> Appraisal | None:
        """The final plan's money, or None if the case stopped early."""
        return None if self.error else appraisal_of(self.plans["simulate"])

    @property
    def checks(self) -> tuple[Check, ...]:
        """Every limit that the final plan was checked against."""
        return () if self.error else self.plans["simulate"].records["checks"]

    @property
    def repairs(self) -> tuple[str, ...]:
        """What the last stage changed to keep the limits."""
        return () if self.error else remarks_of(self.plans["simulate"], "repair")

    @property
    def prices(self) -> str:
        """The prices that the plan uses: `"policy"`, `"flat"` or `"today's"`."""
        if has_planned_prices(self.scenario):
            return "flat"
        return "policy" if self.case.policy else "today's"

    @property
    def costs(self) -> dict[str, float]:
        """The ledger's capital in a few groups, which add up to the investment."""
        bought = capital(self.scenario)
        equipment = bought.chargers + bought.waiting_places + bought.connection
        groups = {"sites": bought.sites, "chargers and waiting places": equipment}
        groups |= {stage: 0.0 for stage in ("grid", "solar") if stage in self.plans}
        storage_group = "solar" if "solar" in groups else "grid" if "grid" in groups else "storage"
        for group, cost in (("grid", bought.grid_upgrades), ("solar", bought.pv), (storage_group, bought.storage)):
            if cost:
                groups[group] = groups.get(group, 0.0) + cost
        return groups

    def summary(self) -> dict[str, Any]:
        """Return the fields of this case's `CaseSummary`."""
        if (appraisal := self.appraisal) is None:
            return CaseSummary(**vars(self.case), error=self.error).row()
        scenario = self.scenario
        days, returns = scenario.slots * scenario.slot_hours / 24, appraisal.returns
        return CaseSummary(
            **vars(self.case),
            stations=len(appraisal.sites),
            chargers=sum(site.chargers for site in appraisal.sites),
            capital_cost=returns.investment,
            served=days * returns.served_per_day,
            lost=days * returns.turned_away_per_day,
            profit=days * returns.profit_per_year / 365,
            profit_ci95=days * returns.profit_ci95 / 365,
            prices=self.prices,
            npv=returns.npv,
            payback_years=returns.payback_years,
            checks_passed=all(check.passed for check in self.checks),
        ).row()


@dataclass(frozen=True, eq=False)
class StudyResult:
    """What `run_study` returns.

    Attributes:
        study: The study that was run.
        folder: Where its files were written.
        cases: The study's own values first, and then the sweep.
        stages_reused: How many stages were taken from an earlier run in the folder.
        warnings: What a reader must know about the study's own case, beginning with the checks that it fails.
        reused: The names of the stages that were reused for the study's own case.
    """

    study: Study
    folder: Path
    cases: tuple[CaseResult, ...]
    stages_reused: int
    warnings: tuple[str, ...]
    reused: tuple[str, ...] = ()

    @property
    def scenario(self) -> Scenario:
        """The final plan for the study's own values."""
        return self.cases[0].scenario

    @property
    def appraisal(self) -> Appraisal:
        """The money of the final plan for the study's own values."""
        return appraisal_of(self.cases[0].plans["simulate"])

    @property
    def report(self) -> Path:
        """The path of the HTML report."""
        return self.folder / "report.html"

    @property
    def rows(self) -> Rows:
        """Each case's number and headline figures."""
        return [{"case": number} | case.summary() for number, case in enumerate(self.cases, 1)]

    def to_frame(self) -> "pd.DataFrame":
        """Return a DataFrame with one row for each case."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def to_dict(self) -> dict[str, Any]:
        """Return the result in plain types, as `summary.json` holds it."""
        own = self.cases[0]
        return {
            "name": self.study.name,
            "report": str(self.report),
            "costs": own.costs,
            "appraisal": self.appraisal.to_dict(),
            "checks": [check.row() for check in own.checks],
            "repairs": list(own.repairs),
            "cases": self.rows,
            "stages": {
                stage: (plan.status.to_dict() if plan.status else {}) | dict(plan.facts)
                for stage, plan in own.plans.items()
            },
            "stages_reused": self.stages_reused,
            "warnings": list(self.warnings),
        }
