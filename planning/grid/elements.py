"""The elements of a pandapower network that a balanced radial model must simplify or refuse, each with its note."""

import copy
from typing import Any

import numpy as np

from evcs_gym.errors import InputError

SMALLEST_IMPEDANCE = 1e-7
"""Per unit on 1 MVA. It drops a millionth of the voltage at 10 MVA, and Newton-Raphson still converges."""

MODELLED = [
    "bus",
    "load",
    "sgen",
    "gen",
    "ext_grid",
    "line",
    "trafo",
    "trafo3w",
    "switch",
    "shunt",
    "storage",
    "impedance",
    "ward",
    "xward",
    "motor",
    "asymmetric_load",
    "asymmetric_sgen",
]
REFUSED = ["svc", "ssc", "tcsc", "dcline", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc"]


def simplified(original: Any, source: str) -> tuple[Any, list[str]]:
    """Copy a pandapower network, leaving only balanced elements that do not control the voltage.

    Args:
        original: The network. It is not changed.
        source: Its name, for messages.

    Returns:
        The copy, and a note on each thing that was changed or is not used.

    Raises:
        InputError: If the network has no supply, or has DC or power-electronic equipment in service.
    """
    net = copy.deepcopy(original)
    for table in REFUSED:
        if count := len(in_service(net, table)):
            raise InputError(
                f"{source}: has {count} element(s) of the type {table}, which the feeder model cannot represent; "
                "replace them by loads or static generators, or take them out of service"
            )
    notes = [*_unused(net), *_fix_generators(net), *_balance_phases(net), *_floor_impedances(net)]
    if not net.ext_grid.in_service.any():
        raise InputError(f"{source}: has no supply point; add an external grid")
    return net, notes


def in_service(net: Any, table: str) -> Any:
    """Return the rows of one of the network's tables that are in service."""
    rows = net.get(table, ())
    return rows[rows.in_service.astype(bool)] if len(rows) and "in_service" in rows else rows


def renewables(net: Any) -> Any:
    """Return the static generators in service whose type is PV or wind."""
    generators = in_service(net, "sgen")
    return generators[generators["type"].astype(str).str.contains("pv|solar|wind|^w[pt]$", case=False).astype(bool)]


def _fix_generators(net: Any) -> list[str]:
    """Replace the elements that control the voltage by ones of constant power, or by a supply point."""
    import pandapower

    notes = []
    generators = in_service(net, "gen")
    wards = in_service(net, "xward")
    for gen in generators.itertuples():
        if gen.slack:
            pandapower.create_ext_grid(net, gen.bus, gen.vm_pu)
        else:
            pandapower.create_sgen(net, gen.bus, gen.p_mw, scaling=gen.scaling, type=gen.type)
    if not generators.slack.all():
        notes.append("Generators are taken to give their set power and not to control the voltage.")
    for ward in wards.itertuples():
        pandapower.create_ward(net, ward.bus, ward.ps_mw, ward.qs_mvar, ward.pz_mw, ward.qz_mvar)
    if len(wards):
        notes.append(f"{len(wards)} extended ward equivalent(s) keep their load but do not control the voltage.")
    net.gen["in_service"] = False
    net.xward = net.xward.iloc[:0]
    return notes


def _balance_phases(net: Any) -> list[str]:
    """Replace asymmetric loads and generators by balanced ones of the same power."""
    import pandapower

    notes = []
    for table, kind, create in (
        ("asymmetric_load", "load(s)", pandapower.create_loads),
        ("asymmetric_sgen", "generator(s)", pandapower.create_sgens),
    ):
        if len(rows := in_service(net, table)):
            mw = (rows[["p_a_mw", "p_b_mw", "p_c_mw"]].sum(axis=1) * rows.scaling).to_numpy()
            mvar = (rows[["q_a_mvar", "q_b_mvar", "q_c_mvar"]].sum(axis=1) * rows.scaling).to_numpy()
            create(net, rows.bus.to_numpy(), mw, mvar)
            net[table] = net[table].iloc[:0]
            notes.append(
                f"{len(rows)} asymmetric {kind} of {1000 * mw.sum():,.1f} kW in all are spread evenly over the three "
                "phases. The worst phase has a higher current and a wider range of voltage than is shown."
            )
    return notes


def _floor_impedances(net: Any) -> list[str]:
    """Give breakers and busbars a trace of impedance, so that they keep their buses and their ratings."""
    line, trafo, impedance = net.line, net.trafo, net.impedance
    line["length_km"] = line.length_km.clip(lower=1e-9)
    least = SMALLEST_IMPEDANCE * net.bus.vn_kv.reindex(line.from_bus).to_numpy() ** 2 / line.length_km
    count = (np.hypot(line.r_ohm_per_km, line.x_ohm_per_km) < least).sum()
    line["x_ohm_per_km"] = line.x_ohm_per_km.where(line.x_ohm_per_km.abs() >= least, least)

    least = 100 * SMALLEST_IMPEDANCE * trafo.sn_mva
    count += (trafo.vk_percent.abs() < least).sum()
    no_reactance = (trafo.vk_percent**2 - trafo.vkr_percent**2).abs() < least**2
    trafo["vk_percent"] = trafo.vk_percent.mask(no_reactance, np.hypot(trafo.vkr_percent, least))

    least = SMALLEST_IMPEDANCE * impedance.sn_mva
    count += (np.hypot(impedance.rft_pu, impedance.xft_pu) < least).sum()
    for column in ("xft_pu", "xtf_pu"):
        impedance[column] = impedance[column].where(impedance[column].abs() >= least, least)
    return [f"{count} branch(es) have no impedance, and are taken as closed breakers."] if count else []


def _unused(net: Any) -> list[str]:
    """Return a note on each kind of data in the network that the feeder model does not use."""
    notes = []
    idle = {table: len(net[table]) - len(in_service(net, table)) for table in MODELLED if table in net}
    if listed := ", ".join(f"{count} of type {table}" for table, count in idle.items() if count):
        notes.append(f"Elements that are out of service stay so: {listed}.")
    if count := len(in_service(net, "controller")):
        notes.append(f"{count} controller(s) are not run: taps and set points stay as they are stored.")
    if count := (in_service(net, "load").filter(regex="^const_[zi]").fillna(0) != 0).any(axis=1).sum():
        notes.append(f"{count} load(s) that depend on the voltage are taken to draw constant power.")
    if count := sum(len(in_service(net, table)) for table in ("sgen", "storage", "motor", "ward")):
        notes.append(f"{count} generator(s), storage unit(s), motor(s) and ward(s) stay at their set power all day.")
    couplers = net.switch[net.switch.closed.astype(bool) & ~((net.switch.et == "b") & (net.switch.z_ohm > 0))]
    if "in_ka" in couplers and (count := couplers.in_ka.notna().sum()):
        notes.append(f"The current ratings of {count} closed switch(es) are not checked.")
    limits = in_service(net, "ext_grid").reindex(columns=["max_p_mw"]).max_p_mw.dropna()
    if limits.between(0, 1e3).any():  # a higher one is a placeholder
        notes.append(f"The supply's dispatch limit of {limits.sum():,.4g} MW is not taken as the substation's rating.")
    shares = [net[table].get("max_loading_percent", ()) for table in ("line", "trafo", "trafo3w")]
    if count := sum(0 < share < 100 for column in shares for share in column):
        notes.append(f"{count} branch(es) have a max_loading_percent below 100. Their full rating is used.")
    return notes
