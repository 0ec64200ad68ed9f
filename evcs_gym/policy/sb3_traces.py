"""What a Stable-Baselines3 model remembers of its training, as evidence of wrappers that it has since lost.

A saved model holds neither its environment nor the statistics of VecNormalize. It does hold two observations, and this
is the only module of `evcs_gym` that reads those private attributes:

- `_last_obs` is the last observation as the model saw it. Loading the model with an `env` erases it.
- `_last_original_obs` is, behind VecNormalize, an observation before it was normalised. Without VecNormalize, an
  on-policy model has none, and an off-policy model keeps there the observation before the last.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evcs_gym.errors import InputError
from evcs_gym.jobs.libraries import inherits
from evcs_gym.scenario import Scenario

REMEDY = "pass evcs_gym.WrappedPolicy(policy, env), where env has the wrappers that it was trained behind"
_LOAD_STATISTICS = "load it with env=VecNormalize.load(statistics_file, env)"
_FLOAT32_ERROR = 1e-6


def check_normalisation(model: Any, normaliser: Any, scenario: Scenario | None) -> list[str]:
    """Check that a model has the VecNormalize that it was trained behind.

    Args:
        model: A Stable-Baselines3 model.
        normaliser: The VecNormalize that it is about to be played behind, or None.
        scenario: The network that it was trained on, if that is known.

    Returns:
        A warning if the statistics are probably missing, and otherwise an empty list.

    Raises:
        InputError: If they are certainly missing.
    """
    if normaliser is not None:
        if model.num_timesteps > 0 and _has_seen_nothing(normaliser):
            raise InputError(f"the model's VecNormalize is new and lacks the training's statistics; {_LOAD_STATISTICS}")
        return []
    if looks_normalised(model):
        raise InputError(
            f"the model was trained on normalised observations, but the statistics are missing; {_LOAD_STATISTICS}"
        )
    saw_them_unscaled = scenario is not None and _counts_are_whole(model._last_obs, scenario)
    if had_vec_normalize(model, scenario) and not saw_them_unscaled:
        return [
            "the model was trained behind VecNormalize and is scored without it; "
            f"unless norm_obs was off, {_LOAD_STATISTICS}"
        ]
    return []


def check_observations(model: Any, scenario: Scenario, *, normalised: bool) -> list[str]:
    """Check that the observations which a model remembers came from an environment without wrappers.

    Args:
        model: A Stable-Baselines3 model whose spaces are those of the bare environment.
        scenario: The network that it is taken to have been trained on.
        normalised: Whether it is played behind a VecNormalize, which explains any `_last_obs`.

    Returns:
        A warning if this scenario cannot have given those observations, and otherwise an empty list.

    Raises:
        InputError: If no scenario can have given them.
    """
    remembered = [model._last_original_obs] if normalised else [model._last_obs, model._last_original_obs]
    remembered = [observations for observations in remembered if isinstance(observations, np.ndarray)]
    if any((observations < 0).any() or (observations > 1).any() for observations in remembered):
        raise InputError(
            f"the model was trained on observations outside 0 to 1, so behind a wrapper that it has lost; {REMEDY}"
        )
    possible = all(_counts_are_whole(observations, scenario) for observations in remembered)
    if possible and (normalised or _clock_matches_steps(model, scenario)):
        return []
    return [
        f"the last observations of the model's training do not fit {scenario.name!r}, so it was trained on another "
        f"network, with a time limit, or behind a wrapper that it has lost; in the last case, {REMEDY}"
    ]


def looks_normalised(model: Any) -> bool:
    """Return whether a model saw an observation outside its space, although the environment's own lay inside."""
    seen = model._last_obs
    original = model._last_original_obs
    space = model.observation_space
    if not isinstance(seen, np.ndarray) or not isinstance(original, np.ndarray) or not isinstance(space, Box):
        return False
    is_stacked = original.shape != seen.shape  # by a VecFrameStack around the VecNormalize
    return _is_outside(seen, space) and (is_stacked or not _is_outside(original, space))


def had_vec_normalize(model: Any, scenario: Scenario | None) -> bool:
    """Return whether a model shows that it was trained behind VecNormalize, which may have scaled only the rewards.

    An off-policy model shows it by the time in `_last_original_obs`, which is one slot later behind VecNormalize.
    That can be read only if its `scenario` is known, and if its training was not resumed.
    """
    original = model._last_original_obs
    if original is None:
        return False
    if not inherits(model, "OffPolicyAlgorithm"):
        return True
    if scenario is None or not _clock_is_readable(model, original, scenario):
        return False
    # A checkpoint is saved after `num_timesteps` has moved on, but before the observations and the progress have.
    stored_steps = round((1 - model._current_progress_remaining) * model._total_timesteps)
    return _shows_step(original, stored_steps // len(original), scenario)


def _has_seen_nothing(normaliser: Any) -> bool:
    if not normaliser.norm_obs:
        return False
    statistics = normaliser.obs_rms.values() if isinstance(normaliser.obs_rms, dict) else [normaliser.obs_rms]
    return any(each.count < 1 for each in statistics)


def _is_outside(observations: np.ndarray, space: Box) -> bool:
    return bool((observations < space.low).any() or (observations > space.high).any())


def _counts_are_whole(observations: Any, scenario: Scenario) -> bool:
    """Return whether these are observations that show a whole number of slots, and of vehicles at each station."""
    if not isinstance(observations, np.ndarray) or observations.shape[1:] != (2 * len(scenario.stations) + 1,):
        return False
    shares = np.column_stack([observations[:, 0], observations[:, 1::2]]).astype(float)
    totals = np.array([scenario.slots, *(station.capacity for station in scenario.stations)])
    return np.allclose(shares, np.rint(shares * totals) / totals, rtol=0, atol=_FLOAT32_ERROR)


def _clock_matches_steps(model: Any, scenario: Scenario) -> bool:
    """Return False if the time in `_last_obs` does not follow from the steps taken, as when actions were repeated."""
    seen = model._last_obs
    still_holds_its_env = model.get_env() is not None
    if still_holds_its_env or not _clock_is_readable(model, seen, scenario):
        return True
    steps = model.num_timesteps // len(seen)
    return _shows_step(seen, steps, scenario) or _shows_step(seen, steps - 1, scenario)  # the second in a checkpoint


def _clock_is_readable(model: Any, observations: Any, scenario: Scenario) -> bool:
    """Return whether the observations are a flat batch from a training that began with a reset at step 0."""
    is_batch = isinstance(observations, np.ndarray) and observations.ndim == 2
    return is_batch and scenario.slots > 1 and model.num_timesteps > 0 and model._num_timesteps_at_start == 0


def _shows_step(observations: np.ndarray, steps: int, scenario: Scenario) -> bool:
    """Return whether every observation has the time of an environment that has taken so many steps."""
    return np.allclose(observations[:, 0], steps % scenario.slots / scenario.slots, rtol=0, atol=_FLOAT32_ERROR)
