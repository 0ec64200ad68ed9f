"""Where a network's nodes are."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import EARTH_RADIUS_KM
from evcs_gym.tables import TextTable, parse_numbers
from planning.traffic.network import RoadNetwork
from planning.traffic.road_units import KM, unit_option

Positions = dict[str, np.ndarray]
"""The x and y of each node, by its name."""

NODE_PATTERNS = (r"node( id)?", r"id|osmid", r"name")
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180
_LEAST_KM_PER_DEGREE = 30  # links that are shorter than this for each unit of their positions lie on a plane


def labels(table: TextTable, header: str) -> list[str]:
    """Return a column of names, in which a spreadsheet may have turned 7 into 7.0. None may be empty."""
    if (empty := table.cells[header] == "").any():
        raise table.fault(header, int(empty.argmax()), "is empty; fill it in or remove the row")
    return [cell[:-2] if cell[-2:] in (".0", ",0") and cell[:-2].isdigit() else cell for cell in table.cells[header]]


def table_positions(table: TextTable, crs: str = "") -> Positions:
    """Read a table of node, x and y. Positions in a stated projection become longitudes and latitudes."""
    header = table.require("node", *NODE_PATTERNS)
    names = labels(table, header)
    axes = (("x", r"lon|lng|long|longitude", r"x( \w+)?"), ("y", r"lat|latitude", r"y( \w+)?"))
    points = np.column_stack([parse_numbers(table, table.require(*axis)) for axis in axes])
    if crs and not on_globe(points):
        points = _unprojected(points, crs, Path(table.source))
    known: Positions = {}
    for row, (name, point) in enumerate(zip(names, points, strict=True)):
        if (known.setdefault(name, point) != point).any():
            raise table.fault(header, row, "was listed before at another position; keep one of the rows")
    return known


def _unprojected(points: np.ndarray, crs: str, source: Path) -> np.ndarray:
    """Return projected positions as longitudes and latitudes, or unchanged if that cannot be done."""
    try:
        import pyproj
    except ImportError:
        return points  # they still serve as a plane
    try:
        transformer = pyproj.Transformer.from_crs(f"EPSG:{crs}" if crs.isdigit() else crs, "EPSG:4326", always_xy=True)
        degrees = np.column_stack(transformer.transform(*points.T))
    except pyproj.exceptions.ProjError:
        degrees = np.full_like(points, np.inf)
    if on_globe(degrees):
        return degrees
    warnings.warn(
        f"{source}: its positions do not suit the crs {crs[:40]!r}, so they were read as a plane", stacklevel=2
    )
    return points


def on_globe(points: np.ndarray) -> bool:
    """Return whether the points could be longitudes and latitudes."""
    return bool((np.abs(points) <= (180, 90)).all())


def looks_geographic(points: np.ndarray) -> bool:
    """Return whether the points must be longitudes and latitudes, and not a sketch's small round numbers."""
    has_three_decimals = np.abs(points * 100 - np.round(points * 100)) > 1e-6
    far_from_origin = np.ptp(points, axis=0).max() < np.abs(points).max() / 2
    return on_globe(points) and bool(has_three_decimals.mean() > 0.5 and far_from_origin)


def km_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distances between nearby longitudes and latitudes, which are each (points, 2)."""
    east, north = (second - first).T
    east = (east + 180) % 360 - 180  # the short way round, also across the date line
    return KM_PER_DEGREE * np.hypot(east * np.cos(np.radians(first[:, 1] + north / 2)), north)


def piece_lengths_km(line: np.ndarray) -> np.ndarray:
    """Return the length of each straight piece of a line of longitudes and latitudes."""
    return km_between(line[:-1], line[1:])


def geometry_km(cells: np.ndarray) -> np.ndarray:
    """Return the lengths of lines in well-known text, or NaN unless they are longitudes and latitudes."""
    number = r"-?\d+(?:\.\d+)?"
    lines = [np.array(re.findall(rf"[(,] ?({number}) ({number})", cell), float).reshape(-1, 2) for cell in cells]
    points = np.concatenate(lines)
    if not len(points) or not looks_geographic(points):
        return np.full(len(cells), np.nan)
    return np.array([piece_lengths_km(line).sum() if len(line) > 1 else np.nan for line in lines])


def placed(network: RoadNetwork, points: np.ndarray, unit: str | None) -> RoadNetwork:
    """Return the network with its nodes' positions, as degrees or as km on a plane, whichever suits its lengths."""
    drawn = np.linalg.norm(points[network.tails] - points[network.heads], axis=1).sum()
    km_per_unit = network.length_km.sum() / max(drawn, 1e-12)
    if unit == "degrees" and not on_globe(points):
        raise InputError(
            f"{network.name}: the positions are not longitudes and latitudes; give another {unit_option('coordinates')}"
        )
    if unit == "degrees" or (unit is None and on_globe(points) and km_per_unit > _LEAST_KM_PER_DEGREE):
        return replace(network, positions=points, geographic=True)
    return replace(network, positions=(points - points.min(axis=0)) * (KM[unit] if unit else km_per_unit))
