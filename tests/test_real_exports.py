"""Tables shaped like real publishers' exports, with values of our own, give the right result or name the fault."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evcs_gym import InputError
from evcs_gym.data import Hints, fit_scenario, read_log, read_prices, read_pv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

_random = np.random.default_rng(3)
START = pd.Timestamp("2023-06-01 07:00") + pd.to_timedelta(np.arange(50) * 1440 + _random.integers(0, 59, 50), "min")
HOURS = _random.integers(40, 300, 50) / 60
END = (START + pd.to_timedelta(HOURS, "h")).round("s")
IDLE = np.round(HOURS * _random.uniform(0, 0.6, 50) * 60) / 60
KWH = np.round((HOURS - IDLE) * _random.uniform(4, 11, 50), 3)
PLAIN = {"start": START, "end": END, "kWh": KWH}

TIMES = pd.date_range("2022-03-14", periods=72, freq="h")
PRICES = _random.uniform(20, 120, 72).round(2)
SUN = (np.sin((TIMES.hour.to_numpy() - 5.5) * np.pi / 12).clip(0) * 0.75).round(4)


@pytest.fixture
def write(tmp_path):
    def written(content, name="table.csv", above="", below="", **options):
        if name.endswith(".json"):
            text = json.dumps(content, default=str)
        else:
            text = content if isinstance(content, str) else pd.DataFrame(content).to_csv(index=False, **options)
        (tmp_path / name).write_text(above + text + below, encoding="utf-8")
        return tmp_path / name

    return written


def assert_sessions(log, start=START):
    assert (log.rows_read, log.dropped) == (50, {})
    np.testing.assert_array_equal(log.sessions["start"], start)
    np.testing.assert_allclose(log.sessions[["stay_hours", "energy_kwh"]].T, [HOURS, KWH], atol=1e-3)


def records(columns):
    return pd.DataFrame(columns).to_dict("records")


@pytest.mark.parametrize(
    ("names", "above", "hours_behind"),
    [
        (("UTCTransactionStart", "UTCTransactionStop"), "", 2),
        (("starttimeutc", "endtimeutc"), "", 2),
        (("Start (GMT+1)", "End (GMT+1)"), "", 1),
        (("Start [America/New_York]", "End [America/New_York]"), "", 6),
        (("Start (Pacific Time)", "End (Pacific Time)"), "", 9),
        (("Start (CET/CEST)", "End (CET/CEST)"), "", 0),
        (("start", "end"), "All times are in UTC\n", 2),
        (("start", "end"), "Report,Sessions\nTime zone,UTC-05:00\n\n", 7),
        (("start", "end"), "# Created 2024-01-05 10:00 UTC, by the back office, for March\n", 0),
    ],
)
def test_a_zone_that_the_file_states_is_used(write, names, above, hours_behind):
    behind = pd.Timedelta(hours=hours_behind)
    path = write({names[0]: START - behind, names[1]: END - behind, "TotalEnergy": KWH}, above=above)
    assert_sessions(read_log(path, Hints(timezone="Europe/Amsterdam")))


@pytest.mark.parametrize("unit", [1, 60, 3600, 1 / 24])
def test_a_number_is_a_duration_in_every_format(write, tmp_path, unit):
    name = {1: "duration_hours", 60: "duration (min)", 3600: "Dauer [s]", 1 / 24: "length, days"}[unit]
    frame = pd.DataFrame({"start": START, name: HOURS * unit, "kWh": KWH})
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    for source in (frame, write(frame), write(records(frame), "log.json"), tmp_path / "log.xlsx"):
        assert_sessions(read_log(source))


def test_long_stays_in_seconds_are_no_spreadsheet_dates():
    log = read_log(pd.DataFrame({"start": START, "duration": 40_000 + np.arange(50), "kWh": 20}))
    assert log.sessions["stay_hours"][0] == pytest.approx(40_000 / 3600)


@given(st.data())
def test_the_duration_is_the_column_that_agrees_with_the_times(data):
    others = {
        "Durée inactivité totale (s)": IDLE * 3600,
        "Total blocking time (s)": IDLE * 3600,
        "Total time cost": HOURS * 3,
        "Durée totale (s)": HOURS * 3600,
        "Prix total": KWH * 0.25,
        "Energy meter total (kWh)": 9000 + KWH.cumsum(),
        "Consommation (Wh)": KWH * 1000,
    }
    times = {"Date démarrage": START} | data.draw(st.sampled_from([{"Date fin": END}, {}]))
    log = read_log(pd.DataFrame(times | dict(data.draw(st.permutations(list(others.items()))))))
    assert_sessions(log)
    np.testing.assert_allclose(log.sessions[["charging_hours", "price"]].T, [HOURS - IDLE, np.full(50, 0.25)])
    assert (log.columns["duration"], log.price_unit) == ("Durée totale (s)", "kWh")


@pytest.mark.parametrize(
    "columns",
    [
        {"Charging Time (hh:mm:ss)": [str(datetime.timedelta(hours=h)) for h in HOURS - IDLE]},
        {"Park.Duration": HOURS * 60, "Charge.Duration": (HOURS - IDLE) * 60},
        {"ConnectedTime": HOURS, "ChargeTime": HOURS - IDLE},
        {"doneChargingTime": END - pd.to_timedelta(IDLE, "h")},
        {"Charge end": END - pd.to_timedelta(IDLE, "h")},
        {"Total charging time (min)": (HOURS - IDLE) * 60},
        {"idle minutes": IDLE * 60},
    ],
    ids=lambda columns: list(columns)[-1],
)
def test_the_time_drawing_power(columns):
    log = read_log(pd.DataFrame(PLAIN | columns))
    assert_sessions(log)
    np.testing.assert_allclose(log.sessions["charging_hours"], HOURS - IDLE, atol=1e-3)


@pytest.mark.parametrize(
    ("columns", "price", "unit"),
    [
        ({"price": 0.4}, 0.4, None),
        ({"Tariff (p/kWh)": 40}, 0.4, "kWh"),
        ({"Tariff (c/kWh)": 40}, 0.4, "kWh"),
        ({"Prijs p/kWh": 0.4}, 0.4, "kWh"),
        ({"Tariff": "0,40 €/kWh"}, 0.4, "kWh"),
        ({"amount_cents": (40 * KWH).round()}, 0.4, "kWh"),
        ({"Cost": [f"CHF {0.4 * kwh:.2f}" for kwh in KWH]}, 0.4, "kWh"),
        ({"price per minute": 0.05}, 3, "hour"),
        ({"price": 2, "Amount": 2 * HOURS}, 2, "hour"),
        ({"Fee": (1.5 * HOURS).round(2)}, 1.5, "hour"),
        ({"Price": (0.6 * KWH).round(2)}, 0.6, "kWh"),
        ({"Cost": 5}, np.nan, None),
    ],
)
def test_the_price_paid(columns, price, unit):
    log = read_log(pd.DataFrame(PLAIN | columns))
    np.testing.assert_allclose(log.sessions["price"], price, rtol=0.01)
    assert log.price_unit == unit


def test_energy_from_meter_readings():
    meter = np.concatenate([[0], KWH.cumsum()]) * 1000 + 5e6
    log = read_log(pd.DataFrame({"start": START, "stop": END, "meterStart": meter[:-1], "meterStop": meter[1:]}))
    assert_sessions(log)
    assert not any("no energy" in assumption for assumption in fit_scenario(log).assumptions)


def test_charge_detail_records(write):
    cdrs = [
        {
            "id": str(k),
            "start_date_time": f"{START[k]:%Y-%m-%dT%H:%M:%SZ}",
            "end_date_time": f"{END[k]:%Y-%m-%dT%H:%M:%SZ}",
            "cdr_token": {"uid": "secret"},
            "cdr_location": {
                "id": "L1",
                "name": "Harbour",
                "evse_uid": f"E{k % 2}",
                "connector_power_type": "AC_3_PHASE",
            },
            "charging_periods": [{"start_date_time": str(START[k]), "dimensions": [{"type": "TIME", "volume": 1}]}] * 9,
            "total_cost": {"excl_vat": 0.3 * KWH[k], "incl_vat": 0.33 * KWH[k]},
            "total_time_cost": {"excl_vat": 0.0},
            "total_energy_cost": {"excl_vat": 0.3 * KWH[k]},
            "total_energy": KWH[k],
            "total_parking_time": IDLE[k],
            "total_time": HOURS[k],
            "last_updated": "2023-09-01T00:00:00Z",
        }
        for k in range(50)
    ]
    log = read_log(write({"data": cdrs, "status_code": 1000, "timestamp": "2023-09-01T00:00:00Z"}, "cdrs.json"))
    assert_sessions(log)
    assert (set(log.sessions["station"]), set(log.sessions["port"])) == ({"Harbour"}, {"E0", "E1"})
    np.testing.assert_allclose(log.sessions[["charging_hours", "price"]].T, [HOURS - IDLE, np.full(50, 0.3)])
    assert read_log(write(cdrs[0], "one.json")).sessions["stay_hours"].tolist() == pytest.approx(HOURS[:1])


def test_sessions_grouped_under_their_stations(write):
    rows = records(PLAIN)
    log = read_log(
        write({"sites": [{"site": "a", "sessions": rows[:20]}, {"site": "b", "sessions": rows[20:]}]}, "a.json")
    )
    assert_sessions(log)
    assert log.sessions["station"].value_counts().to_dict() == {"a": 20, "b": 30}


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_day_and_month_that_a_spreadsheet_swapped(spelling, shuffled):
    def as_saved(times):
        return [f"{t.replace(month=t.day, day=t.month) if t.day <= 12 else t:{spelling}}" for t in times]

    frame = pd.DataFrame({"start": as_saved(START), "end": as_saved(END), "kWh": KWH})
    with pytest.warns(UserWarning, match="swapped day and month"):
        log = read_log(frame.sample(frac=1, random_state=0) if shuffled else frame)
    np.testing.assert_array_equal(np.sort(log.sessions["start"]), START)


@given(st.integers(0, 10**6), st.integers(1, 40), st.booleans())
def test_true_dates_are_never_swapped(seed, count, in_order):
    random = np.random.default_rng(seed)
    start = pd.Timestamp("2022-01-01") + pd.to_timedelta(
        random.integers(0, 1440 * random.integers(1, 900), count), "min"
    )
    start = start.unique().sort_values() if in_order else start.unique()
    log = read_log(pd.DataFrame({"start": start + pd.Timedelta("1s"), "minutes": 300}))
    np.testing.assert_array_equal(log.sessions["start"], start + pd.Timedelta("1s"))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"Connector Type": "CCS", "kWh": HOURS * 0.6}, "rapid gave only 0.6 kW"),
        ({"Model": "Unit 50kW", "kWh": HOURS * 0.6}, "rapid gave only 0.6 kW"),
        ({"end": END + pd.to_timedelta(np.arange(50) % 10 // 9 * 19, "D")}, "5 very long stays"),
    ],
)
def test_unlikely_power_gets_a_warning(columns, cause):
    with pytest.warns(UserWarning, match=cause):
        read_log(pd.DataFrame(PLAIN | columns))


def test_an_end_without_a_time_of_day_is_named():
    frame = pd.DataFrame({"Start Date": START, "End Date": END.date, "Duration (h)": HOURS, "kWh": KWH})
    with pytest.raises(InputError, match=r"'End Date'.*no time of day.*'end': ''"):
        read_log(frame)
    assert_sessions(read_log(frame, Hints({"end": ""})))


ABOVE = [
    "",
    "# Units: start, end, energy\n",
    '# a, b, c\n# {"units": {"kWh": "delivered, net, "}, "n": 3}\n',
    "When,,How much\n",
    "Times,Times,Values\n",
    "Operator,City,2023\nPeriod,June,July\n\n",
]
BELOW = [
    "",
    "#N/A,#N/A,#N/A\n,#N/A,\n7,#N/A,#REF!\n" * 30,
    "\nkWh: energy, as metered (kWh)\n\n(c) The City, 2001-2024\n",
    "Source: open data, 2023, version 2, all rights reserved\n",
    "# checked by, and on, 2024-01-01\n",
    "-----,-----,-----\nTotal,,123.4\n",
]


@pytest.mark.parametrize("below", BELOW, ids=range(len(BELOW)))
@pytest.mark.parametrize("above", ABOVE, ids=range(len(ABOVE)))
def test_what_surrounds_a_table(write, above, below):
    assert_sessions(read_log(write(PLAIN, above=above, below=below)))


def test_an_upper_header_tells_repeated_names_apart(write):
    parts = [START.date, START.time, END.date, END.time, KWH]
    rows = "".join(",".join(map(str, row)) + "\n" for row in zip(*parts, strict=True))
    assert_sessions(read_log(write(rows, above="Start,,End,,Energy\nDate,Time,Date,Time,kWh\n")))


def test_another_separator_inside_every_row_and_names_like_comments(write):
    assert_sessions(read_log(write(PLAIN | {"groups": "council;public|open"})))
    assert_sessions(read_log(write({"Station": [f"# {k % 2}" for k in range(50)]} | PLAIN)))


def assert_prices(prices):
    assert str(prices.days[0]) == "2022-03-14"
    np.testing.assert_allclose(prices.values.ravel(), PRICES / 1000)


FIVE_MINUTES = pd.date_range(TIMES[0], periods=72 * 12, freq="5min")


@pytest.mark.parametrize(
    ("columns", "above"),
    [
        ({"SETTLEMENTDATE": FIVE_MINUTES + pd.Timedelta("5min"), "TOTALDEMAND": 7000, "RRP": PRICES.repeat(12)}, ""),
        ({"Time Stamp": FIVE_MINUTES, "LBMP ($/MWHr)": PRICES.repeat(12)}, ""),
        ({"time": TIMES + pd.Timedelta("1h"), "EUR/MWh": PRICES}, ""),
        (
            {"time": (TIMES + pd.Timedelta("1h")).astype(str) + "+01:00", "EUR/MWh": PRICES},
            "Times mark the end of the interval\n",
        ),
        (
            {
                "Date": TIMES.date.repeat(2),
                "Settlement Period": np.tile(np.arange(1, 49), 3),
                "£/MWh": PRICES.repeat(2),
            },
            "",
        ),
        (
            {
                "Date": TIMES.date.repeat(4),
                "Hour": (TIMES.hour + 1).repeat(4),
                "Interval": [1, 2, 3, 4] * 72,
                "LMP": PRICES.repeat(4),
            },
            "",
        ),
        ({"time": TIMES, "price (EUR/MWh)": PRICES}, "When,Values\n"),
        ({"time": TIMES, "price": PRICES}, "Area,North\nUnit,EUR/MWh\n"),
        ({"time": TIMES, "price": PRICES, "unit": "Eur/MWh"}, ""),
    ],
    ids=range(9),
)
def test_market_prices(write, columns, above):
    assert_prices(read_prices(write(columns, above=above)))


def test_the_user_can_say_which_end_a_time_marks():
    late = pd.DataFrame({"time": TIMES + pd.Timedelta("1h"), "EUR/MWh": PRICES})
    assert read_prices(late, Hints(timestamps="start")).values[0, 0] == PRICES[23] / 1000
    assert read_prices(late[:-3], Hints(timestamps="end")).values[0, 0] == PRICES[0] / 1000


@pytest.mark.parametrize(
    "document",
    [
        {"unix_seconds": TIMES.as_unit("s").astype("int64").tolist(), "price": PRICES.tolist(), "unit": "EUR / MWh"},
        {"unit": "EUR/MWh", "result": {"prices": dict(zip(TIMES.astype(str), PRICES, strict=True))}},
        {"columns": ["time", "EUR/MWh"], "data": list(zip(TIMES.astype(str), PRICES, strict=True))},
        {"time": dict(enumerate(TIMES)), "EUR/MWh": dict(enumerate(PRICES))},
        [["time", "EUR/MWh"], *zip(TIMES, PRICES, strict=True)],
    ],
    ids=range(5),
)
def test_prices_in_every_shape_of_json(write, document):
    assert_prices(read_prices(write(document, "prices.json"), Hints(timezone="UTC")))


def test_prices_in_an_unlikely_unit_get_a_warning():
    with pytest.warns(UserWarning, match="a kWh, which is unusual"):
        read_prices(pd.DataFrame({"time": TIMES, "price per kWh": PRICES}))


def test_solar_exports_load_as_downloaded(write):
    utc = TIMES - pd.Timedelta("1h")
    pvgis = {"time": utc.strftime("%Y%m%d:%H10"), "P": 2500 * SUN, "G(i)": 1000 * SUN, "T2m": 9.5, "Int": 0.0}
    site = "Latitude (decimal degrees):\t45.000\nRadiation database:\tSARAH3\n\n\nSlope: 30 deg. \n"
    size = "Nominal power of the PV system (c-Si) (kWp):\t2.5\nSystem losses (%):\t14.0\n"
    legend = "\nP: PV system power (W)\nInt: 1 means values are reconstructed\n\n\nPVGIS (c) European Union, 2001-2025"
    comments = (
        "# Solar PV (Point API) - 45.000, 8.000 - Version: 1.3 - License: see the site, - Reference: a paper\n"
        "# Units: time in UTC, local_time in Europe/Rome, electricity in kW\n"
        '# {"units": {"time": "UTC", "electricity": "kW"}, "params": {"lat": "45", "capacity": "200", "tilt": "35"}}\n'
    )
    by_time = {str(t.value // 10**6): {"electricity": 200 * s} for t, s in zip(utc, SUN, strict=True)}
    rome = Hints(timezone="Europe/Rome")
    for sun in (
        read_pv(write(pvgis, above=site + size, below=legend), rome),
        read_pv(
            write({"inputs": {"pv_module": {"peak_power": 2.5}}, "outputs": {"hourly": records(pvgis)}}, "a.json"), rome
        ),
        read_pv(write({"time": utc, "local_time": TIMES, "electricity": 200 * SUN}, above=comments)),
        read_pv(write({"time": utc, "electricity": 200 * SUN}, above=comments)),
        read_pv(write({"data": by_time, "metadata": {"params": {"capacity": "200"}}}, "b.json"), rome),
    ):
        np.testing.assert_allclose(sun.values.ravel(), SUN, atol=1e-9)
