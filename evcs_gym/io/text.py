"""Keeping users' text as text in the terminal and in spreadsheets."""

from typing import TYPE_CHECKING

from evcs_gym.io.files import PathLike, replacing

if TYPE_CHECKING:
    import pandas as pd

_SPELLINGS = {
    "npv": "NPV",
    "irr": "IRR",
    "kw": "kW",
    "kwh": "kWh",
    "kva": "kVA",
    "pv": "PV",
    "qos": "QoS",
    "ac": "AC",
    "ci95": "± 95%",
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def printable(text: str) -> str:
    """Return the text with its control characters spelled out, since a terminal would obey them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def guard_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip("'").startswith(_FORMULA_STARTS) else value


def unguard_cell(text: str) -> str:
    """Undo `guard_cell`."""
    return text[1:] if text.startswith("'") and text.lstrip("'").startswith(_FORMULA_STARTS) else text


def write_csv(table: "pd.DataFrame", path: PathLike, *, force: bool = True) -> None:
    """Write the table whole or not at all, with no cell that is a formula."""
    guarded = table.rename(columns=guard_cell)
    for name in guarded.columns:
        if guarded[name].dtype.kind == "O":
            guarded[name] = guarded[name].map(guard_cell)
    with replacing(path, force=force) as scratch:
        guarded.to_csv(scratch, index=False)


def heading(key: str) -> str:
    """Return a field's name as words: `peak_kw` becomes `Peak kW`."""
    words = [_SPELLINGS.get(word, word) for word in key.replace("_", " ").split()]
    if words and words[0].islower():
        words[0] = words[0].capitalize()
    return " ".join(words)


def readable(value: object) -> str:
    """Return the text for a table's cell. Numbers get three digits, or are rounded to whole ones from 100 on."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}"  # adding 0.0 removes the sign of −0.0
    if isinstance(value, list):
        return ", ".join(map(readable, value))
    return printable(str(value))
