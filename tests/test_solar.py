import math

import numpy as np
import pandas as pd
import pytest
from builders import long_run, network, station

from evcs_gym import InputError, load_scenario, save_scenario
from evcs_gym.data import Hourly, read_log
from planning import InfeasibleError, SolarOptions, size_solar
from planning.milp import INF, Milp
from planning.solar import curves, dispatch, traces

DAYLIGHT = np.sin((np.arange(24) - 5.5) * np.pi / 12).clip(0)
SUN = Hourly(
    "stand-in sun",
    np.arange(365).astype("datetime64[D]"),
    np.random.default_rng(0).uniform(0.2, 0.8, (365, 1)) * DAYLIGHT,
)
OFFICE = network(station(arrivals_per_hour=0.1 + 3 * DAYLIGHT, power_kw=11, elasticity=0.5), objective="profit")


def test_the_chebyshev_factor_is_the_least_that_meets_4_7():
    assert curves.chebyshev_factor(100, 0.05) == pytest.approx(4.499, abs=5e-4)
    for n in (20, 57, 100, 1000):
        beta = curves.chebyshev_factor(n, 0.05)
        above, below = (
            math.floor((n + 1) * (n * n - 1 + n * b * b) / (n * b) ** 2) / (n + 1) for b in (beta + 1e-6, beta - 1e-6)
        )
        assert above <= 0.05 < below
    assert curves.chebyshev_factor(18, 0.05) == math.inf


def milp_pv(load, sun, battery, share):
    milp, zero = Milp(), np.zeros((len(load), 1))
    pv, charging = milp.variables([1.0]), milp.variables(zero, 0, 1, integer=True)
    charge, discharge, direct, grid, stored = (milp.variables(zero) for _ in range(5))
    before = np.vstack([milp.variables([[0.0]], battery, battery), stored[:-1]])
    milp.rows(-INF, 0, (1, charge), (1, direct), (-sun[:, None], pv))
    milp.rows(load, load, (1, direct), (1, discharge), (1, grid))
    milp.rows(0, 0, (1, stored), (-1, before), (-0.99, charge), (1.11, discharge))
    milp.rows(0, INF, (1, stored), (-0.053, discharge))
    milp.rows(-INF, battery, (1, stored), (0.125, charge))
    milp.rows(-INF, 0, (1, charge), (-battery, charging))
    milp.rows(-INF, battery, (1, discharge), (battery, charging))
    milp.rows(-INF, share * load.sum(), (1, grid.ravel()))
    return milp.solve(60, 1e-9).objective


@pytest.mark.parametrize(("seed", "battery", "share"), [(0, 150, 0.05), (1, 60, 0.3), (2, 0, 0.6), (3, 250, 0.0)])
def test_greedy_dispatch_equals_the_milp(seed, battery, share):
    load, sun = np.random.default_rng(seed).exponential(5, 96), SUN.values[seed * 4 : seed * 4 + 4].ravel()
    ((pv,),) = dispatch.smallest(load[None], sun[None], share, np.array([float(battery)]), True, 1e4)
    assert pv == pytest.approx(milp_pv(load, sun, battery, share), rel=1e-5)
    assert dispatch.smallest(load[None], sun[None], share, np.array([pv]), False, 1e4)[0, 0] == pytest.approx(
        battery, abs=0.01
    )


def test_infeasible_windows_use_up_the_risk():
    sizes = np.random.default_rng(0).normal(10, 1, (100, 1)) * np.ones(3)
    sizes[:2, 1] = sizes[:6, 2] = np.inf
    plain, few, many = curves.chebyshev_curve(sizes, 0.95)
    assert plain == pytest.approx(sizes[:, 0].mean() + 4.4987 * sizes[:, 0].std(ddof=1), rel=1e-4)
    assert plain < few < many == np.inf


def test_the_pair_is_the_cheapest_on_the_envelope_and_holds_on_other_windows():
    plan = size_solar(OFFICE, SUN)
    (row,), curve = plan.tables["stations"], plan.to_frame("curves")
    assert row["cost"] == pytest.approx((2500 * curve["pv_kw"] + 460 * curve["battery_kwh"]).min())
    assert row["held_back_met"] >= 0.95
    assert curve["infeasible_windows"].iloc[0] > 0 == curve["infeasible_windows"].iloc[-1]
    means = long_run(plan.scenario, 60).means
    assert means["grid_kwh"].clip(0).sum() < 0.05 * means["metered_kwh"].sum()


def test_without_a_battery():
    with pytest.raises(InfeasibleError, match=r"of 100 windows.*in the dark"):
        size_solar(OFFICE, SUN, SolarOptions(battery=False, max_grid_share=0.01))
    plan = size_solar(OFFICE, SUN, SolarOptions(battery=False, max_grid_share=0.4))
    assert plan.scenario.stations[0].battery is None and plan.facts["held_back_met"] >= 0.95
    with pytest.raises(InputError, match="--windows"):
        size_solar(OFFICE, SUN, SolarOptions(windows=10))


def test_a_log_becomes_hourly_load():
    rows = {
        "station": "a",
        "start": ["2023-05-01 22:30", "2023-05-02 00:00", "2023-05-02 09:00"],
        "end": ["2023-05-02 00:30", "2023-05-02 01:00", "2023-05-02 10:00"],
        "energy_kwh": [20, 4, 7],
    }
    load = traces.load_from_log(read_log(pd.DataFrame(rows)), OFFICE.stations[0]).values.ravel()
    np.testing.assert_allclose(load[[22, 23, 24, 33]], [5, 10, 9, 7])
    assert load.sum() == pytest.approx(31)


def test_the_command_from_a_log(evcs, tmp_path):
    save_scenario(OFFICE, "s.toml")
    pd.DataFrame(
        {"time": pd.date_range("2023-01-01", periods=8760, freq="h"), "PV (W)": 4000 * SUN.values.ravel()}
    ).to_csv("pv.csv", index=False)
    evcs("simulate", "s.toml", "--days", 400, "--log", "log.csv")
    logged, simulated = (
        evcs("solar", "s.toml", "--pv", "pv.csv", "--pv-size-kw", 4, "--out", "o.toml", "--force", *more)
        for more in (["--log", "log.csv"], [])
    )
    assert logged["capital_cost"] == pytest.approx(simulated["capital_cost"], rel=0.2)
    assert max(load_scenario("o.toml").stations[0].pv_kw) > 0 and (tmp_path / "o-solar.png").exists()
