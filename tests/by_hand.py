"""A plan's money worked out from its file, with none of the package's code."""

import heapq
import tomllib
from pathlib import Path

import numpy as np

PRICES = {"fast": (100_000, 40_000, 4_000), "wireless": (150_000, 30_000, 0), "parking": (20_000, 5_000, 2_000)}


def capital_and_upkeep(path):
    """The investment, and the maintenance and rent of a year, of a scenario file."""
    plan = tomllib.loads(Path(path).read_text(encoding="utf-8"))
    costs, upkeep = plan.get("costs", {}), 0.0
    capital = sum(upgrade["cost"] for upgrade in costs.get("upgrades", []))
    for station in plan["stations"]:
        site, kind = station.get("site", {}), station.get("kind", "fast")
        if site.get("competitor"):
            continue
        of_kind = dict(zip(("site", "charger", "waiting_place"), PRICES[kind], strict=True)) | costs.get(kind, {})
        types = station.get("charger_types") or [{"count": station["chargers"], "power_kw": station["power_kw"]}]
        units = [unit for unit in types for _ in range(unit["count"])]
        units.sort(key=lambda unit: abs(unit["power_kw"] - station["power_kw"]))
        draws = [unit["power_kw"] / unit.get("efficiency", station.get("efficiency", 1)) for unit in units]
        existing = site.get("existing_chargers", 0)
        for number, unit in enumerate(units):
            listed = [m for m in costs.get("chargers", []) if m["power_kw"] == unit["power_kw"]]
            model = next((m for wanted in (kind, None) for m in listed if m.get("kind") == wanted), {})
            price = model.get("cost", site.get("charger_cost", of_kind["charger"]))
            if unit["power_kw"] == station["power_kw"]:
                price = site.get("charger_cost", price)
            capital += price if number >= existing else 0
            upkeep += model.get("maintenance_per_year", costs.get("maintenance_share", 0.03) * price)
        capital += 0 if existing else site.get("fixed_cost", of_kind["site"])
        places = max(station.get("waiting_places", 0) - site.get("existing_waiting_places", 0), 0)
        capital += places * site.get("waiting_place_cost", of_kind["waiting_place"])
        new_kw = site.get("connection_kw", sum(draws)) - site.get("existing_connection_kw", sum(draws[:existing]))
        capital += costs.get("connection_per_kw", 0) * max(new_kw, 0)
        if battery := station.get("battery"):
            usable = site.get("storage_usable_share", 1)
            new_kwh = max(battery["capacity_kwh"] - site.get("existing_storage_kwh", 0), 0) / usable
            capital += costs.get("storage_per_kwh", 305) * new_kwh
            capital += costs.get("storage_per_kw", 175) * max(
                battery["power_kw"] - site.get("existing_storage_kw", 0), 0
            )
            upkeep += costs.get("storage_upkeep_per_kwh", 15) * battery["capacity_kwh"] / usable
        capital += costs.get("pv_per_kw", 2500) * max(site.get("pv_peak_kw", 0) - site.get("existing_pv_peak_kw", 0), 0)
        upkeep += costs.get("pv_upkeep_per_kw", 20) * site.get("pv_peak_kw", 0) + site.get("rent_per_year", 0)
    return capital, upkeep


def hourly_kwh(chargers, places, rates, stay_hours, power_kw, days, seed):
    """The energy delivered in each hour by a first-come-first-served queue that runs for days on end."""
    generator, free, leaving = np.random.default_rng(seed), [0.0] * chargers, []
    counts = generator.poisson(np.tile(rates, days))
    times = np.sort(np.repeat(np.arange(len(counts)), counts) + generator.random(counts.sum()))
    starts, ends = [], []
    for time, stay in zip(times.tolist(), generator.exponential(stay_hours, len(times)).tolist(), strict=True):
        while leaving and leaving[0] <= time:
            heapq.heappop(leaving)
        if len(leaving) < chargers + places:
            starts.append(max(time, heapq.heappop(free)))
            ends.append(starts[-1] + stay)
            heapq.heappush(free, ends[-1])
            heapq.heappush(leaving, ends[-1])
    edges = np.arange(24 * days + 1)

    def hours_since(moments):
        moments = np.sort(moments)
        passed = np.searchsorted(moments, edges)
        return passed * edges - np.concatenate([[0], np.cumsum(moments)])[passed]

    return power_kw * np.diff(hours_since(starts) - hours_since(ends))


def with_battery(net_kwh, capacity_kwh, power_kw, efficiency):
    """The meter's readings when a battery takes surplus and covers imports."""
    stored, metered = 0.0, []
    for net in net_kwh.tolist():
        if net < 0:
            flow = min(-net, power_kw, (capacity_kwh - stored) / efficiency)
            stored += flow * efficiency
        else:
            flow = -min(net, power_kw, stored * efficiency)
            stored += flow / efficiency
        metered.append(net + flow)
    return np.array(metered)
