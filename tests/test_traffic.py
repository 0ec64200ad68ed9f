import contextlib

import networkx as nx
import numpy as np
import pytest
from builders import damaged
from hypothesis import given
from hypothesis import strategies as st

from evcs_gym import InputError
from planning import traffic
from planning.traffic import tntp
from planning.traffic.charging_demand import Adoption
from planning.traffic.dynamic import queue_minutes
from planning.traffic.static import link_minutes

NET = """<NUMBER OF LINKS> 4\n<FIRST THRU NODE> 3\n<END OF METADATA>\n~ from to capacity length time b power ;
1 2 900 1 1 0.15 4 ;\n2 4 900 1 1 0.15 4 ;\n1 3 900 5 0 0.15 4 ;\n3 4 900 5 5 0.15 4 ;\n"""
TRIPS = "<TOTAL OD FLOW> 130\n<END OF METADATA>\nOrigin 1\n 2 : 30; 4 : 100; ~ a remark\n"


@pytest.fixture
def write(tmp_path):
    def written(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


@pytest.mark.parametrize(
    ("name", "unit", "best"), [("SiouxFalls", "km", 7_480_225.34), ("Anaheim", "ft", 1_419_913.85)]
)
def test_static_equilibrium_meets_the_best_known_cost(data, name, unit, best):
    roads = traffic.read_network(data / f"roads/{name}/{name}_net.tntp", units=traffic.Units(length=unit))
    flows = traffic.assign_static(
        roads, traffic.read_trips(data / f"roads/{name}/{name}_trips.tntp", roads), share=1, gap=1e-5
    )
    volumes = flows.by_link().T @ flows.daily
    assert volumes @ link_minutes(roads, volumes) == pytest.approx(best, rel=1e-3)


def test_static_routes_in_use_are_quickest_by_networkx():
    roads, trips = traffic.grid_city(4, 4, trips=150_000)
    flows = traffic.assign_static(roads, trips, gap=1e-7)
    minutes = link_minutes(roads, flows.by_link().T @ flows.flows.max(axis=1))
    graph = nx.DiGraph((a, b, {"weight": m}) for a, b, m in zip(roads.tails, roads.heads, minutes, strict=True))
    least, used = dict(nx.all_pairs_dijkstra_path_length(graph)), flows.daily > 1
    assert minutes.max() > 1.5 * roads.free_minutes.max()
    np.testing.assert_allclose(
        (flows.by_link() @ minutes)[used],
        [least[a][b] for a, b in zip(flows.origins[used], flows.destinations[used], strict=True)],
        rtol=1e-3,
    )


def test_zones_are_not_driven_through(write):
    roads = traffic.read_network(write("n.tntp", NET))
    flows = traffic.assign_dynamic(roads, traffic.read_trips(write("t.tntp", TRIPS), roads))
    np.testing.assert_allclose(flows.by_link().T @ flows.daily, [30, 0, 100, 100])


def test_a_point_queue_grows_and_clears_at_capacity(write):
    roads = traffic.read_network(write("n.csv", "from,to,length_km,minutes,capacity\na,b,10,10,1000\n"))
    inflows = np.zeros((1, 96))
    inflows[0, 40:44] = 500  # twice the capacity for an hour
    np.testing.assert_allclose(
        queue_minutes(roads, inflows)[0, 39:49] - 10, [0, 7.5, 22.5, 37.5, 52.5, 52.5, 37.5, 22.5, 7.5, 0]
    )


def test_drivers_take_the_long_way_only_while_the_short_one_is_jammed(write):
    roads = traffic.read_network(write("n.csv", "from,to,length_km,minutes,capacity\na,b,10,10,1000\na,b,20,20,9000\n"))
    profile = np.where((np.arange(24) >= 8) & (np.arange(24) < 14), 3000, 300)
    flows = traffic.assign_dynamic(
        roads,
        traffic.Trips(np.array([0]), np.array([1]), profile.sum(keepdims=True) * 1.0, profile / profile.sum()),
        gap=0.002,
    )
    by_link = flows.by_link().T @ flows.flows
    assert flows.gap <= 0.01
    np.testing.assert_allclose(by_link.sum(axis=0), profile)
    assert by_link[0, 9:14].mean() == pytest.approx(1000, rel=0.05)
    assert by_link[1, :8].sum() < 1


def test_graphs_and_route_files(write):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from((k, {"x": 8 + k / 100, "y": 47.0}) for k in (1, 2, 3))
    graph.add_edges_from([(1, 2, {"length": 800, "lanes": ["2", "3"]}), (2, 3, {"length": 750, "speed_kph": 30})])
    roads = traffic.from_networkx(graph)
    assert roads.geographic
    np.testing.assert_allclose([roads.free_minutes, roads.capacity], [[0.96, 1.5], [1800, 900]])
    sumo = """<routes><route id="r" edges="1 2"/><vehicle id="v" depart="3700" route="r"/>
    <flow id="f" begin="0" end="7200" number="10" route="r"/></routes>"""
    for file in (write("r.rou.xml", sumo), write("r.csv", "route,hour,vehicles\n1-2-3,0,5\n1-2-3,1,6\n")):
        np.testing.assert_allclose(traffic.read_routes(file, roads).flows[0, :3], [5, 6, 0])
    flows = traffic.read_routes(file, roads)
    rates = traffic.intercepted_rates(flows, "fast", [0, 2], Adoption(ev_share=1))
    np.testing.assert_allclose(rates[0], 5 * 0.65 * 0.7 * 0.6 / 2)


@pytest.mark.parametrize(("kind", "count"), [("fast", 13), ("parking", 13), ("wireless", 19)])
def test_intercepted_rates_take_indices_and_refuse_names(kind, count):
    flows = traffic.assign_static(*traffic.nguyen_dupuis())
    for places in (["6", "10"], [count], [-count - 1], [5.5], [np.nan], [True, False], 5):
        with pytest.raises(InputError, match=f"indices of .* from 0 to {count - 1}"):
            traffic.intercepted_rates(flows, kind, places, Adoption())
    expected = traffic.intercepted_rates(flows, kind, [1], Adoption())
    assert expected.sum() > 0
    for same in ([1.0], [1 - count], np.array([1], np.uint8)):
        np.testing.assert_array_equal(traffic.intercepted_rates(flows, kind, same, Adoption()), expected)
    assert traffic.intercepted_rates(flows, kind, [], Adoption()).shape == (24, 0)


def test_demand_from_speeds():
    demand = traffic.demand_from_speeds(
        [60, 35, 10], 2, 3, free_speed=60, jam_speed=10, free_density=10, jam_density=160
    )
    np.testing.assert_allclose(demand, 0.01 * 6 * np.array([10, 40, 160]))


def test_impossible_arguments_are_named():
    roads, trips = traffic.nguyen_dupuis()
    for assign in (traffic.assign_static, traffic.assign_dynamic):
        with pytest.raises(InputError, match="max_iterations"):
            assign(roads, trips, max_iterations=0)
    with pytest.raises(InputError, match="share"):
        traffic.assign_static(roads, trips, share=-1)
    with pytest.raises(InputError, match="did you mean 'parking'"):
        traffic.intercepted_rates(traffic.assign_static(roads, trips), "parkng", [1], Adoption())


def test_unreachable_trips_and_wrong_units_are_named(write):
    roads = traffic.read_network(write("n.tntp", NET))
    with pytest.raises(InputError, match=r"4.*1"):
        traffic.assign_static(roads, traffic.read_trips(write("t.csv", "origin,destination,trips\n4,1,5\n"), roads))
    with pytest.raises(InputError, match=r"`units\.length="):
        traffic.read_network(write("m.csv", "from,to,length,time\n1,2,5280,1\n"))
    with pytest.raises(InputError, match="cut short"):
        traffic.read_network(write("c.tntp", NET.rsplit("3 4", 1)[0]))


@given(st.integers(0, 10**6))
def test_damaged_tntp_text_is_read_or_refused(seed):
    for text, parse in (
        (NET, lambda t: tntp.parse_links(t, "x")[0]),
        (TRIPS, lambda t: tntp.parse_trips(t, "x")),
        ("node x y\n1 2 3 ;\n2 4 5 ;\n", lambda t: tntp.parse_nodes(t, "x")),
    ):
        for variant in damaged(text, seed):
            with contextlib.suppress(InputError):
                assert np.isfinite(parse(variant)).all()
