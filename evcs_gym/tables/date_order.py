"""Which of a date's numbers is the day and which the month."""

import datetime
from collections.abc import Callable

import numpy as np

from evcs_gym.errors import option
from evcs_gym.tables.reader import TextTable
from evcs_gym.tables.times import DAY, ORDERS, Times, as_datetime

_CONVINCING = 3  # faults that a swap must mend


def choose_order(table: TextTable, header: str, options: dict[str, Times], *checks: Callable[[str], float]) -> str:
    """Return the one order of day, month and year that the evidence leaves.

    The evidence is, in turn: impossible dates, dates far in the future, the caller's `checks` (each counts the faults
    of an order), and the order of the file's rows.

    Raises:
        InputError: If two orders remain and give different dates, or some rows use another order than the rest.
    """
    if table.hints.date_order:
        return table.hints.date_order
    latest = (datetime.date.today() - datetime.date(1970, 1, 1)).total_seconds() + 366 * DAY
    left = list(ORDERS)
    for check in (lambda o: np.isnan(options[o].clock).sum(), lambda o: (options[o].clock > latest).sum(), *checks):
        faults = {order: check(order) for order in left}
        left = [order for order in left if faults[order] == min(faults.values())]
    left = [order for order in left if _rows_out_of_order(options[order].clock) == 0] or left
    for order in left[1:]:
        first, other = options[left[0]].clock, options[order].clock
        if (differs := np.abs(first - other) > 0).any():
            row = int(differs.argmax())
            one, two = (f"{as_datetime(clock[row]):%d %B %Y}" for clock in (first, other))
            advice = f"{option('date_order', left[0])} or {option('date_order', order)}"
            raise table.fault(header, row, f"may be {one} or {two}; give {advice}")
    opposite = {"dmy": "mdy", "mdy": "dmy"}.get(left[0], left[0])
    if (rivals := np.isnan(options[left[0]].clock) & np.isfinite(options[opposite].clock)).any():
        problem = "has its day and month the other way round from the rest; write all alike"
        raise table.fault(header, int(rivals.argmax()), problem)
    return left[0]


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
    before = _faults(as_written)
    best = min(choices, key=lambda choice: _faults(choice)[[0, 2, 1]].tolist())
    after = _faults(best)
    if min(before[1], after[1]) > len(start.clock) / 10:  # the file is not in order of time either way
        before[1] = after[1] = 0
    mended = (before - after >= _CONVINCING) & (after <= before / 3)
    if (after > before).any() or not (mended.any() or (before.sum() >= _CONVINCING and not after.any())):
        return as_written
    only_gaps = before[:2].sum() == after[:2].sum()
    if only_gaps and not (_day_and_month(start.clock[np.isfinite(start.clock)])[0] > 12).any():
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
    return int(((stay < -3600) | (stay > 20 * DAY)).sum())


def _faults(times: list[Times]) -> np.ndarray:
    clock = times[0].clock
    long_gaps = (np.diff(np.unique(clock[np.isfinite(clock)] // DAY)) > 14).sum()
    return np.array([odd_stays(*times) if len(times) == 2 else 0, _rows_out_of_order(clock), long_gaps])


def _rows_out_of_order(clock: np.ndarray) -> int:
    steps = np.diff(clock[np.isfinite(clock)])
    return int(min((steps < -DAY).sum(), (steps > DAY).sum()))


def _day_and_month(clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    dates = (clock // DAY).astype("int64").astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return (dates - months).astype(int) + 1, months.astype(int) % 12 + 1


def swapped(times: Times) -> Times:
    """Return the times with day and month exchanged wherever the day is 12 or less."""
    clock, known = times.clock, np.nan_to_num(times.clock)
    day, month = _day_and_month(known)
    months = (known // DAY).astype("int64").astype("datetime64[D]").astype("datetime64[M]") + (day - month)
    days = months.astype("datetime64[D]").astype(int) + month - 1
    return Times(np.where(day <= 12, days * DAY + clock % DAY, clock), times.offset)
