"""The estimate of the elasticity on public data and on simulated logs, and its speed."""

import runpy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import ROOT, Table, command, data, row
from evcs_gym.data import Hints
from evcs_gym.response import estimate_elasticity, estimate_response


def public_data() -> Table:
    shop, zones = data("price_changes/inesctec_supermarket_hourly.csv"), data("prices_occupancy/urbanev_36zones")
    caltech_tariff = pd.DataFrame({"from": ["2018-01-01", "2018-11-01"], "price": [0, 0.12]})
    responses = {
        "A Portuguese supermarket's discounts, no flags": estimate_response(shop),
        "The same, `--timezone Europe/Lisbon --hours 7 22`": estimate_response(
            shop, hints=Hints(timezone="Europe/Lisbon"), hours=(7, 22)
        ),
        "Shenzhen's zones, energy price plus service fee": estimate_response(
            zones / "volume.csv", [zones / "e_price.csv", zones / "s_price.csv"]
        ),
        "Caltech's garage, free until November 2018": estimate_response(
            data("price_changes/acn_caltech_2018-2021.csv"), caltech_tariff
        ),
    }
    rows = []
    for name, found in responses.items():
        if found.reason is None:
            result = f"{found.elasticity:.2f} ± {found.high - found.elasticity:.3f}; placebo {found.placebo}"
        else:
            result = f"`{found.reason}`" + (f"; share lost {found.share_lost}" if found.share_lost else "")
        rows.append({"Data": name, "Result": result})
    return rows


def bias() -> Table:
    """Stations that are often full, and whose demand swings from day to day."""
    log_priced = runpy.run_path(str(ROOT / "tests/priced_logs.py"))["log_priced"]
    rows = []
    for prices, chargers, rate, swing in (("daily", 1, 1.5, 0.4), ("daily", 2, 1.5, 0.6), ("hourly", 2, 2.0, 0.4)):
        world = {"stations": 80, "weeks": 8, "rate": rate, "chargers": chargers, "daily_sigma": swing}
        estimates = [estimate_elasticity(log_priced(prices, 0.7, seed, **world)).elasticity for seed in range(10, 20)]
        error = np.std(estimates, ddof=1) / np.sqrt(len(estimates))
        case = f"{prices.capitalize()} prices, {chargers} charger{'s' if chargers > 1 else ''}, swing {swing}"
        rows.append(row(case, f"{np.mean(estimates):.3f} ± {error:.3f}"))
    return rows


def million_sessions(stations: int, elasticity: float) -> pd.DataFrame:
    """A year in which each station draws its price each day."""
    random = np.random.default_rng(0)
    prices = random.choice([0.3, 0.5], (stations, 364))
    means = prices**-elasticity
    counts = random.poisson(1e6 * means / means.sum())
    station, day = np.indices(prices.shape).reshape(2, -1).repeat(counts.ravel(), axis=1)
    seconds = (day * 86400 + random.triangular(0, 50_000, 86400, len(day))).astype(int)
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    minutes = random.integers(10, 90, len(day))
    columns = {"station": station, "start": start, "end": start + pd.to_timedelta(minutes, "min")}
    return pd.DataFrame(columns | {"energy_kwh": minutes / 2, "price": prices[station, day]})


def speed() -> Table:
    rows = []
    for stations in (50, 500):
        with tempfile.TemporaryDirectory() as folder:
            million_sessions(stations, 0.7).to_csv(Path(folder, "log.csv"), index=False)
            result, seconds, gigabytes = command("response", "log.csv", folder=folder)
        case = f"A million sessions at {stations} stations over a year, true elasticity 0.7"
        measured = f"{seconds:.0f} s, {gigabytes:.1f} GB, estimate {result['elasticity']['estimate']:.3f}"
        rows.append(row(case, measured, "under 60 s", seconds < 60))
    return rows


SECTIONS = {"response-data": public_data, "response-bias": bias, "response-speed": speed}
