"""Estimating how long each session drew power, where the log does not say or says something impossible."""

import numpy as np
import pandas as pd

FAST_KW = 22.0
"""No AC charger delivers more."""

_FEWEST_SESSIONS = 20  # for a port or a station to show its own power


def charging_hours(sessions: pd.DataFrame) -> pd.Series:
    """Return the logged charging times, with missing ones estimated from the energy, or NaN if that is missing too.

    A session that averaged more than 22 kW is taken to have charged throughout. Any other charged from its start at
    the usual power of its port: the median of the sessions with a charging time, or else the power that a tenth of
    the sessions exceed over their whole stay. A logged time that would need more than the station's `rated_kw` is
    lengthened, as meters sometimes stop too early.
    """
    energy, stay, logged = sessions["energy_kwh"], sessions["stay_hours"], sessions["charging_hours"]
    slow = energy / stay <= FAST_KW
    usual_kw = _quantile_nearby(sessions, (energy / logged).where(slow), 0.5)
    if usual_kw.isna().any():
        usual_kw = _quantile_nearby(sessions, (energy / stay).where(slow), 0.9, fewest_in_log=1)
    hours = logged.fillna((energy / usual_kw).where(slow, stay).where(energy.notna()))
    shortest = energy / sessions["station"].map(rated_kw(sessions.assign(charging_hours=hours)))
    return np.minimum(np.fmax(hours, shortest), stay)


def rated_kw(sessions: pd.DataFrame) -> pd.Series:
    """Return, for each station, the charging power that only 2% of its sessions exceed."""
    power = sessions["energy_kwh"] / sessions["charging_hours"]
    return power.groupby(sessions["station"]).quantile(0.98, interpolation="lower")


def _quantile_nearby(
    sessions: pd.DataFrame, values: pd.Series, level: float, fewest_in_log: int = _FEWEST_SESSIONS
) -> pd.Series:
    """Return the quantile of each session's port, or of its station or the whole log where there are too few values."""
    result = pd.Series(np.nan, sessions.index)
    if values.count() < fewest_in_log:
        return result
    for keys in (["station", "port"], ["station"]):
        groups = values.groupby([sessions[key] for key in keys])
        result = result.fillna(groups.transform("quantile", level).where(groups.transform("count") >= _FEWEST_SESSIONS))
        if result.notna().all():
            return result
    return result.fillna(values.quantile(level))
