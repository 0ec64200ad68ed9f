import json
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import stable_baselines3
import torch
from builders import constant, network, station
from stable_baselines3 import TD3
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
from agents.features.inputs import build_encoder
from agents.learning import training
from agents.learning.run_folder import new_folder
from agents.learning.settings import resolve
from agents.learning.training_env import DAY_SHIFT, TrainingEnv
from evcs_cli import main
from evcs_gym import InputError, evaluate, load_scenario
from evcs_gym.io import storage
from evcs_gym.io.files import exclusive
from evcs_gym.simulator.seeds import Purpose, seed_for

TINY = {"num_envs": 4, "steps": 4 * 24 * 4, "validation_episodes": 10, "batch_size": 32, "hidden_sizes": (8,)}


@pytest.fixture
def brief_measurements(monkeypatch):
    """For tests of the mechanics: the rewards' scale and the pooled QoS are measured on a few days only."""
    monkeypatch.setattr("agents.learning.training_env.episodes_for", lambda *_: 8)
    monkeypatch.setattr("agents.learning.qos_control.episodes_for", lambda *_: 20)


@pytest.fixture(scope="module")
def tiny_run(tmp_path_factory):
    return agents.train("TwoStations", tmp_path_factory.mktemp("tiny"), **TINY | {"num_envs": 64, "steps": 1})


def score(policy, scenario, episodes=4000):
    mine, flat, best = (
        evaluate(agents.load_policy(p, scenario) if isinstance(p, str) else p, scenario, episodes).mean_return
        for p in (policy, "flat", "optimal")
    )
    return (mine - flat) / (best - flat)


def test_the_main_job_learns_and_leaves_a_whole_run(evcs, tmp_path):
    report = evcs("train", "--steps", 300_000, "--episodes", 2000)
    folder = tmp_path / report["folder"]
    assert score(agents.load_policy(folder, "TwoStations"), "TwoStations") > 0.9
    assert report["gain_over_flat"] > 2
    assert {"policy.json", "policy.safetensors", "checkpoint.safetensors", "day.png"} < {
        p.name for p in folder.iterdir()
    }
    assert any((folder / "tensorboard").iterdir())
    assert json.loads((folder / "config.json").read_text())["versions"]["torch"]
    assert evcs("evaluate", folder, "--episodes", 2000)["mean_return"] == report["mean_return"]
    assert "best flat" in evcs("train", "--resume", folder, "--episodes", 10, text=True)
    assert "--force" in evcs("train", "--out", folder, code=2)
    assert "another scenario" in evcs("evaluate", folder, "--scenario", "Boulder", code=2)


def test_a_shared_actor_prices_for_the_network_not_against_its_neighbour(tmp_path):
    """Each station alone would charge about 17, and together 45. One actor prices twin stations alike."""
    fields = {"rate": 6, "slots": 4, "chargers": 8, "price_range": (1, 60), "price_sensitivity": 18}
    pair = [station(name, cross_sensitivity={other: 14}, **fields) for name, other in ("ab", "ba")]
    scenario = network(*pair, objective="profit")
    run = agents.train(scenario, tmp_path, steps=128 * 700, rounds=4)
    alike = [evaluate(constant(scenario, action), scenario, 4000).mean_return for action in np.linspace(-1, 1, 21)]
    assert evaluate(run.policy, scenario, 4000).mean_return > 0.97 * max(alike) > 1.3 * alike[6]


def test_default_throughput_training_holds_qos_and_serves_nearly_the_optimum(tmp_path):
    scenario = network(station(arrivals_per_hour=[12, 22, 26, 15], price_sensitivity=20, qos_target=0.88))
    run = agents.train(scenario, tmp_path, steps=256 * 1000)
    result = evaluate(run.policy, scenario, 40_000)
    assert result.pooled_qos.min() > 0.88 - 0.01
    assert result.served > 0.97 * agents.solve_constrained(scenario).served


@pytest.mark.parametrize("algo", ["sac", "ddpg", "ppo"])
def test_the_other_learners_learn(tmp_path, algo):
    scenario = network(station(arrivals_per_hour=[8, 30, 8, 30], price_sensitivity=20))
    small = {"num_envs": 128, "batch_size": 256, "hidden_sizes": (32, 32), "rounds": 2}
    run = agents.train(scenario, tmp_path, algo=algo, steps=128 * 500, hold_qos=False, **small)
    assert score(run.policy, scenario) > 0.7


def test_the_thesis_preset_is_table_4_1(tmp_path):
    scenario = load_scenario("TwoStations")
    settings = resolve(scenario, "td3", "thesis", 0, {})
    trainer = training._Trainer(tmp_path, scenario, settings)
    learner = trainer.learner
    learner.set_learning_rates()
    assert [net.optimizer.param_groups[0]["lr"] for net in (learner.actor, learner.critic)] == [1e-4, 1e-3]
    assert [tuple(p.shape) for p in learner.actor.parameters()][::2] == [(400, 5), (300, 400), (2, 300)]
    assert isinstance(learner.actor.mu[-1], torch.nn.Tanh)
    assert (learner.gamma, learner.tau, learner.batch_size, learner.buffer_size) == (0.99, 0.005, 64, 100_000)
    assert (learner.target_policy_noise, learner.target_noise_clip, learner.policy_delay) == (0.2, 0.5, 2)
    assert (trainer.episodes, learner.learning_starts, settings.exploration_noise) == (15_000, 24_000, 0.1)
    learner.logger.close()


@pytest.mark.parametrize("algo", ["td3", "sac", "ppo"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch, algo, brief_measurements):
    monkeypatch.setattr(training, "CHECKPOINT_SECONDS", 0)
    scenario = load_scenario("TwoStationsCoupled").replace(objective="throughput")
    state = torch.get_rng_state()
    agents.train(scenario, tmp_path / "whole", algo=algo, **TINY)
    assert torch.equal(state, torch.get_rng_state())

    def interrupt(done, *_):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        agents.train(scenario, tmp_path / "broken", algo=algo, progress=interrupt, **TINY)
    rounds = []
    agents.resume(tmp_path / "broken", progress=lambda done, *_: rounds.append(done))
    assert rounds == [3, 4]
    for name in ("checkpoint.safetensors", "policy.safetensors"):
        np.testing.assert_equal(*(storage.read_arrays(tmp_path / run / name)[0] for run in ("whole", "broken")))


def test_a_killed_run_keeps_its_policy_and_goes_on(tmp_path):
    settings = TINY | {"num_envs": 32, "steps": 32 * 24 * 8}
    code = (
        "from agents.learning import training; training.CHECKPOINT_SECONDS = 0;"
        f"training.train('TwoStations', 'run', **{settings})"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
        while process.poll() is None and not (tmp_path / "run/checkpoint.safetensors").exists():
            time.sleep(0.01)
        with pytest.raises(InputError, match="another run"):
            agents.resume(tmp_path / "run")
        process.kill()
    assert process.returncode in (-signal.SIGKILL, 1)
    assert agents.load_policy(tmp_path / "run", "TwoStations").predict(np.zeros(5))[0].shape == (2,)
    whole = agents.train("TwoStations", tmp_path / "whole", **settings)
    returns = [[r.validation_return for r in run.history] for run in (agents.resume(tmp_path / "run"), whole)]
    assert returns[0] == returns[1]


def test_a_full_disk_leaves_the_earlier_policy(tmp_path, monkeypatch, tiny_run):
    shutil.copytree(tiny_run.folder, tmp_path, dirs_exist_ok=True)
    before = {path.name: path.read_bytes() for path in tmp_path.glob("*.*")}

    def fill_up(path, data):
        with path.open("wb") as file:
            file.write(data[:10])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", fill_up)
    with pytest.raises(InputError, match="No space left"):
        tiny_run.policy.save(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.glob("*.*")} == before


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("policy.safetensors", lambda b: b[:-40], "damaged"),
        ("policy.safetensors", lambda b: b[:-200] + bytes([b[-200] ^ 1]) + b[-199:], "damaged"),
        ("policy.json", lambda b: b[:20], "damaged"),
        ("policy.json", lambda b: b.replace(b'"layers": 2', b'"layers": 7'), "damaged"),
        ("policy.json", lambda b: b.replace(b'"format_version": 1', b'"format_version": 9'), "upgrade"),
    ],
)
def test_a_damaged_policy_is_named(tmp_path, name, damage, message, tiny_run):
    shutil.copytree(tiny_run.folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        agents.load_policy(tmp_path)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with exclusive(tmp_path), pytest.raises(InputError, match="another run"):
        agents.train("TwoStations", tmp_path, **TINY)


def test_private_names_of_stable_baselines3_are_used_in_one_file():
    common = Path(stable_baselines3.__file__).parent / "common"
    files = ("base_class", "off_policy_algorithm", "on_policy_algorithm", "policies", "vec_env/base_vec_env")
    theirs = "".join((common / f"{name}.py").read_text(encoding="utf-8") for name in files)
    private = set(re.findall(r"self\.(_[a-z]\w+)", theirs))
    users = {
        path.name
        for path in Path(agents.__file__).parent.rglob("*.py")
        if private & set(re.findall(r"(?:\.|def )(_[a-z]\w+)", path.read_text(encoding="utf-8")))
    }
    assert users == {"sb3_private.py"}


def test_training_validation_and_test_days_never_meet(tmp_path, monkeypatch, brief_measurements):
    from evcs_gym.simulator import Simulator

    seen, reset = [], Simulator.reset

    def watched(self, *mask):
        seen.extend(self._state.copies["seed"].ravel().tolist())
        return reset(self, *mask)

    monkeypatch.setattr(Simulator, "reset", watched)
    agents.train("TwoStations", tmp_path, seed=5, **TINY)
    purposes = {seed_for(p, 5) for p in (Purpose.TRAINING, Purpose.VALIDATION, Purpose.TUNING, Purpose.CALIBRATION)}
    assert {s % 2**DAY_SHIFT for s in seen} <= purposes and min(purposes) >= 2**32
    # A day's number fills the bits from DAY_SHIFT on, so no other purpose may share the lower bits of the training's.
    others = {seed_for(purpose, 5) for purpose in Purpose} - purposes
    assert max(purposes) < 2**DAY_SHIFT and not purposes & {seed % 2**DAY_SHIFT for seed in others}
    days = [s >> DAY_SHIFT for s in seen if s % 2**DAY_SHIFT == seed_for(Purpose.TRAINING, 5)]
    assert list(dict.fromkeys(days)) == list(range(20))  # four copies finish four episodes, and start a fifth


@pytest.mark.parametrize(
    ("name", "algo", "clip"),
    [("TwoStations", "td3", False), ("TwoStationsCoupled", "td3", True), ("TwoStations", "ddpg", True)],
)
def test_our_gradient_step_is_that_of_stable_baselines3(tmp_path, name, algo, clip, brief_measurements):
    scenario = load_scenario(name).replace(objective="profit" if "Coupled" in name else "utilization")
    settings = resolve(
        scenario, algo, "default", 0, TINY | {"hidden_sizes": (8, 6), "clip_actions": clip, "smooth_critics": not clip}
    )
    weights = []
    for ours in (True, False):
        learner = training._Trainer(tmp_path, scenario, settings).learner
        learner.learning_starts = 10**6
        np.random.seed(0)  # noqa: NPY002
        learner.learn(200)
        before = torch.nn.utils.parameters_to_vector(learner.policy.parameters()).detach()
        (type(learner) if ours else TD3).train(learner, 10, 32)
        weights.append(torch.nn.utils.parameters_to_vector(learner.policy.parameters()).detach())
        learner.logger.close()
    assert (weights[0] - before).abs().mean() > 1e-3
    torch.testing.assert_close(*weights, atol=2e-5, rtol=0)


def test_set_reaches_every_setting(evcs, tmp_path, monkeypatch, brief_measurements):
    monkeypatch.setattr("agents.learning.imitation._STEPS", 1)
    wanted = resolve(load_scenario("NguyenDupuis"), "ddpg", "default", 3, TINY | {"steps": 96, "tau": 0.5})
    wanted = wanted.model_dump(mode="json") | {"control_variate": False, "hold_qos": False, "start_from": "highest"}
    evcs(
        "train",
        "--scenario",
        "NguyenDupuis",
        "--out",
        "run",
        "--episodes",
        2,
        *(f"--set={k}={json.dumps(v)}" for k, v in wanted.items()),
    )
    assert json.loads((tmp_path / "run/config.json").read_text())["settings"] == wanted
    assert "batch_size" in evcs("train", "--set", "batchsize=3", code=2)
    assert "unknown setting 'force'" in evcs("train", "--set", "force=true", code=2)
    assert "gamma" in evcs("train", "--set", "gamma=2", code=2)
    assert "threshold" in evcs("train", "--start-from", "treshold", code=2)
    assert not any((tmp_path / "runs").iterdir())


def test_ctrl_c_names_the_folder_and_a_resume_logs_each_step_once(evcs, monkeypatch, capsys, brief_measurements):
    train_round = training._Trainer.train_round

    def interrupted(self):
        if len(self.history) == 3:
            raise KeyboardInterrupt
        monkeypatch.setattr(training, "CHECKPOINT_SECONDS", 1e9 if self.history else 0)
        train_round(self)

    monkeypatch.setattr(training._Trainer, "train_round", interrupted)
    assert main(["train", *(f"--set={name}={json.dumps(value)}" for name, value in TINY.items())]) == 130
    assert "evcs train --resume runs/TwoStations-1" in capsys.readouterr().err
    monkeypatch.setattr(training._Trainer, "train_round", train_round)
    agents.resume("runs/TwoStations-1")
    events = EventAccumulator("runs/TwoStations-1/tensorboard").Reload()
    assert [event.step for event in events.Scalars("validation/return")] == [96, 192, 288, 384]


def test_runs_that_start_together_get_their_own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(new_folder, ["same"] * 20))) == 20


def test_training_can_start_from_a_named_policy(tmp_path):
    scenario = network(station(arrivals_per_hour=[8, 30, 45, 20], price_sensitivity=20))
    run = agents.train(scenario, tmp_path, start_from="optimal", steps=1024, hold_qos=False, hidden_sizes=(32, 32))
    assert score(run.policy, scenario) > 0.95


def overnight(**fields):
    """Two chargers whose evening drivers stay until morning, with the end of the episode in the middle of a stay."""
    session = {"stay_hours": [10], "charging_hours": [5], "energy_kwh": [20]}
    garage = {
        "name": "garage",
        "chargers": 2,
        "power_kw": 7,
        "qos_target": 0.5,
        "qos_penalty": 0,
        "price_range": (0.2, 0.8),
        "reference_price": 0.3,
        "price_unit": "kwh",
        "elasticity": 0.6,
        "arrivals_per_hour": np.roll([0.5] * 6 + [0.05] * 18, 18),
        "sessions": [session],
    }
    return network(garage, objective="profit", operation="continuous", energy={"price_per_kwh": 0.1}, **fields)


@pytest.mark.parametrize("continuous", [False, True])
def test_learners_bootstrap_only_where_operation_goes_on(tmp_path, continuous, brief_measurements):
    scenario = overnight() if continuous else load_scenario("TwoStations")
    trainer = training._Trainer(tmp_path, scenario, resolve(scenario, "td3", "default", 0, TINY))
    trainer.learner.learn(2 * 24 * trainer.env.num_envs)
    trainer.learner.logger.close()
    buffer = trainer.learner.replay_buffer
    assert (buffer.dones[23] == (0 if continuous else 1)).all() and not buffer.dones[:23].any()
    if continuous:  # the state after the last slot is the same copy's, at the start of the next day
        np.testing.assert_array_equal(buffer.next_observations[23, :, 3:], buffer.observations[0, :, 3:])
        infos = [trainer.env.step(np.zeros((4, 1)))[3] for _ in range(24)][-1]
        assert infos[0]["TimeLimit.truncated"] and infos[0]["terminal_observation"].shape == (trainer.encoder.width,)


def test_nothing_that_a_learner_sees_depends_on_the_end_of_a_continuous_episode():
    day, three_days = overnight(), overnight(days=3)
    table = build_encoder(three_days, "shared").table
    np.testing.assert_allclose(table, np.tile(build_encoder(day, "shared").table, (3, 1, 1)), atol=1e-4)
    settings = resolve(day, "td3", "default", 0, {"num_envs": 200, "normalise_rewards": False})
    env = TrainingEnv(day, settings, build_encoder(day, "shared"), None)
    env.reset()
    rewards = np.array([env.step(np.full((200, 1), -1.0))[1] for _ in range(24)])
    # Each session is credited whole on arrival: 20 kWh at a margin of 0.1, in the first slot as in any other.
    np.testing.assert_allclose(rewards / 2, np.rint(rewards / 2), atol=1e-6)
    assert rewards.min() > -1e-6 and rewards.max() >= 2


@pytest.mark.parametrize(("draws", "elasticity"), [(True, 1.5), (False, 0.6)])
def test_training_draws_the_elasticity_from_its_range(tmp_path, draws, elasticity):
    """Nobody is turned away, so a day at 0.4 earns 3.9 drivers × (1 − elasticity ÷ 3) × 20 kWh × 0.3."""
    scenario = overnight(demand={"elasticity_range": (0.6, 2.4)}).replace_stations(chargers=30, price_range=(0.2, 0.4))
    changes = {"num_envs": 2000, "normalise_rewards": False, "draw_elasticity": draws, "buffer_size": 2000}
    trainer = training._Trainer(tmp_path, scenario, resolve(scenario, "td3", "default", 0, changes))
    trainer.learner.logger.close()
    trainer.env.reset()
    days = np.sum([trainer.env.step(np.ones((2000, 1)))[1] for _ in range(24)], axis=0)
    assert days.mean() == pytest.approx(3.9 * (1 - elasticity / 3) * 6, abs=4 * days.std() / np.sqrt(2000))
