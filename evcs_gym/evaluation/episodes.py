"""Running a policy over many episodes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from evcs_gym.envs.spaces import check_seed
from evcs_gym.errors import InputError, option
from evcs_gym.policy.protocol import Policy, start_episode
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.scenario.fields import ByName
from evcs_gym.scenario.qos import qos_loss
from evcs_gym.simulator import FIELDS, DemandFunction, RewardFunction, Simulator
from evcs_gym.simulator.records import REPORT, Outcome, Records
from evcs_gym.simulator.replay import Replay

if TYPE_CHECKING:
    import pandas as pd

    from evcs_gym.data import ChargingLog
    from evcs_gym.io.files import PathLike

Progress = Callable[[int, int], None]
"""A function that is called with the amount of work done and the whole amount."""

_PLACES_PER_BATCH = 200_000  # chargers and waiting places in all copies that are simulated at once
_MOST_COPIES = 2048
_AMOUNTS = sum(REPORT[name] == np.float64 for name in FIELDS)  # they come first in a report, and the counts after them


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a policy achieved, as `evaluate` returns it. The arrays are read-only.

    Attributes:
        scenario: The network.
        seed: The seed of the episodes.
        returns: The sum of the rewards of each episode.
        means: Each entry of the environment's `info`, averaged over the episodes, with shape (slots, stations).
            `help(evcs_gym.envs.PricingEnv)` lists the entries.

    Example:
        >>> import agents
        >>> result = evaluate(agents.load_policy("highest", "TwoStations"), "TwoStations", episodes=100)
        >>> result.means["occupancy"].shape
        (24, 2)
        >>> len(result.to_frame(by="station"))
        2
    """

    scenario: Scenario
    seed: int
    returns: np.ndarray
    means: Mapping[str, np.ndarray]

    def __post_init__(self) -> None:
        for array in (self.returns, *self.means.values()):
            array.setflags(write=False)

    @property
    def mean_return(self) -> float:
        """The mean of `returns`."""
        return float(self.returns.mean())

    @property
    def ci95(self) -> float:
        """Half the width of the 95% confidence interval of `mean_return`. It is NaN for one episode."""
        return half_width(self.returns)

    @property
    def served(self) -> float:
        """The mean number of drivers in an episode who were admitted and did not give up waiting."""
        return float((self.means["admitted"] - self.means["abandoned"]).sum())

    @property
    def pooled_qos(self) -> np.ndarray:
        """The quality of service from counts pooled over the episodes, (slots, stations). This is what drivers meet.

        The mean of each episode's QoS is higher, as it counts a busy day no more than a quiet one.
        """
        return self._qos(self.means)

    def _qos(self, counts: Mapping[str, np.ndarray]) -> np.ndarray:
        weight = self.scenario.qos.blocking_weight
        return 1 - _ratio(qos_loss(weight, counts["blocked"], counts["delayed"]), counts["arrivals"])

    def by_station(self) -> list[dict[str, Any]]:
        """Return an episode's mean totals as one dictionary a station.

        Returns:
            For each station: its name as `station`; the drivers `arrivals`, `served`, `blocked` and `lost`; an admitted
            driver's `mean_wait_minutes`; the pooled `qos`, the `worst_slot_qos` and the `qos_target`; the `mean_price`
            over the slots; the `energy_kwh` delivered; and the `revenue`.
        """
        totals = {name: values.sum(axis=0) for name, values in self.means.items()}
        columns = {
            "arrivals": totals["arrivals"],
            "served": totals["admitted"] - totals["abandoned"],
            "blocked": totals["blocked"],
            "lost": totals["lost"],
            "mean_wait_minutes": 60 * _ratio(totals["wait_hours"], totals["admitted"]),
            "qos": self._qos(totals),
            "worst_slot_qos": self.pooled_qos.min(axis=0),
            "qos_target": self.scenario.qos_targets,
            "mean_price": self.means["price"].mean(axis=0),
            "energy_kwh": totals["energy_kwh"],
            "revenue": totals["revenue"],
        }
        return [
            {"station": name} | {key: float(values[i]) for key, values in columns.items()}
            for i, name in enumerate(self.scenario.names)
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the scenario's name, the mean return with its interval, and `by_station`, in types fit for JSON."""
        return {
            "scenario": self.scenario.name,
            "objective": self.scenario.objective,
            "episodes": len(self.returns),
            "seed": self.seed,
            "mean_return": self.mean_return,
            "ci95": self.ci95 if len(self.returns) > 1 else None,
            "stations": self.by_station(),
        }

    def to_frame(self, by: str = "station") -> pd.DataFrame:
        """Return the results as a pandas DataFrame.

        Args:
            by: What a row is. A "station" has the columns of `by_station`, an "episode" has its return, and a "slot" of
                a station has the `means` and the `pooled_qos`.

        Raises:
            InputError: If `by` is none of these.
        """
        import pandas as pd

        if by == "station":
            return pd.DataFrame(self.by_station())
        if by == "episode":
            return pd.DataFrame({"episode": range(len(self.returns)), "return": self.returns})
        if by != "slot":
            raise InputError(f"by must be 'station', 'episode' or 'slot', not {by!r}")
        slots, stations = self.pooled_qos.shape
        index = {"slot": np.repeat(np.arange(slots), stations), "station": self.scenario.names * slots}
        values = {name: mean.ravel() for name, mean in self.means.items()}
        return pd.DataFrame(index | values | {"pooled_qos": self.pooled_qos.ravel()})


def evaluate(
    policy: Policy,
    scenario: ScenarioLike,
    episodes: int = 1000,
    seed: int = 0,
    *,
    demand_fn: DemandFunction | None = None,
    reward_fn: RewardFunction | None = None,
    progress: Progress | None = None,
    replay: Replay | ChargingLog | PathLike | None = None,
) -> Evaluation:
    """Run a policy over many episodes of a scenario, and collect its returns and what happened in each slot.

    The episodes are the first ones of an environment that is reset with `seed`. Under one seed all policies face the
    same potential drivers, so their `returns` can be compared in pairs.

    Args:
        policy: Anything with Stable-Baselines3's `predict`, such as the result of `agents.load_policy`.
        scenario: A Scenario, a TOML file or a built-in id.
        episodes: How many episodes to run.
        seed: Fixes the drivers.
        demand_fn: Your own demand model, as `PricingEnv` takes it.
        reward_fn: Your own reward, as `PricingEnv` takes it.
        progress: Is called with the episodes done and their total.
        replay: Real sessions to run in place of the scenario's drivers: a `Replay`, or a log to replay whole. Each of
            its episodes is run as often as `episodes` allows, and at least once. `returns` then holds the mean of each
            real episode, so that `ci95` counts no week twice.

    Returns:
        The return of each episode, and the mean of every `info` entry by slot and station.

    Raises:
        InputError: If an argument is wrong, or the policy cannot be played on this scenario as it was trained.

    Example:
        >>> import agents
        >>> result = evaluate(agents.load_policy("lowest", "TwoStations"), "TwoStations", episodes=2000)
        >>> round(result.mean_return, 1)
        0.5
    """
    scenario = load_scenario(scenario)
    seed = check_seed(seed)
    if not isinstance(episodes, int | np.integer) or episodes < 1:
        raise InputError(f"{option('episodes')} must be a whole number of at least 1, not {episodes!r}")
    if replay is not None and not isinstance(replay, Replay):
        replay = Replay.from_log(replay, scenario)
    distinct = episodes if replay is None else max(replay.episodes(scenario), 1)
    episodes = distinct * max(episodes // distinct, 1)  # each real episode is replayed equally often
    places = sum(station.capacity for station in scenario.stations)
    batch = int(np.clip(_PLACES_PER_BATCH // places, 1, _MOST_COPIES))
    returns = np.zeros(episodes)
    sums = np.zeros((len(FIELDS), scenario.slots, len(scenario.stations)))
    for first in range(0, episodes, batch):
        numbers = np.arange(first, min(first + batch, episodes))
        simulator = Simulator(scenario, len(numbers), demand_fn=demand_fn, reward_fn=reward_fn, replay=replay)
        simulator.seed(seed, numbers)
        for slot, out in enumerate(play(policy, simulator)):
            returns[numbers] += out.rewards
            sums[:, slot] += _totals(out.reports)
        if progress:
            progress(int(numbers[-1]) + 1, episodes)
    means = ByName(dict(zip(FIELDS, sums / episodes, strict=True)))
    return Evaluation(scenario, seed, returns.reshape(-1, distinct).mean(axis=0), means)


def _totals(reports: Records) -> np.ndarray:
    """Return each field summed over the copies, (fields, stations). Summing them as one matrix is much quicker."""
    columns = reports.view(np.float64).reshape(*reports.shape, len(FIELDS))
    amounts = columns[..., :_AMOUNTS]
    counts = columns.view(np.int64)[..., _AMOUNTS:]
    return np.concatenate([amounts.sum(axis=0), counts.sum(axis=0)], axis=1).T


def play(policy: Policy, simulator: Simulator) -> Iterator[Outcome]:
    """Start the simulator's next episode and yield each slot's outcome under the policy."""
    act = start_episode(policy, simulator)
    out = simulator.reset()
    for _ in range(simulator.slots):
        out = simulator.step(act(out))
        yield out


def half_width(samples: np.ndarray) -> float:
    """Return half the width of Student's 95% interval of the samples' mean, or NaN for fewer than two."""
    from scipy.special import stdtrit

    count = len(samples)
    if count < 2:
        return float("nan")
    return float(stdtrit(count - 1, 0.975) * samples.std(ddof=1) / np.sqrt(count))


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1)
