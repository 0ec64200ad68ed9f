"""Summarising any policy as a price table, from the prices that it posts in simulation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from agents.export.rules import within_rules
from agents.export.table import DayKinds, PriceTable, day_kinds, kinds_in_episode
from agents.policies.base import vehicles_present
from evcs_gym.analysis import episodes_for
from evcs_gym.errors import InputError, option
from evcs_gym.policy import Policy, start_episode
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Purpose, Simulator, seed_for

_MOST_BINS = 48  # a larger station's occupancies are grouped before its levels are chosen
_FEW_VISITS = 3  # for a cell that was seen less often, the policy is asked what it would post there
_PROBED_GROUPS = 8  # it is asked about one of so many groups of stations at a time, while the others are as simulated
_WORTHWHILE_CHANGE = 0.003  # of the price range, root mean square: a level that explains less is left out
_PLACES_PER_BATCH = 200_000

_Shown = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes the episodes' numbers and their vehicles, (episodes, stations). Returns the vehicles to show the policy."""


def tabulate(
    policy: Policy, scenario: ScenarioLike, *, occupancy_levels: int = 4, episodes: int | None = None, seed: int = 0
) -> PriceTable:
    """Summarise a policy as a table of prices by station, time of day and occupancy.

    The policy is simulated, and each cell gets the mean price that it posted there. Each station's occupancy levels
    are those that keep the squared difference from the posted prices least. Where the simulation hardly reaches a
    level at some time, as with a full station at night, the policy is shown that occupancy and its answer is taken.
    Prices are then rounded and made to obey the scenario's price rules.

    Args:
        policy: Any policy for the scenario.
        scenario: A Scenario, its file or a built-in id.
        occupancy_levels: The most levels that a station gets. With 1, prices depend on the time alone.
        episodes: How many episodes to watch. The default depends on the size of the network.
        seed: Fixes the simulated days. They differ from those that `evaluate` draws with the same seed.

    Returns:
        The table, which is itself a policy.

    Raises:
        InputError: If `occupancy_levels` or `episodes` is below 1.

    Example:
        >>> import agents
        >>> table = tabulate(agents.load_policy("lowest", "TwoStations"), "TwoStations", episodes=10)
        >>> table.to_grid().shape
        (2, 29)
    """
    scenario = load_scenario(scenario)
    episodes = episodes_for(scenario, 2e6, 30, 2000) if episodes is None else episodes
    for name, value in (("occupancy_levels", occupancy_levels), ("episodes", episodes)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise InputError(f"{option(name)} must be a whole number of at least 1, not {value!r}")
    days = day_kinds(scenario)
    bin_widths = np.array([s.capacity // _MOST_BINS + 1 for s in scenario.stations])
    watch = partial(_watch, policy, scenario, days, bin_widths, seed_for(Purpose.CALIBRATION, seed))
    visits, sums = watch(episodes)

    first_bins = []
    for i, station in enumerate(scenario.stations):
        least_gain = visits[i].sum() * (_WORTHWHILE_CHANGE * np.ptp(station.price_range)) ** 2
        first_bins.append(_best_levels(visits[i], sums[i], occupancy_levels, least_gain))
    thresholds = tuple(firsts * width for firsts, width in zip(first_bins, bin_widths, strict=True))

    def by_level(values: np.ndarray, i: int) -> np.ndarray:
        by_time = np.add.reduceat(values[i], first_bins[i], axis=1)
        return by_time.reshape(len(days.labels), scenario.profile_slots, -1)

    probe_visits, probe_sums = np.zeros((2, *visits.shape))
    if any((by_level(visits, i) < _FEW_VISITS).any() for i in range(len(thresholds))):
        probe_visits, probe_sums = watch(*_probes(scenario, thresholds))
    prices = []
    for i, station in enumerate(scenario.stations):
        counts = by_level(visits, i)
        probed = by_level(probe_sums, i) / by_level(probe_visits, i).clip(1)
        means = np.where(counts < _FEW_VISITS, probed, by_level(sums, i) / counts.clip(1))
        prices.append(within_rules(scenario, station, means, counts))
    return PriceTable(scenario, days, thresholds, tuple(prices))


def _probes(scenario: Scenario, thresholds: tuple[np.ndarray, ...]) -> tuple[int, _Shown]:
    """Plan episodes that show the policy every level of every station in every slot.

    Each episode takes one group of stations and one level, and shows the level's occupancy that is nearest to the
    simulated one.

    Returns:
        The number of episodes, and the function that changes what they show.
    """
    stations = len(thresholds)
    groups = min(stations, _PROBED_GROUPS)
    levels = max(map(len, thresholds))
    fewest = np.zeros((levels, groups, stations), int)
    most = np.tile([s.capacity for s in scenario.stations], (levels, groups, 1))
    for i, firsts in enumerate(thresholds):
        fewest[: len(firsts), i % groups, i] = firsts
        most[: len(firsts) - 1, i % groups, i] = firsts[1:] - 1

    def shown(numbers: np.ndarray, present: np.ndarray) -> np.ndarray:
        level, group = np.divmod(numbers // _FEW_VISITS, groups)
        return present.clip(fewest[level, group], most[level, group])

    return levels * groups * _FEW_VISITS, shown


def _watch(
    policy: Policy,
    scenario: Scenario,
    days: DayKinds,
    bin_widths: np.ndarray,
    seed: int,
    episodes: int,
    shown: _Shown | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate the policy, and return how often it saw each cell and the sum of the prices that it posted there.

    Both have the shape (stations, kinds of day × slots of a day, bins of occupancy).
    """
    capacity = np.array([s.capacity for s in scenario.stations])
    stations = len(capacity)
    bins = int((capacity // bin_widths).max()) + 1
    visits, sums = np.zeros((2, stations, len(days.labels) * scenario.profile_slots, bins))
    times = kinds_in_episode(days, scenario)[:, None] * scenario.profile_slots + np.arange(scenario.profile_slots)
    batch = max(_PLACES_PER_BATCH // int(capacity.sum()), 1)
    for first in range(0, episodes, batch):
        numbers = np.arange(first, min(first + batch, episodes))
        simulator = Simulator(scenario, len(numbers))
        simulator.seed(seed, numbers)
        act = start_episode(policy, simulator)
        outcome = simulator.reset()
        for time in times.ravel():
            present = vehicles_present(outcome.observations, capacity)
            if shown:
                present = shown(numbers, present)
                outcome = outcome._replace(observations=outcome.observations.copy())
                outcome.observations[:, 1::2] = present / capacity
            cells = (np.arange(stations) * bins + present // bin_widths).ravel()
            outcome = simulator.step(act(outcome))
            visits[:, time] += np.bincount(cells, minlength=stations * bins).reshape(-1, bins)
            sums[:, time] += np.bincount(cells, outcome.reports["price"].ravel(), stations * bins).reshape(-1, bins)
    return visits, sums


def _best_levels(visits: np.ndarray, sums: np.ndarray, most: int, least_gain: float) -> np.ndarray:
    """Return the first bin of each level, by dynamic programming over where the levels end.

    The squared error of a set of cells is a constant less Σ sum² ÷ visits, so that sum is made as large as possible.
    """
    counts, totals = (np.pad(values.cumsum(axis=1), ((0, 0), (1, 0))) for values in (visits, sums))
    # Entry (a, b) of the last two axes is for a level that holds the bins from a to b − 1.
    level_counts, level_totals = (values[:, None, :] - values[:, :, None] for values in (counts, totals))
    explained = (level_totals**2 / level_counts.clip(1)).sum(axis=0)
    explained[level_counts.sum(axis=0) <= 0] = -np.inf
    best = explained[0]
    starts = [np.zeros(len(explained), int)]
    for _ in range(most - 1):
        options = best[:, None] + explained
        if options[:, -1].max() <= best[-1] * (1 + 1e-12) + least_gain:
            break
        best = options.max(axis=0)
        starts.append(options.argmax(axis=0))
    firsts = [len(explained) - 1]
    for start in reversed(starts):
        firsts.append(start[firsts[-1]])
    return np.array(firsts[:0:-1])
