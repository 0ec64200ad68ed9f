"""Positions in users' files: columns of latitude and longitude, GeoJSON geometries, and other projections."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.errors import InputError, import_extra
from evcs_gym.io import read_bytes
from evcs_gym.tables import Hints, Source, TextTable, formats, parse_numbers, read_table

_PREFIX = r"((address info|coordinates|centroid|center|centre|geo|gps|location|point|site|station) )?"
_AXES = {
    "longitude": (_PREFIX + r"(longitude|lon|lng|long|intptlon\d*( \d+)?)( (deg\w*|dd|wgs ?84))?", r"x( coord\w*)?"),
    "latitude": (_PREFIX + r"(latitude|lat|intptlat\d*( \d+)?)( (deg\w*|dd|wgs ?84))?", r"y( coord\w*)?"),
}
_FEATURE_NUMBER = "geojson feature number"


def to_degrees(points: np.ndarray, crs: str | None, source: str) -> np.ndarray:
    """Return positions as longitude and latitude.

    Args:
        points: The positions, (points, 2), with east first.
        crs: Their coordinate system as the file names it, or None for longitude and latitude.
        source: The file, for messages.

    Raises:
        InputError: If the system is unknown, or a position is not on the globe.
    """
    if crs and not re.search(r"(\D4326|CRS84)$", crs):
        pyproj = import_extra("pyproj", "Reading projected coordinates", "maps")
        try:
            transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(f"{source}: the coordinate system {crs[:60]!r} is unknown; save it as EPSG:4326") from None
        points = np.column_stack(transformer.transform(points[:, 0].tolist(), points[:, 1].tolist()))
    if (outside := (np.abs(points) > (180, 90)).any(axis=1)).any():
        x, y = points[outside.argmax()]
        raise InputError(f"{source}: ({x:g}, {y:g}) is no longitude and latitude; save the file as EPSG:4326")
    return points


def json_document(source: Source, hints: Hints) -> Any:
    """Return the content of a file that is one JSON document, and None for any other source."""
    if isinstance(source, pd.DataFrame):
        return None
    data = read_bytes(source)
    if not re.match(rb"[\xef\xbb\xbf\xff\xfe\0\s]*[\[{]", data[:200]):
        return None
    try:
        return json.loads(formats.decode(data, Path(source), hints.encoding))
    except (ValueError, RecursionError):
        return None  # the table reader reads JSON Lines, and names the line of a fault


def read_with_shapes(source: Source, hints: Hints, document: Any) -> tuple[TextTable, list[Any] | None]:
    """Read a table or the properties of GeoJSON features, and each row's position.

    Args:
        source: The file or DataFrame.
        hints: What the file leaves open.
        document: What `json_document` returned for it.

    Returns:
        The table, and a shapely geometry in degrees for each row (None where a row has no position). The list is
        None if the table has no positions at all.
    """
    if isinstance(document, dict) and document.get("type") in ("FeatureCollection", "Feature"):
        return _read_geojson(document, str(source), hints)
    table = read_table(source, hints)
    return table, shapes_of(table)


def table_of(records: list[dict[str, Any]], source: str, hints: Hints) -> TextTable:
    """Return flat records as a table whose messages name the file that they came from."""
    if not records:
        raise InputError(f"{source}: has no records; export it again with its data")
    return replace(read_table(pd.DataFrame(records, dtype=object), hints), source=source)


def shapes_of(table: TextTable) -> list[Any] | None:
    """Return each row's position from columns of longitude and latitude, or of well-known text."""
    columns = [table.find(role, *patterns) for role, patterns in _AXES.items()]
    text = table.find("geometry", r"wkt|(the )?geom(etry)?")
    if not (text or all(columns)):
        return None
    shapely = import_extra("shapely", "Reading coordinates", "maps")
    if text and not all(columns):
        shapes = shapely.from_wkt([cell or None for cell in table.cells[text]], on_invalid="ignore")
        if (bad := shapely.is_missing(shapes) & (table.cells[text] != "")).any():
            raise table.fault(text, int(bad.argmax()), "is not well-known text; write it as POINT (24.94 60.17)")
        to_degrees(shapely.get_coordinates(shapes), None, table.source)
        return [None if shape is None or shape.is_empty else shape for shape in shapes]
    points = np.column_stack([_degrees(table, header) for header in columns if header])
    to_degrees(points, None, table.source)
    return [None if np.isnan(point).any() else shapely.Point(point) for point in points]


def _degrees(table: TextTable, header: str) -> np.ndarray:
    """Read a column of degrees. They have no thousands, so a comma or a point in them is the decimal mark."""
    has_comma = any("," in cell for cell in table.sample(header))
    hints = replace(table.hints, decimal="," if has_comma else ".")
    values = parse_numbers(replace(table, hints=hints), header, strict=False)
    # The reader of numbers would take the S or W of a negative position for a unit, and drop it.
    has_letter = np.array([bool(re.search(r"[SWsw]", cell)) for cell in table.cells[header]])
    if (bad := (np.isnan(values) & (table.cells[header] != "")) | has_letter).any():
        raise table.fault(header, int(bad.argmax()), "is not in decimal degrees; write it as -71.08 or 42.36")
    return values


def _read_geojson(document: Mapping[str, Any], source: str, hints: Hints) -> tuple[TextTable, list[Any]]:
    """Return the features' plain properties as a table, and their geometries in degrees."""
    shapely = import_extra("shapely", "Reading GeoJSON", "maps")
    records, shapes = [], []
    try:
        crs = ((document.get("crs") or {}).get("properties") or {}).get("name")
        for number, feature in enumerate(document.get("features", [document])):
            properties = (feature.get("properties") or {}).items()
            plain = {key: value for key, value in properties if not isinstance(value, dict | list)}
            records.append({_FEATURE_NUMBER: number} | plain)
            shapes.append(shapely.geometry.shape(feature["geometry"]) if feature.get("geometry") else None)
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError):
        raise InputError(f"{source}: feature {len(shapes) + 1} is not valid GeoJSON; export the file again") from None
    table = table_of(records, source, hints)
    shapes = list(shapely.transform(shapes, lambda points: to_degrees(points, crs, source)))
    kept = (shapes[int(number)] for number in table.cells[_FEATURE_NUMBER])
    return table, [None if shape is None or shape.is_empty else shape for shape in kept]


def amounts(table: TextTable, header: str | None) -> np.ndarray:
    """Return a column of numbers that are at least 0, with NaN for empty cells and for a column that is missing."""
    if header is None:
        return np.full(len(table.lines), np.nan)
    values = parse_numbers(table, header, strict=False)
    if (bad := (table.cells[header] != "") & ~((values >= 0) & (values <= 1e9))).any():
        raise table.fault(header, int(bad.argmax()), "is no amount; give a number of at least 0")
    return values
