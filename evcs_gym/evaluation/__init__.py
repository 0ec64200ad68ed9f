"""Running a policy in the simulator: over many episodes, or in one unbroken run."""

from evcs_gym.evaluation.episodes import Evaluation, Progress, evaluate, half_width, play
