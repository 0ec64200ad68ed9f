"""A table of prices by station, time of day and occupancy. It is a policy too, so it can be evaluated."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from agents.policies.base import BatchPolicy
from agents.reference.rules import OccupancyTable
from evcs_gym.io import PathLike, write_csv
from evcs_gym.scenario import WEEKDAYS, Scenario, Station

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class DayKinds(NamedTuple):
    """The kinds of day that a table tells apart. This is the `days` of a `PriceTable`.

    Attributes:
        labels: The name of each kind.
        of_weekday: For each day of the week from Monday on, the index of its kind.

    Example:
        >>> days = DayKinds(("Monday to Friday", "Saturday and Sunday"), (0, 0, 0, 0, 0, 1, 1))
        >>> days.labels[days.of_weekday[6]]
        'Saturday and Sunday'
    """

    labels: tuple[str, ...]
    of_weekday: tuple[int, ...]


def kinds_in_episode(days: DayKinds, scenario: Scenario) -> np.ndarray:
    """Return the index of the kind of each day in the scenario's episode."""
    return np.array(days.of_weekday)[_weekdays_of(scenario)]


def day_kinds(scenario: Scenario) -> DayKinds:
    """Tell weekdays from weekends if an episode holds both and their demand differs."""
    weekend = _weekdays_of(scenario) >= WEEKDAYS.index("saturday")
    if weekend.any() and not weekend.all() and any(s.weekend_arrivals_per_hour for s in scenario.stations):
        return DayKinds(("Monday to Friday", "Saturday and Sunday"), (0, 0, 0, 0, 0, 1, 1))
    return DayKinds(("every day",), (0,) * 7)


def _weekdays_of(scenario: Scenario) -> np.ndarray:
    return (np.arange(scenario.days) + WEEKDAYS.index(scenario.first_day)) % 7


class TableRow(NamedTuple):
    """One station's prices through one kind of day, for one range of vehicles present.

    Attributes:
        station: The station.
        days: The name of the kind of day.
        vehicles_from: The fewest vehicles present for which the row holds.
        vehicles_to: The most vehicles present for which it holds.
        prices: The price in each slot of the day, per hour or per kWh as the station bills.

    Example:
        >>> import agents
        >>> from agents.export import tabulate
        >>> row = next(tabulate(agents.load_policy("highest", "TwoStations"), "TwoStations", episodes=10).rows())
        >>> row.station.name, row.vehicles_from, row.vehicles_to, float(row.prices[0])
        ('north', 0, 8, 35.0)
    """

    station: Station
    days: str
    vehicles_from: int
    vehicles_to: int
    prices: np.ndarray


@dataclass(frozen=True, eq=False)
class PriceTable(BatchPolicy):
    """Prices by station, kind of day, slot and the number of vehicles present when the slot begins.

    `tabulate` makes one from any policy.

    Attributes:
        scenario: The network that the prices are for.
        days: The kinds of day that have prices of their own.
        thresholds: For each station, the fewest vehicles of each occupancy level. The first level starts at 0.
        prices: For each station, an array of shape (kinds of day, slots of a day, occupancy levels).

    Example:
        >>> import agents
        >>> from agents.export import tabulate
        >>> table = tabulate(agents.load_policy("highest", "TwoStations"), "TwoStations", episodes=10)
        >>> table.to_frame().loc[0, ["station", "time", "price", "unit"]].to_json(orient="values")
        '["north","00:00",35.0,"USD per hour"]'
    """

    tied_to_network = True

    scenario: Scenario
    days: DayKinds
    thresholds: tuple[np.ndarray, ...]
    prices: tuple[np.ndarray, ...]

    @property
    def stations(self) -> int:
        """How many stations the table prices."""
        return len(self.prices)

    @property
    def times(self) -> list[str]:
        """The time of day at which each slot begins, as `07:30`. Seconds are added if any slot needs them."""
        seconds = np.rint(np.arange(self.scenario.profile_slots) * self.scenario.slot_minutes * 60).astype(int)
        times = [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]
        return times if (seconds % 60).any() else [time.removesuffix(":00") for time in times]

    @cached_property
    def _lookup(self) -> OccupancyTable:
        """The same prices as actions, by slot of the episode and number of vehicles present."""
        kind_of_day = kinds_in_episode(self.days, self.scenario)
        columns = []
        for station, thresholds, prices in zip(self.scenario.stations, self.thresholds, self.prices, strict=True):
            levels = np.searchsorted(thresholds, np.arange(station.capacity + 1), side="right") - 1
            by_state = prices[kind_of_day][:, :, levels].reshape(self.scenario.slots, -1)
            lowest, highest = station.price_range
            if highest > lowest:
                columns.append(2 * (by_state - lowest) / (highest - lowest) - 1)
            else:
                columns.append(np.zeros(by_state.shape))
        return OccupancyTable(np.hstack(columns), np.array([s.capacity for s in self.scenario.stations]))

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Look up the prices for a batch of observations, and return them as actions from −1 to 1."""
        return self._lookup.act(observations)

    def rows(self) -> Iterator[TableRow]:
        """Yield a `TableRow` for each station, kind of day and occupancy level, in that order."""
        for station, thresholds, prices in zip(self.scenario.stations, self.thresholds, self.prices, strict=True):
            lasts = [*(thresholds[1:] - 1), station.capacity]
            for kind, label in enumerate(self.days.labels):
                for level, (first, last) in enumerate(zip(thresholds, lasts, strict=True)):
                    yield TableRow(station, label, int(first), int(last), prices[kind, :, level])

    def unit(self, station: Station) -> str:
        """Return what the station's prices are in, such as `USD per kWh`."""
        return f"{self.scenario.costs.currency} per {'kWh' if station.price_unit == 'kwh' else 'hour'}"

    def to_frame(self) -> "pd.DataFrame":
        """Return one row for each price, with its station, days, time, range of vehicles present and unit."""
        import pandas as pd

        times = self.times
        records = [
            (row.station.name, row.days, time, row.vehicles_from, row.vehicles_to, price, self.unit(row.station))
            for row in self.rows()
            for time, price in zip(times, row.prices.tolist(), strict=True)
        ]
        columns = ["station", "days", "time", "vehicles_from", "vehicles_to", "price", "unit"]
        return pd.DataFrame(records, columns=columns, dtype=object).infer_objects()

    def to_grid(self) -> "pd.DataFrame":
        """Return the table as people read it: a row for each of `rows()` and a column for each time of day."""
        import pandas as pd

        records = [
            (row.station.name, self.unit(row.station), row.days, row.vehicles_from, row.vehicles_to, *row.prices)
            for row in self.rows()
        ]
        return pd.DataFrame(records, columns=["station", "unit", "days", "vehicles_from", "vehicles_to", *self.times])

    def write_csv(self, path: PathLike, *, force: bool = False) -> None:
        """Write `to_grid()` to a CSV file.

        Args:
            path: The file to write.
            force: Whether to replace an existing file.

        Raises:
            InputError: If the file exists and `force` is false, or if it cannot be written.
        """
        write_csv(self.to_grid(), path, force=force)

    def plot(self, most_stations: int = 12) -> "Figure":
        """Draw the table as a heat map.

        Args:
            most_stations: Of a larger network, this many stations are drawn: those whose prices vary most.

        Returns:
            A matplotlib figure with a panel for each station and kind of day.
        """
        from agents.export.heat_map import plot_table

        return plot_table(self, most_stations)
