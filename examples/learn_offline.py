"""Learn prices from a fixed dataset, without ever acting: python learn_offline.py [EPISODES] [GRADIENT_STEPS].

The dataset holds random prices, so copying it would score below 0. It tries every price in every state, which lets
an ordinary off-policy learner improve on it. A narrower dataset, such as a rule's, needs a conservative algorithm.
"""

import sys
from functools import partial

import gymnasium as gym
import minari
import numpy as np
from stable_baselines3 import SAC
from stable_baselines3.common.logger import Logger

import agents
from evcs_gym import Scenario


def centred(observation: np.ndarray) -> np.ndarray:
    """Move observations from 0…1 to −2…2, where a network learns more quickly."""
    return 4 * observation - 2


def train_offline(path: str, gradient_steps: int, scenario: Scenario, seed: int) -> SAC:
    """Fill SAC's replay buffer from the dataset. The environment only tells the model its spaces and its wrapper."""
    dataset = minari.MinariDataset(path)
    env = dataset.recover_environment()
    env = gym.wrappers.TransformObservation(env, centred, gym.spaces.Box(-2, 2, env.observation_space.shape))
    settings = {"gamma": 0.7, "learning_rate": 3e-3, "tau": 0.02, "ent_coef": 0.005, "batch_size": 256}
    model = SAC(
        "MlpPolicy", env, buffer_size=dataset.total_steps, policy_kwargs={"net_arch": [64, 64]}, seed=seed, **settings
    )
    for episode in dataset:
        seen = centred(episode.observations)
        for step in zip(seen[:-1], seen[1:], episode.actions, episode.rewards, episode.terminations, strict=True):
            model.replay_buffer.add(*step, infos=[{}])
    model.set_logger(Logger(None, []))
    model.train(gradient_steps, model.batch_size)
    return model


if __name__ == "__main__":
    episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    gradient_steps = int(sys.argv[2]) if len(sys.argv) > 2 else 3000
    # The same as: evcs dataset TwoStations --policy random --episodes 2000 --out datasets --force
    dataset = agents.write_dataset("random", "TwoStations", "datasets", episodes=episodes, force=True)
    entries = {"offline-sac": partial(train_offline, str(dataset.folder / "data"), gradient_steps), "random": "random"}
    result = agents.run_benchmark(
        ["TwoStations"], "runs/offline", entries, seeds=1, episodes=200, robustness=False, workers=0, force=True
    )
    print(result.leaderboard[["algo", "score"]].to_string(index=False), *result.failures, sep="\n")
