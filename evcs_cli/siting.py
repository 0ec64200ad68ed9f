"""The command that chooses sites for stations."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from evcs_cli.options import READING, Changes, Force, Json, Reading, Seed
from evcs_cli.output import progress_bar
from evcs_cli.plans import Output, options_from

if TYPE_CHECKING:
    from planning.solving.results import Rows

Method = Literal["coverage", "flow-capture", "refuelling", "profit", "robust", "stochastic", "nominal", "wait-limit"]
Names = Annotated[tuple[str, ...], Parameter(consume_multiple=True)]
Numbers = Annotated[tuple[float, ...], Parameter(consume_multiple=True)]
_MOST_ROWS_PRINTED = 40


def site(
    *,
    out: Path,
    net: str = "nguyen-dupuis",
    zones: str | None = None,
    sites: Path | None = None,
    log: str | None = None,
    method: Method | None = None,
    fast: int | None = None,
    parking: int | None = None,
    wireless: int | None = None,
    budget: float | None = None,
    ev_share: float | None = None,
    population: float | None = None,
    walk_m: float | None = None,
    drive_minutes: float | None = None,
    district_floor: float | None = None,
    own: Names = (),
    snap_m: float | None = None,
    rollout: Numbers = (),
    yearly_budget: Numbers = (),
    compare: Annotated[tuple[Method, ...], Parameter(consume_multiple=True)] = (),
    assumptions: Literal["shared", "paper"] | None = None,
    trips: str | None = None,
    nodes: str | None = None,
    routes: str | None = None,
    range_km: float | None = None,
    gamma: float | None = None,
    gamma_sweep: Numbers = (),
    existing: Names = (),
    exclude: Names = (),
    length_unit: Literal["km", "m", "mi", "ft"] | None = None,
    time_unit: Literal["min", "s", "h"] | None = None,
    speed_unit: Literal["km/h", "mph", "m/s"] | None = None,
    coordinates: Literal["degrees", "km", "m", "mi", "ft"] | None = None,
    trips_per: Literal["day", "peak-hour"] = "day",
    trip_scale: float = 1.0,
    assignment: Literal["dynamic", "static"] | None = None,
    time_limit: float | None = None,
    changes: Changes = (),
    reading: Reading = READING,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Choose stations for a town or a road network. Writes a scenario, its map and, with coordinates, GeoJSON.

    Args:
        out: The scenario file to write.
        net: A street map (.osm.pbf, .osm, GraphML, GMNS link.csv), a TNTP file, a table of links, nguyen-dupuis or
            grid-city.
        zones: Points or polygons with population, jobs or visits, as a table or GeoJSON. Default: the map's buildings.
        sites: Candidates and existing stations, by latitude and longitude or by node: a table, GeoJSON, or an export
            of AFDC, Open Charge Map or OCPI. Default: the map's car parks and fuel stations.
        log: A charging log of the town, which sets the hours, stays and energies of sessions.
        method: How to choose. Default: coverage for a street map, and flow-capture for a network with trips.
        fast: New fast stations. Without any count or budget: up to 4, with some slow ones.
        parking: New stations with slow chargers, where cars park.
        wireless: Wireless lanes, for flow-capture.
        budget: Money for sites and chargers; for flow-capture, for the sites alone.
        ev_share: Share of cars that is electric. Default: 0.2 for a town, and 0.028 for a trip table.
        population: The residents of the whole map, in place of the estimate.
        walk_m: The longest walk from a slow charger. Default: 400.
        drive_minutes: The longest drive to a fast station. Default: 5, or more on a coarse network.
        district_floor: The share of each district's demand that coverage must serve.
        own: The operators whose listed stations are yours. The others are then competitors.
        snap_m: Listed sites further than this from the streets are left out. Default: 250.
        rollout: Build over years, for the highest NPV: the electric share in each year.
        yearly_budget: The money for each year of the roll-out, or one sum for every year.
        compare: Other methods to run too. Every plan is then simulated on the same drivers.
        assumptions: With paper, a method takes its paper's own sessions and costs. Default: shared.
        trips: A TNTP file, or a table of origin, destination and trips.
        nodes: Positions: a TNTP file, or a table of node, x and y.
        routes: In place of --trips: a SUMO route file, or a table of route, hour and vehicles.
        range_km: The vehicles' range, for flow-capture and refuelling. Default: the mean trip of a trip table.
        gamma: How many demand points the robust method lets peak at once. Default: 1.
        gamma_sweep: Also give the robust plan's size and cost for each of these.
        existing: Nodes that have a fast station already, each as NODE or NODE=CHARGERS.
        exclude: Nodes where nothing may be built.
        length_unit: The unit of the links' lengths, if the file does not say.
        time_unit: The unit of the links' times, if the file does not say.
        speed_unit: The unit of the links' speeds, if the file does not say.
        coordinates: The unit of the nodes' positions. Default: whichever suits the links' lengths.
        trips_per: What the trip table counts.
        trip_scale: Multiplies the trips.
        assignment: How trips choose their routes. Default: dynamic for up to 5,000 pairs of zones.
        time_limit: Seconds for the search. Default: 120.
    """
    from evcs_gym import InputError
    from evcs_gym.io import check_writable
    from planning import siting, town, traffic
    from planning.siting.geojson import write_geojson

    if yearly_budget and not (rollout or any(change.startswith("rollout") for change in changes)):
        raise InputError("--yearly-budget needs --rollout; for one sum of money, give --budget")
    files = {"net": net, "trips": trips, "nodes": nodes, "routes": routes, "zones": zones, "log": log}
    units: dict[str, Any] = {"length": length_unit, "time": time_unit, "speed": speed_unit}
    units |= {"coordinates": coordinates, "trips": trips_per}
    source = options_from(traffic.TrafficSource, files, units=units, trip_scale=trip_scale, assignment=assignment)
    settings = {
        "method": method,
        "fast": fast,
        "parking": parking,
        "wireless": wireless,
        "budget": budget,
        "adoption": _given(ev_share=ev_share),
        "drivers": _given(population=population),
        "walk_m": walk_m,
        "drive_minutes": drive_minutes,
        "district_floor": district_floor,
        "own": own,
        "snap_m": snap_m,
        "rollout": {"ev_shares": rollout, "budgets": yearly_budget} if rollout or yearly_budget else None,
        "compare": compare,
        "assumptions": assumptions,
        "range_km": range_km,
        "gamma": gamma,
        "time_limit": time_limit,
    }
    options = options_from(siting.SiteOptions, settings, changes)
    output = Output(out, "map", force=force, as_json=as_json)
    layers = out.with_name(f"{out.stem}-map.geojson")
    hints = reading.hints()
    places = (siting.read_sites(sites, hints) if sites else siting.Sites()).with_nodes(existing, exclude)
    with progress_bar("Reading the network") as update:
        area = town.load_town(source, hints, update)
    if area.network.geographic:
        check_writable(layers, force=force)
    with progress_bar("Siting") as update:
        plan = siting.site(area, options, places, seed=seed)
        if gamma_sweep:
            plan = plan.with_table("gamma_sweep", siting.gamma_sweep(area, gamma_sweep, options, places))
        update(1, 1)
    if write_geojson(plan, layers, force=force):
        plan = replace(plan, notes=(*plan.notes, f"GeoJSON: {layers}"))
    if not as_json:
        plan = replace(plan, tables=_short_enough_to_print(plan.tables))
    output.finish(plan)


def _short_enough_to_print(tables: Mapping[str, "Rows"]) -> dict[str, "Rows"]:
    """Leave out the cells of demand, the sites' coordinates, and of long tables the rows that buy nothing."""
    printed = {name: rows for name, rows in tables.items() if name != "demand"}
    if len(printed["stations"]) > _MOST_ROWS_PRINTED:
        printed["stations"] = [row for row in printed["stations"] if row["cost"]]
    by_position = [row for row in printed.get("sites", ()) if row["latitude"] is not None]
    printed["sites"] = []
    if len(by_position) <= _MOST_ROWS_PRINTED:
        printed["sites"] = [row | {"longitude": None, "latitude": None} for row in by_position]
    return printed


def _given(**values: Any) -> dict[str, Any]:
    """Return the values that are not None."""
    return {name: value for name, value in values.items() if value is not None}
