"""The command that chooses sites for stations."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from evcs_cli.options import READING, Changes, Force, Json, Reading, Seed
from evcs_cli.output import progress_bar
from evcs_cli.plans import Output, options_from

Names = Annotated[tuple[str, ...], Parameter(consume_multiple=True)]


def site(
    *,
    out: Path,
    net: str = "nguyen-dupuis",
    trips: str | None = None,
    nodes: str | None = None,
    routes: str | None = None,
    method: Literal[
        "flow-capture", "refuelling", "profit", "robust", "stochastic", "nominal", "wait-limit"
    ] = "flow-capture",
    fast: int | None = None,
    wireless: int | None = None,
    parking: int | None = None,
    budget: float | None = None,
    range_km: float | None = None,
    ev_share: float | None = None,
    gamma: float | None = None,
    gamma_sweep: Annotated[tuple[float, ...], Parameter(consume_multiple=True)] = (),
    sites: Path | None = None,
    existing: Names = (),
    exclude: Names = (),
    length_unit: Literal["km", "m", "mi", "ft"] | None = None,
    time_unit: Literal["min", "s", "h"] | None = None,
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
    """Choose stations for a road network. Writes a scenario and its map.

    Args:
        out: The scenario file to write.
        net: A TNTP file, a table of links, nguyen-dupuis or grid-city.
        trips: A TNTP file, or a table of origin, destination and trips.
        nodes: Positions: a TNTP file, or a table of node, x and y.
        routes: In place of --trips: a SUMO route file, or a table of route, hour and vehicles.
        method: How to choose.
        fast: Fast stations for flow-capture. With no count and no budget: 4, with 3 lanes and 1 lot.
        wireless: Wireless lanes for flow-capture.
        parking: Parking lots for flow-capture.
        budget: Money for the sites of flow-capture.
        range_km: Of the vehicles. Default: the mean trip.
        ev_share: Share of trips made by electric vehicles. Default: 0.028.
        gamma: How many demand points the robust method lets peak at once. Default: 1.
        gamma_sweep: Also give the robust plan's size and cost for each of these.
        sites: A table of node, status (candidate, existing or excluded) and cost.
        existing: Nodes that have a fast station already.
        exclude: Nodes where nothing may be built.
        length_unit: Of the links. Default: the heading's, or km.
        time_unit: Of the links. Default: the heading's, or min.
        coordinates: Of the nodes. Default: whichever suits the links' lengths.
        trips_per: What the trip table counts.
        trip_scale: Multiplies the trips.
        assignment: Default: dynamic for up to 5,000 pairs of zones.
        time_limit: Seconds for the search. Default: 120.
    """
    flags = dict(locals())
    from dataclasses import replace

    from planning import siting, traffic

    units = {"length": length_unit, "time": time_unit, "coordinates": coordinates, "trips": trips_per}
    source = options_from(traffic.TrafficSource, flags, units=units)
    options = options_from(
        siting.SiteOptions, flags, changes, adoption={} if ev_share is None else {"ev_share": ev_share}
    )
    output, hints = Output(out, "map", force=force, as_json=as_json), reading.hints()
    places = siting.read_sites(sites, replace(hints, columns={})) if sites else siting.Sites()
    places = replace(places, existing=places.existing + existing, excluded=places.excluded + exclude)
    with progress_bar("Assigning traffic") as update:
        flows = traffic.load_traffic(source, hints, update)
    with progress_bar("Siting") as update:
        plan = siting.site(flows, options, places, seed=seed)
        if gamma_sweep:
            plan = plan.with_table("gamma_sweep", siting.gamma_sweep(flows, gamma_sweep, options, places))
        update(1, 1)
    output.finish(plan)
