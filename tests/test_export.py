import csv
import datetime
import itertools
import json
from pathlib import Path
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
import onnxruntime
import pytest
from builders import network, station
from ocpi_pricer import on_offer, price_session

import agents
from agents.export import OcpiOptions, export_policy, tabulate
from agents.export.tabulating import _best_levels
from agents.features.inputs import Layout, build_encoder
from agents.policies.network import NetworkPolicy
from agents.reference.rules import SchedulePolicy, ThresholdPolicy
from evcs_gym import InputError, evaluate, load_scenario, save_scenario, simulate
from evcs_gym.simulator import Simulator

STORED = Path(__file__).parent / "stored" / "format-1"
MONDAY = datetime.date(2027, 1, 4)


def week(**fields):
    """A station with hourly prices and one with prices per kWh, both busy enough for drivers to wait."""
    hourly = station(
        "=north", rate=12, weekend_arrivals_per_hour=[6] * 24, price_sensitivity=5, cross_sensitivity={"süd": 1}
    )
    per_kwh = station(
        "süd",
        rate=2,
        chargers=4,
        mean_service_minutes=120,
        power_kw=11,
        price_unit="kwh",
        price_range=(0.2, 0.6),
        elasticity=0.3,
    )
    return network(hourly, per_kwh, **{"objective": "profit", "days": 7} | fields)


def random_network(scenario, layout, seed=0):
    generator, encoder = np.random.default_rng(seed), build_encoder(scenario, layout)
    rows = len(encoder(np.zeros((1, 2 * len(scenario.stations) + 1), np.float32)))
    layers = tuple(
        ((generator.normal(size=(a, b)) / a**0.5).astype(np.float32), generator.normal(0, 0.2, b).astype(np.float32))
        for a, b in itertools.pairwise([encoder.width, 64, 64, len(scenario.stations) // rows])
    )
    offsets = generator.normal(0, 0.2, (scenario.slots, len(scenario.stations)))
    return NetworkPolicy(scenario.names, encoder, layers, seed % 2 == 0, offsets)


def read_rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return [row | {"station": row["station"].removeprefix("'")} for row in csv.DictReader(file)]


def cell_for(rows, visits, visit):
    """Look a driver up in a written table, as an operator would."""
    hour = int(visit.arrival)
    inside = visits[(visits.station == visit.station) & (visits.outcome != "blocked")]
    present = ((inside.arrival < hour) & ~(inside.end <= hour)).sum()
    days = "Saturday and Sunday" if hour // 24 % 7 >= 5 else "Monday to Friday"
    (row,) = [
        row
        for row in rows
        if (row["station"], row["days"]) == (visit.station, days)
        and int(row["vehicles_from"]) <= present <= int(row["vehicles_to"])
    ]
    return row[f"{hour % 24:02}:00"]


def assert_onnx_equals(path, policy, scenario):
    session = onnxruntime.InferenceSession(path)
    observations = np.random.default_rng(1).random((3 * scenario.slots + 3, 2 * policy.stations + 1), np.float32)
    observations[: scenario.slots + 1, 0] = np.arange(scenario.slots + 1) / scenario.slots
    expected = policy.predict(observations)[0]
    assert [i.name for i in session.get_inputs()] == ["observation"]
    assert (abs(expected) < 1).mean() > 0.2, "clipping would hide a difference"
    actions, prices = session.run(None, {"observation": observations})
    np.testing.assert_allclose(actions, expected, atol=1e-5, rtol=0)
    np.testing.assert_allclose(session.run(None, {"observation": observations[:1]})[0], expected[:1], atol=1e-5)
    return actions, prices


@pytest.mark.parametrize("layout", get_args(Layout))
@pytest.mark.parametrize("seed", [0, 1])
def test_onnx_equals_the_policy(layout, seed, tmp_path):
    scenario = week(days=2) if seed else network(station())
    policy = random_network(scenario, layout, seed)
    export = export_policy(policy, scenario, "onnx", tmp_path / "p.onnx", episodes=5)
    actions, prices = assert_onnx_equals(tmp_path / "p.onnx", policy, scenario)
    for i, s in enumerate(scenario.stations):
        np.testing.assert_allclose(prices[:, i], np.interp(actions[:, i], (-1, 1), s.price_range), rtol=1e-6)
    assert abs(export.loss.loss_share) < 1e-4


def test_onnx_refuses_what_it_does_not_describe(tmp_path):
    class Doubled(NetworkPolicy):
        def act(self, observations):
            return 2 * super().act(observations)

    scenario = network()
    for policy in (Doubled(**vars(random_network(scenario, "joint"))), agents.load_policy("random", scenario)):
        with pytest.raises(InputError, match="export it as a table"):
            export_policy(policy, scenario, "onnx", tmp_path / "p.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*outside the generalist")
@pytest.mark.parametrize("run", ["run", "generalist"])
def test_released_runs_export_in_every_format(run, evcs):
    scenario = load_scenario(STORED / run / "scenario.toml")
    policy = agents.load_policy(STORED / run, scenario)
    results = {
        name: evcs("export", STORED / run, "--format", name, "--out", f"p.{name}", "--episodes", 20, *flags)
        for name, flags in {"onnx": (), "table": (), "ocpi": ("--timezone", "Europe/Oslo")}.items()
    }
    assert_onnx_equals("p.onnx", policy, scenario)
    for result in results.values():
        assert result["policy_return"] == pytest.approx(evaluate(policy, scenario, 20).mean_return)
        assert result["loss"] == pytest.approx(result["policy_return"] - result["export_return"], abs=1e-9)
    assert {row["station"] for row in read_rows("p.table")} == set(scenario.names)
    assert Path(results["table"]["heat_map"]).read_bytes().startswith(b"\x89PNG")
    assert len(json.loads(Path("p.ocpi").read_text())) == len(read_rows("p-schedule.csv"))


def test_a_threshold_rule_and_a_schedule_are_found_again():
    scenario = week()
    rule = tabulate(ThresholdPolicy(np.array([[-1, -0.5], [1, 0.5], [0.2, -0.2]])), scenario, episodes=40)
    assert [t.tolist() for t in rule.thresholds] == [[0, 5], [0, 3]]
    assert [p[0, 12].tolist() for p in rule.prices] == [[17, 35], [0.3, 0.5]]
    actions = np.where(np.arange(168) >= 120, -1.0, np.arange(168) % 24 / 12 - 1)[:, None] * np.ones(2)
    schedule = tabulate(SchedulePolicy(actions), scenario, episodes=5)
    assert schedule.prices[0].tolist() == [[[17 + 0.75 * hour] for hour in range(24)], [[17]] * 24]


@pytest.mark.parametrize("stations", [1, 10])
def test_an_occupancy_that_an_hour_never_sees_gets_the_policys_price(stations):
    """Nobody comes in the first six hours, so the stations are empty until the seventh is over."""
    rates = [0] * 6 + [14] * 18
    scenario = network(*(station(f"s{i}", arrivals_per_hour=rates) for i in range(stations)))
    busy_actions = np.linspace(0, 1, 10)[:stations]
    rule = ThresholdPolicy(np.array([np.full(stations, -1.0), busy_actions, np.full(stations, 0.2)]))
    table = tabulate(rule, scenario, episodes=20)
    for prices, action in zip(table.prices, busy_actions, strict=True):
        np.testing.assert_allclose(prices[0], [[17, 26 + 9 * action]] * 24)


def test_a_policy_with_memory_is_asked_about_unseen_occupancies_too():
    table = tabulate(agents.solve_optimal("HiddenDemand", levels=5), "HiddenDemand", episodes=100)
    lowest, highest = table.scenario.stations[0].price_range
    assert table.prices[0].shape[2] > 1 and lowest <= table.prices[0].min() < table.prices[0].max() <= highest


@pytest.mark.parametrize("seed", range(5))
def test_levels_equal_brute_force(seed):
    generator = np.random.default_rng(seed)
    visits, prices = generator.integers(1, 9, (3, 7)), generator.random((3, 7))

    def error(firsts):
        parts = zip(np.split(visits, firsts[1:], axis=1), np.split(prices, firsts[1:], axis=1), strict=True)
        return sum((n * (p - np.average(p, 1, n, keepdims=True)) ** 2).sum() for n, p in parts)

    best = min(([0, *cuts] for cuts in itertools.combinations(range(1, 7), 2)), key=error)
    assert _best_levels(visits, visits * prices, 3, 0).tolist() == best


def test_the_written_table_sets_the_prices_that_were_evaluated(tmp_path):
    scenario = week()
    policy = random_network(scenario, "joint")
    export = export_policy(policy, scenario, "table", tmp_path / "t.csv", episodes=20)
    rows, visits = read_rows(tmp_path / "t.csv"), simulate(export.policy, scenario, 7).visits()
    assert "'=north" in (tmp_path / "t.csv").read_text(encoding="utf-8")
    assert len(rows) > 8, "the prices should depend on occupancy"
    for visit in visits[::10].itertuples():
        assert float(cell_for(rows, visits, visit)) == pytest.approx(visit.price, rel=1e-6)
    assert export.loss.export_return == evaluate(export.policy, scenario, 20).mean_return


def test_occupancy_levels_keep_most_of_the_optimum(tmp_path):
    scenario = network(station(rate=21, slots=12, price_sensitivity=20), objective="utilization")
    optimal = agents.load_policy("optimal", scenario)
    coarse, fine = (
        export_policy(optimal, scenario, "table", tmp_path / f"{levels}.csv", occupancy_levels=levels).loss
        for levels in (1, 4)
    )
    assert coarse.loss - coarse.loss_ci95 > fine.loss + fine.loss_ci95
    assert abs(fine.loss_share) < 0.01


# The totals are those that the Tariffs module of OCPI 2.2.1 works out for its examples.
@pytest.mark.parametrize(
    ("example", "start", "session", "totals"),
    [
        ("8_simple_025kwh", "12:00", {"kwh": 20}, (5.00, 5.50)),
        ("9_025kwh_start", "12:00", {"kwh": 20}, (5.50, 6.10)),
        ("12_025kwh_min_price", "12:00", {"kwh": 1.5}, (0.50, 0.55)),
        ("10_025kwh_parking_start", "12:00", {"kwh": 20, "parking_hours": 40 / 60}, (7.00, 7.90)),
        ("6_025kwh_start_max_price", "12:00", {"kwh": 50}, (10.00, 11.00)),
        ("6_025kwh_start_max_price", "12:00", {"kwh": 30}, (8.00, 8.85)),
        ("1_simple_2hour", "12:00", {"charging_hours": 2.5}, (5.00, 5.50)),
        ("2_alt_text", "12:00", {"charging_hours": 2.5}, (4.75, 5.00)),
        ("13_simple_3hour_5parking", "12:00", {"charging_hours": 2.5, "parking_hours": 42 / 60}, (11.25, 12.75)),
        ("14_step_size", "16:35", {"charging_hours": 35 / 60}, (1.30, 1.30)),
    ],
)
def test_the_pricer_gives_the_standards_totals(example, start, session, totals, data):
    tariff = json.loads((data / "ocpi" / "examples" / f"tariff_{example}.json").read_text())
    moment = datetime.datetime.fromisoformat(f"{MONDAY} {start}")
    assert price_session(tariff, moment, **session) == pytest.approx(totals, abs=0.005)


@pytest.fixture(scope="module", params=[1, 3], ids=["dated", "by occupancy"])
def tariff_export(request, tmp_path_factory):
    scenario, out = week(), tmp_path_factory.mktemp("ocpi") / "tariffs.json"
    dates = {"timezone": "America/Denver", "start": MONDAY} if request.param == 1 else {}
    options = OcpiOptions(country_code="US", party_id="EVC", vat=10, **dates)
    policy = random_network(scenario, "joint")
    export = export_policy(policy, scenario, "ocpi", out, occupancy_levels=request.param, ocpi=options, episodes=5)
    return export, json.loads(out.read_text()), read_rows(export.files["schedule"])


def test_tariffs_pass_the_schema(tariff_export, data):
    import jsonschema
    import referencing.jsonschema
    import yaml

    folder = data / "ocpi" / "schemas"
    registry = referencing.Registry().with_resources(
        (path.as_uri(), referencing.jsonschema.DRAFT202012.create_resource(yaml.safe_load(path.read_text())))
        for path in folder.rglob("*.yaml")
    )
    schema = {"$ref": (folder / "modules" / "tariffs" / "schema.yaml").as_uri() + "#/components/schemas/Tariff"}
    validator, tariffs = jsonschema.Draft202012Validator(schema, registry=registry), tariff_export[1]
    for tariff in tariffs:
        validator.validate(tariff)
    assert not validator.is_valid(tariffs[0] | {"elements": [{"price_components": [{"type": "KWH"}]}]})
    assert len({tariff["id"] for tariff in tariffs}) == len(tariffs) > 20


def test_tariffs_bill_sessions_as_the_simulator_did(tariff_export):
    export, tariffs, schedule = tariff_export
    by_id, scenario = {tariff["id"]: tariff for tariff in tariffs}, export.policy.scenario
    run = simulate(export.policy, scenario, 2 if "tariff_id" not in schedule[0] else 6)
    visits, horizon, totals = run.visits(), len(run.means["revenue"]), dict.fromkeys(scenario.names, 0.0)
    midnight = datetime.datetime.combine(MONDAY, datetime.time(), ZoneInfo("America/Denver"))
    own = {name: [by_id.get(r.get("tariff_id")) for r in schedule if r["station"] == name] for name in totals}
    started = visits[visits.start.notna()]
    assert (started.start.astype(int) > started.arrival.astype(int)).any(), "some should wait into another price"
    for visit in started.itertuples():
        if "tariff_id" in schedule[0]:
            tariff = on_offer(own[visit.station], midnight + datetime.timedelta(hours=visit.arrival))
        else:
            tariff = by_id[cell_for(schedule, visits, visit)]
        site = scenario.stations[scenario.names.index(visit.station)]
        hours = np.fmin(visit.end, horizon) - visit.start  # the simulator bills up to the end of its run
        start = midnight + datetime.timedelta(hours=visit.start)
        cost, with_vat = price_session(tariff, start, kwh=hours * site.power_kw, charging_hours=hours)
        billed, step = (hours * site.power_kw, 1e-3) if site.price_unit == "kwh" else (hours, 1 / 3600)
        assert cost == pytest.approx(visit.price * billed, abs=1.01 * step * visit.price)
        assert with_vat == pytest.approx(1.1 * cost)
        totals[visit.station] += cost
    assert list(totals.values()) == pytest.approx(run.means["revenue"].sum(axis=0), rel=1e-3)


@pytest.mark.parametrize(("start", "hours"), [("2027-03-27", 71), ("2027-10-30", 73)])
def test_dated_tariffs_follow_the_local_clock_when_it_changes(start, hours, tmp_path):
    scenario = network(station(slots=48, price_range=(0, 47)), slot_minutes=30)
    options = OcpiOptions(timezone="Europe/Oslo", start=start, days=3)
    policy = SchedulePolicy(np.linspace(-1, 1, 48)[:, None])
    export_policy(policy, scenario, "ocpi", tmp_path / "t.json", ocpi=options, episodes=2)
    tariffs, zone = json.loads((tmp_path / "t.json").read_text()), ZoneInfo("Europe/Oslo")
    first = datetime.datetime.fromisoformat(start).replace(tzinfo=zone).astimezone(datetime.UTC)
    for minutes in range(0, 60 * hours, 20):
        moment = first + datetime.timedelta(minutes=minutes)
        clock = moment.astimezone(zone)
        assert price_session(on_offer(tariffs, moment), clock)[0] == pytest.approx(2 * clock.hour + clock.minute // 30)
    assert datetime.datetime.fromisoformat(tariffs[-1]["end_date_time"]) == first + datetime.timedelta(hours=hours)


def test_the_command_explains_bad_input_and_keeps_files(evcs):
    save_scenario(network(costs={"currency": "dollars"}), "s.toml")
    run = ("export", STORED / "run", "--out", "p.csv")
    assert "--scenario" in evcs("export", "nowhere", "--out", "p.csv", code=2)
    assert "only to the format 'ocpi'" in evcs(*run, "--vat", 5, code=2)
    assert "IANA" in evcs(*run, "--format", "ocpi", "--timezone", "Mars/Olympus", code=2)
    assert "dated tariffs" in evcs(*run, "--format", "ocpi", "--days", 3, "--occupancy-levels", 2, code=2)
    assert "at least 1" in evcs(*run, "--occupancy-levels", 0, code=2)
    assert "ISO 4217" in evcs("export", "lowest", "--scenario", "s.toml", "--format", "ocpi", "--out", "p", code=2)
    Path("p-heat-map.png").write_text("mine")
    assert "already exists" in evcs(*run, code=2)
    assert not Path("p.csv").exists()
    assert "Loss against the policy" in evcs(*run, "--force", "--episodes", 5, text=True)


RULES = [
    {"bands": 4},
    {"bands": [0.2, 0.25, 0.4, 0.6], "max_step": 0.2},
    {"round_to": 0.05, "cap": 0.52},
    {"round_to": 0.02, "max_step": 0.05},
    {"max_step": 0.013},
]


def ruled(rules):
    prices = {"price_unit": "kwh", "price_range": (0.2, 0.6), "reference_price": 0.4, "elasticity": 0.5}
    stations = [station(name, weekend_arrivals_per_hour=[5] * 24, **prices) for name in "ab"]
    return network(*stations, objective="profit", days=2, first_day="friday", price_rules=rules)


@pytest.mark.parametrize("rules", RULES)
def test_a_table_needs_no_correction_by_the_price_rules(rules):
    scenario = ruled(rules)
    table = tabulate(random_network(scenario, "joint"), scenario, episodes=30)
    assert all(np.ptp(prices) > 0.01 for prices in table.prices)
    # Without rules, the simulator posts whatever the table says.
    posted = simulate(table, scenario.replace(price_rules={}), 40).means["price"]
    assert posted.max() <= rules.get("cap", 0.6) + 1e-6
    assert abs(np.diff(posted, axis=0)).max() <= rules.get("max_step", 1) + 1e-6
    if "round_to" in rules:
        np.testing.assert_allclose(posted / rules["round_to"], np.round(posted / rules["round_to"]), atol=1e-4)
    if "bands" in rules:
        bands = np.linspace(0.2, 0.6, 4) if rules["bands"] == 4 else rules["bands"]
        assert abs(posted[..., None] - bands).min(axis=2).max() < 1e-6


@pytest.mark.parametrize("rules", RULES)
def test_onnx_posts_the_simulators_prices(rules, tmp_path):
    scenario = ruled(rules)
    export_policy(random_network(scenario, "joint"), scenario, "onnx", tmp_path / "p.onnx", episodes=2)
    session, simulator = onnxruntime.InferenceSession(tmp_path / "p.onnx"), Simulator(scenario, 10)
    simulator.seed(0, np.arange(10))
    out = simulator.reset()
    assert session.run(None, {"observation": out.observations})[1].shape == (10, 2)
    for _ in range(scenario.slots):
        previous = {"previous_price": out.reports["price"].astype(np.float32)} if "max_step" in rules else {}
        actions, prices = session.run(None, {"observation": out.observations} | previous)
        out = simulator.step(actions)
        np.testing.assert_allclose(prices, out.reports["price"], atol=1e-6)


@pytest.mark.parametrize("unit", ["kwh", "hour"])
def test_tariffs_bill_observed_sessions_that_stay_after_charging(unit, tmp_path):
    sessions = [{"stay_hours": [5.0], "charging_hours": [2.0], "energy_kwh": [12.0], "spread": [0.5]}]
    office = station(rate=0.7, mean_service_minutes=None, sessions=sessions, power_kw=11, price_unit=unit)
    scenario = network(office | {"arrivals_per_hour": [2] * 6 + [0] * 18}, objective="profit", timezone="Asia/Tokyo")
    options, policy = OcpiOptions(start=MONDAY), SchedulePolicy(np.linspace(-1, 1, 24)[:, None])
    export = export_policy(policy, scenario, "ocpi", tmp_path / "t.json", ocpi=options, episodes=2)
    tariffs, run = json.loads((tmp_path / "t.json").read_text()), simulate(export.policy, scenario, 7)
    midnight, total = datetime.datetime.combine(MONDAY, datetime.time(), ZoneInfo("Asia/Tokyo")), 0.0
    for visit in run.visits().query("outcome == 'served'").itertuples():
        tariff, stay = on_offer(tariffs, midnight + datetime.timedelta(hours=visit.arrival)), visit.end - visit.start
        start = midnight + datetime.timedelta(hours=visit.start)
        total += price_session(
            tariff, start, kwh=visit.energy_kwh, charging_hours=0.4 * stay, parking_hours=0.6 * stay
        )[0]
    assert total == pytest.approx(run.means["revenue"].sum(), rel=2e-4)
