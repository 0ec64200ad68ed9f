"""Deciding which of a date's numbers is the day and which the month."""

import datetime
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evcs_gym.errors import option
from evcs_gym.tables.reader import TextTable
from evcs_gym.tables.times import DAY, HOUR, ORDERS, Times, as_datetime

_FEWEST_MENDED = 3  # faults that a swap must mend to be believed


class _Faults(NamedTuple):
    """The signs that day and month are swapped, with the most telling first."""

    odd_stays: int
    long_gaps: int
    rows_out_of_order: int


def choose_order(table: TextTable, header: str, readings: dict[str, Times], *checks: Callable[[str], float]) -> str:
    """Return the one order of day, month and year that the evidence leaves.

    The evidence is, in turn: impossible dates, dates far in the future, the caller's `checks` (each counts the faults
    of an order), and the order of the file's rows. `readings` has the column's times under each order.

    Raises:
        InputError: If two orders remain and give different dates, or some rows use another order than the rest.
    """
    if table.hints.date_order:
        return table.hints.date_order
    clocks = {order: times.clock for order, times in readings.items()}
    next_year = (datetime.date.today() - datetime.date(1970, 1, 1)).total_seconds() + 366 * DAY

    def impossible(order: str) -> float:
        return np.isnan(clocks[order]).sum()

    def in_the_future(order: str) -> float:
        return (clocks[order] > next_year).sum()

    possible = list(ORDERS)
    for check in (impossible, in_the_future, *checks):
        faults = {order: check(order) for order in possible}
        possible = [order for order in possible if faults[order] == min(faults.values())]
    if sorted_orders := [order for order in possible if _rows_out_of_order(clocks[order]) == 0]:
        possible = sorted_orders
    chosen = possible[0]
    for rival in possible[1:]:
        if (differs := np.abs(clocks[chosen] - clocks[rival]) > 0).any():
            row = int(differs.argmax())
            dates = " or ".join(f"{as_datetime(clocks[order][row]):%d %B %Y}" for order in (chosen, rival))
            advice = f"{option('date_order', chosen)} or {option('date_order', rival)}"
            raise table.fault(header, row, f"may be {dates}; give {advice}")
    opposite = {"dmy": "mdy", "mdy": "dmy", "ymd": "ymd"}[chosen]
    if (other_way := np.isnan(clocks[chosen]) & np.isfinite(clocks[opposite])).any():
        problem = "has its day and month the other way round from the rest; write all alike"
        raise table.fault(header, int(other_way.argmax()), problem)
    return chosen


def undo_swap(table: TextTable, header: str, order: str, start: Times, end: Times | None = None) -> list[Times]:
    """Return the times, with day and month changed back if a spreadsheet has swapped them.

    A spreadsheet that expects the month first turns 3/4 into 4 March, but leaves 13/4 alone. The signs are stays of a
    month across midnight, rows out of order, and lone days months apart. A stated order of dates turns this off.
    """
    as_written = [start] if end is None else [start, end]
    if table.hints.date_order:
        return as_written
    turned = [swapped(times) for times in as_written]
    choices = [turned] if end is None else [turned, [turned[0], end], [start, turned[1]]]
    best = min(choices, key=_faults)
    before, after = _faults(as_written), _faults(best)
    if min(before.rows_out_of_order, after.rows_out_of_order) > len(start.clock) / 10:  # the file is not sorted
        before, after = before._replace(rows_out_of_order=0), after._replace(rows_out_of_order=0)
    if not _is_mended(before, after):
        return as_written
    only_gaps = before.odd_stays == after.odd_stays and before.rows_out_of_order == after.rows_out_of_order
    days, _ = _day_and_month(start.clock[np.isfinite(start.clock)])
    if only_gaps and days.max() <= 12:
        table.warn(
            f"The dates in {header!r} are lone days months apart. If a spreadsheet swapped day and month, export the "
            f"file again; if they are right, give {option('date_order', order)}."
        )
        return as_written
    table.warn(
        f"A spreadsheet seems to have swapped day and month in {header!r} wherever the day is 12 or less. They were "
        f"swapped back; {option('date_order', order)} keeps them as written."
    )
    return best


def odd_stays(start: Times, end: Times) -> int:
    """Count the sessions that end over an hour before they start, or last over 20 days."""
    stay = start.until(end)
    return int(((stay < -HOUR) | (stay > 20 * DAY)).sum())


def _faults(times: list[Times]) -> _Faults:
    """Count the faults of a column of starts, or of starts and ends."""
    clock = times[0].clock
    days = np.unique(np.floor(clock[np.isfinite(clock)] / DAY))
    return _Faults(
        odd_stays=odd_stays(*times) if len(times) == 2 else 0,
        long_gaps=int((np.diff(days) > 14).sum()),
        rows_out_of_order=_rows_out_of_order(clock),
    )


def _is_mended(before: _Faults, after: _Faults) -> bool:
    """Return whether no kind of fault has grown, and either all are gone or two thirds of one kind."""
    pairs = list(zip(before, after, strict=True))
    if any(new > old for old, new in pairs):
        return False
    if sum(before) >= _FEWEST_MENDED and not any(after):
        return True
    return any(old - new >= _FEWEST_MENDED and new <= old / 3 for old, new in pairs)


def _rows_out_of_order(clock: np.ndarray) -> int:
    """Count the jumps of over a day against the file's direction, which may be oldest or newest first."""
    steps = np.diff(clock[np.isfinite(clock)])
    return int(min((steps < -DAY).sum(), (steps > DAY).sum()))


def _day_and_month(clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    dates = clock.astype("int64").astype("datetime64[s]").astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return (dates - months).astype(int) + 1, months.astype(int) % 12 + 1


def swapped(times: Times) -> Times:
    """Return the times with day and month exchanged wherever the day is 12 or less."""
    known = np.nan_to_num(times.clock)
    day, month = _day_and_month(known)
    new_months = known.astype("int64").astype("datetime64[s]").astype("datetime64[M]") + (day - month)
    new_days = new_months.astype("datetime64[D]").astype(int) + month - 1
    return Times(np.where(day <= 12, new_days * DAY + times.clock % DAY, times.clock), times.offset)
