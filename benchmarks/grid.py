"""How long grid and solar planning take. The 140-bus feeder and the stations' loads are made up."""

import runpy
from functools import partial

import numpy as np
import pandapower

from benchmarks.measuring import ROOT, Table, data, row, timed
from evcs_gym import load_scenario, synthetic_city
from evcs_gym.data import read_prices, read_pv
from planning import GridOptions, SolarOptions, connect, size
from planning.grid import check_feeder, load_feeder
from planning.grid.scenarios import at_buses
from planning.solar.curves import sizing_curves

_RETAIL = [0.1] * 7 + [0.3] * 4 + [0.15] * 6 + [0.36] * 3 + [0.1] * 4


def _random_feeder(buses: int) -> object:
    generator = np.random.default_rng(0)
    net = pandapower.create_empty_network(name="made-up")
    pandapower.create_buses(net, buses, 12.47)
    pandapower.create_ext_grid(net, 0)
    children = np.arange(1, buses)
    parents = np.where(generator.random(buses - 1) < 0.7, children - 1, generator.integers(children))
    pandapower.create_lines_from_parameters(
        net, parents, children, generator.uniform(0.1, 0.3, buses - 1), 0.4, 0.3, 0, 999
    )
    kw = generator.uniform(20, 120, buses - 1)
    pandapower.create_loads(net, children, kw / 1e3, kw / 2e3)
    return net


def grid() -> Table:
    prices = read_prices(data("energy/PUB_PriceHOEPPredispOR_2019.csv"))
    sun = read_pv(data("energy/pvwatts_hourly_iowa_city.csv"))
    three = size(runpy.run_path(str(ROOT / "examples/three_stations.py"))["three_stations"]()).scenario
    three = at_buses(three, {"FCS": "21", "OWC": "5", "PL": "24"})
    small, large = load_feeder("case33bw"), load_feeder(_random_feeder(140))
    ten = synthetic_city(10, neighbours=0, chargers_per_station=6)
    ten = at_buses(ten, {name: str(5 + 14 * k) for k, name in enumerate(ten.names)})
    retail = ten.replace(energy={"price_per_kwh": _RETAIL}, costs={"demand_charge_per_kw_month": 15, "pv_per_kw": 1200})
    connect(retail.replace(stations=retail.stations[:1]), large, pv=sun)  # compiles
    # With three stations the owner's plan buys the same batteries and upgrades as its bound. The gap that is left
    # comes from the battery's schedule, which in the bound knows the load in advance.
    rows = []
    for name, scenario, feeder, gap, limit in (
        ("33 buses, 3 stations", three, small, 1e-3, 20),
        ("140 buses, 10 stations", ten, large, 1e-2, 300),
    ):
        for view in ("thesis", "owner"):
            plan, seconds = timed(partial(connect, scenario, feeder, prices, GridOptions(gap=gap, view=view)))
            measured = f"{seconds:.1f} s, gap {plan.status.gap:.2%}"
            met = plan.status.optimal and seconds <= limit
            rows.append(row(f"{name}, {view}'s view", measured, f"{gap:.1%} in {limit} s", met))
    plan, seconds = timed(partial(connect, retail, large, pv=sun))
    name = "140 buses, 10 stations, with PV, a retail tariff and a demand charge"
    rows.append(row(name, f"{seconds:.1f} s, gap {plan.status.gap:.2%}"))
    seconds = timed(partial(check_feeder, plan.scenario, large, pv=sun))[1]
    return [*rows, row("The last check of that plan", f"{seconds:.1f} s")]


def solar() -> Table:
    generator = np.random.default_rng(0)
    sun = read_pv(data("energy/pvwatts_hourly_iowa_city.csv")).values
    suns = np.array([sun[first : first + 30].ravel() for first in generator.integers(335, size=100)])
    loads = generator.exponential(1, suns.shape) * np.resize(load_scenario("Boulder").base_rates().sum(axis=1), 720)
    sizing_curves(loads[:20], suns[:20], SolarOptions(sizes=2))  # compiles
    seconds = timed(lambda: sizing_curves(loads, suns, SolarOptions()))[1]
    return [row("100 windows × 30 sizes × 720 hours, both curves", f"{seconds:.1f} s", "5 s", seconds <= 5)]


SECTIONS = {"grid": grid, "solar": solar}
