"""What an exported form of a policy loses against the policy itself."""

from dataclasses import dataclass

import numpy as np

from evcs_gym.analysis import episodes_for
from evcs_gym.errors import InputError, option
from evcs_gym.evaluation import Evaluation, evaluate, half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import ScenarioLike, load_scenario


@dataclass(frozen=True)
class ExportLoss:
    """A policy and its export, compared on the same drivers. Returns are those of the scenario's objective.

    Attributes:
        episodes: How many episodes each was run for.
        policy_return: The policy's mean return of an episode.
        export_return: The export's mean return of an episode.
        loss: The policy's return less the export's. It is negative if the export does better.
        loss_ci95: Half the width of the 95% interval of `loss`.
        policy_qos_margin: The policy's pooled QoS less its target, at the station where that is least.
        export_qos_margin: The same for the export.

    Example:
        >>> import agents
        >>> rule, highest = (agents.load_policy(name, "TwoStations") for name in ("queue-rule", "highest"))
        >>> result = export_loss(rule, highest, "TwoStations", episodes=100)
        >>> result.loss > result.loss_ci95  # the highest prices are no good copy of the rule
        True
    """

    episodes: int
    policy_return: float
    export_return: float
    loss: float
    loss_ci95: float
    policy_qos_margin: float
    export_qos_margin: float

    @property
    def loss_share(self) -> float | None:
        """The loss as a share of the size of the policy's return, or None if that return is zero."""
        return self.loss / abs(self.policy_return) if self.policy_return else None


def export_loss(
    policy: Policy, exported: Policy, scenario: ScenarioLike, *, episodes: int | None = None, seed: int = 0
) -> ExportLoss:
    """Evaluate a policy and its export on the same potential drivers.

    Args:
        policy: The original.
        exported: The export as a policy, such as a `PriceTable`.
        scenario: A Scenario, its file or a built-in id.
        episodes: How many episodes to run. The default depends on the size of the network.
        seed: Fixes the drivers, as in `evaluate`.

    Returns:
        Both returns, their difference with its interval, and how well each keeps the QoS targets.

    Raises:
        InputError: If `episodes` is below 2.

    Example:
        >>> import agents
        >>> from agents.export import tabulate
        >>> policy = agents.load_policy("highest", "TwoStations")
        >>> export_loss(policy, tabulate(policy, "TwoStations", episodes=10), "TwoStations", episodes=10).loss
        0.0
    """
    scenario = load_scenario(scenario)
    episodes = episodes_for(scenario, 2e6, 30, 2000) if episodes is None else episodes
    if not isinstance(episodes, int | np.integer) or episodes < 2:
        raise InputError(f"{option('episodes')} must be at least 2 for the loss to have an interval, not {episodes!r}")
    before, after = (evaluate(pricer, scenario, episodes, seed) for pricer in (policy, exported))
    losses = before.returns - after.returns
    return ExportLoss(
        episodes=episodes,
        policy_return=before.mean_return,
        export_return=after.mean_return,
        loss=float(losses.mean()),
        loss_ci95=half_width(losses),
        policy_qos_margin=_qos_margin(before),
        export_qos_margin=_qos_margin(after),
    )


def _qos_margin(result: Evaluation) -> float:
    return min(row["qos"] - row["qos_target"] for row in result.by_station())
