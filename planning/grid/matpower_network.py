"""A parsed MATPOWER case as a pandapower network."""

from typing import Any

import numpy as np

from evcs_gym.errors import InputError

_UNRATED_MVA = 1e4
"""The rating of a branch that has none. It is high enough to be read as a placeholder."""


def case_network(case: dict[str, Any], source: str) -> Any:
    """Convert the result of `parse_case`, which is changed on the way. A case of one phase is tripled.

    Raises:
        InputError: If the case names a bus that it lacks, has no supply, or cannot be converted.
    """
    from pandapower.converter.pypower import from_ppc
    from pandapower.pypower.idx_brch import F_BUS, RATE_A, SHIFT, T_BUS, TAP
    from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, GS, PD, QD, REF
    from pandapower.pypower.idx_gen import GEN_BUS, PG, QG

    bus, branch, gen, base_mva = case["bus"], case["branch"], case["gen"], case["baseMVA"]
    numbers = bus[:, BUS_I]
    if len(set(numbers)) < len(numbers) or not ((numbers >= 0) & (numbers < 1e7) & (numbers % 1 == 0)).all():
        raise InputError(f"{source}: bus numbers must be distinct whole numbers below 10 million; correct mpc.bus")
    if unknown := {*branch[:, F_BUS], *branch[:, T_BUS], *gen[:, GEN_BUS]} - set(numbers):
        raise InputError(f"{source}: bus {min(unknown):g} is not in mpc.bus; add it")
    if not len(branch) or not np.isin(gen[:, GEN_BUS], numbers[bus[:, BUS_TYPE] == REF]).any():
        raise InputError(f"{source}: needs branches, and a bus of type 3 with a generator as its supply; add them")
    if case["per_phase"]:
        base_mva = 3 * base_mva
        bus[:, [PD, QD, GS, BS]] *= 3
        bus[:, BASE_KV] *= 3**0.5
        gen[:, [PG, QG]] *= 3
        branch[:, RATE_A] *= 3
    bus[bus[:, BASE_KV] <= 0, BASE_KV] = 1.0
    branch[branch[:, RATE_A] <= 0, RATE_A] = _UNRATED_MVA
    kv = dict(zip(numbers, bus[:, BASE_KV], strict=True))
    is_line = np.array([kv[row[F_BUS]] == kv[row[T_BUS]] and row[TAP] == 0 and row[SHIFT] == 0 for row in branch])
    try:
        net = from_ppc({"baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch[is_line]})
        for row in branch[~is_line]:
            _add_transformer(net, row, base_mva)
    except (ValueError, LookupError, UserWarning) as error:
        raise InputError(f"{source}: pandapower cannot convert it ({error!r:.80}); correct the case") from None
    net.bus["name"] = net.bus.index
    return net


def _add_transformer(net: Any, row: np.ndarray, base_mva: float) -> None:
    """Add a MATPOWER branch as a transformer. pandapower's converter makes an unrated impedance of one with tap 1."""
    import pandapower
    from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP

    first, second = int(row[F_BUS]), int(row[T_BUS])
    tap = 1.0 if row[TAP] == 0 else row[TAP]
    rated_kv = {first: tap * net.bus.vn_kv[first], second: net.bus.vn_kv[second]}
    high, low = sorted((first, second), key=lambda bus: -net.bus.vn_kv[bus])
    to_per_cent = 100 * row[RATE_A] / base_mva
    pandapower.create_transformer_from_parameters(
        net,
        hv_bus=high,
        lv_bus=low,
        sn_mva=row[RATE_A],
        vn_hv_kv=rated_kv[high],
        vn_lv_kv=rated_kv[low],
        vkr_percent=row[BR_R] * to_per_cent,
        vk_percent=np.copysign(np.hypot(row[BR_R], row[BR_X]), row[BR_X]) * to_per_cent,
        pfe_kw=0,
        i0_percent=0,
        shift_degree=row[SHIFT] if high == first else -row[SHIFT],
        in_service=bool(row[BR_STATUS]),
    )
    if row[BR_B] and row[BR_STATUS]:
        pandapower.create_shunt(net, first, q_mvar=-row[BR_B] / 2 * base_mva / tap**2)
        pandapower.create_shunt(net, second, q_mvar=-row[BR_B] / 2 * base_mva)
