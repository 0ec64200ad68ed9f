"""Charging logs with a known elasticity, from a simulation that shares no code with the package."""

import heapq

import numpy as np
import pandas as pd

from evcs_gym.data import ChargingLog

MONDAY = pd.Timestamp("2024-01-01")
DAILY_SHAPE = 1 + 0.7 * np.sin((np.arange(24) - 8) * np.pi / 12)
LOW, HIGH = 0.3, 0.55


def pricing(kind, random, stations, hours):
    """Return a function from the station, the hour and the share of chargers in use as it begins to the price."""
    hour = np.arange(hours)

    def drawn(rows, every):
        return np.broadcast_to(random.choice([LOW, HIGH], (rows, hours))[:, hour // every], (stations, hours))

    peak = np.broadcast_to(np.where(DAILY_SHAPE[hour % 24] > 1.2, HIGH, LOW), (stations, hours))
    table = {
        "hourly": lambda: drawn(stations, 1),
        "daily": lambda: drawn(stations, 24),
        "daily, all stations alike": lambda: drawn(1, 24),
        "one rise at half of the stations": lambda: np.where(
            (hour >= hours / 2) & (np.arange(stations)[:, None] % 2), HIGH, LOW
        ),
        "one rise everywhere": lambda: np.broadcast_to(np.where(hour >= hours / 2 + 60, HIGH, LOW), (stations, hours)),
        "time of use": lambda: peak,
        "time of use with drawn discounts": lambda: peak * drawn(stations, 6) / HIGH,
        "occupancy": lambda: None,
        "flat": lambda: np.full((stations, hours), LOW),
    }[kind]()
    if table is None:
        return lambda station, hour, busy: HIGH if busy > 0.5 else LOW
    return lambda station, hour, busy: table[station, hour]


def simulated_log(price_of, elasticity, random, stations=4, weeks=6, rate=1.5, chargers=3, daily_sigma=0.15):
    """Poisson arrivals with shocks by day and by station-day. Drivers who find all chargers in use are lost."""
    rows, hours = [], 168 * weeks
    everywhere = random.lognormal(0, daily_sigma, 7 * weeks)
    for station in range(stations):
        level = everywhere * random.lognormal(0, daily_sigma, 7 * weeks) * (1 + station % 3 / 4)
        most = 2 * rate * np.roll(DAILY_SHAPE, station % 3)[np.arange(hours) % 24] * level.repeat(24)
        counts = random.poisson(most)
        offers = np.sort(np.repeat(np.arange(hours), counts) + random.random(counts.sum()))
        draws = zip(
            offers.tolist(),
            random.random(len(offers)).tolist(),
            random.gamma(3, 1 / 3, len(offers)).tolist(),
            strict=True,
        )
        ends, posted_hour = [], -1
        for time, willingness, stay in draws:
            if int(time) != posted_hour:
                posted_hour = int(time)
                price = float(price_of(station, posted_hour, sum(end > posted_hour for end in ends) / chargers))
            while ends and ends[0] <= time:
                heapq.heappop(ends)
            if 2 * willingness < (price / LOW) ** -elasticity and len(ends) < chargers:
                heapq.heappush(ends, time + stay)
                rows.append((f"s{station}", time, stay, price))
    sessions = pd.DataFrame(rows, columns=["station", "start", "stay_hours", "price"])
    sessions["start"] = (MONDAY + pd.to_timedelta(sessions["start"], "h")).dt.floor("ms")
    sessions = sessions.assign(port="", arrival=sessions["start"], energy_kwh=10 * sessions["stay_hours"])
    return ChargingLog("simulated", sessions, len(sessions), 0.0, {}, {}, {}, "", "", (), "kWh")


def log_priced(kind, elasticity=0.7, seed=0, stations=4, weeks=6, **options):
    random = np.random.default_rng(seed)
    return simulated_log(pricing(kind, random, stations, 168 * weeks), elasticity, random, stations, weeks, **options)
