"""The settings of a training run, and the presets that fill them in."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from agents.features.inputs import Layout
from agents.generalist.policy import check_objective, shipped_layers
from evcs_gym.analysis import episodes_for
from evcs_gym.errors import InputError, suggest
from evcs_gym.scenario import Amount, Positive, Scenario, Share, Station, Table

Count = Annotated[int, Field(ge=1, le=10**10)]

ALGOS = ("td3", "sac", "ddpg", "ppo")
PRESETS = ("default", "thesis")


class Settings(Table):
    """Everything that decides a training run, besides the scenario.

    A preset fills in every field. To change one, pass it to `train` as a keyword.

    Example:
        >>> import agents
        >>> settings = agents.train("TwoStations", "runs/settings", steps=1, tau=0.01).settings
        >>> settings.algo, settings.tau
        ('td3', 0.01)
    """

    algo: Literal["td3", "sac", "ddpg", "ppo"]
    """The learning algorithm."""
    preset: str
    """The preset that filled in the other settings: `default` or `thesis`."""
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    """Fixes the training days, the first weights and the exploration."""
    layout: Layout
    """What the networks read: the `raw` observation, `joint` features, or a row a station for one `shared` actor."""
    hold_qos: bool
    """Replace the fixed penalty by one for each slot and station, adapted until pooled QoS is at target."""
    fine_tune: bool = False
    """Start from the generalist's actor, which stays as it is until the critic has learnt something."""
    start_from: str | None = None
    """A named policy, such as `model-based`, that the actor of TD3 or DDPG learns to copy before it is trained."""
    imitation_weight: Amount = 0.3
    """With `start_from`, the weight in the actor's loss of its squared distance from that policy's actions."""
    draw_elasticity: bool = True
    """If the scenario gives a range for the elasticity, draw from it in each training and validation episode."""
    steps: Count
    """The slots of the network that are simulated for learning, rounded up to whole episodes of all copies."""
    num_envs: Annotated[int, Field(ge=1, le=100_000)]
    """The copies of the network that are stepped together. One gradient step follows each such step."""
    rounds: Count
    """The run is divided into this many rounds, and the policy is validated after each."""
    validation_episodes: Count
    """The episodes of each validation. They are the same in every round."""
    hidden_sizes: Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(min_length=1, max_length=8)]
    """The width of each hidden layer of the actor and the critics."""
    clip_actions: bool
    """End the actor of TD3 and DDPG with a clip in place of tanh."""
    smooth_critics: bool = False
    """Give the critics of TD3 and DDPG SiLU units in place of ReLU, so that their slope in the price has no jumps."""
    batch_size: Annotated[int, Field(ge=2, le=1_000_000)]
    """The rows in each gradient step."""
    gamma: Share
    """The discount for each slot. Under a shared actor, stations with short stays use a lower one."""
    actor_learning_rate: Positive
    """Adam's first step size for the actor."""
    critic_learning_rate: Positive
    """Adam's first step size for the critics. PPO has one optimiser, and uses the actor's rate."""
    final_learning_rate_share: Share
    """Learning rates fall linearly to this share of their first value."""
    normalise_rewards: bool
    """Centre the rewards slot by slot and scale them. The optimum is unchanged."""
    control_variate: bool = True
    """With `normalise_rewards`, also take out the noise from the number of arrivals, as `ControlVariate` does."""
    warmup_steps: Annotated[int, Field(ge=0)]
    """Prices are random for this many steps. PPO uses neither this setting nor those below."""
    buffer_size: Count
    """The rows that the replay buffer holds."""
    tau: Share
    """The share of the way by which the target networks follow the trained ones at each update."""
    exploration_noise: Amount
    """The first standard deviation of the noise added to actions, which run from −1 to 1."""
    final_noise_share: Share
    """The exploration noise falls linearly to this share of its first value."""
    target_noise: Amount
    """The standard deviation of TD3's noise on the target's action."""

    @property
    def starts_trained(self) -> bool:
        """Whether the actor is good from the start, so that it should wait until the critic has learnt something."""
        return self.fine_tune or self.start_from is not None


# Abdalrahman, Table 4.1 and Algorithm 2.
_THESIS_EPISODES = 15_000
_THESIS_WARMUP_EPISODES = 1_000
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
_PPO_BATCH_SIZE = 1024
_FEW_STATIONS = 4
_FOR_FEW_STATIONS = {"hidden_sizes": (48, 48), "smooth_critics": True, "critic_learning_rate": 1.2e-2}
_ROWS_PER_STEP = 256
_VECTOR_STEPS = {"td3": 6000, "ddpg": 6000, "sac": 4800, "ppo": 9600}  # a vector step is one slot of all copies
_VECTOR_STEPS_FOR_FEW_STATIONS = 4000
_WARMUP_VECTOR_STEPS = 96


def gamma_for(station: Station, scenario: Scenario) -> float:
    """Return a station's discount. A price matters for as long as its drivers stay, so long stays need more."""
    gamma = math.exp(-0.04 * (station.service_rate * scenario.slot_hours) ** 2)
    if scenario.operation == "continuous":  # a session is paid for on arrival, and no end limits the noise after it
        gamma = min(gamma, math.exp(-station.service_rate * scenario.slot_hours / 3), 0.97)
    if scenario.demand.return_share:  # it also matters until the drivers whom it put off have come back
        gamma = max(gamma, math.exp(-0.1 * scenario.slot_hours / scenario.demand.return_hours))
    return round(min(max(gamma, 0.7), 0.99), 3)


def _default_layout(scenario: Scenario, overrides: dict[str, Any]) -> Layout:
    """Choose one actor for the whole network only where a station's own term of the reward would mislead it."""
    if overrides.get("fine_tune"):
        return "shared"
    if scenario.objective == "utilization":  # a product of all stations' terms cannot be split among them
        return "joint"
    # A station's own term does not show what its blocked drivers bring to the others.
    has_overflow = scenario.overflow.rule != "leave"
    holds_qos = overrides.get("hold_qos", scenario.objective == "throughput")
    return "joint" if has_overflow and len(scenario.stations) <= _FEW_STATIONS and not holds_qos else "shared"


def _default_preset(scenario: Scenario, algo: str, overrides: dict[str, Any]) -> dict[str, Any]:
    layout = overrides.get("layout", _default_layout(scenario, overrides))
    values: dict[str, Any] = _DEFAULT | {"layout": layout}
    if algo == "ppo":
        values["batch_size"] = _PPO_BATCH_SIZE
    values["gamma"] = max(gamma_for(station, scenario) for station in scenario.stations)
    values["hold_qos"] = scenario.objective == "throughput" and layout == "shared"
    copies = max(_ROWS_PER_STEP // len(scenario.stations), 1) if layout == "shared" else _ROWS_PER_STEP
    vector_steps = _VECTOR_STEPS[algo]
    if layout != "shared" and algo in ("td3", "ddpg") and len(scenario.stations) <= _FEW_STATIONS:
        values |= _FOR_FEW_STATIONS | {"gamma": max(values["gamma"], 0.9)}
        if "steps" not in overrides:  # more copies cost little beside the gradient step, which they do not lengthen
            copies = episodes_for(scenario, 4e4 * scenario.slots, copies, 3 * copies)
            vector_steps = _VECTOR_STEPS_FOR_FEW_STATIONS
    return values | {"num_envs": copies, "steps": vector_steps * copies, "warmup_steps": _WARMUP_VECTOR_STEPS * copies}


def _check_start(settings: Settings) -> None:
    from agents.policies.loading import NAMED

    if settings.start_from not in NAMED:
        raise InputError(
            f"start_from: unknown policy {settings.start_from!r}; {suggest(str(settings.start_from), NAMED)}"
        )
    if settings.algo not in ("td3", "ddpg") or settings.fine_tune:
        raise InputError("start_from needs td3 or ddpg, and does not go with fine_tune; leave out one of them")


def resolve(scenario: Scenario, algo: str, preset: str, seed: int, overrides: dict[str, Any]) -> Settings:
    """Return a preset's settings for this scenario, with `overrides` on top. Raises InputError for a bad one."""
    for kind, value, known in (("algorithm", algo, ALGOS), ("preset", preset, PRESETS)):
        if value not in known:
            raise InputError(f"unknown {kind} {value!r}; {suggest(str(value), known)}")
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer):
        raise InputError(f"the seed must be a whole number, not {seed!r}")
    values: dict[str, Any] = {"algo": algo, "preset": preset, "seed": seed, "hold_qos": False}
    values["validation_episodes"] = episodes_for(scenario, 1.5e6 if preset == "thesis" else 6e5, 8, 2000)
    if preset == "thesis":
        if algo != "td3":
            raise InputError(f"the thesis preset is for td3; use the default preset with {algo}")
        slots = scenario.slots
        values |= _THESIS | {"steps": _THESIS_EPISODES * slots, "warmup_steps": _THESIS_WARMUP_EPISODES * slots}
    else:
        values |= _default_preset(scenario, algo, overrides)
    if overrides.get("fine_tune"):
        check_objective(scenario)
        if (algo, preset) != ("td3", "default"):
            raise InputError("only td3 with the default preset can fine-tune the generalist; leave out the others")
        sizes = tuple(len(bias) for _, bias in shipped_layers(scenario.objective)[:-1])
        values |= {"hidden_sizes": sizes, "actor_learning_rate": 2e-4, "warmup_steps": 0, "hold_qos": False}
        values["steps"] //= 2
    if overrides.get("start_from"):
        values |= {"actor_learning_rate": 3e-4, "warmup_steps": 0}
    if isinstance(overrides.get("steps"), int):  # a shorter run keeps the warm-up's share
        values["warmup_steps"] = min(values["warmup_steps"], max(overrides["steps"], 0) // 10)
    settings = Settings.from_dict(values | overrides, "training settings")
    if settings.hold_qos and (scenario.objective != "throughput" or settings.layout != "shared"):
        raise InputError("hold_qos needs the throughput objective and the shared layout; turn it off")
    if settings.start_from is not None:
        _check_start(settings)
    return settings
