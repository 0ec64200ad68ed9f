"""Streets, zones and station lists as they come."""

import bz2
import json

import numpy as np
import pandas as pd
import pyproj
import pytest

from evcs_gym import InputError
from planning.siting import SiteOptions, Sites, read_sites
from planning.siting.locations import locate
from planning.town import Drivers, Place, load_town, write_made_up_town
from planning.town.demand import charging_demand
from planning.traffic import Adoption, TrafficSource

GEOD = pyproj.Geod(ellps="WGS84")
# A block of about 550 m × 550 m with corners 1 to 4, and nodes outside it.
NODES = {1: (10, 60), 2: (10.01, 60), 3: (10.01, 60.005), 4: (10, 60.005), 5: (10.02, 60), 6: (9.99, 60)}
NODES |= {7: (10.05, 60.05), 8: (10.051, 60.05), 9: (10, 59.995), 10: (10.01, 60.01)}
WAYS = [
    ([1, 2], {"highway": "primary", "maxspeed": "30 mph"}),
    ([2, 3], {"highway": "residential", "oneway": "yes"}),
    ([4, 3], {"highway": "tertiary", "oneway": "-1", "maxspeed": "DE:urban"}),
    ([4, 1, 99, 7], {"highway": "residential", "access": "no", "motorcar": "yes"}),  # node 99 lies outside the extract
    ([1, 3], {"highway": "footway"}),
    ([2, 4], {"highway": "service", "access": "private"}),
    ([1, 9], {"highway": "service", "service": "driveway"}),
    ([3, 10], {"highway": "motorway"}),  # one-way by its class, and so a dead end
    ([2, 5], {"highway": "residential", "oneway": "yes"}),
    ([7, 8], {"highway": "residential"}),
]


def osm_text(nodes=NODES, ways=WAYS, node_tags=None, sign=1, ways_first=False, extra=""):
    def tags(pairs):
        return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in pairs.items())

    points = [
        f'<node id="{sign * k}" lon="{x}" lat="{y}">{tags((node_tags or {}).get(k, {}))}</node>'
        for k, (x, y) in nodes.items()
    ]
    lines = [
        f'<way id="{sign * k}">' + "".join(f'<nd ref="{sign * n}"/>' for n in refs) + f"{tags(pairs)}</way>"
        for k, (refs, pairs) in enumerate(ways, 1)
    ]
    return '<osm version="0.6">' + "".join(lines + points if ways_first else points + lines) + extra + "</osm>"


@pytest.fixture
def write(tmp_path):
    def write(name, content, encoding="utf-8"):
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return str(tmp_path / name)

    return write


@pytest.fixture
def block(write):
    return write("block.osm", osm_text())


def links_of(network):
    return {network.link_name(k).replace("-", ""): k for k in range(len(network.tails))}


@pytest.mark.parametrize("form", ["plain", "ways first", "negative ids", "bz2", "pbf", "misnamed", "utf-16"])
def test_an_extract_gives_the_streets_that_cars_may_drive(write, tmp_path, form):
    text = osm_text(sign=-1 if form == "negative ids" else 1, ways_first=form == "ways first")
    path = write("a.osm.bz2", bz2.compress(text.encode())) if form == "bz2" else write("a.osm", text)
    if form == "misnamed":
        path = write("export.txt", text)
    if form == "utf-16":
        path = write("a.osm", f'<?xml version="1.0" encoding="UTF-8"?>{text}', "utf-16")
    if form == "pbf":
        import osmium

        with osmium.SimpleWriter(path := str(tmp_path / "a.osm.pbf")) as writer:
            osmium.apply(str(tmp_path / "a.osm"), writer)
    town = load_town(path)
    network, links = town.network, links_of(town.network)
    assert set(links) == {"1→2", "2→1", "2→3", "3→4", "4→1", "1→4"}
    speeds = 60 * network.length_km / network.free_minutes
    assert speeds[[links["1→2"], links["2→3"], links["3→4"]]] == pytest.approx([48.28, 30, 40], abs=0.01)
    assert 1000 * network.length_km[links["1→2"]] == pytest.approx(GEOD.inv(*NODES[1], *NODES[2])[2], rel=0.005)
    assert "3 pieces with 4 nodes" in town.notes[0]


def test_walks_ignore_one_way_streets_and_drives_obey_them(block):
    streets = load_town(block).streets
    two, three = streets.network.index_of([2, 3], "")[:, None]
    assert streets.walks_m(two, three, np.array([600])).data == pytest.approx([556], abs=1)
    assert streets.walks_m(two, three, np.array([500])).nnz == 0
    there, back = (streets.drives_minutes(*ends, np.array([9])).data[0] for ends in ((three, two), (two, three)))
    assert there == pytest.approx(0.556 / 30 * 60, rel=0.01)
    assert back == pytest.approx(0.556 * 60 * (1 / 40 + 1 / 30 + 1 / 48.28), rel=0.01)


@pytest.mark.parametrize(
    ("name", "content"), [("a.osm", "<osm><node"), ("a.osm.pbf", "junk"), ("a.graphml", "<graphml")]
)
def test_a_damaged_map_is_refused(write, name, content):
    with pytest.raises(InputError, match=r"a\.(osm|graphml)"):
        load_town(write(name, content))
    with pytest.raises(InputError, match="no streets that cars may use"):
        load_town(write("paths.osm", osm_text(ways=[([1, 2], {"highway": "cycleway"})])))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_projected_simplified_graphml(tmp_path, encoding):
    import networkx as nx

    project = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform
    graph = nx.MultiDiGraph(crs="EPSG:32632")
    for node in (1, 2, 3):
        graph.add_node(node, **dict(zip("xy", map(str, project(*NODES[node])), strict=True)))
    bend = ", ".join("{} {}".format(*project(*NODES[node])) for node in (3, 4, 1))
    graph.add_edge(1, 2, length="600", highway="['residential', 'tertiary']", maxspeed="['20', '50']")
    graph.add_edge(2, 3, length="550", highway="primary", travel_time="33")
    graph.add_edge(3, 1, length="1100", highway="residential", geometry=f"LINESTRING ({bend})")
    graph.add_edge(1, 3, length="780", highway="['footway', 'residential']")
    nx.write_graphml(graph, tmp_path / "g.graphml")
    text = (tmp_path / "g.graphml").read_text("utf-8")
    (tmp_path / "g.graphml").write_text(text, encoding)  # as an editor saves it, with the old declaration
    streets = load_town(tmp_path / "g.graphml").streets
    minutes = {name: streets.network.free_minutes[k] for name, k in links_of(streets.network).items()}
    assert minutes == pytest.approx({"1→2": 1.8, "2→3": 0.55, "3→1": 2.2})
    assert streets.snap(np.array(NODES[4]))[1] < 1


def test_buildings_give_residents_and_jobs_and_places_give_candidates(write):
    def square(first, x, y, side):  # in metres
        steps = [(0, 0), (1, 0), (1, 1), (0, 1)]
        return {
            first + k: (x + east * side / 55_597, y + north * side / 111_195) for k, (east, north) in enumerate(steps)
        }

    nodes, ways = dict(NODES), list(WAYS)
    for k, use in enumerate(["apartments"] * 4 + ["office", "garage"]):
        nodes |= square(100 + 4 * k, 10.0002 + 0.0005 * k, 60.0002, 20)
        ways.append(([*range(100 + 4 * k, 104 + 4 * k), 100 + 4 * k], {"building": use, "building:levels": 5}))
    nodes |= square(200, 10.009, 60.004, 40) | square(210, 10.0092, 60.0041, 20)
    ways += [([200, 201, 202], {}), ([202, 203, 200], {}), ([210, 211, 212, 213, 210], {})]
    members = "".join(f'<member type="way" ref="{len(ways) - k}" role=""/>' for k in range(3))
    courtyard = f'<relation id="1">{members}<tag k="type" v="multipolygon"/><tag k="building" v="house"/></relation>'
    nodes |= dict.fromkeys(range(300, 304), (10.0001, 60.0049))
    tags = {
        300: {"amenity": "parking", "name": "Square", "capacity": 10},
        301: {"amenity": "parking", "access": "private"},
        302: {"amenity": "fuel"},
        303: {"amenity": "charging_station", "capacity": 3, "socket:type2_combo:output": "150 kW"},
    }
    town = load_town(write("a.osm", osm_text(nodes, ways, tags, extra=courtyard)))
    at = town.network.index_of([1, 3], "")
    assert town.activity.residents[at] == pytest.approx([4 * 400 * 5 / 50, (1600 - 400) * 3 / 50], rel=0.01)
    assert town.activity.jobs.sum() == pytest.approx(400 * 5 / 50, rel=0.01)
    found = [(p.status, p.kind, p.chargers, p.power_kw, p.max_chargers) for p in town.places]
    assert found == [
        ("candidate", None, 0, None, 5),
        ("candidate", "fast", 0, None, None),
        ("competitor", "fast", 3, 150, None),
    ]


def test_zones_as_points_in_any_spelling(write, block):
    rows = "Breite;Länge;Population;Jobs;District\n60,000;10,001;1.200;0;Süd\n"
    rows += "60,005;10,010;300;50;Nord\n61,0;10,0;999;9;Fern\n"
    zones = {
        "file": write("z.csv", rows, "cp1252"),
        "columns": {"latitude": "Breite", "longitude": "Länge"},
        "decimal": ",",
    }
    town = load_town(TrafficSource(net=block, zones=zones))
    at, activity = town.network.index_of([1, 3], ""), town.activity
    assert activity.residents[at].tolist() == [1200, 300] and activity.jobs.sum() == 50
    assert [activity.districts[k] for k in activity.district[at]] == ["Süd", "Nord"]
    assert "1 of its 3 rows" in town.notes[1]
    with pytest.raises(InputError, match="swapped"):
        load_town(TrafficSource(net=block, zones=write("s.csv", "lat,lon,population\n10,60,5\n")))
    with pytest.raises(InputError, match=r"line 2.*no amount"):
        load_town(TrafficSource(net=block, zones=write("s.csv", "lat,lon,population\n60,10,-5\n")))


def test_polygons_are_spread_and_count_only_where_the_map_is(write, tmp_path):
    net = str(write_made_up_town(tmp_path / "t.osm", blocks=12))
    points = load_town(net).streets.points
    (west, south), (east, north) = np.quantile(points, [0.25, 0.75], axis=0)
    project = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform

    def residents(east):
        ring = [project(x, y) for x, y in ((west, south), (east, south), (east, north), (west, north), (west, south))]
        feature = {
            "type": "Feature",
            "properties": {"pop": 1000},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }
        crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
        zones = write("z.geojson", {"type": "FeatureCollection", "crs": crs, "features": [feature]})
        return load_town(TrafficSource(net=net, zones=zones)).activity.residents

    inside = (points > (west, south)).all(axis=1) & (points < (east, north)).all(axis=1)
    assert residents(east).sum() == pytest.approx(1000) and (residents(east)[inside] > 0).all()
    assert residents(west + 10 * (points[:, 0].max() - west)).sum() == pytest.approx(100, rel=0.15)


def test_demand_conserves_energy(write, block):
    zones = write("z.csv", "node,population,jobs\n1,3000,0\n3,1000,700\n")
    town = load_town(TrafficSource(net=block, zones=zones))
    drivers = Drivers(cars_per_resident=0.5, km_per_day=40, kwh_per_km=0.18, public_share=0.5, overnight={"share": 0.4})
    demand = charging_demand(town, drivers, Adoption(ev_share=0.1))
    assert demand.vehicle_kwh == pytest.approx(200 * 40 * 0.18)
    assert demand.kwh.sum(axis=1) == pytest.approx(720 * np.array([0.4, 0.12, 0.08, 0.4]))
    assert demand.kwh[:2, town.network.index_of([3], "")[0]] == pytest.approx([720 * 0.4 / 4, 720 * 0.12])
    assert charging_demand(town, Drivers(vehicles=10), Adoption()).vehicle_kwh == pytest.approx(70)
    with pytest.raises(InputError, match=r"add up to 1\.2"):
        Drivers.from_dict({"fast": {"share": 0.7}, "overnight": {"share": 0.5}})


def test_a_log_calibrates_the_sessions(write, block):
    days = pd.date_range("2024-03-01", periods=41)
    sessions = [
        (day + pd.Timedelta(hours=hour), day + pd.Timedelta(hours=hour + stay), kwh)
        for day in days
        for hour, stay, kwh in ((21.5, 9, 30), (14.25, 1.5, 10))
    ]
    log = write("log.csv", pd.DataFrame(sessions, columns=["start", "end", "energy_kwh"]).to_csv(index=False))
    town = load_town(TrafficSource(net=block, log=log))
    night, work, visit, fast = charging_demand(town, Drivers(), Adoption()).purposes
    assert (night.session_kwh, night.stay_hours, night.arrivals[21]) == pytest.approx((30, 9, 1))
    assert (visit.session_kwh, visit.stay_hours, visit.arrivals[14]) == pytest.approx((10, 1.5, 1))
    assert [p.share for p in (night, work, visit, fast)] == pytest.approx([0.375, 0, 0.125, 0.5], abs=1e-9)
    assert charging_demand(town, Drivers(vehicles=1), Adoption()).kwh.sum() == pytest.approx(40)


def test_a_number_of_electric_cars_sets_their_share_of_a_trip_table(write):
    links, trips = write("l.csv", "from,to,km\na,b,10\n"), write("t.csv", "origin,destination,trips\na,b,7000\n")
    town = load_town(TrafficSource(net=links, trips=trips, assignment="static"))
    demand = charging_demand(town, Drivers(vehicles=200), Adoption())
    assert demand.ev_share == pytest.approx(200 * 35 / 70_000)
    assert demand.at_ev_share(0.3).vehicle_kwh == pytest.approx(0.3 * 70_000 * 0.2)  # as a roll-out takes it


def summary(sites):
    return [(p.name, p.status, p.kind, p.chargers, p.power_kw) for p in sites.listed()]


@pytest.mark.parametrize("as_json", [False, True])
def test_an_afdc_export(write, as_json):
    columns = ["Fuel Type Code", "Station Name", "Status Code", "Access Code", "EV Level1 EVSE Num"]
    columns += ["EV Level2 EVSE Num", "EV DC Fast Count", "EV Network", "Latitude", "Longitude", "ID"]
    rows = [
        ("ELEC", "Both", "E", "public", None, 4, 2, "Volt", 60.0001, 10.0, 1),
        ("ELEC", "Staff", "E", "private", None, 6, None, "Volt", 60.0, 10.0, 2),
        ("ELEC", "Soon", "P", "public", None, 2, None, "Volt", 60.0, 10.0, 3),
        ("CNG", "Gas", "E", "public", None, None, None, None, 60.0, 10.0, 4),
        ("ELEC", "Socket", "E", "public", 2, None, None, None, 60.0, 10.0, 5),
    ]
    if as_json:
        keys = [name.lower().replace(" ", "_").replace("fast_count", "fast_num") for name in columns]
        path = write(
            "a.json", {"total_results": 5, "fuel_stations": [dict(zip(keys, row, strict=True)) for row in rows]}
        )
    else:
        path = write("a.csv", pd.DataFrame(rows, columns=columns).to_csv(index=False, sep=";", decimal=","), "utf-16")
    sites = read_sites(path)
    assert summary(sites) == [("Both", "existing", "fast", 2, None), ("Both", "existing", "parking", 4, None)]
    assert (sites.places[0].latitude, sites.places[0].operator) == (60.0001, "Volt")
    assert "1 private, 1 planned or closed, 1 for other fuels, 1 with Level 1" in sites.notes[-1]


def test_open_charge_map_and_ocpi(write):
    def poi(title, **more):
        return {"ID": 1, "AddressInfo": {"Title": title, "Latitude": 60, "Longitude": 10}, "UsageTypeID": 1} | more

    plugs = [{"PowerKW": 50, "Quantity": 1}, {"PowerKW": 50}, {"PowerKW": 43, "LevelID": 3}]
    stations = [
        poi("Three plugs", NumberOfPoints=1, Connections=plugs),
        poi("Mixed", Connections=[{"PowerKW": 22, "Quantity": 4}, {"LevelID": 3, "Quantity": 2}]),
        poi("Home", UsageTypeID=None, UsageType={"ID": 2}, Connections=plugs),
        poi("Planned", StatusTypeID=150, Connections=plugs),
    ]
    assert summary(read_sites(write("ocm.json", stations))) == [
        ("Three plugs", "existing", "fast", 1, 50),
        ("Mixed", "existing", "parking", 4, 22),
        ("Mixed", "existing", "fast", 2, None),
    ]
    ac = {"power_type": "AC_3_PHASE", "max_voltage": 230, "max_amperage": 16}
    dc = {"power_type": "DC", "max_voltage": 920, "max_amperage": 400, "max_electric_power": 150_000}
    evses = [{"connectors": [ac, ac]}, {"connectors": [ac, dc]}, {"status": "REMOVED", "connectors": [dc]}]
    location = {"name": "Hub", "coordinates": {"latitude": "60.001", "longitude": "10.000"}, "evses": evses}
    sites = read_sites(write("ocpi.json", {"status_code": 1000, "data": [location, location | {"publish": False}]}))
    assert summary(sites) == [("Hub", "existing", "parking", 1, 11), ("Hub", "existing", "fast", 1, 150)]
    assert sites.places[0].latitude == 60.001


def test_a_list_of_nodes_reads_as_before(write):
    sites = read_sites(write("s.csv", "id,status,cost\n5,Existing,\n6,excluded,\n12,,7000\n"))
    assert sites == Sites(("12",), ("5",), ("6",), {"12": 7000})
    with pytest.raises(InputError, match=r"line 2.*is no status"):
        read_sites(write("s.csv", "node,status\n5,perhaps\n"))
    with pytest.raises(InputError, match="no longitude and latitude"):
        read_sites(write("s.csv", "name,x,y\nA,385000,6672000\n"))


def test_a_candidate_without_room_is_left_out_and_counted(write):
    sites = read_sites(write("s.csv", "node,max_chargers\n5,0\n6,3\n"))
    assert [(place.node, place.max_chargers) for place in sites.listed()] == [("6", 3)]
    assert "1 without room" in sites.notes[-1]


def test_a_station_without_a_kind_gets_it_from_its_power(block):
    places = tuple(Place(f"{kw} kW", "existing", node="1", power_kw=kw) for kw in (11, 50))
    found = locate(load_town(block), Sites(places=places), SiteOptions())
    assert [each.place.kind for each in found.stations] == ["parking", "fast"]


def test_sites_are_snapped_to_the_street_and_far_ones_are_named(block):
    town = load_town(block)
    post = {"status": "existing", "kind": "parking", "chargers": 2, "latitude": 60.0}
    places = (
        Place("Mid-block", longitude=10.007, latitude=59.9991),
        Place("Farm", longitude=10.0, latitude=59.99),
        Place("Post A", longitude=10.0, operator="Us", **post),
        Place("Post B", longitude=10.0002, operator="Us", **post),
        Place("Rival", longitude=10.0001, operator="Them", **post),
    )
    found = locate(town, Sites(places=places), SiteOptions(own=["us"]))
    assert (found.records[0].node, found.records[0].distance_m) == ("2", pytest.approx(100, abs=1))
    assert not found.records[1].used and "Farm (1,112 m)" in " ".join(found.notes)
    stations = [(each.place.name, each.place.status, each.place.chargers) for each in found.stations]
    assert stations == [("Post A", "existing", 4), ("Rival", "competitor", 2)]
    with pytest.raises(InputError, match="swapped"):
        locate(town, Sites(places=(Place("A", longitude=60, latitude=10),)), SiteOptions())
    with pytest.raises(InputError, match="did you mean 'Them'"):
        locate(town, Sites(places=places), SiteOptions(own=["Thema"]))
