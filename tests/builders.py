"""Small scenarios and independent references that several test files use."""

import numpy as np

from agents.reference.rules import SchedulePolicy
from evcs_gym import Scenario, simulate
from evcs_gym.evaluation.episodes import play
from evcs_gym.simulator import FIELDS, Simulator


def station(name="a", rate=11.0, slots=24, **fields):
    defaults = {"chargers": 5, "waiting_places": 3, "mean_service_minutes": 20, "power_kw": 90, "qos_target": 0.8}
    merged = defaults | {"name": name, "price_range": (17, 35), "arrivals_per_hour": [rate] * slots} | fields
    return {key: value for key, value in merged.items() if value is not None}


def network(*stations, **fields):
    return Scenario.from_dict({"objective": "throughput", "stations": stations or [station()]} | fields)


def constant(scenario, action=-1.0):
    return SchedulePolicy(np.full((1, len(scenario.stations)), action, float))


def long_run(scenario, days=400, seed=0, action=-1.0):
    return simulate(constant(scenario, action), scenario, days, seed)


def reports_of(scenario, copies, action=-1.0, seed=0):
    """(copies, slots, stations)."""
    simulator = Simulator(scenario, copies)
    simulator.seed(seed, np.arange(copies))
    return np.stack([out.reports for out in play(constant(scenario, action), simulator)], axis=1)


def assert_the_same_with_and_without_a_log(scenario, seed):
    """A log of visits makes the simulator go event by event, in place of driver by driver. Returns that log."""
    quick, logged = (Simulator(scenario, log_visits=log) for log in (False, True))
    for simulator in (quick, logged):
        simulator.seed(seed)
        simulator.reset()
    for action in np.random.default_rng(seed).uniform(-1, 0, (2 * scenario.slots + 1, 1, len(scenario.stations))):
        ours, theirs = quick.step(action).reports, logged.step(action).reports
        for name in FIELDS:
            np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-9, atol=1e-8, err_msg=name)
    return logged.visits()


def assert_ratio(part, whole, expected, expected_error=0.0):
    """Σpart ÷ Σwhole along time is within four standard errors (of 40 batch means) of `expected`."""
    parts, wholes = (np.array([batch.sum() for batch in np.array_split(x[10:], 40)]) for x in (part, whole))
    ratio = parts.sum() / wholes.sum()
    error = np.hypot((parts - ratio * wholes).std(ddof=1) / wholes.mean() / np.sqrt(40), expected_error)
    assert error < 0.1 * abs(expected), "the run is too short to tell"
    assert abs(ratio - expected) < 4 * error, f"{ratio} is not {expected} ± {error}"


def assert_mean(samples, expected, slack=0.0):
    error = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(np.mean(samples, axis=0) - expected), 4 * error + slack + 1e-9)


def generator_of(states, moves):
    """The rate matrix of a chain; `moves(state)` yields (next state, rate)."""
    index = {state: k for k, state in enumerate(states)}
    matrix = np.zeros((len(states), len(states)))
    for state in states:
        for following, rate in moves(state):
            matrix[index[state], index[following]] += rate
    return matrix - np.diag(matrix.sum(axis=1))


def stationary(states, moves):
    matrix = generator_of(states, moves).T
    matrix[-1] = 1
    return dict(zip(states, np.linalg.solve(matrix, np.eye(len(states))[-1]), strict=True))


def queue_moves(arrival, service, chargers, capacity, patience_rate=0.0):
    def moves(n):
        if n < capacity:
            yield n + 1, arrival
        if n:
            yield n - 1, service * min(n, chargers) + patience_rate * max(n - chargers, 0)

    return moves


def damaged(text, seed, count=20):
    """The text with pieces cut out, doubled or replaced."""
    generator = np.random.default_rng(seed)
    junk = [
        "",
        "nan",
        "1e999",
        "-",
        ";",
        ":",
        "\n",
        "[",
        "]",
        "(",
        "=",
        "<",
        "~",
        "%",
        "\x00",
        "é",
        "9" * 30,
        "'",
        "...",
    ]
    for _ in range(count):
        start = generator.integers(len(text))
        end = start + generator.choice([0, 1, 3, 20, 10_000])
        yield text[:start] + [*junk, text[start:end] * 2][generator.integers(len(junk) + 1)] + text[end:]
