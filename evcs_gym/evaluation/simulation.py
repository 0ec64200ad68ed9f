"""One unbroken run over many days, with the charging log that it would leave."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from evcs_gym.envs.spaces import check_seed
from evcs_gym.errors import InputError, option
from evcs_gym.evaluation.episodes import Evaluation, Progress, play
from evcs_gym.policy.protocol import Policy
from evcs_gym.scenario import ScenarioLike, load_scenario
from evcs_gym.scenario.fields import ByName
from evcs_gym.scenario.network import WEEKDAYS
from evcs_gym.simulator import FIELDS, Simulator
from evcs_gym.simulator.records import OUTCOMES, REPORT, Records

if TYPE_CHECKING:
    import pandas as pd

_A_MONDAY = datetime.date(2024, 1, 1)
_MAX_STATION_SLOTS = 5_000_000


@dataclass(frozen=True, eq=False)
class Simulation(Evaluation):
    """An `Evaluation` of one long run, as `simulate` returns it. `means` has a row for every slot of the run.

    Attributes:
        records: Every arrival, as a numpy record array. `visits` and `sessions` give it as tables.

    Example:
        >>> import agents
        >>> run = simulate(agents.load_policy("highest", "TwoStations"), "TwoStations", days=2)
        >>> run.means["price"].shape, len(run.visits()) == int(run.means["arrivals"].sum())
        ((48, 2), True)
    """

    records: Records

    def __post_init__(self) -> None:
        super().__post_init__()
        self.records.setflags(write=False)

    def visits(self) -> pd.DataFrame:
        """Return every arrival at a station and its outcome, including those of drivers who did not charge.

        Returns:
            A DataFrame with the `station`, the `driver`, and the `arrival`, `start` and `end` in hours since the run
            began. It also has the `energy_kwh`, the `price` per the station's `price_unit`, the `charging_hours`, and
            the `moves` that the driver has made from other stations. The `outcome` is `served`, `blocked` (found the
            station full and left), `redirected` (found it full and went on to another), `abandoned` (gave up waiting)
            or `present` (was still there when the run ended).

        Example:
            >>> import agents
            >>> run = simulate(agents.load_policy("lowest", "TwoStations"), "TwoStations", days=2)
            >>> int((run.visits()["outcome"] == "served").sum()) == len(run.sessions())
            True
        """
        import pandas as pd

        table = pd.DataFrame(self.records).sort_values("arrival", kind="stable", ignore_index=True)
        table["station"] = np.array(self.scenario.names, object)[table["station"]]
        table["outcome"] = np.array(OUTCOMES, object)[table["outcome"]]
        return table

    def sessions(self) -> pd.DataFrame:
        """Return the finished sessions as an operator's log has them. The clock starts in the first week of 2024.

        Returns:
            A DataFrame with the `station`, the times of `arrival`, `start` and `end`, the `energy_kwh` and the `price`.
            Where vehicles may stay after they have charged, it also has the `charging_hours`.
        """
        import pandas as pd

        served = self.visits().query("outcome == 'served'")
        day_one = pd.Timestamp(_A_MONDAY) + pd.Timedelta(days=WEEKDAYS.index(self.scenario.first_day))
        times = {
            name: (day_one + pd.to_timedelta(served[name], unit="h")).dt.round("ms")
            for name in ("arrival", "start", "end")
        }
        columns = ["energy_kwh", "price"]
        if any(station.sessions for station in self.scenario.stations):
            columns.append("charging_hours")
        values = served[columns].round(6)
        return pd.DataFrame({"station": served["station"], **times, **values}).reset_index(drop=True)


def simulate(
    policy: Policy, scenario: ScenarioLike, days: float = 1, seed: int = 0, *, progress: Progress | None = None
) -> Simulation:
    """Run a policy for many days on end, and keep a record of every driver.

    The episode's profile repeats, and queues carry over midnight.

    Args:
        policy: Anything with Stable-Baselines3's `predict`, such as the result of `agents.load_policy`.
        scenario: A Scenario, a TOML file or a built-in id.
        days: The length of the run in days of 24 hours. It is rounded up to whole slots.
        seed: Fixes the drivers.
        progress: Is called with the slots done and their total.

    Returns:
        The run as one long episode. Its `sessions()` are a charging log that `evcs_gym.data.read_log` reads.

    Raises:
        InputError: If an argument is wrong, or the policy cannot be played on this scenario as it was trained.

    Example:
        >>> import agents
        >>> run = simulate(agents.load_policy("lowest", "TwoStations"), "TwoStations", days=2)
        >>> list(run.sessions())
        ['station', 'arrival', 'start', 'end', 'energy_kwh', 'price']
    """
    scenario = load_scenario(scenario)
    seed = check_seed(seed)
    most = _MAX_STATION_SLOTS / len(scenario.stations) * scenario.slot_hours / 24
    if not 0 < days <= most:
        raise InputError(f"{option('days')} must be above 0 and, for this scenario, at most {most:.0f}, not {days!r}")
    simulator = Simulator(scenario, slots=scenario.slots_in(days), log_visits=True)
    simulator.seed(seed)
    reports = np.empty((simulator.slots, len(scenario.stations)), REPORT)
    total = 0.0
    for slot, out in enumerate(play(policy, simulator)):
        reports[slot] = out.reports[0]
        total += out.rewards[0]
        if progress:
            progress(slot + 1, simulator.slots)
    means = ByName({name: reports[name].astype(float) for name in FIELDS})
    return Simulation(scenario, seed, np.array([total]), means, simulator.visits())
