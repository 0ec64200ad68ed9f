"""From traffic to drivers who want to charge."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evcs_gym.errors import InputError, suggest
from evcs_gym.queueing import amounts
from evcs_gym.scenario import Share, Table
from planning.traffic.network import RoadNetwork, RouteFlows


class Adoption(Table):
    """How much of the traffic is electric, and how it charges in Abdalrahman's thesis.

    The defaults are from Table 3.1 and section 3.5 of the thesis, which calls them illustrative.

    Example:
        >>> round(Adoption(ev_share=0.1).share("parking"), 4)
        0.0195
    """

    ev_share: Share = 1500 / 54_000
    """The share of trips, or of a town's cars, that is electric."""
    charges_per_trip: Share = 0.65
    """With the papers' assumptions: the share of electric trips that charge in public (ν)."""
    parking_share: Share = 0.3
    """With the papers' assumptions: the share of those who charge at their destination (σ)."""
    wireless_share: Share = 0.4
    """The share of the charging on the way that is done on wireless lanes (β)."""

    def share(self, kind: str) -> float:
        """Return the share of all trips that charges at one kind of station, with the papers' assumptions.

        Args:
            kind: `fast`, `wireless` or `parking`, or `any` for all three together.

        Raises:
            InputError: If the kind is none of these.

        Example:
            >>> round(Adoption(ev_share=0.1).share("any"), 4)
            0.065
        """
        on_the_way = 1 - self.parking_share
        split = {
            "fast": on_the_way * (1 - self.wireless_share),
            "wireless": on_the_way * self.wireless_share,
            "parking": self.parking_share,
            "any": 1.0,
        }
        if kind not in split:
            raise InputError(f"unknown kind of station {kind!r}; {suggest(kind, split)}")
        return self.ev_share * self.charges_per_trip * split[kind]


def intercepted_rates(
    flows: RouteFlows, kind: str, places: Sequence[int] | np.ndarray, adoption: Adoption
) -> np.ndarray:
    """Work out the drivers who come to stations of one kind, by equation 3.4 of Abdalrahman's thesis.

    A route that meets several of the stations shares its drivers equally, counted in the hour that they set out. The
    rates are not smoothed as in the thesis, because the simulator makes that lag itself and sizing applies it.

    Args:
        flows: The traffic.
        kind: `wireless`, `fast` or `parking`. A parking lot meets the routes that end at it.
        places: The indices, counted from 0, of the lanes' links or of the other stations' nodes. They are not names:
            the node "1" usually has the index 0. `flows.network.index_of` turns the names of nodes into indices.
        adoption: The share of the traffic that charges. `adoption.share(kind)` of the vehicles that meet a station
            stop to charge.

    Returns:
        The arrivals per hour, with a row for each of the 24 hours and a column for each place.

    Raises:
        InputError: If the kind is unknown, or a place is not an index of the network.

    Example:
        >>> from planning.traffic import assign_static, nguyen_dupuis
        >>> flows = assign_static(*nguyen_dupuis())
        >>> rates = intercepted_rates(flows, "parking", flows.network.index_of(["2"], "my car park"), Adoption())
        >>> rates.shape, round(float(rates.sum()))  # the drivers of a day
        ((24, 1), 130)
    """
    return adoption.share(kind) * intercepted(flows, kind, _indices(flows.network, kind, places))


def _indices(network: RoadNetwork, kind: str, places: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return the places as indices from 0. Names are refused, as NumPy would take the name "6" for the index 6."""
    if kind == "wireless":
        what, count, remedy = "links", len(network.tails), "`flows.network.link_name` says which link an index is"
    else:
        what, count, remedy = "nodes", len(network.nodes), "`flows.network.index_of` turns names into indices"
    given = np.asarray(places)
    is_list_of_numbers = given.ndim == 1 and given.dtype.kind in "iuf"
    if not (is_list_of_numbers and np.isin(given, np.arange(-count, count)).all()):
        raise InputError(
            f"places must be a list of indices of {what}, from 0 to {count - 1}, not {given.tolist()!r:.60}; {remedy}"
        )
    return given.astype(int) % count


def intercepted(flows: RouteFlows, kind: str, places: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return the vehicles of each hour that meet these stations, shared as in `intercepted_rates`, (24, places)."""
    if kind == "parking":
        met = sparse.csr_array(flows.destinations[:, None] == np.asarray(places), dtype=float)
    elif kind == "wireless":
        met = flows.by_link()[:, np.asarray(places, int)]
    else:
        met = flows.by_node()[:, np.asarray(places, int)]
    return (met.T @ (flows.flows / met.sum(axis=1).clip(1)[:, None])).T


def vehicles_by_node(flows: RouteFlows) -> np.ndarray:
    """Return the trips of each hour, (24, nodes), with each trip shared equally among the nodes on its route."""
    met = flows.by_node()
    return (met.T @ (flows.flows / met.sum(axis=1)[:, None])).T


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
    """Estimate the vehicles that want to charge on road segments from their speeds (Wu et al., equations 10 and 11).

    The density is k = k_c·(k_j/k_c)^((v − v_c)/(v_j − v_c)) vehicles a lane-km, and the demand is φ·k·L·n·T. With
    times on the first axis, the result's mean and standard deviation are the inputs of the robust model.

    Args:
        speeds: The measured speeds v, in any unit. All arrays broadcast.
        length_km: The segments' lengths L.
        lanes: Their lanes n.
        free_speed: The speed v_c of free-flowing traffic.
        jam_speed: The speed v_j in a jam.
        free_density: The vehicles a lane-km k_c at the free speed. The default is assumed.
        jam_density: The vehicles a lane-km k_j in a jam. The default is assumed.
        charging_share: The share φ of vehicles that want to charge in an hour.
        hours: The length T of the period.

    Returns:
        The vehicles that want to charge on each segment.

    Raises:
        InputError: If a jam is not slower and denser than free flow, or a value is negative.

    Example:
        >>> demand_from_speeds([60, 10], 1.0, 2, free_speed=60, jam_speed=10).tolist()
        [0.2, 2.4]
    """
    free, jam = amounts("free_speed", free_speed), amounts("jam_speed", jam_speed)
    if not ((jam < free).all() and 0 < free_density < jam_density):
        raise InputError("jam_speed must be below free_speed, and jam_density above free_density")
    congestion = np.clip((amounts("speeds", speeds) - free) / (jam - free), 0, 1)
    density = free_density * (jam_density / free_density) ** congestion
    return charging_share * density * amounts("length_km", length_km) * amounts("lanes", lanes) * hours
