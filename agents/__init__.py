"""Pricing policies: learners, simple rules, dynamic programming, and the benchmark that compares them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from agents.policies.loading import load_policy
from agents.reference.beliefs import BayesOptimalPolicy
from agents.reference.bounds import upper_bound
from agents.reference.competition import Exploitability, exploitability
from agents.reference.constrained import ConstrainedOptimum, solve_constrained
from agents.reference.model_based import ModelBasedPolicy, solve_model_based
from agents.reference.optimal import OptimalPolicy, solve_optimal
from agents.reference.station_model import NotApplicableError

if TYPE_CHECKING:
    from agents.benchmark.dataset import Dataset, write_dataset
    from agents.benchmark.scores import Benchmark
    from agents.benchmark.sweep import run_benchmark
    from agents.generalist.training import train_generalist
    from agents.learning.settings import Settings
    from agents.learning.training import Round, Run, resume, train
    from agents.learning.vec_env import SB3VecEnv
    from agents.pricing import PriceOptions, price_network

__all__ = [
    "BayesOptimalPolicy",
    "Benchmark",
    "ConstrainedOptimum",
    "Dataset",
    "Exploitability",
    "ModelBasedPolicy",
    "NotApplicableError",
    "OptimalPolicy",
    "PriceOptions",
    "Round",
    "Run",
    "SB3VecEnv",
    "Settings",
    "exploitability",
    "load_policy",
    "price_network",
    "resume",
    "run_benchmark",
    "solve_constrained",
    "solve_model_based",
    "solve_optimal",
    "train",
    "train_generalist",
    "upper_bound",
    "write_dataset",
]

# These take seconds to import, so they load on first use.
_LAZY = {
    "Benchmark": "agents.benchmark.scores",
    "Dataset": "agents.benchmark.dataset",
    "PriceOptions": "agents.pricing",
    "Round": "agents.learning.training",
    "Run": "agents.learning.training",
    "SB3VecEnv": "agents.learning.vec_env",
    "Settings": "agents.learning.settings",
    "price_network": "agents.pricing",
    "resume": "agents.learning.training",
    "run_benchmark": "agents.benchmark.sweep",
    "train": "agents.learning.training",
    "train_generalist": "agents.generalist.training",
    "write_dataset": "agents.benchmark.dataset",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
