"""The Policy protocol, and the way to call a policy behind the wrappers that it was trained with."""

from evcs_gym.policy.protocol import (
    EpisodePolicy,
    Policy,
    PolicySource,
    PortablePolicy,
    policy_for,
    policy_on,
    start_episode,
)
from evcs_gym.policy.sb3_traces import had_vec_normalize, looks_normalised
from evcs_gym.policy.wrapped import WrappedPolicy, doubts_about, observations_for
