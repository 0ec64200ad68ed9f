"""The estimate of the elasticity on public data, and its speed."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import Table, command, data, row
from evcs_gym.data import Hints
from evcs_gym.response import estimate_response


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


def million_sessions(stations: int, elasticity: float) -> pd.DataFrame:
    """A year in which each station draws its price each day."""
    random = np.random.default_rng(0)
    prices = random.choice([0.3, 0.5], (stations, 364))
    means = prices**-elasticity
    station, day = np.indices(prices.shape).reshape(2, -1).repeat(random.poisson(1e6 * means / means.sum()).ravel(), 1)
    seconds = (day * 86400 + random.triangular(0, 50_000, 86400, len(day))).astype(int)
    start, minutes = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s"), random.integers(10, 90, len(day))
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


SECTIONS = {"response-data": public_data, "response-speed": speed}
