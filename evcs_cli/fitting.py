"""The commands that turn a charging log into a scenario, and compare a scenario with a log."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from evcs_cli.options import READING, Force, Json, Reading, Seed
from evcs_cli.output import print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from evcs_gym import Scenario
    from evcs_gym.data import ChargingLog

First = Annotated[str | None, Parameter(name="--from", help="The first day to use, such as 2024-01-01.")]
Until = Annotated[str | None, Parameter(help="The day after the last one to use.")]

_SESSIONS_A_DAY = {"logged_per_day": ("Logged\na day", ",.2f"), "simulated_per_day": ("Simulated\na day", ",.2f")}
_FIT_COLUMNS = {
    "station": ("Station", ""),
    "sessions": ("Sessions", ","),
    **_SESSIONS_A_DAY,
    "chargers": ("Chargers", "d"),
    "waiting_places": ("Waiting\nplaces", "d"),
    "mean_service_minutes": ("Stay,\nmin", ",.0f"),
    "power_kw": ("kW", ".1f"),
    "blocked_share": ("Turned\naway", ".1%"),
    "arrivals_ks": ("KS\narrivals", ".2f"),
    "service_ks": ("KS\nstays", ".2f"),
}
_VALIDATION_COLUMNS = {
    "station": ("Station", ""),
    **_SESSIONS_A_DAY,
    "logged_time_full": ("Logged\ntime full", ".1%"),
    "simulated_time_full": ("Simulated\ntime full", ".1%"),
}
_MEASURES = {
    "sessions_per_day": ("Sessions a day", ",.2f"),
    "daily_sessions_sd": ("Their standard deviation between days", ",.2f"),
    "kwh_per_day": ("kWh a day", ",.1f"),
    "time_full": ("Time full, mean of the stations", ".1%"),
}


def fit(
    log: Path,
    /,
    *,
    out: Path,
    model: Literal["markov", "observed"] = "markov",
    first: First = None,
    until: Until = None,
    elasticity: float | None = None,
    tariffs: tuple[Path, ...] = (),
    growth: float = 1.0,
    price: float | None = None,
    max_price_ratio: float = 2.0,
    qos_target: float = 0.8,
    objective: Literal["throughput", "profit", "utilization"] = "throughput",
    slot_minutes: int = 60,
    service: Literal["exponential", "lognormal", "empirical"] = "exponential",
    weekends: bool = False,
    power_kw: float = 7.0,
    energy_price_per_kwh: float = 0.0,
    reading: Reading = READING,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Turn a charging log into a scenario, and say how far the scenario is from the log.

    Args:
        log: A file of charging sessions: CSV, TSV, xlsx, JSON, JSON Lines or Parquet.
        out: The scenario file to write.
        model: observed reproduces the log, by default its recent weeks if it is long. markov is rougher, but has an
            exact optimum.
        elasticity: Per cent of demand lost per 1% of price. By default it is estimated if the prices allow, else 0.76.
        tariffs: A table of prices by time and station, to estimate the elasticity from. May be repeated.
        growth: The factor by which the log's demand is multiplied.
        price: The price while the log was recorded. For markov it is per hour, by default 1, and the lowest price.
            For observed it is per kWh, by default the log's, and discounts from it are possible.
        max_price_ratio: The highest price that policies may ask, divided by the lowest.
        qos_target: The lowest acceptable quality of service at every station.
        objective: What policies will be rewarded for.
        slot_minutes: The time between two changes of price. It must divide a day.
        service: The distribution of the stays in the markov model.
        weekends: Fit weekends apart, and make the episode a week. The observed model always does.
        power_kw: The power that is assumed if the log has no energy.
        energy_price_per_kwh: What the operator pays. It matters under the profit objective.
    """
    from evcs_gym import save_scenario
    from evcs_gym.data import FitOptions, fit_scenario, read_log
    from evcs_gym.io import check_writable
    from evcs_gym.tables import share_sheet

    flags = {
        "model": model,
        "first": first,
        "until": until,
        "elasticity": elasticity,
        "growth": growth,
        "price": price,
        "max_price_ratio": max_price_ratio,
        "qos_target": qos_target,
        "objective": objective,
        "slot_minutes": slot_minutes,
        "service": service,
        "weekends": weekends,
        "power_kw": power_kw,
        "energy_price_per_kwh": energy_price_per_kwh,
    }
    options = FitOptions.from_dict({name: value for name, value in flags.items() if value is not None}, "evcs fit")
    check_writable(out, force=force)
    with progress_bar("Fitting") as update:
        log_hints, tariff_hints = share_sheet(reading.hints(), log, list(tariffs))
        read = read_log(log, log_hints)
        update(1, 3)
        result = fit_scenario(read, options, tariffs=list(tariffs) or None, hints=tariff_hints.for_second_table())
        update(2, 3)
        summary = result.to_dict()
        update(3, 3)
    save_scenario(result.scenario, out, force=force)
    if as_json:
        return print_json(summary | {"out": str(out)})
    _print_reading(read, summary["commonest_start_hour"])
    print_table(summary["stations"], _FIT_COLUMNS)
    say("KS is the Kolmogorov-Smirnov distance from the model: 0 is a perfect fit, and above 0.15 is a rough one.", "")
    say(f"The {model} model against the log, {result.period}{'' if growth == 1 else ', before growth'}:")
    _print_comparison(summary)
    say(*result.warnings, "", *result.assumptions, f"Scenario: {out}")


def validate(
    scenario: str,
    log: Path,
    /,
    *,
    first: First = None,
    until: Until = None,
    figure: Path | None = None,
    seed: Seed = 0,
    reading: Reading = READING,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Compare a scenario with a charging log: sessions, energy, occupancy, load, time full and spread between days.

    Args:
        scenario: A TOML file or a built-in id.
        log: The log. Without dates, the period that the scenario was fitted to is used, or else the whole log.
        figure: Where to draw the comparison, as .png, .svg or .pdf. By default it goes to validation.png, or to the
            next free name such as validation-2.png; with --json it is drawn only if asked for.
    """
    from evcs_gym import data, load_scenario
    from evcs_gym.io import free_name
    from evcs_gym.plots import check_figure_path, save_figure

    if figure is None and not as_json:
        figure = Path("validation.png") if force else free_name("validation.png")
    if figure:
        check_figure_path(figure, force=force)
    network = load_scenario(scenario)
    with progress_bar("Validating") as update:
        read = read_log_for(network, log, reading)
        update(1, 2)
        result = data.validate(network, read, first=first, until=until, seed=seed)
        update(2, 2)
    if figure:
        save_figure(result.plot(), figure, force=force)
    summary = result.to_dict()
    summary["notes"] = [*read.notes, *result.notes]
    summary["figure"] = str(figure) if figure else None
    if as_json:
        return print_json(summary)
    print_table(summary["stations"], _VALIDATION_COLUMNS)
    say(f"{network.name} against the log, {result.period}:")
    _print_comparison(summary)
    say(*summary["notes"], f"Figure: {figure}")


def read_log_for(scenario: "Scenario", log: Path, reading: Reading) -> "ChargingLog":
    """Read a log on the scenario's local clock, unless the flags name another zone."""
    from evcs_gym.data import read_log

    return read_log(log, replace(reading.hints(), timezone=reading.timezone or scenario.timezone))


def _print_reading(log: "ChargingLog", commonest_hour: int) -> None:
    say(f"Read {log.rows_read:,} rows and {log.energy_kwh_read:,.2f} kWh, {log.first_start} to {log.last_start}.")
    print_table(
        [{"role": role, "column": header, "unit": log.units.get(role)} for role, header in log.columns.items()],
        {"role": ("Role", ""), "column": ("Column", ""), "unit": ("Read as", "")},
    )
    dropped = ", ".join(f"{count:,} ({reason})" for reason, count in log.dropped.items()) or "none"
    say(f"Used {len(log.sessions):,} sessions; the commonest start hour is {commonest_hour}.")
    say(f"Dropped: {dropped}.", *log.notes)


def _print_comparison(summary: dict[str, Any]) -> None:
    rows = []
    for key, (name, style) in _MEASURES.items():
        known = {side: format(value, style) for side, value in summary[key].items() if value is not None}
        rows.append({"measure": name, "log": None} | known)
    print_table(rows, {"measure": ("", ""), "log": ("Log", ">"), "model": ("Model", ">")})
    load = "" if summary["load_error"] is None else f", and load by hour {summary['load_error']:.1%}"
    say(f"Error: occupancy by hour is {summary['occupancy_error']:.1%} off the log{load}.")
