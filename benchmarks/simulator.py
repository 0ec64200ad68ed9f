"""The simulator's speed and memory, as ratios within one run."""

import os
import subprocess
import sys
import tempfile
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
            for _ in range(scenario.slots):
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
            "500×, and as an aim 1,000×",
            vector >= 500,
        ),
        row("Single environment through `gym.make`", f"{single:.0f}× Ciw", "20×", single >= 20),
        row("Two threads", f"{threads:.2f}× one", "1.6×", threads >= 1.6),
        row("`evcs --help`", f"{helped:.2f} s", "0.5 s", helped <= 0.5),
    ]


def observed() -> Table:
    """The plain network with the sessions of Boulder's busiest station, shortened to the same mean stay."""
    plain = _plain()
    busiest = max(load_scenario("Boulder-v1").stations, key=lambda station: sum(station.arrivals_per_hour))
    flat = busiest.replace(arrivals_per_hour=[RATE] * 24, weekend_arrivals_per_hour=None)
    shrink = flat.service_rate / plain.stations[0].service_rate
    lengths = ("stay_hours", "charging_hours", "energy_kwh")
    groups = [g.replace(**{name: [x * shrink for x in getattr(g, name)] for name in lengths}) for g in flat.sessions]
    fitted = plain.replace_stations(sessions=groups, mean_service_minutes=None, price_unit="kwh").replace(
        days=7, operation="continuous", demand={"daily_levels": load_scenario("Boulder-v1").demand.daily_levels}
    )
    sparse = {name: load_scenario(name) for name in ("Boulder-v0", "Boulder-v1")}
    works = {"plain": _days(plain, 1024, days=7), "observed": _days(fitted, 1024)}
    event = in_turns(works | {"v0": _days(sparse["Boulder-v0"], 128, days=7), "v1": _days(sparse["Boulder-v1"], 128)})
    ratio = event["observed"] / event["plain"]
    return [
        row(
            "The plain network as an observed model",
            f"{ratio:.1f}× its {1e9 * event['plain']:.0f} ns an event",
            "2×",
            ratio <= 2,
        ),
        row("Boulder-v0, with 0.4 drivers a station and slot", f"{1e9 * event['v0']:.0f} ns an event"),
        row("Boulder-v1, with 0.2 drivers a station and slot", f"{1e9 * event['v1']:.0f} ns an event"),
    ]


def first_step() -> Table:
    """From `gym.make` to the first step's result, in a new process with an empty cache, and then with that cache."""
    code = (
        "import sys, time, gymnasium as gym, evcs_gym; start = time.perf_counter(); env = gym.make(sys.argv[1]); "
        "env.reset(seed=0); env.step(env.action_space.low); print(time.perf_counter() - start)"
    )
    rows = []
    for name in ("TwoStations-v0", "Boulder-v1", "Overflow-v0"):
        with tempfile.TemporaryDirectory() as cache:
            command, variables = [sys.executable, "-c", code, f"evcs/{name}"], os.environ | {"NUMBA_CACHE_DIR": cache}
            first, later = (float(subprocess.check_output(command, env=variables)) for _ in range(2))
        rows.append(row(name, f"{first:.1f} s the first time, {later:.1f} s later", "10 s", first < 10))
    return rows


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


SECTIONS = {"speed": speed, "observed": observed, "first-step": first_step, "scaling": scaling}
