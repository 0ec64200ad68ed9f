"""How long the planners and the log reader take. Inputs not taken from EVCS_DATA are made up."""

import runpy
import tempfile
from functools import partial

import numpy as np
import pandapower
import pandas as pd

from benchmarks.measuring import ROOT, Table, command, data, row, timed
from evcs_gym import load_scenario, synthetic_city
from evcs_gym.data import read_prices, read_pv
from planning import GridOptions, SiteOptions, SolarOptions, connect, size, traffic
from planning.grid import load_feeder
from planning.grid.scenarios import at_buses
from planning.siting import Sites, profit, robust
from planning.siting.profit_plan import profit_problem
from planning.siting.robust_plan import robust_problem
from planning.siting.sites import candidate_nodes
from planning.solar.curves import sizing_curves


def _gap(status: object) -> str:
    return f"gap {status.gap:.2%}"


def roads() -> Table:
    cases = [
        ("Sioux Falls", "SiouxFalls/SiouxFalls", 60, []),
        ("Anaheim", "Anaheim/Anaheim", 300, ["--length-unit", "ft", "--trips-per", "peak-hour"]),
        (
            "Chicago-Sketch, static",
            "Chicago-Sketch/ChicagoSketch",
            900,
            ["--length-unit", "mi", "--assignment", "static"],
        ),
    ]
    rows = []
    for name, stem, limit, flags in cases:
        files = ["--net", data(f"roads/{stem}_net.tntp"), "--trips", data(f"roads/{stem}_trips.tntp")]
        with tempfile.TemporaryDirectory() as folder:
            plan, seconds, gb = command("site", *files, *flags, "--out", "plan.toml", folder=folder)
        measured = (
            f"{seconds:.0f} s, {gb:.1f} GB; assignment gap {plan['assignment_gap']:.2%}, siting gap {plan['gap']:.1%}"
        )
        rows.append(
            row(
                f"{name}: files to plan",
                measured,
                f"{limit} s" + ", 4 GB" * (limit == 900),
                seconds <= limit and gb <= 4,
            )
        )
    return rows


def siting() -> Table:
    flows = traffic.assign_static(*traffic.grid_city(8, 8))
    problem = profit_problem(flows, candidate_nodes(flows, Sites(), 40), SiteOptions(), Sites())
    _, seconds = timed(lambda: profit.local_search(problem, profit.remove_and_merge(problem)))
    rows = [row("`profit`, 40 candidates, with local search", f"{seconds:.1f} s", "10 s", seconds <= 10)]
    for gamma in (1, 7):
        options = SiteOptions(method="robust", gamma=gamma)
        status = robust.solve_robust(
            robust_problem(flows, candidate_nodes(flows, Sites(), 39), options, Sites(), 0)[0], 90
        )[1]
        rows.append(
            row(
                f"`robust`, 39 × 46, Γ = {gamma}",
                f"{status.seconds:.0f} s, {_gap(status)}",
                "1% in about 60 s",
                status.optimal and status.seconds < 75,
            )
        )
    return rows


def _three_stations() -> object:
    return runpy.run_path(str(ROOT / "examples/three_stations.py"))["three_stations"]()


def sizing() -> Table:
    size("TwoStations")  # compiles
    rows = []
    for name, scenario, limit in (
        ("3 stations with overflow, 24 slots", _three_stations(), 5),
        ("100 stations", synthetic_city(100, neighbours=0), 120),
        (
            "100 stations with overflow",
            synthetic_city(100, neighbours=0, overflow={"rule": "logit", "max_moves": 2, "max_neighbours": 4}),
            120,
        ),
    ):
        plan, seconds = timed(partial(size, scenario))
        rows.append(
            row(
                f"{name}, check included",
                f"{seconds:.1f} s, {_gap(plan.status)}",
                f"{limit} s",
                seconds <= limit and plan.facts["targets_met"],
            )
        )
    return rows


def _random_feeder(buses: int) -> object:
    generator, net = np.random.default_rng(0), pandapower.create_empty_network(name="made-up")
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


def energy() -> Table:
    prices, rows = read_prices(data("energy/PUB_PriceHOEPPredispOR_2019.csv")), []
    three = at_buses(size(_three_stations()).scenario, {"FCS": "21", "OWC": "5", "PL": "24"})
    ten = synthetic_city(10, neighbours=0, chargers_per_station=6)
    ten = at_buses(ten, {name: str(5 + 14 * k) for k, name in enumerate(ten.names)})
    for name, scenario, feeder, gap, limit in (
        ("33 buses, 3 stations", three, "case33bw", 1e-3, 20),
        ("140 buses, 10 stations", ten, _random_feeder(140), 1e-2, 300),
    ):
        plan, seconds = timed(partial(connect, scenario, load_feeder(feeder), prices, GridOptions(gap=gap)))
        rows.append(
            row(
                f"Grid: {name}, 4 seasons, AC check included",
                f"{seconds:.1f} s, {_gap(plan.status)}",
                f"{gap:.1%} in {limit} s",
                plan.status.optimal and seconds <= limit,
            )
        )
    generator, sun = np.random.default_rng(0), read_pv(data("energy/pvwatts_hourly_iowa_city.csv")).values
    suns = np.array([sun[first : first + 30].ravel() for first in generator.integers(335, size=100)])
    loads = generator.exponential(1, suns.shape) * np.resize(load_scenario("Boulder").base_rates().sum(axis=1), 720)
    sizing_curves(loads[:20], suns[:20], SolarOptions(sizes=2))  # compiles
    seconds = timed(lambda: sizing_curves(loads, suns, SolarOptions()))[1]
    return [
        *rows,
        row("Solar: 100 windows × 30 sizes × 720 hours, both curves", f"{seconds:.1f} s", "5 s", seconds <= 5),
    ]


def study() -> Table:
    with tempfile.TemporaryDirectory() as folder:
        first, again = (
            command("study", ROOT / "examples/nguyen-dupuis.toml", "--out", "study", folder=folder) for _ in range(2)
        )
    gain = first[0]["stages"]["price"]
    return [
        row(
            "`examples/nguyen-dupuis.toml`",
            f"{first[1]:.0f} s, and {again[1]:.0f} s when run again",
            "300 s",
            first[1] <= 300,
        ),
        row(
            "Its daily profit, less that of the best plan under flat prices",
            f"{gain['gain_over_flat']:+,.0f} ± {gain['gain_ci95']:,.0f} of {first[0]['cases'][0]['profit']:,.0f}",
        ),
    ]


def reading() -> Table:
    generator, rows = np.random.default_rng(0), []
    for count in (250_000, 1_000_000):
        starts = pd.Timestamp("2022-01-01") + pd.to_timedelta(np.sort(generator.integers(0, 730 * 86400, count)), "s")
        seconds = generator.exponential(5400, count).round() + 120
        log = {
            "station": generator.integers(0, 200, count),
            "start": starts,
            "end": starts + pd.to_timedelta(seconds, "s"),
            "energy_kwh": (seconds / 500).round(3),
        }
        with tempfile.TemporaryDirectory() as folder:
            pd.DataFrame(log).to_csv(f"{folder}/log.csv", index=False)
            _, took, gb = command("fit", "log.csv", "--out", "fit.toml", folder=folder)
        rows.append(
            row(
                f"`evcs fit`, {count:,} rows at 200 stations",
                f"{took:.0f} s, {gb:.1f} GB",
                "30 s, 2 GB" * (count == 10**6),
                took <= 30 and gb <= 2,
            )
        )
    return rows


SECTIONS = {section.__name__: section for section in (roads, siting, sizing, energy, study, reading)}
