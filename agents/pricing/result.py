"""What `price_network` returns. Money is in the unit of the prices, and totals are for one week."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal, Self

import pandas as pd

from agents.export import PriceTable
from agents.learning.training import Run
from agents.pricing.preparing import Model
from evcs_gym.evaluation import Evaluation, half_width
from evcs_gym.scenario import Scenario


@dataclass(frozen=True)
class Gain:
    """A difference in profit between two policies that faced the same drivers."""

    per_week: float
    """The mean difference."""
    ci95: float | None
    """Half the width of its 95% interval, or None if there is only one week."""
    share: float | None
    """The difference ÷ the profit at today's prices, or None if that profit is not positive."""

    @classmethod
    def between(cls, new: Evaluation, old: Evaluation, today: Evaluation | None = None) -> Self:
        """Return what `new` earns above `old`, as a share of what `today` earns. By default that is `old`."""
        differences, base = new.returns - old.returns, (today or old).mean_return
        mean = float(differences.mean())
        return cls(mean, half_width(differences) if len(differences) > 1 else None, mean / base if base > 0 else None)

    @property
    def is_clear(self) -> bool:
        """Whether the interval excludes zero."""
        return self.ci95 is not None and abs(self.per_week) > self.ci95


@dataclass(frozen=True)
class Performance:
    """What one way of pricing achieves at the middle elasticity, on weeks that played no part in choosing it."""

    policy: str
    """`current`, `flat`, `time-of-use`, `threshold`, `model-based`, `td3`, or `table` for the prices in prices.csv."""
    profit: float
    """Revenue less the cost of energy, in simulated weeks."""
    gain: Gain
    """The gain over today's prices in simulated weeks."""
    replayed_profit: float
    """The profit on the real sessions of the held-back weeks."""
    replayed_gain: Gain
    """The gain over today's prices on those sessions."""
    sessions: float
    """The drivers served in a simulated week."""
    mean_price: float
    """The mean price that those drivers pay."""
    turned_away_share: float
    """The share of the arriving drivers who find the station full."""
    lowest_qos: float
    """The QoS of the worst station."""
    stations_below_target: tuple[str, ...]
    """The stations whose QoS is more than 0.01 below their target."""


@dataclass(frozen=True)
class GainSplit:
    """Where the gain over today's prices comes from. The three parts add up to the gain of `live_policy`."""

    price_level: Gain
    """The best flat prices against today's."""
    time_of_day: Gain
    """The best prices by time against the best flat ones."""
    occupancy: Gain
    """The best policy that sees the occupancy against the best prices by time."""
    live_policy: str
    """The name of that policy."""


@dataclass(frozen=True)
class ElasticityCase:
    """The recommended prices against today's, if drivers respond with this elasticity."""

    case: str
    """`low`, `middle` or `high`."""
    elasticity: float
    """The per cent of drivers lost for each 1% of price."""
    gain: Gain
    """The gain in simulated weeks."""
    replayed_gain: Gain
    """The gain on the held-back weeks."""
    sessions_change: float
    """The relative change in the number of drivers served."""
    lowest_qos: float
    """The QoS of the worst station."""
    beats_today: Literal["yes", "no", "unclear"]
    """It is unclear if the simulated gain's interval holds zero, or if the replay disagrees with it."""


@dataclass(frozen=True)
class GrowthCase:
    """What varying prices would be worth with more drivers."""

    growth: float
    """Demand as a multiple of the log's."""
    gain: Gain
    """Prices by time and occupancy against the best flat ones, as a share of the profit of the flat ones."""
    is_worthwhile: bool
    """Whether that gain is clear and at least 2%."""


@dataclass(frozen=True)
class StationPrices:
    """One station today and under the recommended prices, in simulated weeks."""

    station: str
    """The station's name."""
    chargers: int
    """The number of its chargers."""
    todays_price: float
    """The price at which the log was recorded."""
    lowest_price: float
    """The station's lowest price in the table."""
    highest_price: float
    """The station's highest price in the table."""
    todays_qos: float
    """Its QoS at today's price."""
    qos: float
    """Its QoS under the table."""


@dataclass(frozen=True, eq=False)
class Pricing:
    """The recommended prices for a network, and the evidence for them."""

    folder: Path
    """Holds scenario.toml, run/, prices.csv and report.html."""
    scenario: Scenario
    """The fitted network, with the penalties that hold its QoS targets."""
    model: Model
    """The fit, its errors against the log, the held-back weeks and what was assumed."""
    run: Run
    """The training of TD3."""
    recommended: str
    """The name of the policy that `table` was made from."""
    best_rule: str
    """The best of `flat`, `time-of-use` and `threshold`."""
    table: PriceTable
    """The recommended prices, as prices.csv holds them. The table is a policy itself."""
    stations: tuple[StationPrices, ...]
    """Each station's prices and QoS, today and under the table."""
    performances: tuple[Performance, ...]
    """One entry for each policy, from `current` to `table`."""
    td3_over_rule: Gain
    """TD3 against the best rule, in simulated weeks."""
    split: GainSplit
    """The parts of the gain in simulated weeks."""
    replayed_split: GainSplit
    """The parts of the gain on the held-back weeks."""
    elasticities: tuple[ElasticityCase, ...]
    """The recommendation at the low, middle and high elasticity."""
    halfway: tuple[ElasticityCase, ...]
    """If the recommendation does not beat today's prices in each case, the same for prices halfway to it."""
    growth: tuple[GrowthCase, ...]
    """Where varying prices gains little, the higher demands that were tried until it gained more."""
    cost_of_rules: Gain | None
    """What the operator's price rules cost, or None if there are none."""
    cost_of_targets: Gain | None
    """What the QoS targets cost, or None if they bind nowhere."""

    def performance(self, policy: str = "table") -> Performance:
        """Return the entry of `performances` with this name. Raises KeyError for another name."""
        return {entry.policy: entry for entry in self.performances}[policy]

    @property
    def findings(self) -> list[str]:
        """The report's conclusions as plain sentences, the most important first."""
        from agents.pricing.findings import findings

        return findings(self)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each entry of `performances`."""
        return pd.json_normalize([asdict(entry) for entry in self.performances], sep="_")

    def to_dict(self) -> dict[str, Any]:
        """Return a summary in plain types, fit for JSON."""
        lists = ("performances", "elasticities", "halfway", "growth", "stations")
        single = ("td3_over_rule", "split", "replayed_split", "cost_of_rules", "cost_of_targets")
        return {
            "folder": str(self.folder),
            "recommended": self.recommended,
            "best_rule": self.best_rule,
            "findings": self.findings,
            **{name: [asdict(x) for x in getattr(self, name)] for name in lists},
            **{name: getattr(self, name) and asdict(getattr(self, name)) for name in single},
            **self.model.to_dict(),
        }
