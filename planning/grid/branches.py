"""The branches of pandapower's per-unit model: their ratings, the tree that they form, and parallel circuits."""

from typing import Any, NamedTuple

import numpy as np

from evcs_gym.errors import InputError

PLACEHOLDER_KVA = 1e6
"""A rating this high only says that the true one is unknown."""
FROM_BUS, TO_BUS, RESISTANCE, REACTANCE, SUSCEPTANCE, TAP, SHIFT = 0, 1, 2, 3, 4, 8, 9
"""Columns of the matrix of branches in the per-unit model, which are those of MATPOWER."""
_UNREACHED = -2


class Ratings(NamedTuple):
    """What limits each circuit of the per-unit model."""

    kva: np.ndarray
    """The current limit as kVA at the rated voltage, or NaN where it is unknown."""
    length_km: np.ndarray
    """The length, or NaN for a transformer."""
    rated_voltage: np.ndarray
    """The rated voltage at the first and the second bus, per unit of that bus's voltage, (2, circuits)."""


class Branch(NamedTuple):
    """The parallel circuits between a bus and its parent as one branch, referred to the supply."""

    ratio: float
    """The bus's voltage ÷ its referred voltage."""
    impedance: complex
    rating_kva: float
    """What the branch carries when the first of its circuits is fully loaded."""
    length_km: float
    share: np.ndarray
    """This field and the next two hold what those of `Circuits` do, for this branch's circuits."""
    shunt: np.ndarray
    scale: np.ndarray


def circuit_ratings(net: Any, in_model: np.ndarray) -> Ratings:
    """Read the ratings of a network that pandapower has just converted. `in_model` marks the circuits in service."""
    kva = np.full(len(in_model), np.nan)
    km = np.ones(len(in_model))
    voltage = np.ones((2, len(in_model)))

    def kv(buses: Any) -> np.ndarray:
        return net.bus.vn_kv.reindex(buses).to_numpy()

    for table, (start, end) in net._pd2ppc_lookups["branch"].items():
        rows, part = net[table], slice(start, end)
        if table == "line":
            kva[part] = 1000 * 3**0.5 * kv(rows.from_bus) * rows.max_i_ka * rows.df * rows.parallel
            km[part] = rows.length_km
        elif table == "trafo":
            kva[part] = 1000 * rows.sn_mva * rows.df * rows.parallel
            km[part] = np.nan
            voltage[:, part] = rows.vn_hv_kv / kv(rows.hv_bus), rows.vn_lv_kv / kv(rows.lv_bus)
        elif table == "trafo3w":  # three windings to a star point, of which only the outer ends count
            sides = ("hv", "mv", "lv")
            kva[part] = np.concatenate([1000 * rows[f"sn_{side}_mva"] for side in sides])
            km[part] = np.nan
            outer = np.concatenate([rows[f"vn_{side}_kv"] / kv(rows[f"{side}_bus"]) for side in sides])
            is_first = np.arange(len(outer)) < len(rows)
            voltage[:, part] = np.where(is_first, outer, 0), np.where(is_first, 0, outer)
        elif table == "impedance":  # between two voltage levels it is a transformer, as pandapower converts MATPOWER's
            is_transformer = kv(rows.from_bus) != kv(rows.to_bus)
            kva[part] = np.where(is_transformer, 1000 * rows.sn_mva, np.nan)
            km[part] = np.where(is_transformer, np.nan, 1)
        elif table == "switch":
            rows = rows[net._impedance_bb_switches]
            kva[part] = 1000 * 3**0.5 * kv(rows.bus) * rows.get("in_ka", np.nan)
    kva[~((kva > 0) & (kva < PLACEHOLDER_KVA))] = np.nan
    return Ratings(kva[in_model], km[in_model], voltage[:, in_model])


def radial_tree(
    ends: np.ndarray, supplies: list[int], names: list[str], source: str
) -> tuple[list[int], np.ndarray, list[list[int]]]:
    """Order the buses outward from the supplies.

    Returns:
        The order, each bus's parent (−1 at a supply), and the circuits between each bus and its parent.

    Raises:
        InputError: If three or more buses form a loop, or two supplies are joined.
    """
    touching: list[dict[int, list[int]]] = [{} for _ in names]
    for number, (one, other) in enumerate(ends.tolist()):
        touching[one].setdefault(other, []).append(number)
        touching[other].setdefault(one, []).append(number)
    order = list(supplies)
    parent = np.full(len(names), _UNREACHED)
    parent[supplies] = -1
    for bus in order:  # it grows as buses are reached
        for other in touching[bus]:
            if parent[other] == _UNREACHED:
                parent[other] = bus
                order.append(other)
            elif other not in (parent[bus], bus):
                loop = [names[k] for k in _loop(parent, bus, other)]
                raise InputError(f"{source}: is meshed: the buses {listed(loop)} form a loop; open one of its branches")
    return order, parent, [touching[bus].get(parent[bus], []) for bus in range(len(names))]


def _loop(parent: np.ndarray, one: int, other: int) -> list[int]:
    """Return the buses of the loop that a branch between two buses of the tree would close."""

    def from_supply(bus: int) -> list[int]:
        path = [bus]
        while parent[path[-1]] >= 0:
            path.append(parent[path[-1]])
        return path[::-1]

    to_one, to_other = from_supply(one), from_supply(other)
    shared = len(set(to_one) & set(to_other))
    return to_one[max(shared - 1, 0) :] + to_other[shared:][::-1]


def merged(case: dict[str, Any], ratings: Ratings, circuits: list[int], parent: int, parent_ratio: float) -> Branch:
    """Join parallel circuits into one branch with the same admittances, even where their taps differ."""
    rows = case["branch"].real[circuits]
    forward = rows[:, FROM_BUS] == parent
    tap = np.where(rows[:, TAP] == 0, 1, rows[:, TAP])  # it is at the first bus

    def from_parent(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Order the values at each circuit's first and second bus so that the parent's comes first."""
        return np.where(forward, [first, second], [second, first])

    ratio = parent_ratio / tap[0] if forward[0] else parent_ratio * tap[0]
    ratios = np.array([[parent_ratio], [ratio]])
    inside = ratios / from_parent(tap, np.ones(len(tap)))  # the voltage at each end of the impedance ÷ the referred
    series = case["baseMVA"] / (rows[:, RESISTANCE] + 1j * rows[:, REACTANCE])
    first_half, second_half = end_admittances(case)[:, circuits]
    admittance = series * inside[0] * inside[1]
    shunt = from_parent(first_half, second_half) * inside**2 + series * inside * (inside - inside[::-1])
    share = admittance / admittance.sum()

    kva = ratings.kva[circuits]
    known = np.isfinite(kva)
    if known.any():
        rating = (kva / np.abs(share))[known].min()
        branch_per_circuit = np.where(known, rating / kva, 0)
    else:
        rating = np.nan
        branch_per_circuit = 1 / np.abs(share)
    scale = 1000 * branch_per_circuit * from_parent(*ratings.rated_voltage[:, circuits]) / ratios
    return Branch(ratio, 1 / admittance.sum(), rating, ratings.length_km[circuits].max(), share, shunt, scale)


def end_admittances(case: dict[str, Any]) -> np.ndarray:
    """Return the admittance to earth at the first and the second end of each circuit, per unit on 1 MVA."""
    first = case.get("branch_g", 0) + 1j * case["branch"][:, SUSCEPTANCE].real
    second = first + case.get("branch_g_asym", 0) + 1j * case.get("branch_b_asym", 0)
    return np.array([first, second]) * case["baseMVA"] / 2


def listed(names: list[str]) -> str:
    """Join names for a message, leaving out all but the first 30."""
    return ", ".join(names[:30]) + (f" and {len(names) - 30} more" if len(names) > 30 else "")
