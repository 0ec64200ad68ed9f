"""The simulator's queues against closed forms, exact chains and Ciw."""

import gc
import itertools

import ciw
import numba
import numpy as np
import pytest
from builders import (
    assert_mean,
    assert_ratio,
    assert_the_same_with_and_without_a_log,
    generator_of,
    long_run,
    network,
    queue_moves,
    reports_of,
    station,
    stationary,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import agents
from evcs_gym import evaluate, load_scenario, synthetic_city
from evcs_gym.queueing import erlang_b, mmck
from evcs_gym.simulator import REDIRECTED
from evcs_gym.simulator.kernel import compiling


def test_slot_counts_match_the_transient_chain():
    rates = [26, 4, 15]
    scenario = network(station(arrivals_per_hour=np.add(rates, 5), price_sensitivity=10), slot_minutes=30)
    reports, law, n = reports_of(scenario, 200_000, action=0.0)[..., 0], np.eye(9)[0], np.arange(9)
    for slot, rate in enumerate(rates):
        chain = generator_of(range(9), queue_moves(rate, 3, 5, 8))
        law, hours = np.split(law @ expm(np.block([[chain, np.eye(9)], [np.zeros((9, 18))]]) / 2)[:9], 2)
        expected = {
            "arrivals": rate / 2,
            "blocked": rate * hours[8],
            "delayed": rate * hours[5:8].sum(),
            "wait_hours": hours @ np.maximum(n - 5, 0),
            "energy_kwh": 90 * hours @ np.minimum(n, 5),
        }
        for name, mean in expected.items():
            assert_mean(reports[name][:, slot], mean)
        assert_mean(reports["occupancy"][:, slot, None] == n, law)
        assert_mean((reports["arrivals"][:, slot] - rate / 2) ** 2, rate / 2)


@pytest.mark.parametrize(("rate", "chargers", "places"), [(11, 5, 3), (21, 5, 3), (2, 1, 4), (900, 300, 20)])
def test_long_runs_match_mmck(rate, chargers, places):
    means = long_run(
        network(station(rate=rate, chargers=chargers, waiting_places=places)), 100 if rate > 99 else 500
    ).means
    queue = mmck(rate, 3, chargers, places)
    assert_ratio(means["blocked"], means["arrivals"], queue.blocking)
    assert_ratio(means["delayed"], means["arrivals"], queue.delay)
    assert_ratio(means["wait_hours"], means["admitted"], queue.mean_wait_hours)


def ciw_shares(service, patience=None):
    """Mean and standard error of the shares blocked, delayed and abandoned."""
    options = {"reneging_time_distributions": [patience]} if patience else {}
    model = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(16)],
        service_distributions=[service],
        number_of_servers=[5],
        queue_capacities=[3],
        **options,
    )
    ciw.seed(1)
    run = ciw.Simulation(model)
    run.simulate_until_max_time(2000)
    records = sorted(run.get_all_records(), key=lambda record: record.arrival_date)
    flags = np.array([(r.record_type == "rejection", r.waiting_time > 0, r.record_type == "renege") for r in records])
    batches = np.array([batch.mean(axis=0) for batch in np.array_split(flags, 40)])
    return dict(
        zip(
            ("blocked", "delayed", "abandoned"), zip(batches.mean(axis=0), stats.sem(batches), strict=True), strict=True
        )
    )


@pytest.mark.parametrize(
    ("fields", "service", "patience"),
    [
        ({}, ciw.dists.Exponential(3), None),
        ({"service": {"distribution": "fixed"}}, ciw.dists.Deterministic(1 / 3), None),
        ({"patience_minutes": 10}, ciw.dists.Exponential(3), ciw.dists.Exponential(6)),
        (
            {"patience_minutes": 6, "patience_distribution": "fixed"},
            ciw.dists.Exponential(3),
            ciw.dists.Deterministic(0.1),
        ),
    ],
)
def test_long_runs_match_ciw(fields, service, patience):
    means = long_run(network(station(rate=16, **fields))).means
    for name, (share, error) in ciw_shares(service, patience).items():
        if share:
            assert_ratio(means[name], means["arrivals"], share, error)
    assert bool(means["abandoned"].any()) == bool(patience)


NORMAL_MEAN = stats.truncnorm(-1 / 0.6, np.inf, 1, 0.6).mean()
SERVICES = {
    "exponential": ({}, stats.expon(scale=20)),
    "energy": ({"mean_service_minutes": None, "mean_energy_kwh": 30}, stats.expon(scale=20)),
    "fixed": ({"service": {"distribution": "fixed"}}, None),
    "normal": (
        {"service": {"distribution": "normal", "cv": 0.6}},
        stats.truncnorm(-1 / 0.6, np.inf, 20 / NORMAL_MEAN, 12 / NORMAL_MEAN),
    ),
    "lognormal": (
        {"service": {"distribution": "lognormal", "cv": 1.0}},
        stats.lognorm(np.log(2) ** 0.5, scale=20 / 2**0.5),
    ),
    "triangular": ({"service": {"distribution": "triangular", "minutes": [5, 15, 40]}}, stats.triang(10 / 35, 5, 35)),
    "empirical": ({"service": {"distribution": "empirical", "energy_kwh": [3, 12, 75]}}, None),
}


@pytest.mark.parametrize("name", SERVICES)
def test_each_service_distribution_is_drawn_and_erlang_b_does_not_care(name):
    fields, distribution = SERVICES[name]
    run = long_run(network(station(kind="wireless", waiting_places=0, **fields)), 300)
    assert_ratio(run.means["blocked"], run.means["arrivals"], erlang_b(11 / 3, 5))
    minutes = run.visits().query("outcome == 'served'").eval("60 * (end - start)")
    if distribution:
        assert stats.kstest(minutes, distribution.cdf).pvalue > 1e-3
    else:
        assert set(minutes.round(6)) == ({20} if name == "fixed" else {2, 8, 50})


def test_mixed_chargers_match_the_exact_two_type_chain():
    types = [{"count": 4, "power_kw": 9.8}, {"count": 2, "power_kw": 44.4}]
    fields = {"mean_service_minutes": None, "mean_energy_kwh": 10, "charger_types": types}
    means = long_run(network(station(rate=10, chargers=6, waiting_places=0, **fields)), 800).means
    assert_ratio(means["blocked"], means["arrivals"], 0.175462)


@pytest.mark.parametrize("rule", ["transfer", "nearest", "logit"])
def test_overflow_between_two_stations_matches_the_exact_chain(rule):
    rates, capacity, chargers, share = (9, 3), (3, 2), (2, 2), (0.7, 0.4) if rule == "transfer" else (1, 1)

    def moves(state):
        for i, j in ((0, 1), (1, 0)):
            step = np.eye(2, dtype=int)[i]
            if state[i] < capacity[i]:
                yield tuple(state + step), rates[i] + (state[j] == capacity[j]) * rates[j] * share[j]
            if state[i]:
                yield tuple(state - step), 3 * min(state[i], chargers[i])

    law = stationary(list(itertools.product(range(4), range(3))), moves)
    stations = [
        station("ab"[i], rates[i], chargers=2, waiting_places=capacity[i] - 2, position_km=(0, 0))
        | ({"transfer": {"ba"[i]: share[i]}} if rule == "transfer" else {})
        for i in (0, 1)
    ]
    means = long_run(network(*stations, overflow={"rule": rule}), 600).means
    busy = [sum(p * min(state[i], 2) for state, p in law.items()) for i in (0, 1)]
    for i in (0, 1):
        assert_ratio(means["charging_hours"][:, i], np.ones(600 * 24), busy[i])
    first_tries = (means["arrivals"] - means["redirected_in"]).sum(axis=1)
    assert_ratio(means["lost"].sum(axis=1), first_tries, 1 - 3 * sum(busy) / 12)


def closed_and_two_others(overflow, **fields):
    closed = station("closed", 30, waiting_places=0, power_cap_kw=0, **fields)
    others = [station(name, 0, chargers=40) for name in ("near", "far")]
    return network(closed, *others, overflow=overflow, distances_km={"closed": {"near": 2, "far": 5}})


def test_the_distance_logit_chooses_by_equation_3_1_and_drivers_take_time():
    visits = long_run(
        closed_and_two_others({"rule": "logit", "distance_weight_per_km": 0.4, "speed_kmh": 4}), 20
    ).visits()
    moved = visits.query("moves == 1").merge(visits.query("moves == 0"), on="driver", suffixes=("", "_first"))
    assert_mean(moved["station"] == "near", 1 / (1 + np.exp(-0.4 * 3)))
    np.testing.assert_allclose(
        moved["arrival"] - moved["arrival_first"], moved["station"].map({"near": 0.5, "far": 1.25})
    )


def test_drivers_go_to_the_nearest_station_that_has_room():
    scenario = closed_and_two_others({"rule": "nearest"})
    assert long_run(scenario, 5).means["arrivals"][:, 2].sum() == 0
    shut = scenario.stations[1].replace(power_cap_kw=0, waiting_places=0)
    means = long_run(scenario.replace(stations=[scenario.stations[0], shut, scenario.stations[2]]), 5).means
    assert means["arrivals"][:, 1].sum() == means["lost"].sum() == 0 < means["arrivals"][:, 2].sum()


@given(
    st.lists(
        st.tuples(st.integers(1, 9), st.integers(0, 6), st.floats(0, 80), st.integers(0, 3)), min_size=1, max_size=4
    ),
    st.sampled_from(["leave", "nearest", "logit"]),
    st.sampled_from(["exponential", "fixed"]),
    st.sampled_from([7, 60, 200]),
    st.integers(0, 99),
)
def test_serving_in_order_gives_the_results_of_the_events(sizes, rule, distribution, minutes, seed):
    stations = [
        station(
            str(i), rate, 5, chargers=c, waiting_places=w, position_km=(km, 0), service={"distribution": distribution}
        )
        for i, (c, w, rate, km) in enumerate(sizes)
    ]
    scenario = network(*stations, objective="profit", slot_minutes=minutes, overflow={"rule": rule})
    assert_the_same_with_and_without_a_log(scenario, seed)


def test_a_large_city_is_served_in_time_order_and_every_drive_takes_its_time():
    city = synthetic_city(1000, chargers_per_station=2, peak_load=2, neighbours=0, overflow={"rule": "nearest"})
    visits = assert_the_same_with_and_without_a_log(city, 0)
    assert np.diff(visits["arrival"]).min() >= 0
    visits = visits[np.lexsort((visits["moves"], visits["driver"]))]
    drove = np.flatnonzero(visits["moves"][1:] > 0)
    assert len(drove) > 10_000
    assert (np.diff(visits["moves"])[drove] == 1).all()
    legs = np.diff(np.array([s.position_km for s in city.stations])[visits["station"]], axis=0)[drove]
    np.testing.assert_allclose(np.diff(visits["arrival"])[drove], np.hypot(*legs.T) / 30, atol=1e-9)


def test_drivers_who_try_many_full_stations_at_once_stay_in_time_order():
    """Each driver arrives many times within seconds, which is far more than a window's bucket holds."""
    full = [station(str(i), 40, 3, chargers=1, waiting_places=0, position_km=(0.01 * i, 0)) for i in range(6)]
    scenario = network(*full, overflow={"rule": "logit", "max_moves": 20, "speed_kmh": 3})
    visits = assert_the_same_with_and_without_a_log(scenario, 0)
    assert len(visits) > 15 * len(set(visits["driver"])) > 5000
    assert np.diff(visits["arrival"]).min() >= 0
    visits = visits[np.lexsort((visits["moves"], visits["driver"]))]
    same_driver = visits["driver"][1:] == visits["driver"][:-1]
    assert (np.diff(visits["moves"])[same_driver] == 1).all()
    last_tries = visits[np.append(~same_driver, True)]
    still_driving = last_tries[last_tries["outcome"] == REDIRECTED]
    assert (still_driving["arrival"] > 3 - 0.05 / 3).all(), "nobody vanishes on the road"


def test_compiling_leaves_numbas_settings_as_they_were():
    before = (numba.config.OPT, numba.config.LOOP_VECTORIZE, gc.isenabled())
    with pytest.raises(KeyboardInterrupt), compiling._quick_compilation():
        assert before[0] > numba.config.OPT
        raise KeyboardInterrupt
    assert before == (numba.config.OPT, numba.config.LOOP_VECTORIZE, gc.isenabled())


def test_transfer_probabilities_vary_by_slot():
    chances = np.linspace(0, 0.6, 24)
    scenario = closed_and_two_others({"rule": "transfer"}, transfer={"near": chances, "far": 0.3})
    assert_mean(reports_of(scenario, 300)["redirected_out"][..., 0], 30 * (chances + 0.3))


def test_a_power_cap_is_a_station_with_fewer_chargers():
    means = long_run(network(station(chargers=9, efficiency=0.9, power_cap_kw=399))).means
    assert_ratio(means["blocked"], means["arrivals"], mmck(11, 3, 3, 3).blocking)


def test_a_changing_cap_matches_the_transient_chain_and_is_never_exceeded():
    working = [5, 1, 0, 4]
    reports = reports_of(network(station(rate=14, slots=4, power_cap_kw=np.multiply(working, 90))), 20_000)[..., 0]
    law = np.eye(9)[0]
    for slot, chargers in enumerate(working):
        law = law @ expm(generator_of(range(9), queue_moves(14, 3, chargers, chargers + 3)))
        assert_mean(reports["occupancy"][:, slot], law @ range(9))
        assert reports["metered_kwh"][:, slot].max() <= 90 * chargers + 1e-9


def test_days_vary_by_a_lognormal_factor_and_weekends_have_their_own_profile():
    both = [station(name, 2, 48, weekend_arrivals_per_hour=[5] * 48) for name in "ab"]
    scenario = network(
        *both, slot_minutes=30, days=3, first_day="friday", demand={"daily_cv": 0.3, "station_daily_cv": 0.2}
    )
    reports = reports_of(scenario, 3000).reshape(3000, 3, 48, 2)
    assert_mean(reports["arrivals"].sum(axis=2), [[48, 48], [120, 120], [120, 120]])
    factor = reports["arrival_rate"][:, :, 0] / [[2], [5], [5]]
    assert (np.ptp(reports["arrival_rate"], axis=2) == 0).all()
    assert_mean(factor[:, 0, 0] ** 2, 1.09 * 1.04)
    assert_mean(factor[:, 0, 0] * factor[:, 0, 1], 1.09)
    assert_mean(factor[:, 0, 0] * factor[:, 1, 0], 1)


def test_policies_face_the_same_potential_drivers():
    scenario = load_scenario("TwoStations")
    cheap, dear = (long_run(scenario, 3, seed=5, action=action).visits() for action in (-1, 0.5))
    both = dear.merge(cheap, on="driver")
    assert len(cheap) > len(both) == len(dear) > 500
    assert (both["arrival_x"] == both["arrival_y"]).all()
    served = both.query("energy_kwh_x > 0 and energy_kwh_y > 0")
    assert (served["energy_kwh_x"] == served["energy_kwh_y"]).all()


@pytest.mark.parametrize(
    ("policy", "independent", "coupled"),
    [("lowest", 0.52, 0.52), ("highest", 1.51, 1.47), ("random", 1.57, 1.11), ("flat", 1.95, 1.67)],
)
def test_reference_returns_of_example_1(policy, independent, coupled):
    for name, expected in (("TwoStations", independent), ("TwoStationsCoupled", coupled)):
        result = evaluate(agents.load_policy(policy, name), name, 20_000)
        assert result.mean_return == pytest.approx(expected, abs=0.02 + result.ci95)
