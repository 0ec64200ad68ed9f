import inspect
import pickle

import numpy as np
import pytest
from builders import network, station
from pydantic import ValidationError

import evcs_gym
from evcs_gym import InputError, load_scenario, save_scenario
from evcs_gym.analysis.coupling import price_links, rates_at
from evcs_gym.scenario import Qos, Table, session_profile
from evcs_gym.scenario.geometry import Distances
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


@pytest.mark.parametrize("fields", [{"penalty": -1}, {"penalty": "x"}, {"penalty": float("nan")}, {"penalti": 1}])
@pytest.mark.parametrize("kind", [InputError, ValidationError])
def test_calling_a_class_with_a_wrong_value_raises_our_error_and_pydantics(fields, kind):
    with pytest.raises(kind, match=r"^Qos: .*penalt") as raised:
        Qos(**fields)
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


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


@pytest.mark.parametrize(("own", "cross"), [(0.5, {}), (0, {"free": 0.1})])
def test_an_elasticity_to_a_price_of_zero_is_refused(own, cross):
    with pytest.raises(InputError, match=r"stations\['free'\].price_range"):
        network(station(cross_elasticity=cross), station("free", price_range=(0, 5), elasticity=own))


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


def test_the_nearest_stations_are_those_of_a_full_search():
    city = evcs_gym.synthetic_city(12, neighbours=0)
    first, *others = city.names
    city = city.replace(distances_km={first: dict.fromkeys(others[:6], 50.0) | {others[-1]: 0.01}})
    distances = Distances(city)
    for i, nearest in enumerate(distances.nearest(4, within_km=2)):
        ranked = sorted((distances.between(i, j), j) for j in range(12) if j != i)
        assert [j for j, _ in nearest] == [j for km, j in ranked[:4] if km <= 2]


@pytest.mark.parametrize("slots", [2, 5, 24, 48])
def test_the_offered_load_obeys_littles_law_whatever_the_length_of_a_slot(slots):
    commuters = {"hours": [8, 10], "stay_hours": [9], "energy_kwh": [30]}
    visitors = {"hours": [10, 8], "stay_hours": [1], "energy_kwh": [6]}
    garage = station(rate=2, slots=slots, mean_service_minutes=None, power_kw=11, sessions=[commuters, visitors])
    profile = session_profile(network(garage, slot_minutes=1440 / slots))
    assert profile.offered_load.mean() == pytest.approx(2 * (2 * 9 + 22 * 1) / 24)
    assert profile.power_kw.mean() == pytest.approx(2 * (2 * 30 + 22 * 6) / 24)


def test_help_describes_every_field_and_shows_an_example():
    classes = [getattr(evcs_gym.scenario, name) for name in evcs_gym.scenario.__all__]
    tables = [kind for kind in classes if inspect.isclass(kind) and issubclass(kind, Table)]
    assert {table.__name__ for table in tables} == {"Scenario", *evcs_gym.Scenario.model_json_schema()["$defs"]}
    for table in tables:
        assert ">>>" in table.__doc__, table
        for name, field in table.model_fields.items():
            assert f"\n    {name}: {field.description.split()[0]} " in table.__doc__, (table, name)


def test_a_built_in_scenario_is_saved_by_its_id(tmp_path):
    save_scenario("TwoStations", tmp_path / "new" / "s.toml")
    assert load_scenario(tmp_path / "new" / "s.toml") == load_scenario("TwoStations")
