"""From traffic to drivers who want to charge."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evcs_gym.errors import InputError
from evcs_gym.queueing.stationary import amounts
from evcs_gym.scenario.fields import Share, Table
from planning.traffic.network import RouteFlows


class Adoption(Table):
    """The defaults are Abdalrahman's (Table 3.1 and section 3.5), who calls them illustrative."""

    ev_share: Share = 1500 / 54_000
    """Share of trips made by electric vehicles."""
    charges_per_trip: Share = 0.65
    """ν."""
    parking_share: Share = 0.3
    """σ: the share who charge at their destination."""
    wireless_share: Share = 0.4
    """β: of the others, the share who use a lane."""

    def share(self, kind: str) -> float:
        """Of all trips, the share that charges at this kind of station, or with `any` at all."""
        on_the_way = 1 - self.parking_share
        split = {"parking": self.parking_share, "wireless": on_the_way * self.wireless_share, "any": 1.0}
        return self.ev_share * self.charges_per_trip * split.get(kind, on_the_way * (1 - self.wireless_share))


def intercepted_rates(
    flows: RouteFlows, kind: str, places: Sequence[int] | np.ndarray, adoption: Adoption
) -> np.ndarray:
    """Arrivals per hour, (24, places), at lanes on links, or at fast stations or parking lots on nodes (3.4).

    A route that meets several of them shares its drivers equally, counted in the hour that they set out. The rates are
    not smoothed as in (3.4): the simulator makes that lag itself, and sizing applies it.
    """
    if kind == "parking":
        met = sparse.csr_array(flows.destinations[:, None] == np.asarray(places), dtype=float)
    else:
        met = (flows.by_link() if kind == "wireless" else flows.by_node())[:, np.asarray(places, int)]
    return adoption.share(kind) * (met.T @ (flows.flows / met.sum(axis=1).clip(1)[:, None])).T


def demand_from_speeds(
    speeds: ArrayLike,
    length_km: ArrayLike,
    lanes: ArrayLike,
    *,
    free_speed: ArrayLike,
    jam_speed: ArrayLike,
    free_density: float = 10.0,
    jam_density: float = 120.0,
    charging_share: float = 0.01,
    hours: float = 1.0,
) -> np.ndarray:
    """Vehicles that want to charge on road segments, from their measured speeds (Wu et al. 10 and 11).

    k = k_c·(k_j/k_c)^((v − v_c)/(v_j − v_c)) vehicles a lane-km, and the demand is φ·k·L·n·T. The default densities
    are assumed. With times on the first axis, the mean and standard deviation are the robust model's inputs.
    """
    free, jam = amounts("free_speed", free_speed), amounts("jam_speed", jam_speed)
    if not ((jam < free).all() and 0 < free_density < jam_density):
        raise InputError("jam_speed must be below free_speed, and jam_density above free_density")
    congestion = np.clip((amounts("speeds", speeds) - free) / (jam - free), 0, 1)
    density = free_density * (jam_density / free_density) ** congestion
    return charging_share * density * amounts("length_km", length_km) * amounts("lanes", lanes) * hours
