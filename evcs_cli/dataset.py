"""The command that writes datasets for offline reinforcement learning."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from evcs_cli.options import AllowPickle, Force, Json, Seed
from evcs_cli.output import print_json, progress_bar, say


def dataset(
    scenario: str,
    /,
    *,
    policy: str = "random",
    episodes: int = 1000,
    noise: float = 0.0,
    out: Path | None = None,
    dataset_id: Annotated[str | None, Parameter(name="--id")] = None,
    no_reference_scores: bool = False,
    seed: Seed = 0,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a policy's play as a Minari dataset, for offline reinforcement learning.

    Args:
        scenario: A TOML file or a built-in id.
        policy: A run folder, or a named policy such as random, threshold, model-based or optimal.
        episodes: How many episodes to play.
        noise: The standard deviation of Gaussian noise on the actions, which run from -1 to 1.
        out: The folder that holds datasets. Default: Minari's, which is MINARI_DATASETS_PATH or ~/.minari/datasets.
        dataset_id: The dataset's name. Default: evcs/SCENARIO/POLICY-v0.
        no_reference_scores: Do not measure the returns that score 0 and 1, which takes a while on a large network.
    """
    from agents.benchmark.dataset import write_dataset

    with progress_bar("Playing") as update:
        result = write_dataset(
            policy,
            scenario,
            out,
            dataset_id=dataset_id,
            episodes=episodes,
            noise=noise,
            seed=seed,
            reference_scores=not no_reference_scores,
            allow_pickle=allow_pickle,
            force=force,
            progress=update,
        )
    if as_json:
        return print_json(asdict(result) | {"folder": str(result.folder)})
    size = f"{result.episodes:,} episodes ({result.steps:,} steps)"
    say(f"{policy} played {size}, for a mean return of {result.mean_return:,.3f}.")
    if result.best_return is not None:
        say(f"A return of {result.flat_return:,.3f} scores 0, and {result.best_return:,.3f} scores 1.")
    where = f", with MINARI_DATASETS_PATH set to {out}" if out else ""
    say(f"Dataset: {result.folder}", f'Open it with minari.load_dataset("{result.dataset_id}"){where}.')
