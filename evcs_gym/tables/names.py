"""Columns of names, in which every spelling of one station or port becomes the same."""

import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from evcs_gym.errors import option
from evcs_gym.io.text import unguard_cell
from evcs_gym.tables.reader import TextTable

_LONGEST_NAME = 200  # that a scenario allows


def name_key(name: str) -> str:
    """Return what all spellings of a name share.

    Case, spacing, Unicode form, invisible characters and a final full stop do not count, nor does the `.0` that
    programs put after a whole number.

    Example:
        >>> name_key("Main  St.") == name_key("ＭＡＩＮ ST"), name_key("17.0")
        (True, '17')
    """
    text = unicodedata.normalize("NFKC", unguard_cell(name)).casefold()
    visible = "".join(char for char in text if char != "\ufffd" and unicodedata.category(char) != "Cf")
    key = " ".join(visible.split())[:_LONGEST_NAME].removesuffix(".")
    return re.sub(r"^(\d+)\.0$", r"\1", key)


def read_names(table: TextTable, header: str | None, default: str) -> np.ndarray:
    """Return each row's name, as the file first spells it. Without a column, every row has the default."""
    if header is None:
        return np.full(len(table.lines), default, object)
    codes, cells = pd.factorize(table.cells[header])
    names = [" ".join(unicodedata.normalize("NFC", unguard_cell(cell)).split())[:_LONGEST_NAME] for cell in cells]
    if table.stray_characters:
        names = _without_stray_bytes(table, names, np.bincount(codes))
    first_spelling: dict[str, str] = {}
    return np.array([first_spelling.setdefault(name_key(name), name) for name in names], object)[codes]


def _without_stray_bytes(table: TextTable, names: list[str], row_counts: np.ndarray) -> list[str]:
    """Replace each name that a stray byte has damaged by the one name that it can stand for, with a warning."""
    strays = set(table.stray_characters)
    rows: Counter[str] = Counter()
    for name, count in zip(names, row_counts, strict=True):
        rows[name] += count
    mended = {}
    for name in rows:
        if strays.isdisjoint(name):
            continue
        # A stray byte has either been inserted or has taken the place of a character.
        pattern = re.compile("".join(".?" if char in strays else re.escape(char) for char in name), re.IGNORECASE)
        trusted = [other for other in rows if other and (strays.isdisjoint(other) or rows[other] > rows[name])]
        matches = list({name_key(other): other for other in trusted if pattern.fullmatch(other)}.values())
        if len(matches) == 1:
            mended[name] = matches[0]
            table.warn(
                f"{name!r} has a byte that is not UTF-8, and was taken for {matches[0]!r}. If the two differ, "
                f"give {option('encoding')}."
            )
        elif matches:
            table.warn(
                f"{name!r} has a byte that is not UTF-8, and may be {matches[0]!r} or {matches[1]!r}. It was kept as "
                "a name of its own; correct it in the file."
            )
    return [mended.get(name, name) for name in names]
