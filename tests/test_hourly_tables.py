"""Prices, PV and the tables that a scenario points to."""

import numpy as np
import pandas as pd
import pytest
from builders import network, station
from hypothesis import given
from hypothesis import strategies as st

from evcs_gym import InputError, load_scenario
from evcs_gym.data import Hints, read_prices, read_pv
from evcs_gym.scenario.resampling import resample
from evcs_gym.scenario.toml_files import to_toml

TIMES = pd.date_range("2023-01-30", periods=96, freq="h")
PRICES = np.random.default_rng(0).uniform(-20, 90, 96).round(2)
LAYOUTS = [
    {"Date": TIMES.strftime("%Y-%m-%d"), "Hour": TIMES.hour + 1, "HOEP": PRICES},
    {"Date": TIMES.strftime("%m/%d/%Y"), "Hour Ending": [f"{h + 1:02}:00" for h in TIMES.hour], "LMP": PRICES},
    {
        "Datum": TIMES.strftime("%d.%m.%Y"),
        "Zeit": [f"{h:02}:00-{h + 1:02}:00" for h in TIMES.hour],
        "Preis (ct/kWh)": PRICES / 10,
    },
    {
        "MTU": [f"{t:%d.%m.%Y %H:%M} - {t + pd.Timedelta('1h'):%d.%m.%Y %H:%M}" for t in TIMES],
        "Price [EUR/MWh]": PRICES,
    },
    {"interval end": TIMES + pd.Timedelta("1h"), "price per kWh": PRICES / 1000},
    {"start": TIMES, "end": TIMES + pd.Timedelta("1h"), "price": PRICES / 1000},
    {"time": pd.date_range(TIMES[0], periods=384, freq="15min"), "$/MWh": PRICES.repeat(4)},
    {"year": TIMES.year, "month": TIMES.month, "day": TIMES.day, "hour": TIMES.hour, "price_mwh": PRICES},
]


@given(
    st.sampled_from(LAYOUTS),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.sampled_from(["utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_prices_in_any_spelling(tmp_path, layout, marks, encoding, newest_first):
    pd.DataFrame(layout)[:: -1 if newest_first else 1].to_csv(
        tmp_path / "p.csv", sep=marks[0], decimal=marks[1], encoding=encoding, index=False
    )
    prices = read_prices(tmp_path / "p.csv")
    np.testing.assert_allclose(prices.values.ravel(), PRICES / 1000)
    assert str(prices.days[0]) == "2023-01-30"


@pytest.mark.parametrize(("day", "third_hour"), [("2023-10-29", 2.5), ("2023-03-26", 1.5)])
def test_the_hour_that_repeats_or_is_missing(day, third_hour):
    local = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta("47h"), freq="h", tz="Europe/Berlin")
    count = pd.Series(range(len(local))).groupby(local.date).cumcount()
    for columns in (
        {"time": local.astype(str)},
        {"time": local.tz_convert("UTC").astype(str)},
        {"time": local.tz_localize(None)},
        {"date": local.date, "hour": count + 1},
    ):
        prices = read_prices(pd.DataFrame(columns | {"price": count}), Hints(timezone="Europe/Berlin", unit="kWh"))
        assert prices.values[0, 2] == third_hour and prices.values[1].tolist() == list(range(24))
        assert any("clocks go" in note for note in prices.notes)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": TIMES, "price": PRICES}, "`unit="),
        ({"time": TIMES.tz_localize("UTC").astype(str), "price/MWh": PRICES}, "`timezone`"),
        ({"time": TIMES, "price north/MWh": PRICES, "price south/MWh": PRICES}, "columns={'price'"),
        ({"time": TIMES[:48].repeat(2), "price/MWh": PRICES}, "second value"),
        ({"time": TIMES, "price/MWh": [*PRICES[:-1], "oops"]}, "'oops'"),
        ({"time": TIMES[:9], "price/MWh": PRICES[:9]}, "no whole day"),
    ],
)
def test_doubtful_prices_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        read_prices(pd.DataFrame(columns))


def test_pv_in_watts_or_kilowatts_utc_or_local():
    sun = np.sin((TIMES.hour.to_numpy() - 5.5) * np.pi / 12).clip(0) * 0.8
    denver, utc = Hints(timezone="America/Denver"), TIMES + pd.Timedelta("7h")
    for columns in (
        {"time": TIMES, "output (W)": 5000 * sun},
        {"time": utc, "pv": 5 * sun},
        {"time (UTC)": utc, "Energy (kWh)": 5 * sun},
    ):
        np.testing.assert_allclose(read_pv(pd.DataFrame(columns), denver, size_kw=5).values.ravel(), sun, atol=1e-9)
    with pytest.raises(InputError, match="`timezone`"):
        read_pv(pd.DataFrame({"time": utc, "pv": sun}))


def test_the_public_files(data):
    for year, mean, negative in ((2019, 16.7159, 881), (2022, 44.9576, 56)):
        prices = 1000 * read_prices(data / f"energy/PUB_PriceHOEPPredispOR_{year}.csv").values
        assert (prices.shape, round(prices.mean(), 4), (prices < 0).sum()) == ((365, 24), mean, negative)
    assert 4 * read_pv(data / "energy/pvwatts_hourly_iowa_city.csv").values.sum() == pytest.approx(5086.175)


@given(st.sampled_from([0.25, 0.4, 1.5, 2, 24]))
def test_resampling_keeps_the_mean(hours):
    assert resample(PRICES[:24], 1, hours, round(24 / hours)).mean() == pytest.approx(PRICES[:24].mean())


def linked(tmp_path, link):
    text = to_toml(network(station("Süd", slots=1), station("b", slots=1))).replace("[11.0]", link)
    (tmp_path / "s.toml").write_bytes(
        (text + '\n[energy]\nprice_per_kwh = "prices.csv"\n').replace("\n", "\r\n").encode("utf-16")
    )
    pd.DataFrame(LAYOUTS[0]).to_csv(tmp_path / "prices.csv", index=False)
    return load_scenario(tmp_path / "s.toml")


def test_a_scenario_points_to_tables_beside_it(tmp_path):
    (tmp_path / "in").mkdir()
    wide = pd.DataFrame({"hour": range(24), "b": np.arange(24) / 2, "Süd": 3.0})[::-1]
    for table in (wide, wide.melt("hour", var_name="station", value_name="arrivals")):
        table.to_csv(tmp_path / "in/a.csv", index=False, sep=";", decimal=",")
        scenario = linked(tmp_path, r"'in\a.csv'")
        np.testing.assert_allclose(scenario.base_rates(), wide[::-1][["Süd", "b"]])
        np.testing.assert_allclose(scenario.energy.price_per_kwh, PRICES.reshape(4, 24).mean(axis=0) / 1000)
    with pytest.raises(InputError, match=r"stations\['Süd'\].arrivals_per_hour.*outside"):
        linked(tmp_path, '{ file = "../a.csv" }')


@pytest.mark.parametrize("heading", ["Süd", "SÜD"])
def test_another_stations_column_is_never_taken(tmp_path, heading):
    pd.DataFrame({"hour": range(24), heading: 3.0}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=r"stations\['b'\]"):
        linked(tmp_path, '"a.csv"')


def test_an_ansi_file_loads_with_a_warning(tmp_path):
    scenario = network(station("Süd"))
    (tmp_path / "s.toml").write_bytes(to_toml(scenario).encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert load_scenario(tmp_path / "s.toml") == scenario
