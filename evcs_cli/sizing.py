"""The command that sizes stations."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from evcs_cli.options import READING, AllowPickle, Changes, Force, Json, Reading, Seed
from evcs_cli.output import progress_bar
from evcs_cli.plans import Output, options_from

if TYPE_CHECKING:
    from evcs_gym import Replay, Scenario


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
    log: Path | None = None,
    growth: float | None = None,
    first: Annotated[str | None, Parameter(name="--from")] = None,
    until: str | None = None,
    reading: Reading = READING,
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
        method: What to size for: network (the default) meets both targets for the network as a whole; wait-limit,
            charger-mix and fleet size each station for one of them.
        min_throughput: The lowest share of drivers admitted in the worst slot. Default: 0.9.
        max_wait_minutes: The longest mean wait in the worst slot. Default: 10.
        throughput: Count drivers admitted at their first try (the default), or served anywhere.
        budget: Find the highest throughput that this sum buys in chargers and waiting places.
        curve: Also plot cost against throughput.
        keep_chargers: The scenario's chargers exist already: keep them, at no cost.
        no_repair: Return the search's plan even if the simulation misses the targets.
        policy: Size for the most profit under this policy, within the scenario's QoS targets. If one of the two
            service targets is given, both are kept as well.
        retrain: Train the learner or run named by --policy anew for each candidate.
        steps: Slots that each retraining learns from.
        time_limit: Seconds for the search. Default: 30, or 120 with --policy.
        log: A charging log. Its sessions are replayed on the plan, which must meet the targets for them too.
        growth: Demand as a multiple of the log's. Default: the growth that the scenario was fitted with, or 1.
        first: The first day of the log to replay. Default: the period that the scenario was fitted to, or all.
        until: The day after the last one to replay.
    """
    from evcs_gym import InputError, load_scenario
    from planning import sizing
    from planning.sizing.budget import with_curve
    from planning.sizing.sizes import keeping_chargers

    targets = {"min_throughput": min_throughput, "max_wait_minutes": max_wait_minutes, "throughput": throughput}
    given = {name: value for name, value in targets.items() if value is not None}
    if policy and (curve or no_repair or method is not None or budget is not None):
        raise InputError("--policy sizes for profit; leave out --method, --budget, --curve and --no-repair")
    if retrain and not policy:
        raise InputError("--retrain needs --policy, which names the learner or the run to train again")
    if steps is not None and not retrain:
        raise InputError("--steps needs --retrain; add that, or leave --steps out")
    if curve and method not in (None, "network"):
        raise InputError("--curve needs the method network; leave out --curve or --method")
    figures = [] if policy else ["service"]
    if curve:
        figures.append("curve")
    output = Output(out, *figures, force=force, as_json=as_json)
    network = load_scenario(scenario)
    if keep_chargers:
        network = keeping_chargers(network)
    replay = _replay(network, log, growth, first, until, reading)
    with progress_bar("Sizing") as update:
        if policy:
            from agents.policies.retraining import policy_source

            source = policy_source(policy, network, retrain=retrain, steps=steps, seed=seed, allow_pickle=allow_pickle)
            settings = options_from(sizing.PriceAwareOptions, {"time_limit": time_limit}, changes)
            kept = options_from(sizing.Targets, given) if given else None
            plan = sizing.size_with_policy(
                network, source, settings, seed=seed, progress=update, targets=kept, replay=replay
            )
        else:
            flags = given | {"method": method, "budget": budget, "time_limit": time_limit, "repair": not no_repair}
            options = options_from(sizing.SizeOptions, flags, changes)
            plan = sizing.size(network, options, seed=seed, replay=replay)
            if curve:
                plan = with_curve(plan, sizing.service_curve(network, options, seed=seed, replay=replay))
            update(1, 1)
    output.finish(plan)


def _replay(
    network: "Scenario", log: Path | None, growth: float | None, first: str | None, until: str | None, reading: Reading
) -> "Replay | None":
    """Read the log, if there is one. Its period and growth default to those that the scenario was fitted with."""
    from evcs_gym import InputError, Replay

    if log is None:
        if growth is not None or first or until or reading != READING:
            raise InputError("--growth, --from, --until and the flags for reading tables need --log")
        return None
    from evcs_gym.data import read_log

    hints = replace(reading, timezone=reading.timezone or network.timezone).hints()
    fitted = network.fitted
    if fitted and not first and not until:
        first, until = str(fitted.first), str(fitted.until)
    if growth is None:
        growth = network.growth
    return Replay.from_log(read_log(log, hints), network, growth=growth, first=first, until=until)
