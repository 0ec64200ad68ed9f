"""The commands that run a policy: evaluate and simulate."""

from pathlib import Path

from evcs_cli.fitting import First, Until, read_log_for
from evcs_cli.options import READING, AllowPickle, Force, Json, Reading, Seed
from evcs_cli.output import print_json, print_table, progress_bar, say

STATION_COLUMNS = {
    "station": ("Station", ""),
    "served": ("Served", ",.1f"),
    "blocked": ("Blocked", ",.1f"),
    "mean_wait_minutes": ("Wait,\nmin", ".1f"),
    "mean_price": ("Mean\nprice", ".2f"),
    "qos": ("Pooled\nQoS", ".3f"),
    "worst_slot_qos": ("Worst\nslot", ".3f"),
    "qos_target": ("Target", ".2f"),
}


def evaluate(
    policy: str,
    /,
    *,
    scenario: str | None = None,
    episodes: int = 1000,
    seed: Seed = 0,
    plot: Path | None = None,
    log: Path | None = None,
    first: First = None,
    until: Until = None,
    growth: float | None = None,
    reading: Reading = READING,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a policy over many episodes.

    Args:
        policy: A run folder, or a name from docs/policies.md, such as current, flat, threshold, model-based or optimal.
        scenario: A TOML file or a built-in id. Default: the run's own, or TwoStations.
        episodes: The number of episodes.
        plot: Save a figure of the mean episode to this .png, .svg or .pdf file.
        log: Replay the real sessions of this log in place of the scenario's drivers.
        growth: The replay's demand as a multiple of the log's. Default: the growth that the scenario was fitted with.
    """
    import agents
    import evcs_gym
    from agents.policies.loading import describe, trained_on

    source = trained_on(policy) if scenario is None else scenario
    network = evcs_gym.load_scenario("TwoStations" if source is None else source)
    if plot:
        from evcs_gym.plots import figures, plot_day

        figures.check_figure_path(plot, force=force)
    replay = None
    if log:
        sessions = read_log_for(network, log, reading)
        replay = evcs_gym.Replay.from_log(
            sessions, network, growth=network.growth if growth is None else growth, first=first, until=until
        )
    elif (first, until, growth) != (None, None, None):
        raise evcs_gym.InputError("--from, --until and --growth describe a replay; name its log with --log")
    with progress_bar("Evaluating") as update:
        pricer = agents.load_policy(policy, network, seed=seed, allow_pickle=allow_pickle)
        result = evcs_gym.evaluate(pricer, network, episodes, seed, progress=update, replay=replay)
    if plot:
        figures.save_figure(plot_day(result), plot, force=force)
    facts = describe(pricer)
    if replay is not None:
        facts |= {"replayed_weeks": replay.weeks, "replay_growth": replay.growth}
    if as_json:
        return print_json({"policy": policy} | result.to_dict() | facts)
    count = len(result.returns)
    extent = "in one episode" if count == 1 else f"± {result.ci95:,.3f} over {count:,} episodes"
    say(f"{policy} on {network.name}: return {result.mean_return:,.3f} {extent}.")
    print_table(result.by_station(), STATION_COLUMNS)
    say(*(f"{name.replace('_', ' ').capitalize()}: {value}" for name, value in facts.items()))


def simulate(
    scenario: str,
    /,
    *,
    policy: str | None = None,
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
        policy: A run folder or a named policy, as for evaluate. Default: the reference prices, or else the lowest.
        days: The length of the run, in days.
        log: Write the finished sessions to this CSV file, which `evcs fit` reads.
    """
    import agents
    import evcs_gym
    from evcs_gym.io import check_writable, write_csv

    network = evcs_gym.load_scenario(scenario)
    if policy is None:
        policy = "current" if (network.reference_actions > -1).any() else "lowest"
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
    # In a single run, the worst slot is a matter of chance.
    columns = {key: column for key, column in STATION_COLUMNS.items() if key != "worst_slot_qos"}
    print_table(result.by_station(), columns)
    if log:
        say(f"Log: {log}")
