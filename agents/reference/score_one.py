"""What a benchmark score of 1 means on a scenario."""

from dataclasses import dataclass
from typing import Literal

from agents.reference.bounds import upper_bound
from agents.reference.model_based import solve_model_based
from agents.reference.optimal import solve_optimal
from agents.reference.station_model import NotApplicableError
from evcs_gym.policy import Policy
from evcs_gym.scenario import ScenarioLike, load_scenario


@dataclass(frozen=True)
class ScoreOne:
    """The return that scores 1 on a scenario, and where it comes from."""

    kind: Literal["optimum", "upper bound", "best known"]
    """Whether a policy is known to be optimal, a return is known that no policy exceeds, or neither."""
    value: float | None
    """The exact mean return of the optimum, or the bound. It is None for the best known policy: simulate that."""
    policy: Policy | None
    """The optimal or the best known policy. It is None for a bound, which no policy need reach."""
    reason: str = ""
    """Why the optimum is not known. It is empty if the optimum is known."""


def score_one(scenario: ScenarioLike) -> ScoreOne:
    """Find the exact optimum of a scenario, or else an upper bound, or else the best policy known.

    Args:
        scenario: A Scenario, a scenario file or a built-in id.

    Returns:
        The first of the three that the scenario allows.

    Example:
        >>> best = score_one("TwoStations")
        >>> best.kind, round(best.value, 2)
        ('optimum', 4.24)
    """
    scenario = load_scenario(scenario)
    try:
        optimum = solve_optimal(scenario)
        return ScoreOne("optimum", optimum.value, optimum)
    except NotApplicableError as error:
        reason = str(error).partition(";")[0]
    try:
        return ScoreOne("upper bound", upper_bound(scenario), None, reason)
    except NotApplicableError:
        return ScoreOne("best known", None, solve_model_based(scenario), reason)
