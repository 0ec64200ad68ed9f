"""A randomised schedule of prices that measures the elasticity, with its length and its cost."""

import bisect
import datetime
from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal, get_args

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import special

from evcs_gym.data.fitting.stations import rounded
from evcs_gym.data.logs.charging_log import ChargingLog
from evcs_gym.envs.spaces import check_seed
from evcs_gym.errors import InputError, option
from evcs_gym.io.files import PathLike
from evcs_gym.io.text import write_csv
from evcs_gym.response import baseline
from evcs_gym.response.baseline import Baseline
from evcs_gym.response.identification import ABSORBED_SHARE, PERIODS
from evcs_gym.response.regression import FixedEffects, critical_value
from evcs_gym.response.results import DEFAULT_RANGE
from evcs_gym.scenario import PriceRules, Scenario
from evcs_gym.scenario.fields import Amount, Positive, Table

Curve = Literal["constant-elasticity", "linear"]

_FEWEST_WEEKS = 4
_MOST_SCHEDULED_WEEKS = 104
_MOST_WEEKS = 52_000  # that the search for the length tries
_SAMPLE_DAYS = 56  # of the schedule, from which its information a week is worked out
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
    """What the whole experiment changes, against today's prices, if drivers respond in one way.

    Attributes:
        elasticity: The assumed elasticity at today's price.
        curve: The assumed shape of demand, "constant-elasticity" or "linear".
        sessions: The change in the number of sessions.
        revenue: The change in revenue.
        profit: The change in revenue less the cost of energy.

    Example:
        >>> from evcs_gym.data import read_log
        >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=400, freq="h"), "minutes": 30}))
        >>> outcome = design_experiment(log, ExperimentOptions(price=2)).outcomes[0]
        >>> outcome.elasticity, outcome.curve
        (0.35, 'constant-elasticity')
    """

    elasticity: float
    curve: Curve
    sessions: float
    revenue: float
    profit: float


@dataclass(frozen=True, eq=False)
class Experiment:
    """A schedule of prices to post, and what it will tell and cost, as `design_experiment` returns it.

    Attributes:
        schedule: The `station`, `start`, `end` and `price` for each station and day, on the local clock.
        weeks: The weeks that it takes to reach the precision.
        scheduled_weeks: The weeks in the schedule. They are the same, but at most 104.
        precision: Half the width of the 95% interval that nine in ten runs of the schedule reach.
        cost: The profit that the schedule loses in the worst of the outcomes; 0 if it gains in all.
        usual_revenue: The revenue of the same weeks at today's prices.
        outcomes: An outcome for each end of the range of elasticities and each shape of demand.
        notes: Sentences on what was assumed, and any advice.

    Example:
        >>> from evcs_gym.data import read_log
        >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=400, freq="h"), "minutes": 30}))
        >>> experiment = design_experiment(log, ExperimentOptions(price=2))
        >>> len(experiment.schedule) == 7 * experiment.scheduled_weeks
        True
    """

    schedule: pd.DataFrame
    weeks: int
    scheduled_weeks: int
    precision: float
    cost: float
    usual_revenue: float
    outcomes: tuple[ExperimentOutcome, ...]
    notes: tuple[str, ...]

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the schedule as a CSV file, which `estimate_elasticity` reads as tariffs.

        Args:
            path: The file to write.
            force: Whether to replace an existing file.

        Raises:
            InputError: If the file exists and `force` is off, or it cannot be written.

        Example:
            >>> from evcs_gym.data import read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=400, freq="h"), "minutes": 30}))
            >>> design_experiment(log, ExperimentOptions(price=2)).save("schedule.csv")
            >>> list(pd.read_csv("schedule.csv"))
            ['station', 'start', 'end', 'price']
        """
        times = {name: self.schedule[name].dt.strftime("%Y-%m-%d %H:%M") for name in ("start", "end")}
        write_csv(self.schedule.assign(**times), path, force=force)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values, fit for JSON, with the schedule's first day and range of prices in its place.

        Example:
            >>> from evcs_gym.data import read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=400, freq="h"), "minutes": 30}))
            >>> design_experiment(log, ExperimentOptions(price=2)).to_dict()["highest_price"]
            2.5
        """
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
    options = options or ExperimentOptions()
    random = np.random.default_rng(check_seed(seed))
    scenario = None
    if isinstance(source, Scenario):
        if options.price is not None:
            raise InputError(f"a scenario states today's prices itself; leave out {option('price')}")
        scenario = source
        today = baseline.from_scenario(source, seed)
    else:
        today = baseline.from_log(source, options.price)
    lowest, likely, highest = _elasticities(scenario)
    levels = _price_levels(today, options, scenario)
    is_high = _draw_turns(today, _MOST_SCHEDULED_WEEKS, random, together=options.together)

    # The fewer drivers come at the high price, the longer it takes, so the length allows for a strong response.
    relative = levels / today.prices[:, None]
    strong = np.minimum(
        _demand_factors(relative, highest, "constant-elasticity"), _demand_factors(relative, likely, "linear")
    )
    weekly_variance = _weekly_variance(today, levels, strong, is_high[:, :_SAMPLE_DAYS])
    lengths = range(_FEWEST_WEEKS, _MOST_WEEKS + 1, 2)
    enough = bisect.bisect_left(lengths, True, key=lambda n: _half_width(weekly_variance, n) <= options.precision)
    weeks = lengths[min(enough, len(lengths) - 1)]
    scheduled = min(weeks, _MOST_SCHEDULED_WEEKS)

    sessions = today.sessions.sum(axis=1) * scheduled
    outcomes = tuple(
        _outcome(today, sessions, levels, elasticity, curve, options.energy_price_per_kwh)
        for elasticity in (lowest, highest)
        for curve in get_args(Curve)
    )
    notes = [*today.notes, "The cost leaves out that full stations turn drivers away, and any lasting change of habit."]
    if weeks > scheduled:
        notes.append(
            f"The schedule stops after {scheduled} of the {weeks:,} weeks. To finish sooner, widen "
            f"{option('low')} and {option('high')}, or accept a larger {option('precision')}."
        )
    return Experiment(
        schedule=_schedule(today.stations, levels, is_high[:, : 7 * scheduled], options.start),
        weeks=weeks,
        scheduled_weeks=scheduled,
        precision=_half_width(weekly_variance, scheduled),
        cost=max(0.0, -min(outcome.profit for outcome in outcomes)),
        usual_revenue=float(sessions @ (today.billed * today.prices)),
        outcomes=outcomes,
        notes=tuple(notes),
    )


def _elasticities(scenario: Scenario | None) -> tuple[float, float, float]:
    """Return the lowest, the likeliest and the highest elasticity: a scenario's if it has them, or else the default."""
    lowest, highest = DEFAULT_RANGE
    if scenario and scenario.demand.elasticity_range:
        lowest, highest = scenario.demand.elasticity_range
    if scenario and scenario.mean_elasticity:
        return lowest, scenario.mean_elasticity, highest
    return lowest, (lowest + highest) / 2, highest


def _outcome(
    today: Baseline, sessions: np.ndarray, levels: np.ndarray, elasticity: float, curve: Curve, energy_price: float
) -> ExperimentOutcome:
    """Return what changes if each station has each of its two prices for half the time of its usual `sessions`."""
    factors = _demand_factors(levels / today.prices[:, None], elasticity, curve)
    more_sessions = sessions * (factors.mean(axis=1) - 1)
    revenue = float(sessions * today.billed @ ((factors * levels).mean(axis=1) - today.prices))
    energy_cost = energy_price * float(more_sessions @ today.kwh)
    return ExperimentOutcome(elasticity, curve, float(more_sessions.sum()), revenue, revenue - energy_cost)


def _price_levels(today: Baseline, options: ExperimentOptions, scenario: Scenario | None) -> np.ndarray:
    """Return each station's low and high price. Two prices at the limits tell more than any between them."""
    ranges = {station.name: station.price_range for station in scenario.stations} if scenario else {}
    levels = []
    for name, price in zip(today.stations, today.prices, strict=True):
        if scenario:
            low, high = _allowed_prices(price, options, ranges[name], scenario.price_rules)
        else:
            low = rounded(price / _DEFAULT_RATIO, 3) if options.low is None else options.low
            high = rounded(price * _DEFAULT_RATIO, 3) if options.high is None else options.high
        if price <= 0:
            raise InputError(f"station {name!r} is free today, so it has no elasticity; give it a reference_price")
        if not 0 < 1.02 * low < high:
            raise InputError(
                f"station {name!r} would have prices of {low:g} and {high:g}, which tell nothing; "
                f"give a {option('low')} and a {option('high')} further apart"
            )
        levels.append((low, high))
    return np.array(levels)


def _allowed_prices(
    price: float, options: ExperimentOptions, price_range: tuple[float, float], rules: PriceRules
) -> tuple[float, float]:
    """Return a station's two prices within a scenario's rules, and by default within the station's range."""
    low = max(rounded(price / _DEFAULT_RATIO, 3), price_range[0]) if options.low is None else options.low
    high = min(rounded(low * _DEFAULT_RATIO**2, 3), price_range[1]) if options.high is None else options.high
    if rules.max_step:
        high = min(high, low + rules.max_step)
    low, high = rules.limits((low, high))
    if bands := rules.band_prices(price_range):
        allowed = [band for band in bands if low - 1e-9 <= band <= high + 1e-9]
        return (allowed[0], allowed[-1]) if allowed else (low, low)
    return low, high


def _demand_factors(relative_prices: np.ndarray, elasticity: float, curve: Curve) -> np.ndarray:
    """Return the demand at each price, with both as multiples of today's."""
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


def _half_width(weekly_variance: float, weeks: int) -> float:
    """Return the interval's half-width, with a margin because the experiment's own standard error is an estimate."""
    freedom = 5 * (weeks - 1)  # days are the clusters, and they are not all equally busy
    margin = np.sqrt(special.chdtri(freedom, 1 - _ASSURANCE) / freedom)  # a quantile of the χ² distribution
    return float(critical_value(freedom) * margin * np.sqrt(weekly_variance / weeks))


def _schedule(
    stations: list[str], levels: np.ndarray, is_high: np.ndarray, start: datetime.date | None
) -> pd.DataFrame:
    if start is None:
        start = datetime.date.today() + datetime.timedelta(days=1)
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
