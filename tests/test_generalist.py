import numpy as np
import pytest
from builders import network, station

import agents
from agents.features.inputs import build_encoder
from agents.generalist.networks import random_network
from agents.generalist.policy import OBJECTIVES, OutOfRangeWarning, shipped
from agents.generalist.training import pooled_score
from agents.reference.rules import SchedulePolicy
from evcs_gym import InputError, evaluate
from evcs_gym.io import storage


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.filterwarnings("ignore::agents.generalist.policy.OutOfRangeWarning")
def test_the_shipped_weights_are_near_the_optimum_on_unseen_networks(objective):
    notes = storage.read_arrays(shipped(objective))[1]
    score = pooled_score(lambda scenario: agents.load_policy("generalist", scenario), objective, networks=8)
    steady = pooled_score(lambda s: SchedulePolicy(build_encoder(s, "shared").steady_actions), objective, networks=8)
    assert steady + 0.1 < score < 1  # the actor adds to the stationary price that it is given, up to the optimum
    assert score == pytest.approx(notes["pooled_score"], abs=0.06)  # that of 50 networks, of which these are 8
    assert {"command", "ranges", "pooled_score"} < set(notes) and shipped(objective).stat().st_size < 2**19


def test_a_station_is_priced_alike_in_any_network():
    whole = random_network(200, "throughput", 5)
    observation = np.random.default_rng(0).random(401, np.float32)
    actions = agents.load_policy("generalist", whole).predict(observation)[0]
    part = agents.load_policy("generalist", whole.replace(stations=whole.stations[:3])).predict(observation[:7])[0]
    np.testing.assert_allclose(part, actions[:3], atol=1e-4)
    assert actions.std() > 0.1


def test_it_warns_outside_its_ranges_and_refuses_other_objectives():
    with pytest.warns(OutOfRangeWarning, match="chargers is 900"):
        agents.load_policy("generalist", network(station(chargers=900, rate=2000)))
    with pytest.warns(OutOfRangeWarning, match="continuous operation"):
        running = network(station(), operation="continuous")
        assert evaluate(agents.load_policy("generalist", running), running, 2).served > 0
    with pytest.raises(agents.NotApplicableError, match="utilization"):
        agents.load_policy("generalist", "TwoStations")


def test_a_trained_generalist_prices_any_network(tmp_path):
    agents.train_generalist("profit", tmp_path, stations=8, steps=96)
    world, observation = agents.resume(tmp_path).scenario, np.random.default_rng(0).random(17, np.float32)
    moved, trained = agents.load_policy(tmp_path, world), agents.load_policy(tmp_path)
    steady = moved.encoder.steady_actions[round(observation[0] * 24)]
    expected = steady + moved.trust * (trained.predict(observation)[0] - steady)
    np.testing.assert_allclose(moved.predict(observation)[0], expected, atol=1e-5)
    other = random_network(3, "profit", 1)
    ours, shipped_one = (
        agents.load_policy(name, other).predict(observation[:7])[0] for name in (tmp_path, "generalist")
    )
    assert abs(ours - shipped_one).max() > 0.01


def test_a_generalist_needs_stations_to_train_on(tmp_path):
    with pytest.raises(InputError, match="stations must be"):
        agents.train_generalist("profit", tmp_path, stations=0)


def test_fine_tuning_starts_from_the_shipped_actor(tmp_path):
    scenario = network(station(arrivals_per_hour=[8, 30, 45, 20], elasticity=0.7))
    tuned = agents.train(scenario, tmp_path, fine_tune=True, steps=4096, rounds=4).policy
    generalist, ours, highest = (
        evaluate(p, scenario, 2000).mean_return
        for p in (agents.load_policy("generalist", scenario), tuned, agents.load_policy("highest", scenario))
    )
    assert ours - highest > 0.95 * (generalist - highest) > 0
