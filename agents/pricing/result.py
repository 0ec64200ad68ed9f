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
    """A difference in profit between two policies that faced the same drivers.

    Attributes:
        per_week: The mean difference, in money a week.
        ci95: Half the width of its 95% interval, or None if there is only one week.
        share: The difference ÷ the profit at today's prices, or None if that profit is not positive.

    Example:
        >>> Gain(per_week=12.0, ci95=5.0, share=0.04).is_clear
        True
    """

    per_week: float
    ci95: float | None
    share: float | None

    @classmethod
    def between(cls, new: Evaluation, old: Evaluation, today: Evaluation | None = None) -> Self:
        """Compare two evaluations that were made with the same seed and number of episodes.

        Args:
            new: The result of the policy whose gain is wanted.
            old: The result of the policy to compare it with.
            today: The result whose mean return the `share` refers to. By default that is `old`.
        """
        differences = new.returns - old.returns
        base = (old if today is None else today).mean_return
        mean = float(differences.mean())
        return cls(mean, half_width(differences) if len(differences) > 1 else None, mean / base if base > 0 else None)

    @property
    def is_clear(self) -> bool:
        """Whether the interval excludes zero."""
        return self.ci95 is not None and abs(self.per_week) > self.ci95


@dataclass(frozen=True)
class Performance:
    """What one way of pricing achieves at the middle elasticity, on weeks that played no part in choosing it.

    `Pricing.performance` returns one.

    Attributes:
        policy: `current`, `flat`, `time-of-use`, `threshold`, `model-based`, `td3`, or `table` for the prices in
            prices.csv.
        profit: Revenue less the cost of energy, in simulated weeks.
        gain: The gain over today's prices in simulated weeks.
        replayed_profit: The profit on the real sessions of the held-back weeks.
        replayed_gain: The gain over today's prices on those sessions.
        sessions: The drivers served in a simulated week.
        mean_price: The mean price that those drivers pay.
        turned_away_share: The share of the arriving drivers who find the station full.
        lowest_qos: The QoS of the worst station.
        stations_below_target: The stations whose QoS is more than 0.01 below their target.

    Example:
        >>> gain = Gain(per_week=12.0, ci95=5.0, share=0.04)
        >>> flat = Performance("flat", 312.0, gain, 305.0, gain, 90.0, 0.52, 0.01, 0.97, ())
        >>> flat.profit - flat.gain.per_week  # the profit at today's prices
        300.0
    """

    policy: str
    profit: float
    gain: Gain
    replayed_profit: float
    replayed_gain: Gain
    sessions: float
    mean_price: float
    turned_away_share: float
    lowest_qos: float
    stations_below_target: tuple[str, ...]


@dataclass(frozen=True)
class GainSplit:
    """Where the gain over today's prices comes from. The three parts add up to the gain of `live_policy`.

    Attributes:
        price_level: The best flat prices against today's.
        time_of_day: The best prices by time against the best flat ones.
        occupancy: The best policy that sees the occupancy against the best prices by time.
        live_policy: The name of that policy.

    Example:
        >>> split = GainSplit(Gain(30.0, 2.0, 0.1), Gain(0.6, 1.0, 0.002), Gain(3.0, 1.0, 0.01), "threshold")
        >>> split.time_of_day.is_clear, split.occupancy.is_clear
        (False, True)
    """

    price_level: Gain
    time_of_day: Gain
    occupancy: Gain
    live_policy: str


@dataclass(frozen=True)
class ElasticityCase:
    """The recommended prices against today's, if drivers respond with this elasticity.

    Attributes:
        case: `low`, `middle` or `high`.
        elasticity: The per cent of drivers lost for each 1% of price.
        gain: The gain in simulated weeks.
        replayed_gain: The gain on the held-back weeks.
        sessions_change: The relative change in the number of drivers served.
        lowest_qos: The QoS of the worst station.
        beats_today: `yes` or `no`. It is `unclear` if the simulated gain's interval holds zero, or if the replay
            disagrees with it.

    Example:
        >>> case = ElasticityCase("high", 1.0, Gain(-9.0, 2.0, -0.03), Gain(-6.0, 8.0, -0.02), -0.4, 0.98, "no")
        >>> f"{case.gain.share:.0%} at {case.elasticity}"
        '-3% at 1.0'
    """

    case: str
    elasticity: float
    gain: Gain
    replayed_gain: Gain
    sessions_change: float
    lowest_qos: float
    beats_today: Literal["yes", "no", "unclear"]


@dataclass(frozen=True)
class GrowthCase:
    """What varying prices would be worth with more drivers.

    Attributes:
        growth: Demand as a multiple of the log's.
        gain: Prices by time and occupancy against the best flat ones, as a share of the profit of the flat ones.
        is_worthwhile: Whether that gain is clear and at least 2%.

    Example:
        >>> case = GrowthCase(growth=5.0, gain=Gain(40.0, 6.0, 0.03), is_worthwhile=True)
        >>> f"{case.gain.share:.0%} at {case.growth:g} times the demand"
        '3% at 5 times the demand'
    """

    growth: float
    gain: Gain
    is_worthwhile: bool


@dataclass(frozen=True)
class StationPrices:
    """One station today and under the recommended prices, in simulated weeks.

    Attributes:
        station: The station's name.
        chargers: The number of its chargers.
        todays_price: The price at which the log was recorded.
        lowest_price: The station's lowest price in the table.
        highest_price: The station's highest price in the table.
        todays_qos: Its QoS at today's price.
        qos: Its QoS under the table.

    Example:
        >>> row = StationPrices("Depot", 4, 0.40, 0.50, 0.62, todays_qos=0.78, qos=0.91)
        >>> row.lowest_price / row.todays_price
        1.25
    """

    station: str
    chargers: int
    todays_price: float
    lowest_price: float
    highest_price: float
    todays_qos: float
    qos: float


@dataclass(frozen=True, eq=False)
class Pricing:
    """The recommended prices for a network, and the evidence for them. `price_network` returns it.

    Attributes:
        folder: Holds scenario.toml, run/, prices.csv and report.html.
        scenario: The fitted network, with the penalties that hold its QoS targets.
        model: The fit, its errors against the log, the held-back weeks and what was assumed.
        run: The training of TD3, as `agents.train` returns it.
        recommended: The name of the policy that `table` was made from.
        best_rule: The best of `flat`, `time-of-use` and `threshold`.
        table: The recommended prices, as prices.csv holds them. The table is a policy itself.
        stations: Each station's prices and QoS, today and under the table.
        performances: One entry for each policy, from `current` to `table`.
        td3_over_rule: TD3 against the best rule, in simulated weeks.
        split: The parts of the gain in simulated weeks.
        replayed_split: The parts of the gain on the held-back weeks.
        elasticities: The recommendation at the low, middle and high elasticity.
        halfway: If the recommendation does not beat today's prices in each case, the same for prices halfway to it.
        growth: Where varying prices gains little, the higher demands that were tried until it gained more.
        cost_of_rules: What the operator's price rules cost, or None if there are none.
        cost_of_targets: What the QoS targets cost, or None if they bind nowhere.

    Example:
        >>> from agents.pricing import price_network
        >>> pricing = price_network("sessions.csv", "priced")  # doctest: +SKIP
        >>> print(*pricing.findings, pricing.table.to_grid(), sep="\\n")  # doctest: +SKIP
    """

    folder: Path
    scenario: Scenario
    model: Model
    run: Run
    recommended: str
    best_rule: str
    table: PriceTable
    stations: tuple[StationPrices, ...]
    performances: tuple[Performance, ...]
    td3_over_rule: Gain
    split: GainSplit
    replayed_split: GainSplit
    elasticities: tuple[ElasticityCase, ...]
    halfway: tuple[ElasticityCase, ...]
    growth: tuple[GrowthCase, ...]
    cost_of_rules: Gain | None
    cost_of_targets: Gain | None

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
        summary: dict[str, Any] = {
            "folder": str(self.folder),
            "recommended": self.recommended,
            "best_rule": self.best_rule,
            "findings": self.findings,
        }
        for name in ("performances", "elasticities", "halfway", "growth", "stations"):
            summary[name] = [asdict(entry) for entry in getattr(self, name)]
        for name in ("td3_over_rule", "split", "replayed_split", "cost_of_rules", "cost_of_targets"):
            record = getattr(self, name)
            summary[name] = None if record is None else asdict(record)
        return summary | self.model.to_dict()
