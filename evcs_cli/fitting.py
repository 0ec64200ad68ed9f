"""The command that turns a charging log into a scenario."""

from pathlib import Path
from typing import Literal

from evcs_cli.options import READING, Force, Json, Reading
from evcs_cli.output import print_json, print_table, progress_bar, say

_COLUMNS = {
    "station": ("Station", ""),
    "sessions": ("Sessions", ","),
    "chargers": ("Chargers", "d"),
    "waiting_places": ("Waiting\nplaces", "d"),
    "mean_service_minutes": ("Stay,\nmin", ",.0f"),
    "power_kw": ("kW", ".1f"),
    "blocked_share": ("Turned\naway", ".1%"),
    "arrivals_ks": ("KS\narrivals", ".2f"),
    "service_ks": ("KS\nstays", ".2f"),
}


def fit(
    log: Path,
    /,
    *,
    out: Path,
    elasticity: float = 0.76,
    growth: float = 1.0,
    price: float = 1.0,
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
    """Turn a charging log into a scenario.

    Args:
        log: CSV, TSV, xlsx, JSON, JSON Lines or Parquet.
        out: The scenario file to write.
        elasticity: Assumed per cent of demand lost per 1% of price.
        growth: Multiplies demand.
        price: Assumed price per hour while the log was recorded; it becomes the lowest price.
        max_price_ratio: Highest price ÷ lowest.
        qos_target: For every station.
        objective: What policies will be rewarded for.
        slot_minutes: Length of a slot.
        service: Distribution of the stays.
        weekends: Fit weekends apart, and make the episode a week.
        power_kw: Assumed if the log has no energy.
        energy_price_per_kwh: What the operator pays. It matters under the profit objective.
    """
    given = dict(locals())
    from evcs_gym import save_scenario
    from evcs_gym.data import FitOptions, fit_scenario, read_log
    from evcs_gym.files import check_writable

    options = FitOptions.from_dict({name: given[name] for name in FitOptions.model_fields}, "evcs fit")
    check_writable(out, force=force)
    with progress_bar("Fitting") as update:
        read = read_log(log, reading.hints())
        update(1, 2)
        result = fit_scenario(read, options)
        update(2, 2)
    save_scenario(result.scenario, out, force=force)
    summary = result.to_dict()
    if as_json:
        return print_json(summary | {"out": str(out)})
    say(f"Read {read.rows_read:,} rows and {read.energy_kwh_read:,.2f} kWh, {read.first_start} to {read.last_start}.")
    print_table(
        [{"role": role, "column": header, "unit": read.units.get(role)} for role, header in read.columns.items()],
        {"role": ("Role", ""), "column": ("Column", ""), "unit": ("Read as", "")},
    )
    dropped = ", ".join(f"{count:,} ({reason})" for reason, count in read.dropped.items()) or "none"
    say(f"Used {len(read.sessions):,} sessions; the commonest start hour is {summary['commonest_start_hour']}.")
    say(f"Dropped: {dropped}.", *read.notes)
    print_table(summary["stations"], _COLUMNS)
    say("KS is the Kolmogorov-Smirnov distance from the model: 0 is a perfect fit, and above 0.15 is a rough one.")
    say(*result.assumptions, f"Scenario: {out}")
