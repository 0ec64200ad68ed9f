import pickle
import subprocess
import sys

import numpy as np
import pytest
from builders import network, station
from pydantic import ValidationError

import evcs_gym
from evcs_gym import InputError, load_scenario, save_scenario
from evcs_gym.analysis.coupling import price_links, rates_at
from evcs_gym.scenario.toml_files import to_toml

TWO_SITES = """format_version = 1
name = "two-sites"
slot_minutes = 60
objective = "utilization"

[qos]
blocking_weight = 0.75
margin = 0.02

[[stations]]
name = "north"
kind = "fast"
chargers = 5
waiting_places = 3
mean_service_minutes = 20
power_kw = 90
qos_target = 0.8
price_range = [17, 35]
arrivals_per_hour = [21, 23.6, 26]
price_sensitivity = 20
cross_sensitivity = { south = 10 }

[[stations]]
name = "south"
chargers = 5
waiting_places = 3
mean_service_minutes = 20
power_kw = 90
qos_target = 0.9
price_range = [17, 35]
arrivals_per_hour = [31, 30.7, 29.7]
price_sensitivity = 20
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_from_any_editor_loads(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(TWO_SITES.replace("\n", "\r\n").encode(encoding))
    scenario = load_scenario(tmp_path / "s.toml")
    assert (scenario.slots, scenario.names) == (3, ("north", "south"))
    np.testing.assert_allclose(rates_at(scenario, np.array([0.0, 1.0]))[0], [21 - 10 + 10, 31 - 20])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("waiting_places", "waiting_place", r"stations\['north'\].*did you mean 'waiting_places'"),
        ("chargers = 5", "chargers = 0", r"stations\['north'\].chargers.*greater than or equal to 1"),
        ("chargers = 5", "chargers = 99999999999", "chargers"),
        ("23.6", "nan", r"arrivals_per_hour\[1\].*finite"),
        ("23.6", "-1", r"arrivals_per_hour\[1\]"),
        ("23.6", "1e9", r"arrivals_per_hour\[1\]"),
        (", 29.7", "", "south.*has 2 values"),
        ("south = 10", "suoth = 10", "did you mean 'south'"),
        ("south = 10", "north = 10", "itself"),
        ('name = "south"', 'name = "north"', "2 are named"),
        ("[17, 35]", "[35, 17]", "swap"),
        ('"fast"', '"wireless"', "waiting_places = 0"),
        ("format_version = 1", "format_version = 2\nnew_key = 1", "upgrade"),
        ("power_kw = 90", "", "power_kw: is required"),
        ("[qos]", "[qos", "line 6"),
        ('"utilization"', '"grid"', "feeder_headroom_kw"),
        ("[qos]", '[overflow]\nrule = "nearest"\n[qos]', "position_km"),
        ("[qos]", "days = 2\n[qos]", "24 hours"),
        ("[qos]", "[energy]\nprice_per_kwh = [1, 2]\n[qos]", "give 1 or 3"),
        ("[qos]", '[demand]\nmodel = "logit"\n[qos]', "belong to linear"),
        ("margin = 0.02", "margin = " + "[" * 5000, "not valid TOML"),
    ],
)
def test_errors_name_the_file_and_the_place(tmp_path, old, new, message):
    (tmp_path / "bad.toml").write_text(TWO_SITES.replace(old, new, 1))
    with pytest.raises(InputError, match=rf"(?s)bad\.toml.*{message}"):
        load_scenario(tmp_path / "bad.toml")


@pytest.mark.parametrize("name", evcs_gym.BUILTIN)
def test_builtins_round_trip(tmp_path, name):
    scenario = load_scenario(name)
    save_scenario(scenario, tmp_path / "s.toml")
    assert load_scenario(tmp_path / "s.toml") == scenario == pickle.loads(pickle.dumps(scenario))
    with pytest.raises(InputError, match="force=True"):
        save_scenario(scenario, tmp_path / "s.toml")


def test_builtins_are_what_their_script_makes(data, monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "scripts")
    from make_scenarios import build_all

    built = build_all(data)
    assert len(built) == 4 and all(to_toml(built[name]) == to_toml(load_scenario(name)) for name in built)


def test_a_scenario_is_immutable():
    scenario = load_scenario("TwoStationsCoupled")
    with pytest.raises(ValidationError):
        scenario.stations[0].chargers = 9
    with pytest.raises(TypeError):
        scenario.stations[0].cross_sensitivity["south"] = 0
    with pytest.raises(InputError, match="chargers"):
        scenario.replace_stations(chargers=-1)


def test_linear_demand_has_all_terms_of_equation_4_1():
    classes = [
        {"name": "gold", "qos_target": 0.9, "quality_sensitivity": 3, "cross_quality_sensitivity": {"tin": 1}},
        {"name": "tin", "qos_target": 0.6},
    ]
    scenario = network(
        station("a", 10, qos_target=None, service_class="gold", price_sensitivity=8, cross_sensitivity={"b": 2}),
        station("b", 4, qos_target=None, service_class="tin", price_sensitivity=8),
        classes=classes,
    )
    expected = [10 - 8 * 0.25 + 2 * 0.75 + 3 * 0.9 - 0.6, 0]
    np.testing.assert_allclose(rates_at(scenario, np.array([-0.5, 0.5]))[0], expected)
    np.testing.assert_allclose(rates_at(scenario.scaled(demand=3), np.array([-0.5, 0.5]))[0], 3 * np.array(expected))


@pytest.mark.parametrize(
    ("model", "expected"), [("linear", 10 * (1 - 0.5 * 0.5 + 0.2)), ("constant-elasticity", 10 * 1.5**-0.5 * 2**0.2)]
)
def test_elasticities(model, expected):
    first = station("a", 10, price_range=(10, 20), elasticity=0.5, cross_elasticity={"b": 0.2})
    scenario = network(first, station("b", price_range=(3, 6)), demand={"model": model})
    assert rates_at(scenario, np.array([0.0, 1.0]))[0, 0] == pytest.approx(expected)


def test_logit_choice():
    demand = {"model": "logit", "price_weight": 0.3, "distance_weight_per_km": 0.5, "stay_away_share": 0.25}
    scenario = network(station("a", 12, position_km=(0, 0)), station("b", 6, position_km=(3, 4)), demand=demand)

    def weights(prices):
        return np.exp(-0.3 * np.array(prices) / 3 - 0.5 * np.array([[0, 5], [5, 0]]))

    away = weights([17, 17]).sum(axis=1) / 3
    shares = weights([35, 26]) / (weights([35, 26]).sum(axis=1) + away)[:, None]
    np.testing.assert_allclose(rates_at(scenario, np.array([1.0, 0.0]))[0], np.array([12, 6]) / 0.75 @ shares)
    assert rates_at(scenario, -1.0)[0].sum() == pytest.approx(18)


def test_a_synthetic_city_has_its_size_and_sparse_links():
    city = evcs_gym.synthetic_city(200, seed=1)
    assert sum(s.chargers for s in city.stations) == 2000
    assert price_links(city).nnz == 600
    assert city == evcs_gym.synthetic_city(200, seed=1) != evcs_gym.synthetic_city(200, seed=2)


def test_importing_stays_light():
    code = "import sys, evcs_gym; print([m for m in ('torch', 'pandas', 'matplotlib') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
