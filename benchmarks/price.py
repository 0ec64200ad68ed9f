"""`evcs price` on real logs, training on a range of elasticities, and valley filling."""

import tempfile
import time
from pathlib import Path

import numpy as np

import agents
from agents.pricing import Gain, Pricing, price_network
from agents.pricing.findings import amount
from benchmarks.measuring import ROOT, Table, data
from evcs_gym import Evaluation, Scenario, evaluate, load_scenario
from evcs_gym.data import Hints, read_log
from evcs_gym.evaluation import half_width
from evcs_gym.plots import new_figure, save_figure
from evcs_gym.policy import Policy
from evcs_gym.scenario.settings import EVIDENCE_RANGE

_LOGS = {
    "Boulder": ("boulder_2021-03.csv", "America/Denver"),
    "Dundee": ("dundee_2018_jun-sep.csv", None),
    "ACN Caltech": ("acn_caltech_2021.json", None),
    "ACN office": ("acn_office001.json", None),
    "Norwegian garages": ("norway_apartment_garages.csv", None),
    "DESL": ("desl_epfl_dc_fast.xlsx", None),
}


def price_logs() -> Table:
    rows = []
    for name, (file, timezone) in _LOGS.items():
        started = time.process_time()
        log = read_log(data(f"sessions/{file}"), Hints(timezone=timezone))
        pricing = price_network(log, ROOT / "runs/price" / Path(file).stem, force=True)
        seconds = time.process_time() - started
        varying = (pricing.split.time_of_day.share or 0) + (pricing.split.occupancy.share or 0)
        rows.append(
            {
                "Log": name,
                "Recommended": f"`{pricing.recommended}`",
                "Replayed gain": amount(pricing.performance("table").replayed_gain),
                "Simulated at 0.35, 0.76 and 1": ", ".join(amount(case.gain) for case in pricing.elasticities),
                "From time and occupancy": amount(Gain(0.0, None, varying)),
                "Demand at which that is 2%": _worthwhile_demand(pricing),
                "TD3 over the best rule": amount(pricing.td3_over_rule, interval=True),
                "CPU seconds": f"{seconds:.0f}",
            }
        )
    return rows


def _worthwhile_demand(pricing: Pricing) -> str:
    if not pricing.growth:
        return "today's"
    last = pricing.growth[-1]
    return f"{last.growth:g}×" if last.is_worthwhile else f"not up to {last.growth:g}×"


def _trained(scenario: Scenario, **settings: object) -> Policy:
    with tempfile.TemporaryDirectory() as folder:
        return agents.train(scenario, folder, **settings).policy


def elasticity_range() -> Table:
    """Regret is the return lost against `model-based` when that is told the true elasticity."""
    shenzhen = load_scenario("Shenzhen")
    ranged = shenzhen.replace(demand=shenzhen.demand.replace(elasticity_range=EVIDENCE_RANGE))
    policies = {"0.76": _trained(shenzhen), "{:g} to {:g}".format(*EVIDENCE_RANGE): _trained(ranged)}
    rows = [{"TD3 trained at": name} for name in policies]
    worst = [0.0] * len(rows)
    for elasticity in (EVIDENCE_RANGE[0], 0.55, 0.76, EVIDENCE_RANGE[1]):
        world = shenzhen.at_elasticity(elasticity)
        informed = evaluate(agents.solve_model_based(world, improve=False), world, 40)
        for k, policy in enumerate(policies.values()):
            regrets = 100 * (informed.returns - evaluate(policy, world, 40).returns) / informed.mean_return
            rows[k][f"Regret at {elasticity:g}"] = f"{regrets.mean():.1f}% ± {half_width(regrets):.1f}"
            worst[k] = max(worst[k], regrets.mean())
    return [row | {"Worst": f"{regret:.1f}%"} for row, regret in zip(rows, worst, strict=True)]


def evening_hub(return_share: float) -> Scenario:
    """A designed case: drivers come in the evening, when households leave the feeder least room."""
    hours = np.arange(24)
    evening = np.exp(-((((hours - 18 + 12) % 24 - 12) / 3) ** 2))
    hub = {
        "name": "hub",
        "chargers": 30,
        "power_kw": 50,
        "mean_energy_kwh": 25,
        "qos_target": 0.8,
        "price_unit": "kwh",
        "price_range": (0.25, 0.8),
        "reference_price": 0.4,
        "elasticity": 1.2,
        "arrivals_per_hour": 6 + 24 * evening,
    }
    energy = {"price_per_kwh": 0.05, "feeder_headroom_kw": 700 - 350 * evening, "overload_penalty_per_kwh": 1.0}
    fields = {"name": "evening-hub", "objective": "grid", "operation": "continuous", "stations": [hub]}
    return Scenario.from_dict(fields | {"energy": energy, "demand": {"return_share": return_share}})


def valley_filling() -> Table:
    results: dict[str, Evaluation] = {}
    for share in (0.0, 0.7):
        scenario = evening_hub(share)
        if not results:
            results["Today's price"] = evaluate(agents.load_policy("current", scenario), scenario, 2000)
        policy = _trained(scenario, steps=256 * 4000, rounds=5)
        results[f"TD3, {share:.0%} come back"] = evaluate(policy, scenario, 2000)
    figure, axes = new_figure(1, 2, (9, 3.3))
    load, price = axes[0]
    edges, rows = np.arange(25), []
    for name, result in results.items():
        means = {field: values[:, 0] for field, values in result.means.items()}
        line = load.stairs(means["grid_kwh"], edges, baseline=None, label=name, linewidth=2)
        price.stairs(means["price"], edges, baseline=None, color=line.get_edgecolor(), linewidth=2)
        kwh = means["grid_kwh"]
        totals = {
            "kWh, 16:00 to 21:00": kwh[16:21].sum(),
            "kWh, 22:00 to 07:00": kwh[22:].sum() + kwh[:7].sum(),
            "kWh a day": kwh.sum(),
            "kWh above the headroom": means["overload_kwh"].sum(),
            "Return": result.mean_return,
        }
        rows.append({"Prices": name} | {key: f"{value:,.0f}" for key, value in totals.items()})
    load.stairs(
        scenario.energy.feeder_headroom_kw, edges, baseline=None, color="#444444", linestyle="--", label="Headroom"
    )
    load.set(title="Mean load, kW", xlabel="Hour of the day", xticks=range(0, 25, 6), ylim=0)
    price.set(title="Mean price a kWh", xlabel="Hour of the day", xticks=range(0, 25, 6))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    save_figure(figure, ROOT / "docs/valley.png")
    return rows


SECTIONS = {section.__name__.replace("_", "-"): section for section in (price_logs, elasticity_range, valley_filling)}
