"""The whole job, from a log to a folder of results."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from agents.export import tabulate
from agents.learning.run_folder import RunFolder
from agents.learning.settings import resolve
from agents.learning.training import Run, TrainingProgress, train
from agents.learning.training_env import DAY_SHIFT
from agents.policies.network import NetworkPolicy
from agents.pricing import comparing
from agents.pricing.comparing import LITTLE_GAIN, RULES, Weeks
from agents.pricing.options import PriceOptions
from agents.pricing.preparing import Model, build_model
from agents.pricing.report import write_report
from agents.pricing.result import ElasticityCase, Gain, Pricing
from agents.reference.model_based import solve_model_based
from evcs_gym.data import ChargingLog, as_log
from evcs_gym.io import PathLike, check_writable, exclusive
from evcs_gym.policy import Policy
from evcs_gym.scenario import PriceRules, Scenario, save_scenario
from evcs_gym.simulator import Purpose, seed_for
from evcs_gym.tables import Source

SCENARIO = "scenario.toml"
RUN = "run"
PRICES = "prices.csv"
REPORT = "report.html"
_FILES = (SCENARIO, PRICES, REPORT)
# TD3 starts from good prices here, so it is trained for less than half as long as usual.
_GRADIENT_STEPS = 2500
_ROUNDS = 5
_BUFFER_ROWS = 100_000

PricingProgress = Callable[[int, int, str], None]
"""Called with the work done, the whole, and the name of the step that begins."""


def price_network(
    log: ChargingLog | Source,
    out: PathLike,
    options: PriceOptions | None = None,
    *,
    seed: int = 0,
    force: bool = False,
    progress: PricingProgress | None = None,
) -> Pricing:
    """Recommend prices for the network in a charging log, and test them on weeks that were held back.

    A model is fitted to the log and validated. Simple rules, dynamic programming and TD3 then each seek the most
    profit within the QoS targets. The simplest of them that no other clearly beats becomes a table of prices.

    Args:
        log: A file or DataFrame of sessions, or the result of `evcs_gym.data.read_log`.
        out: The folder for scenario.toml, run/, prices.csv and report.html.
        options: What the log does not reveal, and the operator's rules for prices.
        seed: Fixes everything that is random.
        force: Replace those files if they exist. They stay as they are until the new ones are complete.
        progress: Called with the work done, the whole, and the name of the step that begins.

    Returns:
        The recommended prices, and their gains over today's.

    Raises:
        InputError: If the log cannot be read or spans less than a week, or if the folder already holds results.

    Example:
        >>> import pandas as pd
        >>> starts = pd.date_range("2024-01-01 08:00", periods=200, freq="5h")
        >>> rows = pd.DataFrame({"station": "a", "start": starts, "end": starts + pd.Timedelta("1h"), "kwh": 9.0})
        >>> pricing = price_network(rows, "priced", PriceOptions(price=0.4, effort=0.02, steps=1))
        >>> pricing.performance("table").profit > pricing.performance("current").profit
        True
    """
    options = options or PriceOptions()
    folder = Path(out)
    seed = seed_for(Purpose.TEST, seed)
    _check_free(folder, force)

    def tell(percent: int, step: str) -> None:
        if progress:
            progress(percent, 100, step)

    tell(0, "fitting the log")
    model = build_model(as_log(log), options, seed)
    with exclusive(folder), tempfile.TemporaryDirectory(dir=folder, prefix=".unfinished-") as name:
        _check_free(folder, force)
        scratch = Path(name)
        pricing = _price(model, options, scratch, seed, tell)
        pricing = replace(pricing, folder=folder, run=replace(pricing.run, folder=folder / RUN))
        tell(95, "writing the report")
        save_scenario(pricing.scenario, scratch / SCENARIO)
        pricing.table.write_csv(scratch / PRICES)
        write_report(pricing, scratch / REPORT)
        RunFolder(folder / RUN).clear()
        shutil.copytree(scratch / RUN, folder / RUN, dirs_exist_ok=True)
        for file in _FILES:
            (scratch / file).replace(folder / file)
    tell(100, "")
    return pricing


def _check_free(folder: Path, force: bool) -> None:
    for file in _FILES:
        check_writable(folder / file, force=force)
    RunFolder(folder / RUN).check_free(force=force)


def _price(model: Model, options: PriceOptions, folder: Path, seed: int, tell: Callable[[int, str], None]) -> Pricing:
    """Make the five policies, choose one, and measure its table. `tell` takes the per cent done and the next step."""
    effort = options.effort
    tell(10, "tuning simple rules")
    targets = comparing.targets_for(model.scenario, seed, effort)
    scenario = targets.penalised(model.scenario)
    uncertain = comparing.uncertain(scenario)
    policies: dict[str, Policy] = {name: targets.hold(tune(uncertain, effort)) for name, tune in RULES.items()}
    policies["model-based"] = targets.hold(solve_model_based(uncertain))

    tell(30, "training TD3")
    run = _train(
        scenario, folder / RUN, options, seed, lambda done, total, _: tell(30 + 35 * done // total, "training TD3")
    )
    policies["td3"] = held = targets.hold(run.policy)
    assert isinstance(held, NetworkPolicy)
    held.save(run.folder)

    tell(65, "comparing the policies")
    # These weeks are neither the training's validation weeks nor the ones that are reported.
    selection = Weeks(uncertain, seed_for(Purpose.VALIDATION, seed) | 1 << DAY_SHIFT, effort)
    recommended, best_rule, best_live = comparing.choose(policies, selection)
    table = tabulate(policies[recommended], scenario, seed=seed)
    policies["table"] = table
    trials = comparing.trials_for(scenario, model.replay, seed, effort)
    test = trials["middle"].simulated
    simulated = test.run_all(policies)
    replayed = trials["middle"].replayed.run_all(policies)
    split = comparing.split_gain(simulated, best_live)

    tell(80, "trying other elasticities and demands")
    cases = comparing.elasticity_cases(table, trials)
    halfway: tuple[ElasticityCase, ...] = ()
    if any(case.beats_today != "yes" for case in cases):
        shorter_trials = comparing.trials_for(scenario, model.replay, seed, effort / 2)
        halfway = comparing.elasticity_cases(comparing.halfway(table), shorter_trials)
    gains_little = split.time_of_day.per_week + split.occupancy.per_week < LITTLE_GAIN * abs(test.today.mean_return)
    has_rules = scenario.price_rules != PriceRules()
    return Pricing(
        folder=folder,
        scenario=scenario,
        model=model,
        run=replace(run, policy=held),
        recommended=recommended,
        best_rule=best_rule,
        table=table,
        stations=comparing.by_station(table, simulated["table"], test.today),
        performances=tuple(comparing.performance(name, simulated, replayed) for name in simulated),
        td3_over_rule=Gain.between(simulated["td3"], simulated[best_rule], test.today),
        split=split,
        replayed_split=comparing.split_gain(replayed, best_live),
        elasticities=cases,
        halfway=halfway,
        growth=comparing.growth_cases(scenario, options.growth, seed, effort) if gains_little else (),
        cost_of_rules=comparing.cost_of_rules(scenario, targets, test, seed, effort) if has_rules else None,
        cost_of_targets=comparing.cost_of_targets(recommended, scenario, targets, test, effort)
        if targets.bind
        else None,
    )


def _train(scenario: Scenario, folder: Path, options: PriceOptions, seed: int, progress: TrainingProgress) -> Run:
    """Train TD3 on the range of elasticities, starting from dynamic programming's prices."""
    usual = resolve(scenario, "td3", "default", seed, {})
    return train(
        scenario,
        folder,
        seed=seed,
        progress=progress,
        start_from="model-based",
        steps=options.steps or _GRADIENT_STEPS * usual.num_envs,
        rounds=_ROUNDS,
        buffer_size=_BUFFER_ROWS,
        validation_episodes=max(round(2 * options.effort * usual.validation_episodes), 4),
    )
