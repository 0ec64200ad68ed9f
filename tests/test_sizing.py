import itertools

import numpy as np
import pytest
from builders import network, station

import agents
from evcs_gym import InputError, evaluate, load_scenario, save_scenario, simulate
from evcs_gym.queueing import closed_network
from planning import InfeasibleError, PriceAwareOptions, SizeOptions, size, size_with_policy
from planning.economics import FlatPrices, Lifetime
from planning.service_check import simulate_service
from planning.sizing.charger_mix import MixOptions, feasible_mixes
from planning.sizing.fleet import FleetProblem, solve_fleet
from planning.sizing.queue_model import QueueModel, Targets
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
    for seed in range(50):
        scenario, targets = random_case(seed, 1 + seed // 3 % 2, slots=6)
        plan = size(scenario, SizeOptions(**targets.model_dump()))
        counts, everyone = (
            simulate_service(plan.scenario, seed=1000 + seed, drivers=2e5),
            np.arange(len(scenario.stations)),
        )
        (share, share_margin), (wait, wait_margin) = (
            counts.throughput(everyone, targets.throughput),
            counts.wait_minutes(everyone),
        )
        # Two margins are four standard errors, and the plan's own simulation has as large an error.
        assert (share >= targets.min_throughput - 2 * np.sqrt(2) * share_margin).all(), seed
        assert (wait <= targets.max_wait_minutes + 2 * np.sqrt(2) * wait_margin).all(), seed


def test_the_check_counts_what_the_visits_show():
    scenario = network(station(rate=16))
    visits, counts = (
        simulate(FlatPrices(-np.ones(1)), scenario, 600, seed=9).visits(),
        simulate_service(scenario).pooled(),
    )
    assert counts.throughput(np.arange(1), "first-try")[0] == pytest.approx(
        (visits["outcome"] != "blocked").mean(), abs=0.006
    )
    assert counts.wait_minutes(np.arange(1))[0] == pytest.approx(
        60 * (visits["start"] - visits["arrival"]).mean(), rel=0.03
    )


def test_repair_adds_what_the_model_promised_too_cheaply():
    bursty = network(station(rate=20, service={"distribution": "lognormal", "cv": 2}), demand={"daily_cv": 0.4})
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


def test_rouhanis_48_mixes():
    options = MixOptions(max_blocking=1e-6, exact=False, fast_kw=4.44 * 11 / 0.98, fast_efficiency=4.44 * 11 / 50)
    mixes = feasible_mixes(0.516, 11 / 0.98, 250, options)
    assert (len(mixes), mixes[0]["fast"], mixes[0]["slow"]) == (48, 0, 8)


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


@pytest.mark.parametrize("name", ["queue-rule", "generalist"])
@pytest.mark.filterwarnings("ignore:.*outside the generalist")
def test_price_aware_sizing_equals_exhaustive_search(name):
    site = {
        "max_chargers": 8,
        "max_waiting_places": 3,
        "charger_cost": 150_000,
        "waiting_place_cost": 30_000,
        "fixed_cost": 0,
    }
    scenario = network(station(arrivals_per_hour=[6, 14, 20, 9] * 6, elasticity=0.8, site=site), objective="profit")
    profits = {}
    for chargers, places in itertools.product(range(1, 9), range(4)):
        sized = scenario.replace_stations(chargers=chargers, waiting_places=places)
        result = evaluate(agents.load_policy(name, sized), sized, 200, 2**40)
        if result.pooled_qos.min() >= 0.79:
            profits[chargers, places] = (
                result.means["revenue"].sum() - (150_000 * chargers + 30_000 * places) / Lifetime().days
            )
    plan = size_with_policy(scenario, lambda s: agents.load_policy(name, s), PriceAwareOptions(episodes=200))
    assert plan.status.objective == pytest.approx(max(profits.values()))
    assert (plan.scenario.stations[0].chargers, plan.scenario.stations[0].waiting_places) == max(
        profits, key=profits.get
    )


def test_a_policy_tied_to_one_network_is_refused_or_retrained(evcs):
    scenario = network(
        station(rate=2, slots=4, elasticity=0.5, site={"max_chargers": 2, "max_waiting_places": 0}), objective="profit"
    )
    with pytest.raises(InputError, match="--retrain"):
        size_with_policy(scenario, agents.solve_optimal(scenario.replace_stations(waiting_places=0)))
    save_scenario(scenario, "s.toml")
    plan = evcs("size", "s.toml", "--policy", "td3", "--retrain", "--steps", 2000, "--out", "o.toml")
    assert load_scenario("o.toml").stations[0].chargers == 2
    assert {"drivers priced away", "peak load, kW", "grid cost", "profit"} < {
        row["measure"] for row in plan["comparison"]
    }
