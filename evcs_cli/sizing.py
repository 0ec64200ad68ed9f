"""The command that sizes stations."""

from pathlib import Path
from typing import Literal

from evcs_cli.options import AllowPickle, Changes, Force, Json, Seed
from evcs_cli.output import progress_bar
from evcs_cli.plans import Output, options_from


def size(
    scenario: str,
    /,
    *,
    out: Path,
    method: Literal["network", "wait-limit", "charger-mix", "fleet"] | None = None,
    min_throughput: float | None = None,
    max_wait_minutes: float | None = None,
    throughput: Literal["first-try", "anywhere"] | None = None,
    budget: float | None = None,
    curve: bool = False,
    keep_chargers: bool = False,
    no_repair: bool = False,
    policy: str | None = None,
    retrain: bool = False,
    steps: int | None = None,
    time_limit: float | None = None,
    changes: Changes = (),
    seed: Seed = 0,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Find the cheapest chargers and waiting places that meet service targets, and check them by simulation.

    Args:
        scenario: A TOML file or a built-in id.
        out: The scenario file to write.
        method: Default: network.
        min_throughput: Share of drivers served in the worst slot. Default: 0.9.
        max_wait_minutes: Mean wait in the worst slot. Default: 10.
        throughput: Count drivers admitted at their first try (the default), or served anywhere.
        budget: Find the highest throughput that this buys.
        curve: Also plot cost against throughput.
        keep_chargers: The scenario's chargers exist already: keep them, at no cost.
        no_repair: Return the queue model's plan even if the simulation misses the targets.
        policy: Size for the most profit under this policy, within the scenario's QoS targets.
        retrain: Train the learner or run named by --policy anew for each candidate.
        steps: Slots that each retraining learns from.
        time_limit: Seconds for the search. Default: 30, or 120 with --policy.
    """
    flags = dict(locals())
    from evcs_gym import InputError, load_scenario
    from planning import sizing
    from planning.sizing.budget import with_curve
    from planning.sizing.sizes import keeping_chargers

    network = keeping_chargers(load_scenario(scenario)) if keep_chargers else load_scenario(scenario)
    by_targets = (
        curve
        or no_repair
        or any(
            flags[name] is not None for name in ("method", "min_throughput", "max_wait_minutes", "throughput", "budget")
        )
    )
    if policy and by_targets:
        raise InputError(
            "--policy sizes for profit within the scenario's qos_target; leave "
            "out the method, targets, budget and curve"
        )
    if (retrain and not policy) or (steps is not None and not retrain) or (curve and method not in (None, "network")):
        raise InputError("--retrain needs --policy, --steps needs --retrain, and --curve needs the method network")
    output = Output(out, *["service"] * (not policy), *["curve"] * curve, force=force, as_json=as_json)
    with progress_bar("Sizing") as update:
        if policy:
            from agents.retraining import policy_source

            source = policy_source(policy, network, retrain=retrain, steps=steps, seed=seed, allow_pickle=allow_pickle)
            plan = sizing.size_with_policy(
                network, source, options_from(sizing.PriceAwareOptions, flags, changes), seed=seed, progress=update
            )
        else:
            options = options_from(sizing.SizeOptions, flags, changes, repair=not no_repair)
            plan = sizing.size(network, options, seed=seed)
            plan = with_curve(plan, sizing.service_curve(network, options, seed=seed)) if curve else plan
            update(1, 1)
    output.finish(plan)
