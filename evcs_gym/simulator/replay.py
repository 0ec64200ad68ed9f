"""The real sessions of a log, ready to be run through the simulator."""

import datetime
import math
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.scenario.network import WEEKDAYS, Weekday

if TYPE_CHECKING:
    from evcs_gym.data import ChargingLog
    from evcs_gym.io.files import PathLike

WEEK_HOURS = 168
_MINUTES_BETWEEN_ROTATIONS = 7  # so that two copies of a session never arrive at the same instant


class LoggedSessions(NamedTuple):
    """Each field has one value a session."""

    station: np.ndarray
    """The index of the station's name."""
    arrival_hours: np.ndarray
    """Since the replay's first midnight. Earlier sessions, which only fill the stations, have negative times."""
    stay_hours: np.ndarray
    charging_hours: np.ndarray
    """NaN where the log has neither this nor the energy."""
    energy_kwh: np.ndarray
    """NaN where the log does not say."""


@dataclass(frozen=True, eq=False)
class Replay:
    """Whole weeks of real sessions, for `evaluate(..., replay=...)` and `evcs/Replay-v0`. Make one with `from_log`.

    At the scenario's reference prices exactly the logged drivers arrive. Where a price lowers the demand model's rate
    by some share, that share of them stays away. Where a price or `growth` raises it, sessions of the log's other weeks
    are laid over the week. A replay is always of continuous operation, and suits any scenario with the same stations.

    Attributes:
        names: The stations, in the scenario's order.
        first: The day on which the first week begins.
        weeks: The number of weeks.
        growth: Demand as a multiple of the log's. It is independent of the demand in the scenario.
        sessions: The sessions as arrays.

    Example:
        >>> import agents, evcs_gym, pandas as pd
        >>> starts = pd.date_range("2024-01-01 08:00", periods=14, freq="D")
        >>> rows = pd.DataFrame({"station": "a", "start": starts, "end": starts + pd.Timedelta("3h"), "kwh": 9.0})
        >>> log = evcs_gym.data.read_log(rows)
        >>> scenario = evcs_gym.data.fit_scenario(log, evcs_gym.data.FitOptions(model="observed")).scenario
        >>> replay = evcs_gym.Replay.from_log(log, scenario)
        >>> evcs_gym.evaluate(agents.load_policy("current", scenario), scenario, replay=replay).served  # a week
        7.0
    """

    names: tuple[str, ...]
    first: datetime.date
    weeks: int
    growth: float
    sessions: LoggedSessions = field(repr=False)

    @classmethod
    def from_log(
        cls,
        log: "ChargingLog | PathLike",
        scenario: ScenarioLike,
        *,
        growth: float = 1.0,
        first: Any = None,
        until: Any = None,
    ) -> Self:
        """Take the sessions of a period at the scenario's stations.

        Args:
            log: The result of `evcs_gym.data.read_log`, or a file, which is read in the scenario's `timezone`.
            scenario: Names the stations, and the weekday on which a week begins.
            growth: Demand as a multiple of the log's.
            first: The first day, such as "2024-01-01". By default the log's first.
            until: The day after the last. By default the log runs to its end. A period that is not whole weeks is
                filled up with days on which nobody arrives.

        Returns:
            The replay, to pass to `evaluate` or to `evcs/Replay-v0`.

        Raises:
            InputError: If the log has no session in the period at any of the scenario's stations.
        """
        from evcs_gym.data.charging_times import charging_hours
        from evcs_gym.data.periods import Period, as_log, hours_since, sessions_at

        scenario = load_scenario(scenario)
        if not 0 < growth <= 1000:
            raise InputError(f"growth must be above 0 and at most 1,000, not {growth!r}")
        log = as_log(log, scenario.timezone)
        rows, notes = sessions_at(log, scenario, first, until)
        period = Period.of(log.sessions, first, until)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        start = period.first - datetime.timedelta((period.first.weekday() - WEEKDAYS.index(scenario.first_day)) % 7)
        rows = rows.assign(charging_hours=charging_hours(rows))
        arrival = hours_since(start, rows["arrival"])
        kept = (arrival < 0) | period.holds(rows)
        station = rows["station"].map({name: i for i, name in enumerate(scenario.names)}).to_numpy(int)
        lengths = (rows[column].to_numpy(float) for column in ("stay_hours", "charging_hours", "energy_kwh"))
        sessions = LoggedSessions(*(values[kept] for values in (station, arrival, *lengths)))
        return cls(scenario.names, start, math.ceil((period.until - start).days / 7), float(growth), sessions)

    @property
    def first_day(self) -> Weekday:
        """The weekday on which each week begins."""
        return WEEKDAYS[self.first.weekday()]

    def slots(self, scenario: Scenario) -> int:
        """Return the length of all its weeks, in the slots of `scenario`."""
        return scenario.slots_in(7 * self.weeks)

    def episodes(self, scenario: Scenario) -> int:
        """Return how many episodes of `scenario` it holds. Later episodes begin again with the first."""
        return self.slots(scenario) // scenario.slots

    def layer(self, number: int) -> np.ndarray:
        """Return the hours at which the period's sessions arrive in the `number`-th copy of the log.

        Copy 0 is the log itself. The next are shifted by whole weeks, spread evenly over the period. When every shift
        has been used, the weekdays are also rotated among themselves, and so are Saturday and Sunday.
        """
        copies = math.ceil(self.growth)
        shifts = list(dict.fromkeys([k * self.weeks // copies for k in range(copies)] + list(range(self.weeks))))
        rotation, place = divmod(number, self.weeks)
        hours = self.sessions.arrival_hours[self.sessions.arrival_hours >= 0]
        day = (hours // 24 + self.first.weekday()) % 7
        rotated = np.where(day < 5, (day + rotation) % 5, 5 + (day - 5 + rotation) % 2)
        hours = hours + 24 * (rotated - day) + rotation * _MINUTES_BETWEEN_ROTATIONS / 60
        return (hours + WEEK_HOURS * shifts[place]) % (WEEK_HOURS * self.weeks)
