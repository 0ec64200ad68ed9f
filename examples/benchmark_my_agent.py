"""Score your own agents against the optimum: python benchmark_my_agent.py."""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import VecNormalize

import agents
from evcs_gym import Scenario


class Reinforce(torch.nn.Module):
    """A policy is anything with this `predict`."""

    def __init__(self, stations: int) -> None:
        super().__init__()
        self.mean = torch.nn.Sequential(
            torch.nn.Linear(2 * stations + 1, 32), torch.nn.Tanh(), torch.nn.Linear(32, stations)
        )

    def forward(self, observation: np.ndarray) -> torch.Tensor:
        centred = 4 * torch.as_tensor(observation) - 2
        return self.mean(centred)

    def predict(self, observation: np.ndarray, deterministic: bool = True) -> tuple[np.ndarray, None]:
        return self(observation).detach().numpy(), None


def train_reinforce(scenario: Scenario, seed: int) -> Reinforce:
    """Train with plain PyTorch on the Gymnasium vector environment. Each price is credited with its slot's reward."""
    torch.manual_seed(seed)
    envs = gym.make_vec("evcs/Pricing-v0", num_envs=256, scenario=scenario)
    agent = Reinforce(len(scenario.stations))
    optimiser = torch.optim.Adam(agent.parameters(), lr=0.03)
    envs.reset(seed=256 * seed)  # copy i takes this seed + i, so no two trainings share a day
    for _ in range(80):
        observations, _ = envs.reset()
        loss = torch.zeros(())
        for _ in range(scenario.slots):
            choice = torch.distributions.Normal(agent(observations), 0.25)
            actions = choice.sample()
            observations, rewards, *_ = envs.step(actions.numpy())
            advantages = torch.as_tensor(rewards - rewards.mean())
            loss -= (choice.log_prob(actions).sum(dim=1) * advantages).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return agent


def train_a2c(scenario: Scenario, seed: int) -> A2C:
    """Any Stable-Baselines3 model is a policy as it is, and is scored behind the wrappers that it was trained with."""
    return A2C("MlpPolicy", VecNormalize(agents.SB3VecEnv(scenario, 64)), gamma=0.7, seed=64 * seed).learn(60_000)


if __name__ == "__main__":
    entries = {"reinforce": train_reinforce, "a2c": train_a2c, "queue-rule": "queue-rule"}
    result = agents.run_benchmark(
        ["TwoStations"], "runs/mine", entries, seeds=1, episodes=1000, robustness=False, workers=0, plain=["a2c"]
    )
    print(result.leaderboard[["algo", "score", "track"]].to_string(index=False))
