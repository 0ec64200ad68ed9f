"""From a town's files to a plan."""

import json

import gymnasium as gym
import networkx as nx
import numpy as np
import pandas as pd
import pytest

from evcs_gym import InputError, load_scenario
from planning import InfeasibleError, SiteOptions, site
from planning.economics.ledger import ledger
from planning.operation.running import operate
from planning.siting import Sites, plan_geojson
from planning.siting.capture_plan import scenario_at
from planning.town import Place, load_town, write_made_up_town


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return load_town(write_made_up_town(tmp_path_factory.mktemp("town") / "town.osm", blocks=10, car_parks=12))


def central(town, **fields):
    longitude, latitude = np.median(town.streets.points, axis=0)
    return Sites(places=(Place("Hall", longitude=longitude, latitude=latitude, **fields),))


def test_a_map_and_a_count_are_enough(evcs, tmp_path):
    write_made_up_town("town.osm", blocks=10, car_parks=12)
    plan = evcs("site", "--net", "town.osm", "--fast", 3, "--out", "plan.toml")
    scenario = load_scenario("plan.toml")
    assert plan["method"] == "coverage" and plan["optimal"]
    assert [s.kind for s in scenario.stations] == ["fast"] * 3
    assert all(s.name.startswith(("Car park", "Fuel station")) for s in scenario.stations)
    assert plan["planned_kwh"] == pytest.approx(plan["public_kwh"] / 2, rel=1e-3)
    features = json.loads((tmp_path / "plan-map.geojson").read_text())["features"]
    assert features[0]["geometry"]["coordinates"] == [scenario.stations[0].longitude, scenario.stations[0].latitude]
    unserved = sum(f["properties"]["unserved_kwh"] for f in features if f["properties"]["layer"] == "demand")
    assert unserved == pytest.approx(plan["public_kwh"] / 2, rel=1e-3)
    assert (tmp_path / "plan-map.png").exists()
    assert gym.make("evcs/Pricing-v0", scenario="plan.toml").reset(seed=0)[0].shape == (7,)
    assert "already exists" in evcs("site", "--net", "town.osm", "--out", "plan.toml", code=2)


def test_a_budget_is_kept_and_the_queues_deliver_what_is_promised(town):
    costs = {"chargers": [{"power_kw": 150, "cost": 70_000}, {"power_kw": 7, "cost": 3000}], "connection_per_kw": 50}
    plan = site(town, SiteOptions(budget=420_000, costs=costs, max_sites=6))
    stations = plan.scenario.stations
    assert {(s.kind, s.power_kw) for s in stations} == {("fast", 150), ("parking", 7)}
    prices = {"fast": (100_000, 70_000 + 50 * 150 / 0.95, 4000), "parking": (20_000, 3000 + 50 * 7 / 0.95, 0)}
    bought = sum(np.dot(prices[s.kind], (1, s.chargers, s.waiting_places)) for s in stations)
    assert 380_000 < plan.facts["capital_cost"] == pytest.approx(bought) and bought <= 420_000
    for row in plan.records["service"]:
        assert row.simulated >= 0.9 and row.simulated == pytest.approx(row.promised, abs=0.025)
    for row in plan.records["served"]:
        assert row.own_kwh + row.no_room_kwh + row.out_of_reach_kwh == pytest.approx(row.demand_kwh, abs=0.01)
    delivered = operate(plan.scenario, runs=20).daily["energy_kwh"].sum(axis=1).mean()
    assert 0.9 * plan.summary.planned_kwh < delivered < plan.summary.planned_kwh <= plan.summary.public_kwh


def test_what_is_in_reach_equals_a_walk_by_networkx(town):
    node, network = town.network.nodes[60], town.network
    plan = site(town, SiteOptions(parking=1, walk_m=350, drivers={"vehicles": 5}), Sites(candidates=(node,)))
    graph = nx.Graph()
    graph.add_weighted_edges_from(zip(network.tails, network.heads, network.length_km, strict=True))
    near = list(nx.single_source_dijkstra_path_length(graph, 60, cutoff=0.35))
    overnight, residents = plan.records["served"][0], town.activity.residents
    assert overnight.own_kwh / overnight.demand_kwh == pytest.approx(residents[near].sum() / residents.sum(), abs=1e-3)


def test_existing_chargers_are_free_and_competitors_take_drivers(town):
    options = SiteOptions(fast=1)
    own, rival = (
        site(town, options, central(town, status=status, kind="fast", chargers=3))
        for status in ("existing", "competitor")
    )
    assert own.scenario.names[0] == "Hall" and (own.summary.existing_chargers, own.tables["stations"][0]["cost"]) == (
        3,
        0,
    )
    assert "Hall" not in rival.scenario.names and rival.summary.competitors_chargers == 3
    taken = rival.records["served"][3].competitors_kwh
    assert 0 < taken == pytest.approx(own.summary.planned_kwh - rival.summary.planned_kwh, rel=1e-3)
    alone = site(town, SiteOptions(fast=0), central(town, status="existing", kind="fast", chargers=3))
    before, after = (sum(plan.scenario.stations[0].arrivals_per_hour) for plan in (alone, own))
    assert after == pytest.approx(before, rel=1e-3)  # the new station is not credited with the owner's own drivers
    assert "competitor" in {f["properties"]["layer"] for f in plan_geojson(rival.scenario, rival.tables)["features"]}


def test_a_floor_lifts_the_worst_district(town):
    def worst(**more):
        plan = site(town, SiteOptions(parking=3, **more))
        return min(row.slow_served_share for row in plan.records["districts"]), plan.summary.served_share

    (free, most), (lifted, less) = worst(), worst(district_floor=0.15)
    assert free < 0.15 <= lifted + 1e-4 and less <= most
    with pytest.raises(InfeasibleError, match="90% of every district"):
        worst(district_floor=0.9)


def test_a_rollout_buys_nothing_twice_and_keeps_its_budgets(town):
    rollout = {"ev_shares": [0.05, 0.15, 0.4], "budgets": [150_000, 150_000, 300_000]}
    plan = site(town, SiteOptions(rollout=rollout, parking=0, max_sites=4, time_limit=20))
    years, purchases = plan.records["rollout"], pd.DataFrame(plan.tables["purchases"])
    assert all(year.capital <= year.budget for year in years) and sum(year.capital > 0 for year in years) > 1
    assert purchases.groupby("station")["chargers"].sum().to_dict() == {
        s.name: s.chargers for s in plan.scenario.stations
    }
    assert purchases["capital"].sum() == pytest.approx(plan.facts["capital_cost"])
    assert years[-1].cash == pytest.approx(ledger(operate(plan.scenario, seed=1, runs=40)).yearly.total, rel=0.03)
    cash = [year.cash for year in years] + [years[-1].cash] * 7
    npv = sum(c / 1.05 ** (t + 1) for t, c in enumerate(cash)) - sum(y.capital / 1.05**t for t, y in enumerate(years))
    staged, all_now, stepwise = plan.records["strategies"]
    assert staged.npv == pytest.approx(npv) == pytest.approx(staged.objective, rel=0.1)
    assert staged.objective >= stepwise.objective and staged.within_budgets and not all_now.within_budgets
    with pytest.raises(InputError, match="list the years in order"):
        SiteOptions.from_dict({"rollout": {"ev_shares": [0.2, 0.1]}})


def test_methods_are_compared_on_the_same_drivers(town):
    options = SiteOptions(fast=1, compare=["profit", "nominal"], max_sites=4, time_limit=5)
    plan = site(town, options, central(town, status="existing", kind="parking", chargers=4))
    rows = plan.records["methods"]
    assert [row.method for row in rows] == ["coverage", "profit", "nominal"]
    assert rows[0].capital == plan.summary.capital_cost
    assert all(row.share_of_fast_demand > 0.75 and row.delivered_kwh < plan.summary.public_kwh for row in rows)
    assert np.ptp([row.share_of_slow_demand for row in rows]) < 0.01 < rows[0].share_of_slow_demand
    assert max(row.capital for row in rows) < 2 * min(row.capital for row in rows)


def test_flow_capture_is_compared_too_and_keeps_slow_stations(town):
    options = SiteOptions(method="flow-capture", fast=1, compare=["coverage"], max_sites=4)
    plan = site(town, options)
    captured, covered = plan.records["methods"]
    assert captured.capital == plan.summary.capital_cost and 0.5 < captured.capital / covered.capital < 2
    assert captured.share_of_fast_demand > 0.75 and captured.delivered_kwh < plan.summary.public_kwh

    hall = central(town, status="existing", kind="parking", chargers=4)
    nothing_new = np.zeros(len(town.network.tails) + 2 * len(town.network.nodes), bool)
    (kept,) = scenario_at(town, nothing_new, options, hall).stations
    (alone,) = site(town, SiteOptions(fast=0), hall).scenario.stations
    assert (kept.chargers, kept.arrivals_per_hour) == (4, alone.arrivals_per_hour)


@pytest.mark.parametrize("name", ["Helsinki.osm.pbf", "helsinki.graphml"])
def test_helsinki(data, name):
    plan = site(load_town(data / "towns" / name), SiteOptions(fast=3))
    assert plan.summary.new_stations == 3 and plan.status.optimal
    assert plan.summary.planned_kwh < plan.summary.vehicle_kwh
    assert all(60.164 < s.latitude < 60.18 and 24.935 < s.longitude < 24.954 for s in plan.scenario.stations)


def test_east_cambridge_counts_its_ports_and_buys_none_of_them(evcs, data):
    folder = data / "towns/cambridge"
    stations = folder / "afdc_cambridge_ma.csv"
    plan = evcs("site", "--net", folder / "link.csv", "--sites", stations, "--time-limit", 2, "--out", "plan.toml")
    listed = pd.read_csv(stations).query("`Access Code` == 'public'")
    ports = listed["EV Level2 EVSE Num"].fillna(0) + listed["EV DC Fast Count"].fillna(0)
    inside = listed["Latitude"].between(42.3589, 42.3747) & listed["Longitude"].between(-71.0928, -71.0740)
    assert ports[inside].sum() <= plan["existing_chargers"] < 0.8 * ports.sum()
    assert plan["existing_chargers"] == sum(row["chargers"] for row in plan["sites"] if row["used"])
    assert sum(row["cost"] > 0 for row in plan["stations"]) == plan["new_stations"] <= 14
