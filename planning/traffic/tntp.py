"""The text format of the Transportation Networks for Research collection."""

import re
from collections.abc import Iterator

import numpy as np

from evcs_gym.errors import InputError

_HIGHEST_NODE = 2_000_000


def is_tntp(text: str) -> bool:
    """Return whether a text begins with the format's metadata."""
    return bool(re.search(r"^\s*<(NUMBER OF|END OF METADATA)", text[:20_000], re.I | re.M))


def _body(text: str, source: str) -> tuple[dict[str, str], Iterator[tuple[int, str]]]:
    """Return the metadata by tag, and the numbered lines after it without their remarks."""
    lines = text.splitlines()
    end = next((k for k, line in enumerate(lines) if "<END OF METADATA>" in line.upper()), None)
    if end is None:
        raise InputError(f"{source}: has no <END OF METADATA> line; add it after the header")
    tags = (re.match(r"\s*<([^>]*)>\s*(\S*)", line) for line in lines[:end])
    rows = ((number, line.partition("~")[0].strip()) for number, line in enumerate(lines[end + 1 :], end + 2))
    return {tag[1].upper(): tag[2] for tag in tags if tag}, ((number, line) for number, line in rows if line)


def _number(word: str, source: str, place: str, *, node: bool = False) -> float:
    try:
        value = float(word)
    except ValueError:
        value = np.nan
    if not np.isfinite(value) or (node and not (value.is_integer() and 1 <= value <= _HIGHEST_NODE)):
        raise InputError(f"{source}: {place}: {word[:30]!r} is not a {'node number' if node else 'number'}; correct it")
    return value


def parse_links(text: str, source: str) -> tuple[np.ndarray, int]:
    """Return rows of tail, head, capacity, length, free-flow time, b and power, and the first node that is no zone."""
    tags, lines = _body(text, source)
    rows = []
    for number, line in lines:
        words = line.replace(";", " ").split()
        if len(words) < 7:
            raise InputError(
                f"{source}: line {number}: a link needs 7 values, from its nodes to its power; complete it"
            )
        rows.append([_number(word, source, f"line {number}", node=k < 2) for k, word in enumerate(words[:7])])
    stated = _number(tags.get("NUMBER OF LINKS", str(len(rows))), source, "<NUMBER OF LINKS>")
    if stated != len(rows):
        raise InputError(f"{source}: announces {stated:g} links but holds {len(rows)}; is the file cut short?")
    return np.reshape(rows, (-1, 7)), int(_number(tags.get("FIRST THRU NODE", "1"), source, "<FIRST THRU NODE>"))


def parse_trips(text: str, source: str) -> np.ndarray:
    """Return rows of origin, destination and trips."""
    tags, lines = _body(text, source)
    rows, origin = [], None
    for number, line in lines:
        place = f"line {number}"
        if line.lower().startswith("origin"):
            origin = _number(line[len("origin") :].strip(), source, place, node=True)
            continue
        for entry in filter(str.strip, line.split(";")):
            destination, colon, count = entry.partition(":")
            if origin is None or not colon:
                raise InputError(f"{source}: {place}: expected 'Origin n' or 'destination : trips;'; correct it")
            rows.append((origin, _number(destination, source, place, node=True), _number(count, source, place)))
    table = np.reshape(rows, (-1, 3))
    stated = _number(tags["TOTAL OD FLOW"], source, "<TOTAL OD FLOW>") if "TOTAL OD FLOW" in tags else None
    if stated is not None and abs(stated - table[:, 2].sum()) > 1e-3 * stated + 1:
        raise InputError(f"{source}: announces {stated:g} trips but holds {table[:, 2].sum():g}; is it cut short?")
    return table


def parse_nodes(text: str, source: str) -> np.ndarray:
    """Return rows of node, x and y."""
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        words = line.partition("~")[0].replace(";", " ").split()
        if not words or (not rows and not words[0][0].isdigit()):  # an empty line, or a heading
            continue
        place = f"line {number}"
        if len(words) < 3:
            raise InputError(f"{source}: {place}: a node needs its number, x and y; complete it")
        node, x, y = words[:3]
        rows.append([_number(node, source, place, node=True), _number(x, source, place), _number(y, source, place)])
    return np.reshape(rows, (-1, 3))


def units_in_header(text: str) -> tuple[str | None, str | None]:
    """Return the units that a net file's column headings give to length and to free-flow time, if any."""
    found = (re.search(rf"{column}\s*\((\w+)\)", text[:5000], re.I) for column in ("length", "time"))
    length, time = (match[1].lower() if match else None for match in found)
    return length, time
