"""Tables and JSON on stdout, progress on stderr. Users' text is never read as markup."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_WIDTH_WITHOUT_TERMINAL = 160


def print_json(content: Mapping[str, Any]) -> None:
    """Print one JSON object on one line. NaN becomes null."""
    from evcs_gym.io import plain

    print(json.dumps(plain(content)))


def say(*lines: str) -> None:
    """Print each line as it is, with any control characters in it spelled out."""
    from evcs_gym.io import printable

    for line in lines:
        _console().print(printable(line), soft_wrap=True)


def print_table(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, tuple[str, str]]) -> None:
    """Print records as a table. A value that is None or NaN leaves its cell empty.

    Args:
        rows: The records.
        columns: For each key to show, its heading and its format, such as ".2f". An empty format stands for text.
    """
    from rich import box
    from rich.table import Table

    from evcs_gym.io import printable

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading, style in columns.values():
        table.add_column(heading, justify="right" if style else "left", overflow="fold")
    for row in rows:
        table.add_row(*(printable(_cell(row[key], style)) for key, (_, style) in columns.items()))
    _console().print(table)


def _cell(value: Any, style: str) -> str:
    is_missing = value is None or (isinstance(value, float) and math.isnan(value))
    return "" if is_missing else format(value, style)


def print_rows(rows: list[dict[str, Any]]) -> None:
    """Print records as a table, with headings from their keys and without the columns that are empty."""
    from evcs_gym.io import heading, readable

    if not rows:
        return
    columns = {}
    for key in rows[0]:
        values = [row[key] for row in rows if row[key] is not None]
        if values:
            is_text = any(isinstance(value, str) for value in values)
            columns[key] = heading(key), "" if is_text else ">"
    if columns:
        print_table([{key: readable(row[key]) for key in columns} for row in rows], columns)


def _console(*, stderr: bool = False) -> Any:
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="backslashreplace")  # an old Windows console cannot show every name
    width = None if stream.isatty() else _WIDTH_WITHOUT_TERMINAL
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Show progress on stderr, and yield `update(done, total, note="")`. Without a terminal, each tenth is a line."""
    from rich import progress

    console = _console(stderr=True)
    columns = (progress.TextColumn(title), progress.BarColumn(), progress.TaskProgressColumn())
    note_column = progress.TextColumn("{task.description}", markup=False)
    tenths_shown = 0
    with progress.Progress(
        *columns, progress.TimeElapsedColumn(), note_column, console=console, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)

        def update(done: int, total: int, note: str = "") -> None:
            nonlocal tenths_shown
            bar.update(task, completed=done, total=total, description=note)
            if not console.is_terminal and total > 0 and 10 * done // total > tenths_shown:
                tenths_shown = 10 * done // total
                console.print(f"{title} {done / total:.0%} {note}".rstrip())

        yield update
