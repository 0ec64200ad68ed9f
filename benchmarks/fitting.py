"""The fitted models against six real logs: on the period fitted, and on the four weeks after it."""

import datetime

import numpy as np

from benchmarks.measuring import ROOT, Table, data, row
from evcs_gym.data import ChargingLog, FitOptions, Hints, fit_scenario, read_log
from evcs_gym.data.periods import Period, hours_since
from evcs_gym.plots import save_figure

LOGS = {
    "ACN office": ("acn_office001.json", "2019-04-01", "2020-03-02", None),
    "ACN Caltech": ("acn_caltech_2021.json", "2021-05-03", "2021-09-13", None),
    "Boulder": ("boulder_2021-03.csv", "2019-06-03", "2020-03-02", "America/Denver"),
    "Norway": ("norway_apartment_garages.csv", "2019-09-02", "2020-01-27", None),
    "Dundee": ("dundee_2018_jun-sep.csv", "2018-06-11", "2018-09-03", None),
    "DESL": ("desl_epfl_dc_fast.xlsx", "2022-10-03", "2023-07-03", None),
}
FOUR_WEEKS = datetime.timedelta(days=28)


def _read(name: str) -> ChargingLog:
    file, _, _, timezone = LOGS[name]
    return read_log(data(f"sessions/{file}"), Hints(timezone=timezone))


def fit_errors() -> Table:
    rows = []
    for name, (_, first, until, _) in LOGS.items():
        log = _read(name)
        markov, observed = (
            fit_scenario(log, FitOptions(model=model, first=first, until=until)).validation
            for model in ("markov", "observed")
        )
        if name == "Boulder":
            save_figure(observed.plot(), ROOT / "docs/validation.png")
        most = 0.15 if name == "DESL" else 0.08
        rows.append(
            {
                "Log": name,
                "Period": str(observed.period),
                "Sessions a day: log, observed": ", ".join(
                    f"{a.sessions.sum():.1f}" for a in (observed.log, observed.model)
                ),
                "Occupancy error: observed, Markov": f"{observed.occupancy_error:.1%}, {markov.occupancy_error:.0%}",
                "Load error: observed, Markov": f"{observed.load_error:.1%}, {markov.load_error:.0%}",
                "Target": row("", "", f"occupancy {most:.0%}", observed.occupancy_error <= most)["Target"],
            }
        )
    return rows


def _present(log: ChargingLog, first: datetime.date) -> np.ndarray:
    """The mean number of vehicles at the end of each hour of the day, over the four weeks from `first`."""
    starts = hours_since(first, log.sessions["start"])
    ends = starts + log.sessions["stay_hours"].to_numpy()
    hours = np.arange(1, 24 * FOUR_WEEKS.days + 1)
    present = np.searchsorted(np.sort(starts), hours) - np.searchsorted(np.sort(ends), hours)
    return present.reshape(-1, 24).mean(axis=0)


def forecasts() -> Table:
    """An origin lies every four weeks from the log's ninth week on, and every week in a log of under half a year."""
    rows = []
    for name in LOGS:
        log = _read(name)
        errors = []
        whole = Period.of(log.sessions)
        for day in range(56, whole.days - 27, 28 if whole.days > 182 else 7):
            origin = whole.first + datetime.timedelta(day)
            past, future = _present(log, origin - FOUR_WEEKS), _present(log, origin)
            if past.any() and future.any():
                model = fit_scenario(log, FitOptions(model="observed", until=origin)).validation.model
                errors.append(
                    [np.abs(guess - future).sum() / future.sum() for guess in (model.occupancy.sum(axis=1), past)]
                )
        fitted, repeated = np.mean(errors, axis=0)
        measured = f"{fitted:.1%} against {repeated:.1%}, a ratio of {fitted / repeated:.2f}"
        rows.append(row(f"{name}, {len(errors)} origins", measured, "1.15", fitted <= 1.15 * repeated))
    return rows


SECTIONS = {"fit-errors": fit_errors, "forecasts": forecasts}
