"""The environments that replay a charging log."""

from typing import Any

from evcs_gym.envs.single import PricingEnv
from evcs_gym.envs.vector import PricingVectorEnv
from evcs_gym.errors import InputError
from evcs_gym.scenario import ScenarioLike, load_scenario
from evcs_gym.simulator.replay import Replay


def make_env(log: Any = None, scenario: ScenarioLike | None = None, **arguments: Any) -> PricingEnv:
    """Make the environment `evcs/Replay-v0`. `PricingEnv` describes the arguments."""
    return PricingEnv(**_with_replay(log, scenario, **arguments))


def make_vector_env(log: Any = None, scenario: ScenarioLike | None = None, **arguments: Any) -> PricingVectorEnv:
    """Make the vector environment of `evcs/Replay-v0`."""
    return PricingVectorEnv(**_with_replay(log, scenario, **arguments))


def _with_replay(
    log: Any,
    scenario: ScenarioLike | None,
    *,
    growth: float = 1.0,
    first: Any = None,
    until: Any = None,
    timezone: str | None = None,
    **others: Any,
) -> dict[str, Any]:
    """Return the environment's arguments, with a replay of the log and, if none is given, a scenario fitted to it."""
    from evcs_gym.data import FitOptions, fit_scenario
    from evcs_gym.data.periods import Period, as_log

    if log is None:
        raise InputError('name the log: gym.make("evcs/Replay-v0", log="sessions.csv")')
    if scenario is None:
        log = as_log(log, timezone)
        period = Period.of(log.sessions, first, until)
        options = FitOptions(model="observed", growth=growth, first=period.first, until=period.until)
        scenario = fit_scenario(log, options).scenario
    scenario = load_scenario(scenario)
    log = as_log(log, scenario.timezone if timezone is None else timezone)
    replay = Replay.from_log(log, scenario, growth=growth, first=first, until=until)
    return {"scenario": scenario, "replay": replay} | others


make_env.metadata = PricingEnv.metadata  # type: ignore[attr-defined]  # `gym.make` reads the render modes from it
