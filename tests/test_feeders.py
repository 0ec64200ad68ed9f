"""Reading feeders as they come, and their power flow."""

import contextlib

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest
from builders import damaged
from feeder_builders import TABLE, empty_network, tiny_feeder, town_feeder
from hypothesis import given
from hypothesis import strategies as st

from evcs_gym import InputError
from planning.grid import load_feeder
from planning.grid.ac_check import ac_power_flow
from planning.grid.matpower import parse_case

CASE = """function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% kVA here
  1 3 0   0 0 0 1 1 0 12.47 1 1 1;
  2 1 500 0 0 0 1 1 0 12.47 1 1.1 0.9;
  7 1 400 0 0 0 1 1 0 12.47 1 1.1 0.9;
];
mpc.gen = [1 0 0 100 -100 1 100 1 100 0];
mpc.branch = [
  1 2 2 1.5 0 1.2 0 0 0 0 1 -360 360;
  7 2 4 ...
     3 0 0 0 0 0 0 1 -360 360;
  1 7 1 1 0 0 0 0 0 0 0 -360 360;
];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;      %% in volts
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(:, PD) = mpc.bus(:, PD) * pf;
"""


def from_text(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return load_feeder(tmp_path / name)


def loading(feeder):
    """Each branch's current in % of its limit, under the feeder's own peak."""
    current = feeder.solve(feeder.own_load(np.ones(1)), np.zeros(0, int), np.zeros((1, 0)))[1]
    return 100 * current[:, 0] / feeder.rating_kva


def alone(feeder):
    return feeder.flow(np.ones(1), np.zeros(0, int), np.zeros((1, 0)))


@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_mv", "create_cigre_network_lv"])
def test_voltages_agree_with_pandapower(name):
    net = getattr(pandapower.networks, name)()
    net.trafo["tap_pos"], net.trafo["tap_neutral"], net.trafo["tap_step_percent"] = -1, 0, 2.5
    net.trafo["tap_side"], net.trafo["tap_changer_type"], net.trafo["pfe_kw"], net.trafo["i0_percent"] = (
        "hv",
        "Ratio",
        0.4,
        0.5,
    )
    pandapower.create_shunt(net, 5, q_mvar=-0.02)
    pandapower.create_sgen(net, 6, 0.03)
    feeder = load_feeder(net)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    real = feeder.net_buses >= 0
    np.testing.assert_allclose(
        alone(feeder).voltage[real, 0], net.res_bus.vm_pu[feeder.net_buses[real]], atol=1e-6, rtol=0
    )
    assert alone(feeder).import_kw == pytest.approx(1000 * net.res_ext_grid.p_mw.sum())


def test_the_33_bus_case_has_its_published_losses():
    case33 = load_feeder("case33bw")
    assert alone(case33).import_kw - 3715 == pytest.approx(202.68, abs=0.01)
    assert alone(case33).voltage.min() == pytest.approx(0.9131, abs=1e-4)


def test_every_format_gives_the_same_feeder(tmp_path):
    tiny = from_text(tmp_path, "tiny.csv", TABLE)
    (tmp_path / "tiny.m").write_text(CASE)
    pandapower.to_json(tiny.net, str(tmp_path / "tiny.json"))
    for other in (load_feeder(tmp_path / "tiny.m"), load_feeder(tmp_path / "tiny.json")):
        assert other.buses == ("1", "2", "7")
        np.testing.assert_allclose(alone(other).voltage, alone(tiny).voltage)
        np.testing.assert_allclose(other.rating_kva, [np.nan, 1200, np.nan])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "f.csv",
            TABLE + "7,9,1,1,12.47,0,0,\n2,9,1,1,12.47,0,0,\n",
            "meshed: the buses 2, 9, 7|meshed: the buses 2, 7, 9",
        ),
        ("f.csv", TABLE + "8,9,1,1,12.47,0,0,\n", "buses 1, 8"),
        ("f.csv", TABLE.replace("R (ohm)", "R"), "ohm"),
        ("f.csv", TABLE.replace("R (ohm)", "R (ohm/mile)"), "whole branch"),
        ("f.csv", TABLE.replace("X (ohm)", "X ohm per kft"), "whole branch"),
        ("f.csv", TABLE.replace("P (kW)", "P (MW)"), "check the units"),
        ("f.m", CASE.replace("3 0 0 0 0 0 0 1 -360", "3 0 0 0 0 0 0 0 -360"), "no supply reaches the buses 7"),
        ("f.m", CASE + "system('x');\n", "line 25"),
        ("f.m", CASE.split("[PQ")[0], "check the units"),
    ],
    ids=range(9),
)
def test_bad_feeders_are_refused_by_name(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_feeder(tmp_path / name)


@given(st.integers(0, 10**6))
def test_damaged_matpower_text_is_read_or_refused(seed):
    for text in damaged(CASE, seed):
        with contextlib.suppress(InputError):
            assert np.isfinite(parse_case(text, "x")["branch"]).all()


def assert_as_pandapower(net):
    feeder = load_feeder(net)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9, voltage_depend_loads=False)
    real = feeder.net_buses >= 0
    voltage = net.res_bus.vm_pu[feeder.net_buses[real]]
    np.testing.assert_allclose(alone(feeder).voltage[real, 0], voltage, atol=1e-7, rtol=0)
    return feeder


@pytest.mark.parametrize("seed", range(6))
def test_parallel_circuits_are_loaded_as_in_pandapower(seed):
    """The circuits differ in direction, size, tap and charging, so currents circulate between them."""
    generator, net = np.random.default_rng(seed), empty_network()
    pandapower.create_buses(net, 4, [110, 20, 20, 20])
    pandapower.create_ext_grid(net, 0, 1.02)
    for mva in generator.uniform(5, 20, 2):
        tap = {"tap_side": generator.choice(["hv", "lv"]), "tap_pos": generator.integers(-1, 2), "tap_neutral": 0}
        tap |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
        pandapower.create_transformer_from_parameters(net, 0, 1, mva, 110, 21, 0.4, 12, 14, 0.4, 150, **tap)
    for ends in ((1, 2), (2, 1), (1, 2), (3, 2)):
        km, r, x, amps = generator.uniform([1, 0.1, 0.1, 0.2], [5, 0.5, 0.4, 0.5])
        pandapower.create_line_from_parameters(net, *ends, km, r, x, 300, amps, df=0.9)
    pandapower.create_loads(net, [2, 3], generator.uniform(-3, 5, 2), generator.uniform(-1, 2, 2))
    feeder = assert_as_pandapower(net)
    lines = net.res_line.loading_percent
    np.testing.assert_allclose(loading(feeder)[1:], [net.res_trafo.loading_percent.max(), lines[:3].max(), lines[3]])
    assert "parallel circuits 0–1, 1–2 are merged" in " ".join(feeder.notes)


def test_three_windings_and_a_breaker_with_impedance_keep_their_ratings():
    net = empty_network()
    pandapower.create_buses(net, 4, [110, 20, 10, 10])
    pandapower.create_ext_grid(net, 0)
    pandapower.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    pandapower.create_switch(net, 2, 3, "b", z_ohm=0.01, in_ka=1.0)
    pandapower.create_loads(net, [1, 3], [20, 10], [5, 2])
    feeder = assert_as_pandapower(net)
    assert sorted(feeder.rating_kva[1:].round()) == [17_321, 25_000, 38_000, 63_000]
    assert loading(feeder)[feeder.index["1"]] == pytest.approx(net.res_trafo3w.loading_percent[0])
    assert loading(feeder)[feeder.index["3"]] == pytest.approx(net.res_switch.loading_percent[0])


@pytest.mark.parametrize(("ends", "tap"), [("1 2", 1), ("1 2", 0), ("1 2", 0.975), ("2 1", 1.03)])
def test_a_matpower_transformer_keeps_its_rating_and_its_tap(tmp_path, ends, tap):
    text = f"""mpc.baseMVA = 2;
    mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.15 0.04 0 0 1 1 0 0.4 1 1.1 0.9];
    mpc.gen = [1 0 0 9 -9 1 1 1 9 0];
    mpc.branch = [{ends} 0.08 0.3 0.01 0.25 0 0 {tap} 0 1 -360 360];"""
    feeder, ratio, y = from_text(tmp_path, "t.m", text), tap or 1, 1 / (0.08 + 0.3j)
    assert feeder.rating_kva[1] == 250 and np.isnan(feeder.length_km[1])
    own = (y + 0.005j) / (ratio**2 if ends == "2 1" else 1)  # bus 2's row of MATPOWER's admittance matrix
    voltage = 1.0
    for _ in range(100):
        voltage = (y / ratio - np.conj((0.15 + 0.04j) / 2 / voltage)) / own
    assert alone(feeder).voltage[1, 0] == pytest.approx(abs(voltage), abs=1e-9)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("20/sqrt(4) -3", [10, -3]),
        ("8 - 2  1+1", [6, 2]),
        ("2 * 3, (1 -4)", [6, -3]),
        ("1e-3*2^2 +5", [0.004, 5]),
        ("mpc.baseMVA/4 -2^2", [2.5, -4]),
    ],
)
def test_matpower_cells_are_split_and_computed_as_in_matlab(cells, values):
    case = parse_case(CASE.split("[PQ")[0].replace("2 1 500 0", f"2 1 {cells}"), "x")
    np.testing.assert_allclose(case["bus"][1, 2:4], values)


@pytest.mark.parametrize("cell", ["system(1)", "__import__('os')", "(1).real", "2^3^2", "1/0", "mpc.bus"])
def test_a_cell_that_is_not_plain_arithmetic_is_refused(cell):
    with pytest.raises(InputError, match=r"line 6|row 2"):
        parse_case(CASE.split("[PQ")[0].replace("2 1 500", f"2 1 {cell}"), "x")


def test_a_case_of_one_phase_is_tripled(tmp_path):
    text = """mpc.baseMVA = 30{third};
    mpc.bus = [1 3 0 0 0 0 1 1 0 12{root} 1 1.1 0.9; 2 1 3{third} 0.6{third} 0 0 1 1 0 12{root} 1 1.1 0.9];
    mpc.gen = [1 0 0 9 -9 1 1 1 9 0];
    mpc.branch = [1 2 0.1 0.2 0 6{third} 0 0 0 0 1 -360 360];"""
    one = from_text(tmp_path, "1.m", text.format(third="/3", root="/sqrt(3)"))
    three = from_text(tmp_path, "3.m", text.format(third="", root=""))
    for field in ("load", "impedance", "rating_kva"):
        np.testing.assert_allclose(getattr(one, field), getattr(three, field))
    assert "tripled" in " ".join(one.notes) and "tripled" not in " ".join(three.notes)


@pytest.mark.parametrize("impedance", ["0,0", "1e-9,0", "0,1e-8"])
def test_a_breaker_without_impedance_keeps_its_rating(tmp_path, impedance):
    feeder = from_text(tmp_path, "f.csv", TABLE + f"0,1,{impedance},12.47,0,0,2000\n")

    assert feeder.rating_kva[feeder.index["1"]] == pytest.approx(2000) and "no impedance" in feeder.notes[0]
    voltage, _ = ac_power_flow(feeder, np.ones(1), np.array([1]), np.zeros((1, 1)), np.zeros(1, bool))
    np.testing.assert_allclose(voltage[1:], alone(tiny_feeder()).voltage, atol=1e-6)


def test_cases_solved_together_equal_those_solved_one_by_one():
    """The network has gaps in its indices and a switch of every kind. One case has no solution."""
    net = empty_network()
    pandapower.create_buses(net, 6, [110, 20, 10, 10, 10, 0.4], index=[50, 7, 3, 21, 9, 4])
    pandapower.create_ext_grid(net, 50, 1.02)
    pandapower.create_transformer3w(net, 50, 7, 3, "63/25/38 MVA 110/20/10 kV", index=2)
    pandapower.create_lines(net, [21, 3], [9, 9], 2.0, "NA2XS2Y 1x95 RM/25 6/10 kV", index=[8, 5])
    for index in (6, 3):
        pandapower.create_transformer(net, 9, 4, "0.4 MVA 10/0.4 kV", index=index)
    pandapower.create_switches(net, [3, 9, 4, 7], [21, 5, 3, 2], ["b", "l", "t", "t3"], [True, False, False, True])
    pandapower.create_loads(net, [7, 9, 4], [5, 1, 0.2], [1, 0.3, 0.05], index=[4, 1, 9])
    pandapower.create_sgen(net, 9, 0.5, type="PV")
    pandapower.create_sgen(net, 9, 0.1, type="CHP")
    feeder = load_feeder(net)
    shares, dark = np.array([0.4, 1, 1, 0.7]), np.array([False, True, False, False])
    added_kw = np.array([[100.0], [50], [1e5], [-200]])
    voltage, import_kw = ac_power_flow(feeder, shares, np.array([feeder.index["4"]]), added_kw, dark)
    assert np.isnan(import_kw).tolist() == [False, False, True, False]
    station, is_bus = pandapower.create_load(net, 4, 0), feeder.net_buses >= 0
    for case in (0, 1, 3):
        net.load.loc[[4, 1, 9], "scaling"] = shares[case]
        net.load.loc[station, "p_mw"] = added_kw[case, 0] / 1000
        net.sgen["scaling"] = [0.0 if dark[case] else 1.0, 1.0]
        pandapower.runpp(net, numba=False)
        np.testing.assert_allclose(voltage[is_bus, case], net.res_bus.vm_pu[feeder.net_buses[is_bus]], atol=1e-7)
        assert import_kw[case] == pytest.approx(1000 * net.res_ext_grid.p_mw.sum())


def test_a_table_may_have_amperes_open_ties_and_other_columns(tmp_path):
    text = """from,to,r_ohm,x_ohm,kv,p_kw,rating_a,status,owner
    1,2,1,1,10,100,200,1,x
    2,3,1,1,10,100,100,1,x
    1,3,1,1,10,0,100,0,x""".replace(" ", "")
    feeder = from_text(tmp_path, "f.csv", text)
    np.testing.assert_allclose(feeder.rating_kva[1:], [3464.1, 1732.05], rtol=1e-5)
    notes = " ".join(feeder.notes)
    assert "'owner'" in notes and "1 of type line" in notes and "power factor of 1" in notes


def test_json_holds_all_that_the_network_does_and_the_notes_name_what_is_simplified(tmp_path):
    net = town_feeder()
    pandapower.create_asymmetric_load(net, 3, p_a_mw=0.01, p_c_mw=0.02, q_b_mvar=0.005, scaling=0.5)
    pandapower.create_asymmetric_sgen(net, 2, p_b_mw=0.004)
    pandapower.create_sgen(net, 2, 0.02, type="PV")
    pandapower.create_motor(net, 2, 0.005, 0.9)
    pandapower.create_load(net, 3, 0.001, const_z_p_percent=50)
    pandapower.create_bus(net, 0.4, name="spare")
    pandapower.control.ConstControl(net, "load", "p_mw", [0])
    pandapower.to_json(net, str(tmp_path / "n.json"))
    for feeder in (assert_as_pandapower(net), load_feeder(tmp_path / "n.json")):
        assert 1000 * feeder.load.real.sum() == pytest.approx(250 + 15 + 1)
        assert 1000 * feeder.fixed_load.real.sum() == pytest.approx(5 - 4 - 20)
        assert 1000 * feeder.renewables.sum() == pytest.approx(-20)
        for words in ("1 asymmetric load", "1 asymmetric generator", "controller", "constant power", "spare"):
            assert words in " ".join(feeder.notes)
    pandapower.create_svc(net, 2, 1, -10, 1.0, 90)
    pandapower.to_json(net, str(tmp_path / "n.json"))
    with pytest.raises(InputError, match="of the type svc"):
        load_feeder(tmp_path / "n.json")


@pytest.mark.parametrize(("name", "buses", "mw"), [("case533mt_hi.m", 533, 44.6), ("1-MV-rural--0-sw.json", 101, -8.3)])
def test_real_feeders_are_read(data, name, buses, mw):
    feeder = load_feeder(data / "feeders" / name)
    assert len(feeder.buses) == buses and feeder.own_load(np.ones(1)).real.sum() == pytest.approx(mw, abs=0.05)
    assert np.isfinite(feeder.rating_kva[feeder.parents >= 0]).all()
    if name.endswith(".json"):
        pandapower.runpp(net := pandapower.from_json(str(data / "feeders" / name)), numba=False)
        assert np.nanmax(loading(feeder)) == pytest.approx(net.res_line.loading_percent.max())


def test_a_dataframe_of_branches_is_read_like_its_file(tmp_path):
    lines = {"from": ["S", "A"], "to": ["A", "B"], "r_ohm": [1, 2], "x_ohm": [0.5, 1], "kv": 11}
    table = pd.DataFrame(lines | {"p_kw": [300, 500], "q_kvar": [100, 150]})
    table.to_csv(tmp_path / "f.csv", index=False)
    feeder, from_file = load_feeder(table), load_feeder(tmp_path / "f.csv")
    assert (feeder.buses, feeder.notes) == (from_file.buses, from_file.notes)
    np.testing.assert_array_equal([feeder.impedance, feeder.load], [from_file.impedance, from_file.load])
    drop = (1 * 0.8 + 0.5 * 0.25 + 2 * 0.5 + 1 * 0.15) / 11**2  # (RP + XQ) ÷ V², which leaves out the losses
    voltage = feeder.flow(np.ones(1), np.array([0]), np.zeros((1, 1))).voltage
    assert voltage[feeder.index["B"], 0] == pytest.approx(1 - drop, abs=5e-4)
    with pytest.raises(InputError, match="the DataFrame"):
        load_feeder(table.drop(columns="kv"))
