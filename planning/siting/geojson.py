"""A siting plan as GeoJSON, for QGIS and web maps."""

import json
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from evcs_gym.io import PathLike, write_text
from evcs_gym.scenario import Scenario
from planning.costs import capital_by_station
from planning.solving.results import Plan, Rows


def plan_geojson(scenario: Scenario, tables: Mapping[str, Rows] | None = None) -> dict[str, Any] | None:
    """Return a plan as a GeoJSON feature collection of points.

    Each feature's property `layer` says what it is: a `station`, a `competitor`, a listed site that was `left out`
    as too far from the streets, or a cell of `demand`. The stations come first, in the scenario's order.

    Args:
        scenario: The stations.
        tables: The tables of the siting plan, which add the other layers and each station's first year.

    Returns:
        The collection, for `json.dump`; None if the stations have no longitude and latitude.

    Example:
        >>> from planning import SiteOptions, site
        >>> from planning.town import load_town, write_made_up_town
        >>> plan = site(load_town(write_made_up_town("town.osm", blocks=6)), SiteOptions(fast=1))
        >>> plan_geojson(plan.scenario, plan.tables)["features"][0]["properties"]["status"]
        'new'
    """
    if scenario.stations[0].latitude is None:
        return None
    tables = tables or {}
    years = defaultdict(list)
    for row in tables.get("purchases", ()):
        years[row["station"]].append(row["year"])
    features = []
    for station, capital in zip(scenario.stations, capital_by_station(scenario), strict=True):
        drivers = 24 * sum(station.arrivals_per_hour) / len(station.arrivals_per_hour)
        properties: dict[str, Any] = {
            "layer": "station",
            "name": station.name,
            "kind": station.kind,
            "status": "existing" if station.site.existing_chargers else "new",
            "chargers": station.chargers,
            "existing_chargers": station.site.existing_chargers,
            "waiting_places": station.waiting_places,
            "power_kw": station.power_kw,
            "capital": round(capital.total, 2),
            "drivers_a_day": round(drivers, 2),
            "demand_kwh": round(drivers * station.session_kwh, 1),
        }
        if years:
            properties["first_year"] = min(years[station.name], default=None)
        features.append(_point(station.longitude, station.latitude, properties))
    for row in tables.get("sites", ()):
        if row["longitude"] is not None and (row["status"] == "competitor" or not row["used"]):
            properties = {"layer": "competitor" if row["used"] else "left out", "name": row["site"]}
            properties |= {key: row[key] for key in ("kind", "status", "chargers", "distance_m")}
            features.append(_point(row["longitude"], row["latitude"], properties))
    for row in tables.get("demand", ()):
        properties = {"layer": "demand", "demand_kwh": row["demand_kwh"], "unserved_kwh": row["unserved_kwh"]}
        features.append(_point(row["x"], row["y"], properties))
    return {"type": "FeatureCollection", "features": features}


def write_geojson(plan: Plan, path: PathLike, *, force: bool = True) -> bool:
    """Write the `plan_geojson` of a siting plan if it has one, and tell whether it has."""
    if collection := plan_geojson(plan.scenario, plan.tables):
        write_text(path, json.dumps(collection), force=force)
    return collection is not None


def _point(longitude: float | None, latitude: float | None, properties: Mapping[str, Any]) -> dict[str, Any]:
    geometry = {"type": "Point", "coordinates": [longitude, latitude]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
