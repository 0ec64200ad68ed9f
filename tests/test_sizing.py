import itertools

import numpy as np
import pytest
from builders import network, station

from evcs_gym import InputError, save_scenario, simulate
from evcs_gym.analysis import episodes_for
from evcs_gym.queueing import closed_network, erlang_b
from planning import InfeasibleError, SizeOptions, size
from planning.costs import capital
from planning.operation.running import FlatPrices, affordable_runs
from planning.operation.service_check import simulate_service
from planning.sizing import Targets, check_service, repair_service
from planning.sizing.charger_mix import MixOptions, feasible_mixes
from planning.sizing.fleet_search import FleetProblem, solve_fleet
from planning.sizing.queue_model import QueueModel
from planning.sizing.search import Search


def random_case(seed, count, slots=24, most=40, scale=1.0):
    generator = np.random.default_rng(seed)
    stations = [
        station(
            f"s{k}",
            arrivals_per_hour=scale
            * generator.uniform(2, 7)
            * (1 + 0.7 * np.sin(np.arange(slots) * 2 * np.pi / slots + generator.uniform(0, 6))),
            mean_service_minutes=generator.uniform(15, 50),
            position_km=generator.uniform(0, 3, 2).tolist(),
            site={
                "charger_cost": generator.integers(5, 30),
                "waiting_place_cost": generator.integers(1, 6),
                "max_chargers": most,
                "max_waiting_places": 2,
            },
        )
        for k in range(count)
    ]
    targets = Targets(
        min_throughput=generator.uniform(0.8, 0.95),
        max_wait_minutes=generator.uniform(1, 8),
        throughput=["first-try", "anywhere"][seed % 5 == 4],
    )
    return network(*stations, overflow={"rule": ["leave", "logit", "nearest"][seed % 3], "max_moves": 3}), targets


@pytest.mark.parametrize("seed", range(10))
def test_network_equals_exhaustive_search(seed):
    scenario, targets = random_case(seed, 2 + seed % 2, slots=3, most=7, scale=0.5)
    model = QueueModel(scenario, targets)
    sizes = np.array(list(itertools.product(itertools.product(range(1, 8), range(3)), repeat=len(scenario.stations))))
    costs = (sizes * [(s.site.charger_cost, s.site.waiting_place_cost) for s in scenario.stations]).sum(axis=(1, 2))
    status = Search(model).solve(30, 1e-6)[1]
    assert status.optimal
    assert status.objective == costs[(model.promised(sizes) <= model.most + 1e-7).all(axis=(1, 2))].min()


def test_no_plan_misses_its_targets_in_an_independent_simulation():
    for seed in range(15):  # every overflow rule with both kinds of throughput
        scenario, targets = random_case(seed, 1 + seed // 3 % 2, slots=6)
        plan = size(scenario, SizeOptions(**targets.model_dump()))
        counts = simulate_service(plan.scenario, seed=1000 + seed, drivers=2e5)
        everyone = np.arange(len(scenario.stations))
        share, share_margin = counts.throughput(everyone, targets.throughput)
        wait, wait_margin = counts.wait_minutes(everyone)
        # Two margins are four standard errors, and the plan's own simulation has as large an error.
        assert (share >= targets.min_throughput - 2 * np.sqrt(2) * share_margin).all(), seed
        assert (wait <= targets.max_wait_minutes + 2 * np.sqrt(2) * wait_margin).all(), seed


def test_the_check_counts_what_the_visits_show():
    scenario = network(station(rate=16))
    visits = simulate(FlatPrices(-np.ones(1)), scenario, 600, seed=9).visits()
    counts = simulate_service(scenario).pooled()
    assert counts.throughput(np.arange(1), "first-try")[0] == pytest.approx(
        (visits["outcome"] != "blocked").mean(), abs=0.006
    )
    assert counts.wait_minutes(np.arange(1))[0] == pytest.approx(
        60 * (visits["start"] - visits["arrival"]).mean(), rel=0.03
    )


def test_repair_adds_what_the_model_promised_too_cheaply():
    bursty = network(
        station(rate=20, slots=4, service={"distribution": "lognormal", "cv": 2}), demand={"daily_cv": 0.4}
    )
    raw, repaired = (size(bursty, SizeOptions(repair=repair)) for repair in (False, True))
    assert (raw.facts["targets_met"], repaired.facts["targets_met"]) == (False, True)
    assert repaired.facts["added_cost"] == repaired.facts["capital_cost"] - raw.facts["capital_cost"] > 0


def test_limits_existing_chargers_and_own_targets():
    kept, strict = (
        station("kept", rate=1, site={"existing_chargers": 9}),
        station("strict", site={"min_throughput": 0.999}),
    )
    plan = size(network(kept, strict))
    assert plan.scenario.stations[0].chargers == 9
    assert plan.tables["service"][2]["simulated"] >= 0.999
    with pytest.raises(InfeasibleError, match=r"'a'.*max_power_kw"):
        size(network(station(rate=40, site={"max_power_kw": 200})))


def test_a_budget_buys_the_best_service_and_the_curve_rises(evcs, tmp_path):
    save_scenario(network(station(slots=2)), "s.toml")
    plan = evcs("size", "s.toml", "--out", "o.toml", "--budget", 200_000, "--curve")
    assert (
        plan["capital_cost"]
        <= 200_000
        < size("s.toml", SizeOptions(min_throughput=plan["best_throughput"] + 0.004)).facts["capital_cost"]
    )
    costs = [row["queue_model"] for row in plan["curve"]]
    assert costs == sorted(costs) and costs[0] < costs[-1]
    assert (tmp_path / "o-curve.png").exists()
    assert "already exists" in evcs("size", "s.toml", "--out", "o.toml", code=2)


def test_wait_limit_shows_what_the_stationary_model_would_cost():
    rates = 20 + 12 * np.sin(2 * np.pi * (np.arange(24) + 0.5) / 24)
    plan = size(
        network(station(arrivals_per_hour=rates, mean_service_minutes=60)),
        SizeOptions(method="wait-limit", max_wait_minutes=30),
    )
    (service,), (naive,) = plan.tables["service"], plan.tables["stationary_model"]
    assert (plan.scenario.stations[0].chargers, naive["chargers_by_mean_rate"]) == (30, 22)
    assert naive["their_worst_wait_minutes"] > 120
    assert service["simulated"] == pytest.approx(service["promised"], abs=2 * service["ci95"])


def test_wait_limit_refuses_a_site_that_allows_no_wait():
    with pytest.raises(InputError, match=r"'a'.*max_wait_minutes must be above 0"):
        size(network(station(site={"max_wait_minutes": 0})), SizeOptions(method="wait-limit"))


def test_a_check_says_when_it_mixes_weekdays_and_weekends():
    """Only weekends have many drivers, and only a week's episode shows their throughput."""
    shop = station(rate=1, chargers=1, waiting_places=0, weekend_arrivals_per_hour=[3] * 24)
    day, week = (check_service(network(shop, days=days)) for days in (1, 7))
    assert week.rows[0]["simulated"] == pytest.approx(1 - erlang_b(1, 1), abs=0.02)
    assert day.rows[0]["simulated"] > 0.58
    assert ["days to 7" in " ".join(check.notes()) for check in (day, week)] == [True, False]


def test_an_effort_buys_episodes_and_runs_by_their_drivers_and_slots():
    """An episode has 24 slots, with 15 drivers each at the lowest price and 10 at today's."""
    scenario = network(station(rate=10, price_range=(10, 30), reference_price=20, price_sensitivity=10))
    assert episodes_for(scenario, 100 * 24 * (15 + 5), 1, 1000) == 100
    assert episodes_for(scenario, 100 * 24 * (10 + 1), 1, 1000, at_reference_prices=True) == 100
    assert [affordable_runs(scenario, runs * 24 * 20 * 8, days=8) for runs in (1, 30, 500)] == [4, 30, 100]


def test_rouhanis_48_mixes():
    options = MixOptions(max_blocking=1e-6, exact=False, fast_kw=4.44 * 11 / 0.98, fast_efficiency=4.44 * 11 / 50)
    catalogue = [{"power_kw": options.fast_kw, "cost": 16_500}, {"power_kw": 11, "cost": 800}]
    scenario = network(station(mean_service_minutes=None, mean_energy_kwh=11 / 0.98), costs={"chargers": catalogue})
    mixes = feasible_mixes(scenario, scenario.stations[0], 0.516, 250, options)
    assert (len(mixes), mixes[0].fast, mixes[0].slow) == (48, 0, 8)


def test_a_charger_mix_keeps_its_promise():
    plan = size(network(station(rate=4, site={"max_power_kw": 250})), SizeOptions(method="charger-mix"))
    (service,), (built,) = plan.tables["service"], plan.scenario.stations
    assert sum(n * kw / efficiency for n, kw, efficiency in built.banks) <= 250
    assert service["promised"] >= 0.9
    assert service["simulated"] == pytest.approx(service["promised"], abs=2 * service["ci95"])


@pytest.mark.parametrize("seed", range(6))
def test_fleet_equals_enumeration(seed):
    generator = np.random.default_rng(seed)
    hours, visits, price = generator.uniform(0.5, 2, 3), generator.dirichlet([4] * 3), generator.uniform(1, 5, 3)
    problem = FleetProblem(
        20, 5, hours, visits, np.ones(3, int), np.full(3, 6), 1.4 * hours, price, price / 5, 1.08 * hours.sum()
    )
    plans = [
        (np.array(k), closed_network(20, 5, hours, k, visits).response_hours[0])
        for k in itertools.product(range(1, 7), repeat=3)
    ]
    best = min(
        price @ (k + k**2 / 5)
        for k, response in plans
        if (response <= 1.4 * hours).all() and response.sum() <= 1.08 * hours.sum()
    )
    assert solve_fleet(problem)[1].objective == pytest.approx(best)


def test_the_fleet_command(evcs):
    save_scenario(network(station("a", rate=4), station("b", rate=2)), "s.toml")
    plan = evcs("size", "s.toml", "--method", "fleet", "--set", "fleet.vehicles=30", "--out", "o.toml")
    assert plan["vehicles"] == 30
    assert all(row["promised"] <= 10 for row in plan["service"])
    assert all(
        abs(a["power_law_ports"] - b["chargers"]) < 1.5
        for a, b in zip(plan["power_law"], plan["stations"], strict=True)
    )


@pytest.mark.parametrize("existing", [0, 2])
def test_a_charger_mix_has_one_cost_and_a_session_one_price(existing):
    site = {"max_power_kw": 500, "existing_chargers": existing}
    scenario = network(
        station(rate=6, site=site), costs={"chargers": [{"power_kw": 11, "cost": 3000}], "connection_per_kw": 10}
    )
    plan = size(scenario, SizeOptions(method="charger-mix", mix={"fast_cost": 12_000}))
    (row,), (built,) = plan.tables["stations"], plan.scenario.stations
    cost = row["fast"] * (12_000 + 10 * 50 / 0.98) + row["slow"] * (3000 + 10 * 11 / 0.96)
    assert plan.facts["capital_cost"] == pytest.approx(cost) == capital(plan.scenario).total - 100_000 * (not existing)
    assert sum(count for count, kw, _ in built.banks if kw == 90) == existing
    assert sum(count * kw / efficiency for count, kw, efficiency in built.banks) <= 500
    # A third of an hour at 17 an hour bought 30 kWh, and it still does on any charger.
    means = simulate(FlatPrices(-np.ones(1)), plan.scenario, 30).means
    assert means["revenue"].sum() / means["energy_kwh"].sum() == pytest.approx(17 / 3 / 30)


@pytest.mark.parametrize("method", ["network", "wait-limit", "charger-mix", "fleet"])
def test_every_method_reports_the_cost_of_the_scenario_that_it_writes(method):
    old = station("old", rate=3, slots=2, site={"existing_chargers": 1, "existing_waiting_places": 2})
    scenario = network(old, station("new", rate=4, slots=2, price_unit="kwh"), costs={"connection_per_kw": 50})
    plan = size(scenario, SizeOptions(method=method))
    bought = capital(plan.scenario)
    assert plan.facts["capital_cost"] == pytest.approx(bought.total - bought.sites)
    assert plan.facts["capital_cost"] == pytest.approx(sum(row["cost"] for row in plan.tables["stations"]))


@pytest.mark.parametrize("method", ["network", "wait-limit", "charger-mix"])
def test_a_competitor_is_left_alone_and_out_of_the_targets(method):
    scenario = network(station(rate=4, slots=2), station("rival", rate=90, slots=2, site={"competitor": True}))
    plan = size(scenario, SizeOptions(method=method))
    assert plan.scenario.stations[1] == scenario.stations[1]
    assert plan.facts["targets_met"]
    alone = size(network(station(rate=4, slots=2)), SizeOptions(method=method))
    assert plan.facts["capital_cost"] == alone.facts["capital_cost"]


def test_options_that_do_not_apply_are_warned_of():
    scenario = network(station(rate=2, slots=1))
    with pytest.warns(UserWarning, match="min_throughput is ignored by the method 'wait-limit'"):
        plan = size(scenario, SizeOptions(method="wait-limit", min_throughput=0.99))
    assert "min_throughput is ignored" in plan.notes[-1]
    with pytest.warns(UserWarning, match="budget decides"):
        size(scenario, SizeOptions(budget=50_000, min_throughput=0.99))


def test_plans_are_sized_at_the_reference_price():
    today = station(slots=2, price_range=(10, 35), reference_price=17, elasticity=1)
    assert size(network(today)).tables["stations"] == size(network(station(slots=2))).tables["stations"]


def test_check_and_repair_agree_with_erlangs_formula():
    scenario = network(station(rate=30, slots=2, chargers=6, waiting_places=0, site={"max_waiting_places": 0}))
    check = check_service(scenario)
    assert not check.met and "throughput" in check.failures[0]
    assert check.rows[0]["simulated"] == pytest.approx(1 - erlang_b(10, 6), abs=2 * check.rows[0]["ci95"])
    plan = repair_service(scenario)
    assert plan.scenario.stations[0].chargers == next(c for c in range(30) if erlang_b(10, c) <= 0.1)
    assert plan.facts["capital_cost"] == 40_000 * plan.facts["added_chargers"]
    assert repair_service(plan.scenario).scenario == plan.scenario
    with pytest.raises(InfeasibleError, match=r"8 chargers at 'a'.*max_chargers"):
        repair_service(scenario.replace_stations(site={"max_chargers": 8, "max_waiting_places": 0}))
