"""The settings of a training run, and the presets that fill them in."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field

from agents.budget import episodes_for
from agents.features import Layout
from agents.generalist.policy import check_objective, shipped_layers
from evcs_gym.errors import InputError, suggest
from evcs_gym.scenario import Scenario, Station
from evcs_gym.scenario.fields import Amount, Positive, Share, Table

Count = Annotated[int, Field(ge=1, le=10**10)]

ALGOS = ("td3", "sac", "ddpg", "ppo")
PRESETS = ("default", "thesis")


class Settings(Table):
    """Everything that decides a run besides the scenario."""

    algo: Literal["td3", "sac", "ddpg", "ppo"]
    preset: str
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    layout: Layout
    """What the networks read; `shared` is one actor for all stations, each with its own term of the reward."""
    hold_qos: bool
    """Replace the fixed penalty by one for each slot and station, adapted until pooled QoS is at target."""
    fine_tune: bool = False
    """Start from the generalist's actor, which stays as it is until the critic has learnt something."""
    steps: Count
    """Slots of the network simulated for learning, rounded up to whole episodes of all copies."""
    num_envs: Annotated[int, Field(ge=1, le=100_000)]
    rounds: Count
    """The policy is validated after each."""
    validation_episodes: Count
    hidden_sizes: Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(min_length=1, max_length=8)]
    clip_actions: bool
    """End the actor of TD3 and DDPG with a clip in place of tanh."""
    batch_size: Annotated[int, Field(ge=2, le=1_000_000)]
    gamma: Share
    actor_learning_rate: Positive
    critic_learning_rate: Positive
    """PPO has one optimiser, and uses the actor's rate."""
    final_learning_rate_share: Share
    """Learning rates fall linearly to this share of their first value."""
    normalise_rewards: bool
    """Centre and scale the rewards, and take out the luck in the number of arrivals. The optimum is unchanged."""
    warmup_steps: Annotated[int, Field(ge=0)]
    """Prices are random for so many steps. This and the settings below are not used by PPO."""
    buffer_size: Count
    tau: Share
    exploration_noise: Amount
    final_noise_share: Share
    """The exploration noise falls linearly to this share of its first value."""
    target_noise: Amount


# Abdalrahman, Table 4.1 and Algorithm 2.
_THESIS_EPISODES, _THESIS_WARMUP_EPISODES = 15_000, 1_000
_THESIS = {
    "layout": "raw",
    "num_envs": 1,
    "rounds": 150,
    "hidden_sizes": (400, 300),
    "clip_actions": False,
    "batch_size": 64,
    "gamma": 0.99,
    "actor_learning_rate": 1e-4,
    "critic_learning_rate": 1e-3,
    "final_learning_rate_share": 1.0,
    "normalise_rewards": False,
    "buffer_size": 100_000,
    "tau": 0.005,
    "exploration_noise": 0.1,
    "final_noise_share": 1.0,
    "target_noise": 0.2,
}
_DEFAULT = {
    "rounds": 25,
    "hidden_sizes": (64, 64),
    "clip_actions": True,
    "batch_size": 512,
    "actor_learning_rate": 2e-3,
    "critic_learning_rate": 4e-3,
    "final_learning_rate_share": 0.02,
    "normalise_rewards": True,
    "buffer_size": 300_000,
    "tau": 0.03,
    "exploration_noise": 0.3,
    "final_noise_share": 0.4,
    "target_noise": 0.05,
}
_BY_ALGO: dict[str, dict[str, Any]] = {"ppo": {"batch_size": 1024, "actor_learning_rate": 2e-3}}
_ROWS_PER_STEP = 256
_VECTOR_STEPS = {"td3": 6000, "ddpg": 6000, "sac": 4800, "ppo": 9600}


def gamma_for(station: Station, scenario: Scenario) -> float:
    """A price matters for as long as its drivers stay, so long stays need a longer horizon."""
    return round(min(max(math.exp(-0.04 * (station.service_rate * scenario.slot_hours) ** 2), 0.7), 0.99), 3)


def resolve(scenario: Scenario, algo: str, preset: str, seed: int, overrides: dict[str, Any]) -> Settings:
    """A preset's settings for this scenario, with `overrides` on top."""
    for kind, value, known in (("algorithm", algo, ALGOS), ("preset", preset, PRESETS)):
        if value not in known:
            raise InputError(f"unknown {kind} {value!r}; {suggest(value, known)}")
    values: dict[str, Any] = {"algo": algo, "preset": preset, "seed": seed, "hold_qos": False}
    values["validation_episodes"] = episodes_for(scenario, 1.5e6, 8, 2000)
    if preset == "thesis":
        if algo != "td3":
            raise InputError(f"the thesis preset is for td3; use the default preset with {algo}")
        slots = scenario.slots
        values |= _THESIS | {"steps": _THESIS_EPISODES * slots, "warmup_steps": _THESIS_WARMUP_EPISODES * slots}
    else:
        # A product of all stations' terms cannot be split among them.
        layout = overrides.get("layout", "joint" if scenario.objective == "utilization" else "shared")
        envs = max(_ROWS_PER_STEP // len(scenario.stations), 1) if layout == "shared" else _ROWS_PER_STEP
        values |= _DEFAULT | _BY_ALGO.get(algo, {}) | {"layout": layout, "num_envs": envs}
        values |= {"steps": _VECTOR_STEPS[algo] * envs, "warmup_steps": 96 * envs}
        values["gamma"] = max(gamma_for(station, scenario) for station in scenario.stations)
        values["hold_qos"] = scenario.objective == "throughput" and layout == "shared"
    if overrides.get("fine_tune"):
        check_objective(scenario)
        if (algo, preset) != ("td3", "default"):
            raise InputError("only td3 with the default preset can fine-tune the generalist; leave out the others")
        sizes = tuple(len(bias) for _, bias in shipped_layers(scenario.objective)[:-1])
        values |= {"hidden_sizes": sizes, "actor_learning_rate": 2e-4, "warmup_steps": 0, "hold_qos": False}
        values["steps"] //= 2
    if isinstance(overrides.get("steps"), int):  # a shorter run keeps the warm-up's share
        values["warmup_steps"] = min(values["warmup_steps"], max(overrides["steps"], 0) // 10)
    settings = Settings.from_dict(values | overrides, "training settings")
    if settings.hold_qos and (scenario.objective != "throughput" or settings.layout != "shared"):
        raise InputError("hold_qos needs the throughput objective and the shared layout; turn it off")
    return settings
