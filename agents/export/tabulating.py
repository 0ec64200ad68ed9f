"""Summarising any policy as a price table, from the prices that it posts in simulation."""

import numpy as np

from agents.export.rules import within_rules
from agents.export.table import DayKinds, PriceTable, day_kinds
from evcs_gym.analysis import episodes_for
from evcs_gym.errors import InputError, option
from evcs_gym.policy import Policy, start_episode
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Purpose, Simulator, seed_for

_MOST_BINS = 48  # a larger station's occupancies are grouped before its levels are chosen
_FEW_VISITS = 3  # a cell seen less often takes the price of the nearest level
_WORTHWHILE_CHANGE = 0.003  # of the price range, root mean square: a level that explains less is left out
_PLACES_PER_BATCH = 200_000


def tabulate(
    policy: Policy, scenario: ScenarioLike, *, occupancy_levels: int = 4, episodes: int | None = None, seed: int = 0
) -> PriceTable:
    """Summarise a policy as a table of prices by station, time of day and occupancy.

    The policy is simulated, and each cell gets the mean price that it posted there. Each station's occupancy levels
    are those that keep the squared difference from the posted prices least. Prices are then rounded and made to obey
    the scenario's price rules.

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
    widths = np.array([s.capacity // _MOST_BINS + 1 for s in scenario.stations])
    visits, sums = _watch(policy, scenario, days, widths, episodes, seed_for(Purpose.CALIBRATION, seed))
    thresholds, prices = [], []
    for i, station in enumerate(scenario.stations):
        least_gain = visits[i].sum() * (_WORTHWHILE_CHANGE * np.ptp(station.price_range)) ** 2
        firsts = _best_levels(visits[i], sums[i], occupancy_levels, least_gain)
        counts, totals = (np.add.reduceat(values[i], firsts, axis=1) for values in (visits, sums))
        shape = (len(days.labels), scenario.profile_slots, len(firsts))
        means = _mean_prices(counts, totals).reshape(shape)
        thresholds.append(firsts * widths[i])
        prices.append(within_rules(scenario, station, means, counts.reshape(shape)))
    return PriceTable(scenario, days, tuple(thresholds), tuple(prices))


def _watch(
    policy: Policy, scenario: Scenario, days: DayKinds, widths: np.ndarray, episodes: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Count visits and add up posted prices, each (stations, kinds of day × slots of a day, bins of occupancy)."""
    capacity = np.array([s.capacity for s in scenario.stations])
    bins, everyone = int((capacity // widths).max()) + 1, np.arange(len(capacity))
    visits, sums = np.zeros((2, len(capacity), len(days.labels) * scenario.profile_slots, bins))
    times = days.of_episode(scenario)[:, None] * scenario.profile_slots + np.arange(scenario.profile_slots)
    batch = max(_PLACES_PER_BATCH // int(capacity.sum()), 1)
    for first in range(0, episodes, batch):
        numbers = np.arange(first, min(first + batch, episodes))
        simulator = Simulator(scenario, len(numbers))
        simulator.seed(seed, numbers)
        act = start_episode(policy, simulator)
        out = simulator.reset()
        for time in times.ravel():
            present = np.rint(out.observations[:, 1::2] * capacity).astype(int).clip(0, capacity)
            cells = (everyone * bins + present // widths).ravel()
            out = simulator.step(act(out))
            visits[:, time] += np.bincount(cells, minlength=len(capacity) * bins).reshape(-1, bins)
            sums[:, time] += np.bincount(cells, out.reports["price"].ravel(), len(capacity) * bins).reshape(-1, bins)
    return visits, sums


def _best_levels(visits: np.ndarray, sums: np.ndarray, most: int, least_gain: float) -> np.ndarray:
    """Return the first bin of each level, by dynamic programming over where the levels end.

    The squared error of a set of cells is a constant less Σ sum² ÷ visits, so that sum is made as large as possible.
    """
    counts, totals = (np.pad(values.cumsum(axis=1), ((0, 0), (1, 0))) for values in (visits, sums))
    spans = [values[:, None, :] - values[:, :, None] for values in (counts, totals)]
    explained = (spans[1] ** 2 / spans[0].clip(1)).sum(axis=0)  # by a level from bin a up to bin b, without b
    explained[spans[0].sum(axis=0) <= 0] = -np.inf
    best, starts = explained[0], [np.zeros(len(explained), int)]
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


def _mean_prices(visits: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return the mean of each cell, (times, levels). A cell that was seldom seen copies the nearest level."""
    enough = visits >= np.minimum(visits.max(axis=1, keepdims=True), _FEW_VISITS)
    levels = np.arange(visits.shape[1])
    distance = np.where(enough[:, None, :], abs(levels[:, None] - levels), len(levels))
    return np.take_along_axis(sums / visits.clip(1), distance.argmin(axis=2), axis=1)
