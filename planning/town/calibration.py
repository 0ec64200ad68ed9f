"""The sessions of each purpose: from the user's settings first, then from a charging log, and else as assumed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evcs_gym.data import ChargingLog
from evcs_gym.errors import InputError
from planning.town.drivers import ASSUMED, FAST, PURPOSES, Drivers, Purpose

_FEWEST_SESSIONS = 30
_FAST_ABOVE_KW = 23.0
_LONGEST_STAY_HOURS = 72.0


@dataclass(frozen=True, eq=False)
class Observed:
    """What a charging log shows.

    Attributes:
        purposes: The assumed purposes, with those that the log has enough sessions of measured from it.
        measured: The names of those that were measured.
        kwh_per_day: The energy that the log's stations delivered a day, in its last year.
        notes: What was taken from the log.
    """

    purposes: tuple[Purpose, ...]
    measured: tuple[str, ...]
    kwh_per_day: float
    notes: tuple[str, ...]


def observe(log: ChargingLog) -> Observed:
    """Sort a log's sessions by purpose, and measure each purpose that has at least 30.

    A session is fast if it averaged over 23 kW, or was at a station where most did. Of the others, a stay over 3 in
    the morning is overnight, a stay of at least 4 hours is at a workplace, and the rest are at destinations. A log
    shows only the kinds of charger that it has, so that it divides the slow purposes' share among them but does not
    change the share of fast charging.

    Raises:
        InputError: If no purpose has enough sessions with their energy.
    """
    sessions = log.sessions[(log.sessions["energy_kwh"] > 0) & (log.sessions["stay_hours"] > 0)]
    kwh, stay = sessions["energy_kwh"].to_numpy(), sessions["stay_hours"].to_numpy().clip(max=_LONGEST_STAY_HOURS)
    hour = (sessions["start"].dt.hour + sessions["start"].dt.minute / 60).to_numpy()
    quick = sessions["energy_kwh"] / sessions["stay_hours"] > _FAST_ABOVE_KW
    fast = (quick | (quick.groupby(sessions["station"], observed=True).transform("mean") > 0.5)).to_numpy()
    overnight = ((3 - hour) % 24 < stay) & (stay >= 4)
    purpose = np.select([fast, overnight, stay >= 4], [FAST, 0, 1], 2)

    enough = np.bincount(purpose, minlength=len(PURPOSES)) >= _FEWEST_SESSIONS
    if not enough.any():
        raise InputError(f"{log.source}: has too few sessions with their energy to learn from; give a longer log")
    energy = np.bincount(purpose, kwh, len(PURPOSES))
    purposes = list(ASSUMED)
    for k in np.flatnonzero(enough):
        own = purpose == k
        arrivals = np.bincount(hour[own].astype(int), minlength=24) / own.sum()
        mean_stay = float(stay[own].mean())
        spread = min(3**0.5 * float(stay[own].std()) / mean_stay, 0.95)  # an even spread with the stays' variance
        purposes[k] = Purpose(PURPOSES[k], ASSUMED[k].share, float(kwh[own].mean()), mean_stay, arrivals, spread)
    if enough[:FAST].any():
        slow_shares = (1 - ASSUMED[FAST].share) * energy[:FAST] / energy[:FAST].sum()
        purposes[:FAST] = [replace(p, share=float(s)) for p, s in zip(purposes[:FAST], slow_shares, strict=True)]

    days_ago = (sessions["start"].max() - sessions["start"]).dt.total_seconds().to_numpy() / 86_400
    kwh_per_day = float(kwh[days_ago <= 365].sum() / np.clip(days_ago.max(), 1, 365))
    measured = tuple(PURPOSES[k] for k in np.flatnonzero(enough))
    note = (
        f"The hours, stays and energies of {', '.join(measured)} charging are measured from {len(kwh):,} sessions of "
        f"{log.source}, which delivers {kwh_per_day:,.0f} kWh a day."
    )
    if enough[:FAST].any():
        note += " So is the division of slow charging among its purposes."
    return Observed(tuple(purposes), measured, kwh_per_day, (note, *log.notes))


def purposes_of(drivers: Drivers, defaults: Sequence[Purpose]) -> tuple[Purpose, ...]:
    """Return the four purposes, with what `drivers` sets in place of the defaults. Their shares add up to 1."""
    settings = [getattr(drivers, name) for name in PURPOSES]
    given = np.array([np.nan if own.share is None else own.share for own in settings])
    others = np.array([default.share + 1e-12 for default in defaults]) * np.isnan(given)
    shares = np.nan_to_num(given) + max(1 - np.nansum(given), 0) * others / (others.sum() or 1)
    return tuple(
        Purpose(
            default.name,
            float(share / shares.sum()),
            own.session_kwh or default.session_kwh,
            own.stay_hours or default.stay_hours,
            default.arrivals if own.arrivals is None else np.array(own.arrivals) / sum(own.arrivals),
            default.spread,
        )
        for default, own, share in zip(defaults, settings, shares, strict=True)
    )
