import numpy as np
import pandas as pd
import pytest
from builders import long_run, network, station

from evcs_gym import InputError, load_scenario, save_scenario
from evcs_gym.data import FitOptions, Hints, fit_scenario, read_log


@pytest.mark.parametrize(
    ("peak", "places", "blocked"), [(14, 3, (0.02, 0.08)), (25, 3, (0.2, 0.3)), (18, 0, (0.2, 0.3))]
)
def test_fitting_a_simulated_log_recovers_the_scenario(evcs, peak, places, blocked):
    rates, days = peak * (0.7 + 0.3 * np.sin(np.arange(24) / 24 * 2 * np.pi)), 200
    save_scenario(network(station("=a", waiting_places=places, arrivals_per_hour=rates)), "true.toml")
    (simulated,) = evcs("simulate", "true.toml", "--days", days, "--log", "log.csv")["stations"]
    share = simulated["blocked"] / simulated["arrivals"]
    assert blocked[0] < share < blocked[1]
    result = evcs("fit", "log.csv", "--out", "fitted.toml")
    (fitted,), (goodness,) = load_scenario("fitted.toml").stations, result["stations"]
    assert (fitted.name, fitted.chargers, fitted.waiting_places) == ("=a", 5, places)
    errors = (fitted.arrivals_per_hour - rates) / np.sqrt(rates / days / (1 - share))
    assert np.abs(errors).max() < 4
    assert abs(errors.mean()) < 4 / np.sqrt(24)
    sessions = result["sessions_used"]
    assert fitted.mean_service_minutes == pytest.approx(20, rel=4 / np.sqrt(sessions))
    assert fitted.power_kw == pytest.approx(90, rel=1e-3)
    assert goodness["blocked_share"] == pytest.approx(share, abs=0.01)
    assert max(goodness["arrivals_ks"], goodness["service_ks"]) < 1.95 / np.sqrt(sessions)


def test_the_goodness_of_fit_exposes_the_wrong_distribution():
    log = read_log(long_run(network(station(service={"distribution": "lognormal", "cv": 0.3})), 20).sessions())
    fits = {name: fit_scenario(log, FitOptions(service=name)) for name in ("exponential", "lognormal", "empirical")}
    assert fits["exponential"].stations[0].service_ks > 0.3
    assert max(fits[name].stations[0].service_ks for name in ("lognormal", "empirical")) < 0.03


def test_rates_count_only_the_days_in_service_and_weekends_apart():
    sessions = long_run(network(station(rate=2, weekend_arrivals_per_hour=[0.5] * 24)), 280).sessions()
    day = sessions["start"].dt.dayofyear
    late = sessions[day > 210].assign(station="opened late")
    broken = sessions[(day <= 70) | (day > 140)].assign(station="was broken")
    fit = fit_scenario(read_log(pd.concat([sessions, late, broken])), FitOptions(weekends=True, growth=3))
    assert [s.days_open for s in fit.stations] == [280, 70, 210]
    for fitted, days in zip(fit.scenario.stations, (280, 70, 210), strict=True):
        assert np.mean(fitted.arrivals_per_hour) == pytest.approx(6, rel=4 / np.sqrt(days * 5 / 7 * 48))
        assert np.mean(fitted.weekend_arrivals_per_hour) == pytest.approx(1.5, rel=4 / np.sqrt(days * 2 / 7 * 12))


@pytest.mark.parametrize(
    ("name", "rows", "kwh", "first", "last", "stations"),
    [
        ("boulder_2021-03.csv", 24081, 187365.970, "2018-01-02 00:49:00", "2021-03-31 22:20:00", 27),
        ("acn_office001.json", 1481, 25099.697, "2019-03-25 16:24:42", "2021-04-12 19:54:58", 1),
        ("acn_caltech_2021.json", 2114, 26217.094, "2021-05-01 20:42:47", "2021-09-14 01:52:37", 1),
        ("desl_epfl_dc_fast.xlsx", 1878, 60441.936, "2022-04-12 19:27:00", "2023-07-04 23:03:00", 1),
        ("dundee_2018_jun-sep.csv", 19227, 184653.389, "2018-06-06 00:00:00", "2018-09-06 23:55:00", 27),
        ("norway_apartment_garages.csv", 6878, 87493.280, "2018-12-21 10:20:00", "2020-01-31 20:42:00", 24),
    ],
)
def test_real_logs(data, name, rows, kwh, first, last, stations):
    log = read_log(data / "sessions" / name, Hints(timezone="UTC"))
    assert (log.rows_read, log.first_start, log.last_start) == (rows, first, last)
    assert log.energy_kwh_read == pytest.approx(kwh, abs=1e-3)
    assert len(log.sessions) + sum(log.dropped.values()) == rows
    assert len(fit_scenario(log).scenario.stations) == stations


def test_boulder_from_the_command_line(evcs, data):
    flags = ("--timezone", "America/Denver", "--growth", 10, "--out", "b.toml")
    command = ("fit", data / "sessions/boulder_2021-03.csv", *flags)
    assert "commonest start hour is 12" in evcs(*command, text=True)
    # Boulder-v0 was fitted with every correction for blocking trusted, and a few stations' days in service too short.
    fitted, shipped = load_scenario("b.toml"), load_scenario("Boulder")
    no_demand = {"arrivals_per_hour": [0] * 24}
    assert fitted.replace_stations(**no_demand).stations == shipped.replace_stations(**no_demand).stations
    assert 0.99 * shipped.base_rates().sum() < fitted.base_rates().sum() <= shipped.base_rates().sum()
    assert "--force" in evcs(*command, code=2)


@pytest.mark.parametrize("unread", ["log.csv", pd.DataFrame({"start": ["2024-01-01 08:00"], "hours": [1]})])
def test_a_log_that_was_not_read_is_sent_to_read_log(unread):
    with pytest.raises(InputError, match="read_log"):
        fit_scenario(unread)
