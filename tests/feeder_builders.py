"""Small feeders, a stand-in for the sun, and a check by pandapower that shares no code with the planners."""

import copy
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandapower

from evcs_gym.data import Hourly
from planning.grid import load_feeder
from planning.operation.running import operate

TABLE = (
    "from,to,R (ohm),X (ohm),kV,P (kW),Q (kvar),rating (kVA)\n1,2,2,1.5,12.47,400,300,1200\n2,7,4,3,12.47,320,240,\n"
)
DAYLIGHT = np.sin((np.arange(24) - 5.5) * np.pi / 12).clip(0)
SUN = Hourly(
    "stand-in sun",
    np.arange(365).astype("datetime64[D]"),
    np.random.default_rng(0).uniform(0.2, 0.8, (365, 1)) * DAYLIGHT,
)


_EMPTY = pandapower.create_empty_network()


def empty_network():
    """A copy is ten times as quick as a new network."""
    return copy.deepcopy(_EMPTY)


@cache
def tiny_feeder():
    """The three buses of `TABLE`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tiny.csv"
        path.write_text(TABLE)
        return load_feeder(path)


def shorten_service_checks(monkeypatch):
    """Check service on a tenth of the days, in tests that assert nothing about it."""
    monkeypatch.setattr("planning.operation.service_check._MOST_EPISODES", 400)


def town_feeder(transformer_mva=0.63):
    """A transformer, then two cables in a row at 0.4 kV, with 250 kW of other customers. Every branch is rated."""
    net = empty_network()
    net.name = "town"
    pandapower.create_buses(net, 4, [20, 0.4, 0.4, 0.4], name=["grid", "busbar", "near", "far"])
    pandapower.create_ext_grid(net, 0)
    pandapower.create_transformer_from_parameters(net, 0, 1, transformer_mva, 20, 0.4, 1, 4, 1, 0.3)
    pandapower.create_lines_from_parameters(net, [1, 2], [2, 3], [0.1, 0.1], 0.04, 0.03, 200, [0.9, 0.4])
    pandapower.create_loads(net, [1, 2], [0.15, 0.1], [0.03, 0.02])
    return net


def worst_in_pandapower(net, scenario, shares, station_kw):
    """The highest loading in % and the range of voltage over some hours, with the scenario's upgrades built."""
    net, names = copy.deepcopy(net), net.bus["name"].astype(str)
    added = {upgrade.branch: upgrade.added_kva for upgrade in scenario.costs.upgrades}

    def more_kva(ones, others):
        pairs = zip(names[ones], names[others], strict=True)
        return np.array([added.get(f"branch {a}–{b}", 0) + added.get(f"branch {b}–{a}", 0) for a, b in pairs])

    net.line["max_i_ka"] += more_kva(net.line.from_bus, net.line.to_bus) / 1e3 / 3**0.5 / 0.4
    net.trafo["df"] = 1 + more_kva(net.trafo.hv_bus, net.trafo.lv_bus) / 1e3 / net.trafo.sn_mva
    own, buses = net.load.index, [names.index[names == s.site.bus][0] for s in scenario.stations]
    stations, results = pandapower.create_loads(net, buses, 0.0), []
    for share, kw in zip(shares, station_kw, strict=True):
        net.load.loc[own, "scaling"], net.load.loc[stations, "p_mw"] = share, kw / 1000
        pandapower.runpp(net, numba=False)
        loading = max(*net.res_line.loading_percent, *net.res_trafo.loading_percent)
        results.append((loading, net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max()))
    loading, lowest, highest = np.transpose(results)
    return loading.max(), lowest.min(), highest.max()


def mean_day(scenario):
    """The simulator's mean import in each hour of 2,100 days of running operation, (24, stations)."""
    return operate(scenario, seed=77, runs=300, days=7).evaluation.means["grid_kwh"]
