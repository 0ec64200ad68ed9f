"""The files that the General Modeling Network Specification (GMNS) keeps beside the links, such as config.csv."""

import re
from pathlib import Path

import numpy as np

from evcs_gym.tables import Hints, TextTable, read_table, words

_CAR = re.compile(r"all|autos?|cars?|c|sov|hov\d*|drive|passenger( cars?)?|motor( ?vehicles?)?|vehicles?")


def is_gmns(links: TextTable) -> bool:
    """Return whether a table of links has the specification's headings, which shapefiles cut to ten letters."""
    headings = {words(header) for header in links.headers}
    if "from node id" in headings:
        return True
    return "from node" in headings and bool({"link id", "free speed", "directed"} & headings)


def file_beside(path: str, name: str) -> Path | None:
    """Return the specification's file of this name in the folder of `path`, with the same prefix or none."""
    links = Path(path)
    if not links.is_file():
        return None
    siblings = {sibling.name.lower(): sibling for sibling in links.parent.iterdir() if sibling != links}
    renamed = links.name.lower().replace("link", name)
    return siblings.get(renamed) or siblings.get(f"{name}.csv")


def table_beside(table: TextTable, name: str) -> TextTable | None:
    """Read the specification's file of this name beside a table, if there is one."""
    path = file_beside(table.source, name)
    return read_table(path, Hints(encoding=table.hints.encoding)) if path else None


def read_config(links: TextTable) -> dict[str, str]:
    """Return the fields of config.csv by their words, such as "long length", "speed" and "crs"."""
    config = table_beside(links, "config")
    return {words(header): cells[0] for header, cells in config.cells.items()} if config else {}


def open_to_cars(links: TextTable, header: str) -> np.ndarray:
    """Return which links allow cars, directly or through a group of uses. A link that lists no uses allows all."""
    groups = table_beside(links, "use_group")
    members = {}
    if groups and (group := groups.find("use_group", "use group")) and (uses := groups.find("members", "uses")):
        members = dict(zip(map(words, groups.cells[group]), groups.cells[uses], strict=True))

    def allows(cell: str, depth: int = 0) -> bool:
        names = [words(name) for name in re.split(r"[,;|]|\s{2,}", cell)]
        return any(
            _CAR.fullmatch(name) or (name in members and depth < 10 and allows(members[name], depth + 1))
            for name in names
        )

    allowed = {cell: not cell or allows(cell) for cell in set(links.cells[header])}
    return np.array([allowed[cell] for cell in links.cells[header]])
