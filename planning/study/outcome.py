"""What a study found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evcs_gym.io import readable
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
    """One case's headline figures, as `CaseResult.summary` describes them."""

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
        plans: Each stage's plan by the stage's name, in the order in which they ran. The last, `"simulate"`, is the
            final plan after its repairs.
        error: Why the case stopped early, or None.

    Example:
        >>> from planning import run_study
        >>> (case,) = run_study(Study(scenario="TwoStations"), "study").cases
        >>> list(case.plans), case.prices, case.checks, case.repairs
        (['simulate'], "today's", (), ())
        >>> sum(case.costs.values()) == case.appraisal.returns.investment == case.summary()["capital_cost"]
        True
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
        """What the final plan costs and earns, or None if the case stopped early."""
        return None if self.error else appraisal_of(self.plans["simulate"])

    @property
    def checks(self) -> tuple[Check, ...]:
        """Every limit that the final plan was checked against."""
        return () if self.error else self.plans["simulate"].records["checks"]

    @property
    def repairs(self) -> tuple[str, ...]:
        """A sentence for each thing that the last stage changed to keep the limits."""
        return () if self.error else remarks_of(self.plans["simulate"], "repair")

    @property
    def prices(self) -> str:
        """The prices that the plan uses: `"policy"`, `"flat"` or `"today's"`."""
        if has_planned_prices(self.scenario):
            return "flat"
        return "policy" if self.case.policy else "today's"

    @property
    def costs(self) -> dict[str, float]:
        """The investment in a few groups, in the scenario's currency.

        `sites` and `chargers and waiting places` are always there. `grid` has the upgrades and `solar` the PV.
        Batteries count towards `solar` if that stage ran, else towards `grid` if that ran, and else as `storage`.
        """
        bought = capital(self.scenario)
        equipment = bought.chargers + bought.waiting_places + bought.connection
        groups = {"sites": bought.sites, "chargers and waiting places": equipment}
        groups |= {stage: 0.0 for stage in ("grid", "solar") if stage in self.plans}
        storage_group = next((stage for stage in ("solar", "grid") if stage in self.plans), "storage")
        for group, cost in (("grid", bought.grid_upgrades), ("solar", bought.pv), (storage_group, bought.storage)):
            if cost:
                groups[group] = groups.get(group, 0.0) + cost
        return groups

    def summary(self) -> dict[str, Any]:
        """Return the case's values and its headline figures. The figures are None if the case stopped early.

        Returns:
            The case's `growth`, `min_throughput` and `policy`; the numbers of `stations` and `chargers`; the
            `capital_cost`; for one episode, the drivers `served` and `lost` and the `profit` after all capital, with
            its `profit_ci95`; and `prices`, `npv`, `payback_years`, `checks_passed` and `error`.
        """
        if (appraisal := self.appraisal) is None:
            return CaseSummary(**vars(self.case), error=self.error).row()
        returns = appraisal.returns
        days = self.scenario.slots * self.scenario.slot_hours / 24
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
        warnings: Every check that a case fails, and then what else a reader must know about the study's own case.
        reused: The names of the stages that were reused for the study's own case.

    Example:
        >>> from planning import run_study
        >>> result = run_study(Study(scenario="TwoStations"), "study")
        >>> result.scenario.names, result.report.name, result.to_dict()["checks_passed"]
        (('north', 'south'), 'report.html', True)
        >>> result.to_frame()["npv"].tolist() == [result.rows[0]["npv"]] == [result.appraisal.npv]
        True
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
        """What the final plan for the study's own values costs and earns."""
        return appraisal_of(self.cases[0].plans["simulate"])

    @property
    def report(self) -> Path:
        """The path of the HTML report."""
        return self.folder / "report.html"

    @property
    def rows(self) -> Rows:
        """One dictionary for each case, with its number from 1 as `case` and the figures of `CaseResult.summary`."""
        return [{"case": number} | case.summary() for number, case in enumerate(self.cases, 1)]

    def to_frame(self) -> "pd.DataFrame":
        """Return `rows` as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def to_dict(self) -> dict[str, Any]:
        """Return the result in plain types, as `summary.json` holds it.

        The first keys are `checks_passed`, which is false if any case fails a check, and `failures`, which has a
        sentence for each such check. `costs`, `appraisal`, `checks`, `repairs` and `stages` are of the first case.
        """
        own = self.cases[0]
        failed = failures(self.cases)
        return {
            "checks_passed": not failed,
            "failures": failed,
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


def failures(cases: Sequence[CaseResult]) -> list[str]:
    """Return a sentence for each failed check. Those of the sweep begin with the number of their case."""
    sentences = []
    for number, case in enumerate(cases, 1):
        prefix = "" if number == 1 else f"Case {number}: "
        for check in case.checks:
            if not check.passed:
                where = f" ({check.detail})" if check.detail else ""
                amounts = f"{readable(check.value)} against a limit of {readable(check.limit)}"
                sentences.append(f"{prefix}{capitalised(check.check)} is {amounts}{where}.")
    return sentences


def capitalised(text: str) -> str:
    """Return the text with its first letter in upper case."""
    return text[:1].upper() + text[1:]
