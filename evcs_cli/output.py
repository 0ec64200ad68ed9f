"""Tables and JSON on stdout, progress on stderr. Users' text is never read as markup."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


def print_json(content: Mapping[str, Any]) -> None:
    from evcs_gym.io import plain

    print(json.dumps(plain(content)))


def say(*lines: str) -> None:
    from evcs_gym.io import printable

    for line in lines:
        _console().print(printable(line), soft_wrap=True)


def print_table(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, tuple[str, str]]) -> None:
    """`columns` maps each key to its heading and format; an empty format is text."""
    from rich import box
    from rich.table import Table

    from evcs_gym.io import printable

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading, style in columns.values():
        table.add_column(heading, justify="right" if style else "left", overflow="fold")
    for row in rows:
        cells = ("" if row[key] is None else format(row[key], style) for key, (_, style) in columns.items())
        table.add_row(*map(printable, cells))
    _console().print(table)


def print_rows(rows: list[dict[str, Any]]) -> None:
    """Flat records, with headings from their keys and without the columns that are empty."""
    from evcs_gym.io import heading, readable

    keys = [key for key in (rows[0] if rows else ()) if any(row[key] is not None for row in rows)]
    columns = {key: (heading(key), "" if any(isinstance(row[key], str) for row in rows) else ">") for key in keys}
    if keys:
        print_table([{key: readable(row[key]) for key in keys} for row in rows], columns)


def _console(*, stderr: bool = False) -> Any:
    import sys

    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="backslashreplace")  # an old Windows console cannot show every name
    width = None if stream.isatty() else 160
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Yields `update(done, total, note="")`. Without a terminal, every tenth of the way is a line."""
    from rich import progress

    console = _console(stderr=True)
    columns = (progress.TextColumn(title), progress.BarColumn(), progress.TaskProgressColumn())
    note_column = progress.TextColumn("{task.description}", markup=False)
    shown = 0
    with progress.Progress(
        *columns, progress.TimeElapsedColumn(), note_column, console=console, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)

        def update(done: int, total: int, note: str = "") -> None:
            nonlocal shown
            bar.update(task, completed=done, total=total, description=note)
            if not console.is_terminal and 10 * done // total > shown:
                shown = 10 * done // total
                console.print(f"{title} {done / total:.0%} {note}".rstrip())

        yield update
