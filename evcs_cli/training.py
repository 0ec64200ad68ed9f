"""The command that trains a policy."""

import shlex
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from evcs_cli.options import Changes, Force, Json
from evcs_cli.output import print_json, print_table, progress_bar, say
from evcs_cli.pricing import STATION_COLUMNS

_RETURN_COLUMNS = {
    "policy": ("Policy", ""),
    "mean_return": ("Return", ",.3f"),
    "ci95": ("± 95%", ",.3f"),
    "served": ("Served", ",.1f"),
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
    start_from: str | None = None,
    episodes: int | None = None,
    changes: Changes = (),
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
        start_from: A named policy, such as model-based, that the learner copies before it is trained.
        episodes: Test days. Default: up to 10,000.
    """
    import agents
    from agents.learning.report import report_run
    from agents.learning.run_folder import new_folder
    from evcs_gym import InputError, load_scenario

    flags = {"algo": algo, "preset": preset, "seed": seed, "steps": steps, "start_from": start_from}
    given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    if fine_tune:
        given["fine_tune"] = True
    if fixed_penalty:
        given["hold_qos"] = False
    given |= _settings(changes)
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
            with _resumable(resume):
                run = agents.resume(resume, progress=show)
        elif generalist:
            with _resumable(out or new_folder("generalist"), is_new=not out) as folder:
                run = agents.train_generalist(objective or "throughput", folder, force=force, progress=show, **given)
        else:
            network = load_scenario(scenario or "TwoStations")
            if objective:
                network = network.replace(objective=objective)
            with _resumable(out or new_folder(network.name), is_new=not out) as folder:
                run = agents.train(network, folder, force=force, progress=show, **given)
    with _resumable(run.folder), progress_bar("Testing") as update:
        report = report_run(run, episodes)
        update(1, 1)
    if as_json:
        print_json(report)
    elif "pooled_score" in report:
        say(f"Pooled score on unseen random networks: {report['pooled_score']:.3f}", f"Policy: {report['folder']}")
    else:
        _print_report(report)


def _settings(changes: tuple[str, ...]) -> dict[str, Any]:
    """Read the NAME=VALUE pairs of --set. A value is TOML, or else plain text."""
    from agents.learning.settings import Settings
    from evcs_gym.errors import InputError, suggest

    values = {}
    for change in changes:
        key, equals, text = change.partition("=")
        name = key.strip().replace("-", "_")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {change!r}")
        if name not in Settings.model_fields:
            raise InputError(f"--set: unknown setting {name!r}; {suggest(name, Settings.model_fields)}")
        try:
            values[name] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[name] = text
    return values


@contextmanager
def _resumable(folder: Path, *, is_new: bool = False) -> Iterator[Path]:
    """After Ctrl-C, say how to go on. A new folder is removed again if nothing was written to it."""
    from agents.learning.run_folder import CONFIG

    try:
        yield folder
    except KeyboardInterrupt:
        if (folder / CONFIG).exists():
            command = f"evcs train --resume {shlex.quote(str(folder))}"
            raise KeyboardInterrupt(f"the run is kept in {folder}; go on with: {command}") from None
        raise
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _print_report(report: dict[str, Any]) -> None:
    effort = f"{report['steps']:,} steps in {report['seconds']:.0f} s"
    say(f"{report['scenario']}: {effort}, tested on {report['episodes']:,} unseen episodes.")
    gain = {"policy": "gain", "mean_return": report["gain_over_flat"], "ci95": report["gain_ci95"], "served": None}
    print_table([report | {"policy": report["algo"]}, report["flat"] | {"policy": "best flat"}, gain], _RETURN_COLUMNS)
    print_table(report["stations"], STATION_COLUMNS)
    if report["gain_over_flat"] < -report["gain_ci95"]:
        say("The best flat prices have the higher return. Where stations are rarely full, they are hard to beat.")
    if shortfall := round(report["largest_qos_shortfall"], 3):
        say(f"Where some price can meet the QoS target, the policy misses it by up to {shortfall}.")
    else:
        say("The policy meets the QoS target wherever some price can.")
    if best := report.get("constrained_optimum_served"):
        say(f"The constrained optimum serves {best:,.1f}; this policy serves {report['served'] / best:.1%} of that.")
    if missed := report["out_of_reach"]:
        say(f"Station-slots where even the highest prices miss the target: {len(missed)}, named in report.json.")
    say(f"Policy: {report['folder']}", f"Figure: {report['figure']}")
