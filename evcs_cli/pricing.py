"""Commands that train, run and compare pricing policies."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from evcs_cli.options import AllowPickle, Force, Json, Scheduler, Seed, Workers
from evcs_cli.output import print_json, print_table, progress_bar, say

Several = Annotated[list[str] | None, Parameter(consume_multiple=True)]

_RETURN_COLUMNS = {
    "policy": ("Policy", ""),
    "mean_return": ("Return", ",.3f"),
    "ci95": ("± 95%", ",.3f"),
    "served": ("Served", ",.1f"),
}
_STATION_COLUMNS = {
    "station": ("Station", ""),
    "served": ("Served", ",.1f"),
    "blocked": ("Blocked", ",.1f"),
    "mean_wait_minutes": ("Wait,\nmin", ".1f"),
    "mean_price": ("Mean\nprice", ".2f"),
    "qos": ("Pooled\nQoS", ".3f"),
    "worst_slot_qos": ("Worst\nslot", ".3f"),
    "qos_target": ("Target", ".2f"),
}


def train(
    *,
    scenario: str | None = None,
    algo: Literal["td3", "sac", "ddpg", "ppo"] | None = None,
    preset: Literal["default", "thesis"] | None = None,
    out: Path | None = None,
    resume: Path | None = None,
    seed: int | None = None,
    steps: int | None = None,
    objective: Literal["utilization", "throughput", "profit", "grid"] | None = None,
    fixed_penalty: bool = False,
    generalist: bool = False,
    fine_tune: bool = False,
    episodes: int | None = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Train a pricing policy and test it beside the best flat prices.

    Args:
        scenario: A TOML file or a built-in id. Default: TwoStations.
        algo: The learner. Default: td3.
        preset: 'default' is tuned for speed; 'thesis' is Abdalrahman's Table 4.1.
        out: The run folder. Default: a new one under runs/.
        resume: Go on with the run in this folder.
        seed: Fixes everything that is random. Default: 0.
        steps: Slots to learn from. Default: the preset's.
        fixed_penalty: Under the throughput objective, maximise the reward instead of holding QoS at its target.
        objective: In place of the scenario's. For --generalist: throughput (default) or profit.
        generalist: Train one policy for any network, on randomly drawn ones.
        fine_tune: Start from the shipped generalist.
        episodes: Test days. Default: up to 10,000.
    """
    import agents
    from agents.learning.report import report_run
    from agents.learning.run_folder import new_folder
    from evcs_gym import InputError, load_scenario

    chosen = {"algo": algo, "preset": preset, "seed": seed, "steps": steps, "fine_tune": fine_tune or None}
    given: dict[str, Any] = {name: value for name, value in chosen.items() if value is not None}
    given |= {"hold_qos": False} if fixed_penalty else {}
    if resume and (given or scenario or out or generalist or objective):
        raise InputError("--resume takes the scenario and the settings from the run; leave out the other flags")
    if generalist and (scenario or algo or preset or fine_tune):
        raise InputError("--generalist is TD3 on its own random networks; to adapt it to a scenario use --fine-tune")
    if episodes is not None and episodes < 2:
        raise InputError("--episodes must be at least 2")
    with progress_bar("Training") as update:

        def show(done: int, total: int, last: Any) -> None:
            update(done, total, f"validation return {last.validation_return:,.3f}")

        if resume:
            run = agents.resume(resume, progress=show)
        elif generalist:
            folder = out or new_folder("generalist")
            run = agents.train_generalist(objective or "throughput", folder, force=force, progress=show, **given)
        else:
            network = load_scenario(scenario or "TwoStations")
            network = network.replace(objective=objective or network.objective)
            run = agents.train(network, out or new_folder(network.name), force=force, progress=show, **given)
    with progress_bar("Testing") as update:
        report = report_run(run, episodes)
        update(1, 1)
    if as_json:
        print_json(report)
    elif "pooled_score" in report:
        say(f"Pooled score on unseen random networks: {report['pooled_score']:.3f}", f"Policy: {report['folder']}")
    else:
        _print_report(report)


def _print_report(report: dict[str, Any]) -> None:
    effort = f"{report['steps']:,} steps in {report['seconds']:.0f} s"
    say(f"{report['scenario']}: {effort}, tested on {report['episodes']:,} unseen episodes.")
    gain = {"policy": "gain", "mean_return": report["gain_over_flat"], "ci95": report["gain_ci95"], "served": None}
    print_table([report | {"policy": report["algo"]}, report["flat"] | {"policy": "best flat"}, gain], _RETURN_COLUMNS)
    print_table(report["stations"], _STATION_COLUMNS)
    say(f"Where the target is within reach, pooled QoS is at most {report['largest_qos_shortfall']:.3f} below it.")
    if best := report.get("constrained_optimum_served"):
        say(f"The constrained optimum serves {best:,.1f}; this policy serves {report['served'] / best:.1%} of that.")
    if missed := report["out_of_reach"]:
        say(f"Station-slots where even the highest prices miss the target: {len(missed)}, named in report.json.")
    say(f"Policy: {report['folder']}", f"Figure: {report['figure']}")


def evaluate(
    policy: str,
    /,
    *,
    scenario: str | None = None,
    episodes: int = 1000,
    seed: Seed = 0,
    plot: Path | None = None,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a policy over many episodes.

    Args:
        policy: A run folder, or lowest, highest, random, flat, time-of-use, queue-rule, threshold, generalist,
            optimal or constrained.
        scenario: A TOML file or a built-in id. Default: the run's own, or TwoStations.
        episodes: How many.
        plot: Save the figure of the day to this file.
    """
    import agents
    import evcs_gym
    from agents.loading import describe, trained_on

    network = evcs_gym.load_scenario(scenario or trained_on(policy) or "TwoStations")
    if plot:
        from evcs_gym.plots import figures, plot_day

        figures.check_figure_path(plot, force=force)
    with progress_bar("Evaluating") as update:
        pricer = agents.load_policy(policy, network, seed=seed, allow_pickle=allow_pickle)
        result = evcs_gym.evaluate(pricer, network, episodes, seed, progress=update)
    if plot:
        figures.save_figure(plot_day(result), plot, force=force)
    facts = describe(pricer)
    if as_json:
        return print_json({"policy": policy} | result.to_dict() | facts)
    say(
        f"{policy} on {network.name}: return {result.mean_return:,.3f} ± {result.ci95:,.3f} over {episodes:,} episodes."
    )
    print_table(result.by_station(), _STATION_COLUMNS)
    say(*(f"{name.replace('_', ' ').capitalize()}: {value}" for name, value in facts.items()))


def simulate(
    scenario: str,
    /,
    *,
    policy: str = "lowest",
    days: float = 30,
    log: Path | None = None,
    seed: Seed = 0,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Simulate days on end, and write the charging log that they leave.

    Args:
        scenario: A TOML file or a built-in id.
        policy: A run folder or a named policy, as for evaluate.
        days: How long.
        log: Write the finished sessions to this CSV file, which `evcs fit` reads.
    """
    import agents
    import evcs_gym
    from evcs_gym.files import check_writable
    from evcs_gym.text import write_csv

    network = evcs_gym.load_scenario(scenario)
    if log:
        check_writable(log, force=force)
    with progress_bar("Simulating") as update:
        pricer = agents.load_policy(policy, network, seed=seed, allow_pickle=allow_pickle)
        result = evcs_gym.simulate(pricer, network, days, seed, progress=update)
    sessions = result.sessions()
    if log:
        write_csv(sessions, log, force=force)
    if as_json:
        return print_json({"policy": policy, "days": days, "sessions": len(sessions)} | result.to_dict())
    say(f"{network.name} under policy {policy!r}: {len(sessions):,} sessions in {days:g} days.")
    print_table(
        result.by_station(), {key: column for key, column in _STATION_COLUMNS.items() if key != "worst_slot_qos"}
    )
    if log:
        say(f"Log: {log}")


def benchmark(
    *,
    scenarios: Several = None,
    algos: Several = None,
    seeds: int = 5,
    out: Path = Path("runs/benchmark"),
    steps: int | None = None,
    episodes: int | None = None,
    seed: Seed = 0,
    no_robustness: bool = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    force: Force = False,
    as_json: Json = False,
) -> int:
    """Score algorithms against the best possible policy. Finished runs are kept, and skipped on a restart.

    Args:
        scenarios: Files or built-in ids. Default: all five built-in.
        algos: Learners, named policies, run folders or module:function. Default: the learners and the rules.
        seeds: Trainings of each learner.
        out: Folder of the runs, tables and figures.
        steps: Slots that each learner learns from. Default: its preset's.
        episodes: Test days. Default: up to 10,000.
        no_robustness: Skip the tests with other demand and elasticity.
    """
    import sys

    from agents.benchmark.sweep import DEFAULT_ALGOS, run_benchmark
    from evcs_gym import BUILTIN

    sys.path.append(str(Path.cwd()))  # for module:function
    settings: dict[str, Any] = {} if steps is None else {"steps": steps}
    with progress_bar("Benchmark") as update:
        result = run_benchmark(
            _split(scenarios) or BUILTIN,
            out,
            _split(algos) or DEFAULT_ALGOS,
            seeds=seeds,
            episodes=episodes,
            seed=seed,
            robustness=not no_robustness,
            scheduler=scheduler,
            workers=workers,
            force=force,
            progress=update,
            **settings,
        )
    if as_json:
        print_json(result.to_dict() | {"folder": str(out)})
    else:
        names = {key: (key.capitalize(), "") for key in ("scenario", "algo", "against")}
        scores = {key: (key.capitalize(), ".3f") for key in ("score", "low", "high")}
        print_table(result.leaderboard.query("condition == 'nominal'").to_dict("records"), names | scores)
        say(*result.notes, *(f"Failed: {', '.join(map(str, f.values()))}" for f in result.failures), f"Results: {out}")
    return 1 if result.failures else 0


def _split(values: list[str] | None) -> list[str]:
    """Values may also be separated by commas."""
    return [part for value in values or () for part in ([value] if Path(value).exists() else value.split(","))]
