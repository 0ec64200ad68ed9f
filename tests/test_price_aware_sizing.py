import itertools

import numpy as np
import pytest
from builders import network, station
from independent_queue import markov_sessions, worst_hour

import agents
from evcs_gym import InputError, load_scenario, save_scenario
from planning import PriceAwareOptions, SizeOptions, size, size_with_policy
from planning.operation.running import FlatPrices, operate
from planning.sizing import Targets

QUICK = PriceAwareOptions(episodes=70)
LOWEST = FlatPrices(-np.ones(1))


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
    days, profits = 365 * sum(1.05**-year for year in range(1, 11)), {}
    for chargers, places in itertools.product(range(1, 9), range(4)):
        sized = scenario.replace_stations(chargers=chargers, waiting_places=places)
        result = operate(sized, agents.load_policy(name, sized), 2**40, runs=30, days=7).evaluation
        if result.pooled_qos.min() >= 0.79:
            costs = (150_000 * chargers + 30_000 * places) / days + 0.03 * 150_000 * chargers / 365
            profits[chargers, places] = result.means["revenue"].sum() - costs
    plan = size_with_policy(scenario, lambda s: agents.load_policy(name, s), PriceAwareOptions(episodes=210))
    (built,) = plan.scenario.stations
    assert plan.status.objective == pytest.approx(max(profits.values()))
    assert (built.chargers, built.waiting_places) == max(profits, key=profits.get)


def test_an_overnight_garage_is_sized_for_running_operation():
    """From empty stations, a day never sees the vehicles of the evening before."""
    rates = [1, 1, 0.2, 0.2, 0.2, 0.2, 0.5] + [1] * 8 + [2] + [3] * 6 + [2, 2]
    garage = station(kind="parking", arrivals_per_hour=rates, chargers=20, mean_service_minutes=600, power_kw=3.7)
    scenario = network(garage | {"qos_target": 0.9, "price_range": (0.1, 0.1)}, objective="profit")
    plan = size_with_policy(scenario, LOWEST)
    (built,) = plan.scenario.stations
    assert 0.88 <= worst_hour(built, *markov_sessions(built, 3000)).qos <= 0.93
    (revenue,) = [row["policy"] for row in plan.tables["comparison"] if row["measure"] == "revenue"]
    assert revenue == pytest.approx(sum(rates) * 10 * 0.1 * 0.96, rel=0.04)


def test_pricing_keeps_the_targets_of_sizing():
    scenario = network(
        station(rate=12, slots=4, price_range=(1, 2), elasticity=0.8, site={"max_waiting_places": 4}),
        objective="profit",
    )
    targets = SizeOptions(min_throughput=0.99, max_wait_minutes=1)
    sized = size(scenario, targets).scenario
    free, at_least = (size_with_policy(sized, LOWEST, QUICK, targets=targets, sizes=s) for s in ("free", "at-least"))
    assert free.facts["targets_met"] and at_least.facts["targets_met"]
    for built in {free.scenario.stations[0], at_least.scenario.stations[0]}:
        service = worst_hour(built, *markov_sessions(built, 6000), pooled=True)
        assert service.throughput >= 0.99 and service.wait_minutes <= 1
        assert built.chargers == sized.stations[0].chargers
    # Higher flat prices put drivers off, which only `free` may rely on.
    flat_chargers = [plan.tables["stations"][0]["flat_chargers"] for plan in (free, at_least)]
    assert flat_chargers[0] < built.chargers <= flat_chargers[1]
    without_targets = size_with_policy(sized.replace_stations(price_range=(1, 1)), None, QUICK)
    assert without_targets.scenario.stations[0].chargers < built.chargers


def test_the_flat_price_is_the_one_that_the_price_rules_let_drivers_see():
    """Nobody responds to prices, so the best price is the cap."""
    scenario = network(station(rate=4, slots=4), objective="profit", price_rules={"cap": 25})
    plan = size_with_policy(scenario, None, QUICK, sizes="fixed")
    assert plan.tables["stations"][0]["flat_price"] == 25


def test_fixed_sizes_report_missed_targets_and_recommend_flat_prices():
    scenario = network(station(rate=25, slots=4, elasticity=0.8), objective="profit")
    plan = size_with_policy(scenario, LOWEST, QUICK, targets=Targets(), sizes="fixed")
    assert plan.scenario.stations == scenario.stations
    assert (plan.facts["targets_met"], plan.facts["recommended"]) == (False, "flat prices")
    assert plan.notes[0].startswith("Missed")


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
