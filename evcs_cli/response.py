"""The commands that measure how drivers respond to prices."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from evcs_cli.options import READING, Force, Json, Reading, Seed
from evcs_cli.output import print_json, print_table, progress_bar, say

_OUTCOME_COLUMNS = {
    "elasticity": ("Elasticity", ".2f"),
    "curve": ("Demand", ""),
    "sessions": ("Sessions", "+,.0f"),
    "revenue": ("Revenue", "+,.0f"),
    "profit": ("Revenue less energy", "+,.0f"),
}


def response(
    table: Path,
    /,
    *,
    tariffs: Annotated[tuple[Path, ...], Parameter(name=("--tariffs", "--prices"), consume_multiple=True)] = (),
    hours: tuple[int, int] | None = None,
    reading: Reading = READING,
    as_json: Json = False,
) -> None:
    """Estimate how demand responds to price, or say why the data cannot tell.

    Args:
        table: Counts or load by time with a price or discount; one column for each station; or a charging log.
        tariffs: Tables of prices by time and station, if TABLE has none. Their prices are added up.
        hours: The first and last hour of the day to use, such as 7 22. Default: all.
    """
    from evcs_gym.response import estimate_response

    with progress_bar("Estimating") as update:
        result = estimate_response(table, list(tariffs) or None, hints=reading.hints(), hours=hours)
        update(1, 1)
    if as_json:
        return print_json(result.to_dict())
    say(*result.notes, "", result.explanation)
    if result.elasticity is None:
        return say("evcs experiment writes a schedule of prices that would tell.")
    say(f"The coefficient of the log price is {-result.elasticity:.2f}, from {result.observations:,} station-hours.")
    say(result.method)
    say(f"Placebo (a later price, which should show 0): {result.placebo or 'too little data for one'}.")


def experiment(
    source: str,
    /,
    *,
    out: Path,
    low: float | None = None,
    high: float | None = None,
    price: float | None = None,
    precision: float = 0.15,
    together: bool = False,
    energy_price_per_kwh: float = 0.0,
    start: str | None = None,
    reading: Reading = READING,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a randomised schedule of prices that measures the elasticity, with its length and cost.

    Args:
        source: A charging log under today's prices, a scenario file or a built-in scenario.
        out: The CSV file to write, with a price for each station and day.
        low: The lowest price that may be posted. Default: 20% below today's.
        high: The highest price that may be posted. Default: 25% above today's.
        price: Today's price, if the log does not show it.
        precision: Half the width of the 95% interval to reach.
        together: Give all stations the same turn each day; for stations so close that drivers would change.
        energy_price_per_kwh: What the operator pays for energy.
        start: The schedule begins on the first Monday from this date (YYYY-MM-DD). Default: next Monday.
    """
    from evcs_gym import load_scenario
    from evcs_gym.data import read_log
    from evcs_gym.io import check_writable
    from evcs_gym.response import ExperimentOptions, design_experiment

    flags = {
        "low": low,
        "high": high,
        "price": price,
        "precision": precision,
        "together": together,
        "energy_price_per_kwh": energy_price_per_kwh,
        "start": start,
    }
    options = ExperimentOptions.from_dict(flags, "evcs experiment")
    check_writable(out, force=force)
    path = Path(source)
    is_log = path.suffix.lower() != ".toml" if path.suffix else path.is_file()  # a built-in id has no suffix
    with progress_bar("Planning") as update:
        network = read_log(source, reading.hints()) if is_log else load_scenario(source)
        result = design_experiment(network, options, seed=seed)
        update(1, 1)
    result.save(out, force=force)
    summary = result.to_dict()
    if as_json:
        return print_json(summary | {"out": str(out)})
    say(
        f"It takes {result.weeks:,} weeks to know the elasticity to ±{precision:g}.",
        f"The schedule posts prices from {summary['lowest_price']:g} to {summary['highest_price']:g} for "
        f"{result.scheduled_weeks} weeks from {summary['first_day']}, and should reach ±{result.precision:.2f}.",
        f"At worst it costs {result.cost:,.0f}, against a usual revenue of {result.usual_revenue:,.0f} in that time:",
    )
    print_table(summary["outcomes"], _OUTCOME_COLUMNS)
    say(*result.notes, f"Schedule: {out}", f"Afterwards, run: evcs response LOG --tariffs {out}")
