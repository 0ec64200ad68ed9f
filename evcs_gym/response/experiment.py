"""A randomised schedule of prices that measures the elasticity, with its length and its cost."""

import datetime
from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal, get_args

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import stats

from evcs_gym.data.logs.charging_log import ChargingLog
from evcs_gym.envs.spaces import check_seed
from evcs_gym.errors import InputError, option
from evcs_gym.io.files import PathLike
from evcs_gym.io.text import write_csv
from evcs_gym.response import baseline
from evcs_gym.response.baseline import Baseline
from evcs_gym.response.identification import ABSORBED_SHARE, PERIODS
from evcs_gym.response.regression import FixedEffects
from evcs_gym.response.results import DEFAULT_RANGE
from evcs_gym.scenario import Scenario
from evcs_gym.scenario.fields import Amount, Positive, Table

Curve = Literal["constant-elasticity", "linear"]

_FEWEST_WEEKS, _MOST_SCHEDULED_WEEKS, _MOST_WEEKS = 4, 104, 52_000
_DEFAULT_RATIO = 1.25  # of the high price to today's, and of today's to the low one
_ASSURANCE = 0.9  # the share of experiments whose interval should come out narrow enough
_LEAST_DEMAND = 0.1  # a straight line would reach zero


class ExperimentOptions(Table):
    """The limits and the aim of a price experiment.

    Example:
        >>> ExperimentOptions(low=0.35, high=0.55).precision
        0.15
    """

    low: Positive | None = None
    """The lowest price that may be posted. By default 20% below today's, within a scenario's range and rules."""
    high: Positive | None = None
    """The highest price that may be posted. By default 25% above today's, within a scenario's range and rules."""
    price: Positive | None = None
    """Today's price, for a log that does not show it."""
    precision: Annotated[float, Field(ge=0.01, le=0.5)] = 0.15
    """Half the width of the 95% interval that the experiment should reach."""
    together: bool = False
    """Give all stations the same turn each day. This takes longer, but drivers gain nothing by changing station."""
    energy_price_per_kwh: Amount = 0.0
    """What the operator pays for energy. It enters the cost of the experiment."""
    start: datetime.date | None = None
    """The schedule begins on the first Monday from this date. By default, the next Monday."""


@dataclass(frozen=True)
class ExperimentOutcome:
    """What the whole experiment changes, against today's prices, if drivers respond in one way."""

    elasticity: float
    """The assumed elasticity at today's price."""
    curve: Curve
    """The assumed shape of demand."""
    sessions: float
    """The change in the number of sessions."""
    revenue: float
    """The change in revenue."""
    profit: float
    """The change in revenue less the cost of energy."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """A schedule of prices to post, and what it will tell and cost. `design_experiment` has an example."""

    schedule: pd.DataFrame
    """`station`, `start`, `end` and `price` for each station and day, on the local clock."""
    weeks: int
    """The weeks that it takes to reach the precision."""
    scheduled_weeks: int
    """The weeks in the schedule: the same, but at most 104."""
    precision: float
    """Half the width of the 95% interval that nine in ten runs of the schedule reach."""
    cost: float
    """The profit that the schedule loses in the worst of the outcomes; 0 if it gains in all."""
    usual_revenue: float
    """The revenue of the same weeks at today's prices."""
    outcomes: tuple[ExperimentOutcome, ...]
    """One for each end of the range of elasticities and each shape of demand."""
    notes: tuple[str, ...]
    """What was assumed, and any advice."""

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the schedule as CSV. An existing file is replaced only with `force`."""
        times = {name: self.schedule[name].dt.strftime("%Y-%m-%d %H:%M") for name in ("start", "end")}
        write_csv(self.schedule.assign(**times), path, force=force)

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the schedule as plain values."""
        fields = {name: value for name, value in vars(self).items() if name != "schedule"}
        return fields | {
            "first_day": str(self.schedule["start"].min().date()),
            "lowest_price": float(self.schedule["price"].min()),
            "highest_price": float(self.schedule["price"].max()),
            "outcomes": [asdict(outcome) for outcome in self.outcomes],
            "notes": list(self.notes),
        }


def design_experiment(
    source: ChargingLog | Scenario, options: ExperimentOptions | None = None, *, seed: int = 0
) -> Experiment:
    """Draw a schedule in which each station posts a low or a high price for a day at a time.

    Stations of about the same size are paired and get opposite prices. Every second week mirrors the one before, so
    each weekday sees both prices equally often. Afterwards, give the schedule to `estimate_elasticity` as its tariffs.

    Args:
        source: A log of the network under today's prices, which shows how much its demand varies; or a scenario.
        options: The limits on prices and the precision to reach.
        seed: Fixes the draw.

    Returns:
        The schedule, the weeks that it needs and what they cost.

    Raises:
        InputError: If today's price is unknown, the limits leave no two prices, or the log is under two weeks long.

    Example:
        >>> import pandas as pd
        >>> from evcs_gym.data import read_log
        >>> starts = pd.date_range("2024-01-01", periods=2000, freq="20min")
        >>> log = read_log(pd.DataFrame({"start": starts, "minutes": 15, "kWh": 12, "price per kWh": 0.4}))
        >>> experiment = design_experiment(log, ExperimentOptions(low=0.3, high=0.5))
        >>> experiment.weeks, sorted(set(experiment.schedule["price"]))
        (8, [0.3, 0.5])
    """
    options, random = options or ExperimentOptions(), np.random.default_rng(check_seed(seed))
    if isinstance(source, Scenario):
        if options.price is not None:
            raise InputError(f"a scenario states today's prices itself; leave out {option('price')}")
        today, elasticities = baseline.from_scenario(source, seed), source.demand.elasticity_range or DEFAULT_RANGE
        likely = source.mean_elasticity or sum(elasticities) / 2
    else:
        today, elasticities = baseline.from_log(source, options.price), DEFAULT_RANGE
        likely = sum(elasticities) / 2
    levels = _price_levels(today, options, source if isinstance(source, Scenario) else None)
    cases = [(elasticity, curve) for elasticity in elasticities for curve in get_args(Curve)]
    relative = levels / today.prices[:, None]
    factors = [_demand_factors(relative, *case) for case in cases]

    is_high = _draw_turns(today, _MOST_SCHEDULED_WEEKS, random, together=options.together)
    # The fewer drivers come at the high price, the longer it takes, so the length allows for a strong response.
    strong = np.minimum(
        _demand_factors(relative, elasticities[1], "constant-elasticity"), _demand_factors(relative, likely, "linear")
    )
    weekly_variance = _weekly_variance(today, levels, strong, is_high[:, :56])
    lengths = np.arange(_FEWEST_WEEKS, _MOST_WEEKS + 1, 2)
    reached = _half_width(weekly_variance, lengths)
    weeks = int(lengths[min((reached > options.precision).sum(), len(lengths) - 1)])
    scheduled = min(weeks, _MOST_SCHEDULED_WEEKS)

    sessions = today.sessions.sum(axis=1, keepdims=True) * scheduled
    outcomes = []
    for case, factor in zip(cases, factors, strict=True):
        more_sessions = sessions * (factor - 1) / 2
        revenue = (sessions * today.billed[:, None] * (factor * levels - today.prices[:, None]) / 2).sum()
        energy_cost = options.energy_price_per_kwh * (more_sessions * today.kwh[:, None]).sum()
        outcomes.append(
            ExperimentOutcome(*case, float(more_sessions.sum()), float(revenue), float(revenue - energy_cost))
        )
    notes = [*today.notes, "The cost leaves out that full stations turn drivers away, and any lasting change of habit."]
    if weeks > scheduled:
        notes.append(
            f"The schedule stops after {scheduled} of the {weeks:,} weeks. To finish sooner, widen "
            f"{option('low')} and {option('high')}, or accept a larger {option('precision')}."
        )
    return Experiment(
        _schedule(today.stations, levels, is_high[:, : 7 * scheduled], options.start),
        weeks,
        scheduled,
        float(reached[lengths == scheduled][0]),
        max(0.0, -min(outcome.profit for outcome in outcomes)),
        float(sessions[:, 0] @ (today.billed * today.prices)),
        tuple(outcomes),
        tuple(notes),
    )


def _price_levels(today: Baseline, options: ExperimentOptions, scenario: Scenario | None) -> np.ndarray:
    """Return each station's low and high price. Two prices at the limits tell more than any between them."""
    stations = {station.name: station for station in scenario.stations} if scenario else {}
    levels = []
    for name, price in zip(today.stations, today.prices, strict=True):
        low = options.low or float(f"{price / _DEFAULT_RATIO:.3g}")
        high = options.high or float(f"{price * _DEFAULT_RATIO:.3g}")
        if scenario:
            rules, (lowest, highest) = scenario.price_rules, stations[name].price_range
            low = options.low or max(low, lowest)
            high = options.high or min(float(f"{low * _DEFAULT_RATIO**2:.3g}"), highest)
            low, high = rules.limits((low, min(high, low + (rules.max_step or np.inf))))
            if bands := rules.band_prices(stations[name].price_range):
                allowed = [band for band in bands if low - 1e-9 <= band <= high + 1e-9] or [low]
                low, high = allowed[0], allowed[-1]
        if price <= 0:
            raise InputError(f"station {name!r} is free today, so it has no elasticity; give it a reference_price")
        if not 0 < 1.02 * low < high:
            raise InputError(
                f"station {name!r} would have prices of {low:g} and {high:g}, which tell nothing; "
                f"give a {option('low')} and a {option('high')} further apart"
            )
        levels.append((low, high))
    return np.array(levels)


def _demand_factors(relative_prices: np.ndarray, elasticity: float, curve: Curve) -> np.ndarray:
    if curve == "linear":
        return np.maximum(1 - elasticity * (relative_prices - 1), _LEAST_DEMAND)
    return relative_prices**-elasticity


def _draw_turns(today: Baseline, weeks: int, random: np.random.Generator, *, together: bool) -> np.ndarray:
    """Return whether each station (row) posts its high price on each day."""
    rank = np.argsort(np.argsort(-today.sessions.sum(axis=1), kind="stable"))
    days = random.permuted(np.broadcast_to(np.arange(7), ((len(rank) + 1) // 2, weeks // 2, 7)), axis=2)
    first_weeks = days < random.integers(3, 5, (*days.shape[:2], 1))  # three or four high days
    of_pair = np.concatenate([first_weeks, ~first_weeks], axis=2).reshape(len(days), -1)
    if together:
        return of_pair[np.zeros_like(rank)]
    return of_pair[rank // 2] ^ (rank % 2 == 1)[:, None]


def _weekly_variance(today: Baseline, levels: np.ndarray, factors: np.ndarray, is_high: np.ndarray) -> float:
    """Return the estimate's variance × the weeks that the experiment runs."""
    station, day = np.indices(is_high.shape).reshape(2, -1)
    turn = is_high.ravel().astype(int)
    means = np.maximum(today.sessions[station, day % 7] * factors[station, turn], 1e-9)
    information = {}
    for period in ("date", "week"):
        effects = FixedEffects(station * 7 + day % 7, day * 24 // PERIODS[period])
        information[period] = means @ effects.residuals(np.log(levels[station, turn]), means) ** 2
    period = "date" if information["date"] >= ABSORBED_SHARE * information["week"] else "week"
    return today.dispersion(period) / float(information[period]) * is_high.shape[1] / 7


def _half_width(weekly_variance: float, weeks: np.ndarray) -> np.ndarray:
    """Return the interval's half-width, with a margin because the experiment's own standard error is an estimate."""
    freedom = 5 * (weeks - 1)  # days are the clusters, and they are not all equally busy
    margin = np.sqrt(stats.chi2.ppf(_ASSURANCE, freedom) / freedom)
    return stats.t.ppf(0.975, freedom) * margin * np.sqrt(weekly_variance / weeks)


def _schedule(
    stations: list[str], levels: np.ndarray, is_high: np.ndarray, start: datetime.date | None
) -> pd.DataFrame:
    start = start or datetime.date.today() + datetime.timedelta(days=1)
    monday = pd.Timestamp(start) + pd.Timedelta(days=-start.weekday() % 7)
    day, station = np.indices(is_high.T.shape).reshape(2, -1)
    starts = monday + pd.to_timedelta(day, "D")
    return pd.DataFrame(
        {
            "station": np.array(stations, object)[station],
            "start": starts,
            "end": starts + pd.Timedelta(days=1),
            "price": levels[station, is_high[station, day].astype(int)],
        }
    )
