"""The simulator's speed and memory, as ratios within one run."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial

import ciw
import gymnasium as gym
import numpy as np

from benchmarks.measuring import Table, in_turns, peak_bytes, row
from evcs_gym import Scenario, load_scenario, synthetic_city
from evcs_gym.simulator import Simulator

RATE = 11.0


def _ciw(hours: int = 240) -> float:
    arrivals, services = ([ciw.dists.Exponential(rate) for _ in "ab"] for rate in (RATE, 3))
    network = ciw.create_network(
        arrival_distributions=arrivals,
        service_distributions=services,
        number_of_servers=[5, 5],
        queue_capacities=[3, 3],
        routing=[[0.0, 0.0], [0.0, 0.0]],
    )
    ciw.Simulation(network).simulate_until_max_time(hours)
    return hours


def _vector(scenario: Scenario, copies: int, threads: int, steps: int = 600) -> Callable[[], float]:
    envs = gym.make_vec(
        "evcs/Pricing-v0",
        num_envs=copies,
        scenario=scenario,
        threads=threads,
        autoreset_mode=gym.vector.AutoresetMode.SAME_STEP,
    )
    envs.reset(seed=0)
    lowest = envs.action_space.low

    def work() -> float:
        for _ in range(steps):
            envs.step(lowest)
        return steps * copies

    return work


def _single(scenario: Scenario, days: int = 300) -> Callable[[], float]:
    env = gym.make("evcs/Pricing-v0", scenario=scenario)
    lowest = env.action_space.low

    def work() -> float:
        for _ in range(days):
            env.reset()
            for _ in range(24):
                env.step(lowest)
        return 24 * days

    return work


def _days(scenario: Scenario, copies: int = 1, days: int = 1) -> Callable[[], float]:
    """Counts events: arrivals, also after overflow, and departures."""
    simulator, lowest = Simulator(scenario, copies, threads=1), -np.ones((copies, len(scenario.stations)))
    simulator.seed(0, np.arange(copies))

    def work() -> float:
        events = 0
        for _ in range(days):
            simulator.reset()
            for _ in range(24):
                reports = simulator.step(lowest).reports
                events += int(reports["arrivals"].sum() + reports["completed"].sum())
        return events

    return work


def _plain() -> Scenario:
    return load_scenario("TwoStations").replace_stations(arrivals_per_hour=[RATE] * 24)


def speed() -> Table:
    plain = _plain()
    slot = in_turns(
        {"ciw": _ciw, "one": _vector(plain, 1024, 1), "two": _vector(plain, 1024, 2), "single": _single(plain)}, 15
    )
    vector, single, threads = slot["ciw"] / slot["one"], slot["ciw"] / slot["single"], slot["one"] / slot["two"]
    helped = in_turns({"help": lambda: len(subprocess.check_output([sys.executable, "-m", "evcs_cli", "--help"])) > 0})[
        "help"
    ]
    return [
        row("Ciw", f"{1 / slot['ciw']:,.0f} slots/s"),
        row(
            "Vector environment, 1,024 copies",
            f"{vector:,.0f}× Ciw ({1 / slot['one']:,.0f} slots/s)",
            "500×",
            vector >= 500,
        ),
        row("The same, against the stretch goal", f"{vector:,.0f}× Ciw", "1,000×", vector >= 1000),
        row("Single environment through `gym.make`", f"{single:.0f}× Ciw", "20×", single >= 20),
        row("Two threads", f"{threads:.2f}× one", "1.6×", threads >= 1.6),
        row("`evcs --help`", f"{helped:.2f} s", "0.5 s", helped <= 0.5),
    ]


def scaling() -> Table:
    plain, overflow = _plain(), {"overflow": {"rule": "nearest"}}
    pairs = {
        "10× the copies (from 1,024)": [(plain, 1024), (plain, 10_240)],
        "10× the independent stations (from 1,000)": [(synthetic_city(n, neighbours=0), 1) for n in (1000, 10_000)],
        "10× the city": [(synthetic_city(n, **overflow), 1) for n in (1000, 10_000)],
    }
    rows = []
    for name, cases in pairs.items():
        works = [_days(*case) for case in cases]
        each = in_turns({k: partial(lambda work: work() > 0, work) for k, work in enumerate(works)}, 15)
        small, large = (peak_bytes(partial(lambda case: _days(*case)(), case)) for case in cases)
        time, memory = each[1] / each[0], large / small
        rows.append(
            row(
                name,
                f"{time:.1f}× the time, {memory:.1f}× the memory ({large / 1e6:,.0f} MB)",
                "12×",
                max(time, memory) <= 12,
            )
        )
    event = in_turns({"plain": _days(plain, 1024), "city": _days(pairs["10× the city"][0][0], days=5)}, 15)
    ratio = event["city"] / event["plain"]
    measured = f"{ratio:.1f}× the plain network's {1e9 * event['plain']:.0f} ns an event"
    return [*rows[:2], row("City: 1,000 stations, 10,000 chargers, overflow", measured, "3×", ratio <= 3), rows[2]]


SECTIONS = {"speed": speed, "scaling": scaling}
