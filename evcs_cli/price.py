"""The command that turns a charging log into prices and a report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from evcs_cli.options import READING, Changes, Force, Json, Reading, Seed
from evcs_cli.output import print_json, print_table, progress_bar, say
from evcs_cli.plans import options_from

if TYPE_CHECKING:
    from agents.pricing import Pricing

_COLUMNS = {
    "policy": ("Policy", ""),
    "profit": ("Profit\na week", ",.1f"),
    "gain": ("Gain,\nsimulated", ">"),
    "replayed_gain": ("Gain,\nreplayed", ">"),
    "mean_price": ("Mean\nprice", "#.3g"),
    "sessions": ("Sessions\na week", ",.0f"),
    "lowest_qos": ("Lowest\nQoS", ".2f"),
}


def price(
    log: Path,
    /,
    *,
    out: Path,
    price: float | None = None,
    energy_price_per_kwh: float | None = None,
    currency: str | None = None,
    qos_target: float | None = None,
    elasticity: float | None = None,
    elasticity_range: tuple[float, float] | None = None,
    growth: float | None = None,
    first: Annotated[str | None, Parameter(name="--from")] = None,
    until: str | None = None,
    bands: int | None = None,
    round_to: float | None = None,
    max_step: float | None = None,
    cap: float | None = None,
    steps: int | None = None,
    changes: Changes = (),
    reading: Reading = READING,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Recommend prices from a charging log, and test them on its last weeks.

    Args:
        log: CSV, TSV, xlsx, JSON, JSON Lines or Parquet.
        out: The folder for scenario.toml, run/, prices.csv and report.html.
        price: Today's price per kWh. Default: the log's, or an assumed 0.30.
        energy_price_per_kwh: What you pay for energy. Default: an assumed 40% of today's price.
        currency: Labels the prices, such as EUR.
        qos_target: The quality of service that each station must keep. Default: 0.8.
        elasticity: Per cent of drivers lost for each 1% of price. Default: estimated from the log, or an assumed 0.76.
        elasticity_range: Its lowest and highest plausible value. Default: the estimate's, or the published range.
        growth: Price for this many times the log's demand.
        first: The first day to fit, such as 2024-01-01. Default: a recent period.
        until: The day after the last one to use.
        bands: Post only this many different prices at a station.
        round_to: Post only multiples of this amount.
        max_step: The largest change of a price from one hour to the next.
        cap: The highest price that may be posted.
        steps: Slots that TD3 learns from.
    """
    from agents.pricing import PriceOptions, price_network
    from evcs_gym.data import read_log

    rules = {"bands": bands, "round_to": round_to, "max_step": max_step, "cap": cap}
    flags = {
        "price": price,
        "energy_price_per_kwh": energy_price_per_kwh,
        "currency": currency,
        "qos_target": qos_target,
        "elasticity": elasticity,
        "elasticity_range": elasticity_range,
        "growth": growth,
        "first": first,
        "until": until,
        "steps": steps,
        "rules": {name: value for name, value in rules.items() if value is not None},
    }
    options = options_from(PriceOptions, flags, changes)
    with progress_bar("Pricing") as update:
        sessions = read_log(log, reading.hints())
        pricing = price_network(sessions, out, options, seed=seed, force=force, progress=update)
    if as_json:
        print_json(pricing.to_dict())
    else:
        _print(pricing)


def _print(pricing: "Pricing") -> None:
    from agents.pricing.findings import LABELS, amount

    model = pricing.model
    error = model.fit.validation.occupancy_error
    say(f"Fitted to {model.fit.period}, with occupancy {error:.0%} off the log. Replayed on {model.held_back}.")
    rows = [
        vars(row) | {"policy": LABELS[row.policy], "gain": amount(row.gain), "replayed_gain": amount(row.replayed_gain)}
        for row in pricing.performances
    ]
    print_table(rows, _COLUMNS)
    say(*pricing.findings, *(f"Warning: {warning}" for warning in model.warnings))
    say("", "Assumed:", *(f"- {sentence}" for sentence in model.assumptions))
    say("", f"Report: {pricing.folder / 'report.html'}", f"Prices: {pricing.folder / 'prices.csv'}")
