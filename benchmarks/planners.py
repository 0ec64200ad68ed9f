"""How long the planners and the log reader take. Inputs not taken from EVCS_DATA are made up."""

import runpy
import tempfile
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measuring import ROOT, Table, command, data, row, timed
from evcs_gym import Scenario, synthetic_city
from planning import SiteOptions, Status, size, traffic
from planning.siting import Sites, profit, robust
from planning.siting.on_the_way import OnTheWay
from planning.siting.profit_plan import profit_problem
from planning.siting.robust_plan import robust_problem
from planning.siting.world import World


def _gap(status: Status) -> str:
    return f"gap {status.gap:.2%}"


def roads() -> Table:
    """Time `evcs site` on three public road networks, from their files to a plan."""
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
        target = f"{limit} s, 4 GB" if limit == 900 else f"{limit} s"
        rows.append(row(f"{name}: files to plan", measured, target, seconds <= limit and gb <= 4))
    return rows


def siting() -> Table:
    """Time two of the papers' searches at the sizes that the papers use."""
    flows = traffic.assign_static(*traffic.grid_city(8, 8))
    way = OnTheWay(World.of(flows, SiteOptions(method="profit", assumptions="paper"), Sites()))
    problem = profit_problem(way, way.candidate_nodes())
    _, seconds = timed(lambda: profit.local_search(problem, profit.remove_and_merge(problem)))
    rows = [row("`profit`, 40 candidates, with local search", f"{seconds:.1f} s", "10 s", seconds <= 10)]
    for gamma in (1, 7):
        options = SiteOptions(method="robust", gamma=gamma, max_sites=39, assumptions="paper")
        way = OnTheWay(World.of(flows, options, Sites()))
        status = robust.solve_robust(robust_problem(way, way.candidate_nodes(), 0)[0], 90)[1]
        rows.append(
            row(
                f"`robust`, 39 × 46, Γ = {gamma}",
                f"{status.seconds:.0f} s, {_gap(status)}",
                "1% in about 60 s",
                status.optimal and status.seconds < 75,
            )
        )
    return rows


def _three_stations() -> Scenario:
    return runpy.run_path(str(ROOT / "examples/three_stations.py"))["three_stations"]()


def sizing() -> Table:
    """Time the method `network`, with its check by simulation."""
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


def study() -> Table:
    """Time the example studies, and time them again when every stage is stored."""
    rows = []
    for name in ("nguyen-dupuis.toml", "from-a-log.toml"):
        with tempfile.TemporaryDirectory() as folder:
            _, first, _ = command("study", ROOT / "examples" / name, "--out", "out", folder=folder)
            _, again, _ = command("study", ROOT / "examples" / name, "--out", "out", folder=folder)
        measured = f"{first:.0f} s, and {again:.0f} s when run again"
        rows.append(row(f"`examples/{name}`", measured, "120 s", first <= 120))
    return rows


def reading() -> Table:
    """Time `evcs fit` on large made-up logs."""
    generator = np.random.default_rng(0)
    rows = []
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
                "30 s, 2 GB" if count == 10**6 else "",
                took <= 30 and gb <= 2,
            )
        )
    return rows


SECTIONS = {section.__name__: section for section in (roads, siting, sizing, study, reading)}
