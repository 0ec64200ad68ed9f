"""Road files follow their specifications: TNTP, GMNS and SUMO."""

import gzip

import numpy as np
import pytest

from evcs_gym import InputError
from evcs_gym.data import Hints
from planning.traffic import TrafficSource, Units, assign_dynamic, read_network, read_routes, read_trips
from planning.traffic.static import link_minutes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MILE = 1.609344
GMNS = "link_id,from_node_id,to_node_id,directed,length,capacity,free_speed,lanes,allowed_uses\n"


@pytest.fixture
def write(tmp_path):
    def written(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return written


def test_a_capacity_of_one_gives_the_curves_and_routes_of_the_plain_form(write):
    links = [(1, 2, 1500, 4, 4), (1, 3, 900, 5, 3.5), (3, 2, 2200, 6, 6)]

    def network(form):
        rows = "".join(
            f"{a} {b} {form(capacity, power)[0]} {km} {km} {form(capacity, power)[1]} {power};\n"
            for a, b, capacity, km, power in links
        )
        return read_network(write("net.tntp", f"<END OF METADATA>\n{rows}2 1 1 3 3 0 0;\n"))

    plain, folded = network(lambda c, _: (c, 0.15)), network(lambda c, power: (1, 0.15 / c**power))
    volumes = np.array([1800.0, 700, 3000, 500])
    by_hand = [km * (1 + 0.15 * (v / c) ** power) for (*_, c, km, power), v in zip(links, volumes, strict=False)]
    np.testing.assert_allclose(link_minutes(folded, volumes), [*by_hand, 3])
    trips = write("trips.csv", "origin,destination,trips\n1,2,6000\n2,1,6000\n")
    for roads in (plain, folded):
        flows = assign_dynamic(roads, read_trips(trips, roads))
        np.testing.assert_allclose(flows.by_link().T @ flows.daily, [6000, 0, 0, 6000], atol=1e-6)


def test_gmns_units_come_from_its_config_and_capacity_is_per_lane(write):
    write("config.csv", "dataset_name,short_length,long_length,speed,crs\nmine,foot,mile,mph,\n")
    write("use_group.csv", 'use_group,uses\nmotorised,"truck, sov"\nactive,"walk, bike"\n')
    rows = "a,1,2,true,3,1700,45,3,motorised\nb,2,3,false,1,,30,,\n"
    rows += "c,3,4,true,1,0,10,0,active\nd,4,1,1,2,900,60,1,bike;AUTO\n"
    roads = read_network(write("link.csv", GMNS + rows))
    assert roads.link_ids == ("a", "b", "d", "-b")
    assert roads.link_name(3) == "3→2"
    np.testing.assert_allclose(roads.length_km, np.array([3, 1, 2, 1]) * MILE)
    np.testing.assert_allclose([roads.free_minutes, roads.capacity], [[4, 2, 2, 2], [5100, 900, 900, 900]])


def test_without_a_config_speeds_follow_the_lengths_and_that_is_said(write):
    path = write("link.csv", GMNS + "a,1,2,1,3,1700,45,3,auto\n")
    with pytest.warns(UserWarning, match="read as mph"):
        assert read_network(path, units=Units(length="mi")).free_minutes == pytest.approx([4])
    assert read_network(path, units=Units(length="mi", speed="km/h")).free_minutes == pytest.approx([4 * MILE])


def test_a_plain_tables_capacity_is_the_whole_links(write):
    roads = read_network(write("l.csv", "from,to,length_in_mile,speed_limit_in_mph,capacity,lanes\n1,2,3,45,1700,3\n"))
    np.testing.assert_allclose([roads.free_minutes, roads.capacity], [[4], [1700]])


@pytest.mark.parametrize("per_km", [1, 1000, 1 / MILE, 3280.84])
def test_the_positions_show_the_unit_of_length(write, per_km):
    write("node.csv", "node_id,name,x_coord,y_coord\n1,,10.7512,59.9113\n2,,10.7512,59.9203\n3,,10.7691,59.9203\n")
    rows = f"a,1,2,1,{1.05 * per_km},900,50,1,\nb,2,3,1,,900,50,1,\n"
    roads = read_network(write("link.csv", GMNS + rows), units=Units(speed="km/h"))
    assert roads.geographic
    np.testing.assert_allclose(roads.length_km, [1.05, 1], rtol=0.01)


def test_a_config_that_the_positions_contradict_gets_a_warning(write):
    write("config.csv", "long_length,speed,crs\nmile,kph,32632\n")
    write("node.csv", "node_id,x_coord,y_coord\n1,500100,5000000\n2,500100,5000800\n")
    with pytest.warns(UserWarning, match="said to be in mi, but the positions show m"):
        roads = read_network(write("link.csv", GMNS + "a,1,2,1,800,900,48,1,\n"))
    np.testing.assert_allclose([*roads.free_minutes, *roads.positions[0]], [1, 9, 45.15], atol=0.01)


def test_lengths_that_no_road_has_are_refused(write):
    path = write("link.csv", GMNS + "a,1,2,1,1320,900,30,1,\n")
    with pytest.raises(InputError, match=r"1,320 km long.*units\.length='ft'"):
        read_network(path)
    with pytest.warns(UserWarning, match="median link is 80 km"):
        read_network(write("few.csv", "from,to,length\n1,2,80\n"))
    with pytest.raises(InputError, match="80 km long"):
        read_network(write("many.csv", "from,to,length\n" + "".join(f"{k},{k + 1},80\n" for k in range(900))))


def test_zones_start_at_their_nodes(write):
    write("node.csv", "node_id,zone_id,x_coord,y_coord\n1,,0,0\n2,1,1,0\n3,2,2,0\n")
    roads = read_network(write("link.csv", GMNS + "a,1,2,0,1,900,50,1,\nb,2,3,0,1,900,50,1,\n"))
    with pytest.warns(UserWarning, match="each zone's trips"):
        trips = read_trips(write("demand.csv", "o_zone_id,d_zone_id,volume\n1,2,70\n"), roads)
    assert (roads.nodes[trips.origins[0]], roads.nodes[trips.destinations[0]]) == ("2", "3")


def test_a_role_can_be_given_for_one_file(write):
    links, nodes = write("l.csv", "from,to,km\n1,2,3\n"), write("n.csv", "nr,x,y\n1,0,0\n2,3,0\n")
    assert read_network(links, nodes, hints=Hints({"n.csv:node": "nr", "other.csv:from": "x"})).positions[1, 0] == 3


def test_a_node_at_two_positions_is_refused(write):
    links = write("l.csv", "from,to,km\n1,2,3\n")
    with pytest.raises(InputError, match=r"line 4.*another position"):
        read_network(links, write("n.csv", "node,x,y\n1,0,0\n2,3,0\n1,0,9\n"))


def test_a_source_lists_every_gmns_file_that_is_read(write):
    paths = [write(f"city_{name}.csv", "") for name in ("link", "node", "config", "use_group")]
    assert TrafficSource(net=str(paths[0])).files == paths


def test_cambridge(data):
    with pytest.warns(UserWarning, match="more than any lane carries"):
        roads = read_network(data / "towns/cambridge/link.csv")
    assert (len(roads.tails), roads.geographic) == (1885, True)
    assert np.median(roads.length_km / roads.free_minutes * 60) == pytest.approx(40)
    assert 0.01 < np.median(roads.length_km) < 0.03


@pytest.mark.parametrize(
    ("xml", "by_hour"),
    [
        ('<interval begin="25200" end="32400"><flow id="f" route="r" vehsPerHour="40"/></interval>', {7: 40, 8: 40}),
        ('<interval begin="0" end="7200"><flow id="f" route="r" begin="3600" number="9"/></interval>', {1: 9}),
        ('<flow id="f" route="r" begin="7:00:00" number="450" period="12"/>', {7: 300, 8: 150}),
        ('<flow id="f" route="r" begin="0" number="90" probability="0.025"/>', {0: 90}),
        ('<flow id="f" route="r" begin="3600" end="5400" perHour="80"/>', {1: 40}),
        ('<flow id="f" route="r" begin="0" end="3600" period="exp(0.01)"/>', {0: 36}),
        ('<flow id="f" route="r" begin="0" end="345600" vehsPerHour="7"/>', dict.fromkeys(range(24), 7)),
        ('<flow id="f" route="r" begin="0" end="90000" vehsPerHour="7"/>', dict.fromkeys(range(24), 7)),
        ('<vehicle id="a" route="r" depart="30000"/><vehicle id="b" route="r" depart="120000"/>', {8: 0.5, 9: 0.5}),
        (
            '<vType id="b" vClass="bicycle"/><vehicle id="a" type="b" route="r" depart="0"/>'
            '<vehicle id="c" route="r" depart="1"/>',
            {0: 1},
        ),
        (
            '<routeDistribution id="d" routes="r r" probabilities="1 3"/>'
            '<flow id="f" route="d" end="3600" number="8"/>',
            {0: 8},
        ),
    ],
    ids=range(11),
)
def test_sumo_flows(write, tmp_path, xml, by_hour):
    roads = read_network(write("links.csv", "id,from,to,length_km\nin,a,b,1\nout,b,c,1\n"))
    text = f'<?xml version="1.0" encoding="UTF-8"?><routes><route id="r" edges="in out"/>{xml}</routes>'
    (tmp_path / "r.rou.xml.gz").write_bytes(gzip.compress(text.encode()))
    flows = read_routes(tmp_path / "r.rou.xml.gz", roads).flows
    np.testing.assert_allclose(flows[0], [by_hour.get(hour, 0) for hour in range(24)], atol=1e-4)
