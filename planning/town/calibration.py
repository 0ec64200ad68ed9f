"""The sessions of each purpose. The user's settings come first, then a charging log, and then our assumptions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evcs_gym.data import ChargingLog
from evcs_gym.errors import InputError
from planning.town.drivers import ASSUMED, DESTINATION, FAST, OVERNIGHT, PURPOSES, WORKPLACE, Drivers, Purpose

_FEWEST_SESSIONS = 30
_FAST_ABOVE_KW = 23.0
_LONGEST_STAY_HOURS = 72.0
_LONG_STAY_HOURS = 4.0
_NIGHT_HOUR = 3


@dataclass(frozen=True, eq=False)
class Observed:
    """What a charging log shows.

    Attributes:
        purposes: The four purposes. Those with enough sessions in the log are measured, and the others assumed.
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

    A session is fast if it averaged over 23 kW, or was at a station where most did. Of the others, a stay of at least
    4 hours is overnight if it includes 03:00 and at a workplace if not. The rest are at destinations. A log shows only
    the kinds of charger that its operator has. So it divides the slow share among the slow purposes, but does not
    change the share of fast charging.

    Raises:
        InputError: If no purpose has enough sessions with their energy.
    """
    sessions = log.sessions[(log.sessions["energy_kwh"] > 0) & (log.sessions["stay_hours"] > 0)]
    kwh = sessions["energy_kwh"].to_numpy()
    stay = sessions["stay_hours"].to_numpy().clip(max=_LONGEST_STAY_HOURS)
    hour = (sessions["start"].dt.hour + sessions["start"].dt.minute / 60).to_numpy()
    quick = sessions["energy_kwh"] / sessions["stay_hours"] > _FAST_ABOVE_KW
    fast = (quick | (quick.groupby(sessions["station"], observed=True).transform("mean") > 0.5)).to_numpy()
    is_long = stay >= _LONG_STAY_HOURS
    overnight = is_long & ((_NIGHT_HOUR - hour) % 24 < stay)
    purpose = np.select([fast, overnight, is_long], [FAST, OVERNIGHT, WORKPLACE], DESTINATION)

    enough = np.bincount(purpose, minlength=len(PURPOSES)) >= _FEWEST_SESSIONS
    if not enough.any():
        raise InputError(f"{log.source}: has too few sessions with their energy to learn from; give a longer log")
    energy = np.bincount(purpose, kwh, len(PURPOSES))
    purposes = list(ASSUMED)
    for k in np.flatnonzero(enough).tolist():
        own = purpose == k
        arrivals = np.bincount(hour[own].astype(int), minlength=24) / own.sum()
        mean_stay = float(stay[own].mean())
        spread = min(3**0.5 * float(stay[own].std()) / mean_stay, 0.95)  # an even spread with the stays' variance
        purposes[k] = Purpose(PURPOSES[k], ASSUMED[k].share, float(kwh[own].mean()), mean_stay, arrivals, spread)
    if enough[:FAST].any():
        slow_shares = (1 - ASSUMED[FAST].share) * energy[:FAST] / energy[:FAST].sum()
        for k, share in enumerate(slow_shares):
            purposes[k] = replace(purposes[k], share=float(share))

    days_ago = (sessions["start"].max() - sessions["start"]).dt.total_seconds().to_numpy() / 86_400
    days = min(int(days_ago.max()) + 1, 365)  # the first and the last day both count
    kwh_per_day = float(kwh[days_ago < days].sum() / days)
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
    shares = np.array([np.nan if own.share is None else own.share for own in settings])
    if (unset := np.isnan(shares)).any():  # these divide the rest in the proportions of their defaults
        weights = np.array([default.share + 1e-12 for default in defaults])[unset]
        shares[unset] = max(1 - np.nansum(shares), 0) * weights / weights.sum()
    purposes = []
    for default, own, share in zip(defaults, settings, shares / shares.sum(), strict=True):
        changes = own.model_dump(include={"session_kwh", "stay_hours"}, exclude_none=True)
        if own.arrivals is not None:
            changes["arrivals"] = np.array(own.arrivals) / sum(own.arrivals)
        purposes.append(replace(default, share=float(share), **changes))
    return tuple(purposes)
