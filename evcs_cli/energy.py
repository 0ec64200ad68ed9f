"""The commands that connect stations to the grid and give them solar power."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from evcs_cli.options import READING, AllowPickle, Changes, Force, Json, Reading, Seed
from evcs_cli.output import progress_bar
from evcs_cli.plans import Output, options_from

if TYPE_CHECKING:
    from evcs_gym.data import Hints


def grid(
    scenario: str,
    /,
    *,
    out: Path,
    feeder: str = "case33bw",
    prices: Path | None = None,
    bus: tuple[str, ...] = (),
    policy: str | None = None,
    budget: float | None = None,
    curve: bool = False,
    pv: Path | None = None,
    pv_size_kw: float | None = None,
    check: bool = False,
    view: Literal["owner", "thesis"] = "owner",
    min_voltage: float | None = None,
    max_voltage: float | None = None,
    load_quantile: float | None = None,
    substation_kva: float | None = None,
    season: Literal["winter", "spring", "summer", "autumn", "year"] = "winter",
    cap_power: bool = False,
    time_limit: float | None = None,
    changes: Changes = (),
    reading: Reading = READING,
    seed: Seed = 0,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Connect the stations to a feeder with the best storage, PV and upgrades, and check it by AC power flow.

    Args:
        scenario: A TOML file or a built-in id.
        out: The scenario file to write.
        feeder: case33bw, a MATPOWER .m file, a pandapower .json file or a table of branches.
        prices: An hourly table. Default: the scenario's energy prices.
        bus: STATION=BUS, in place of the station's site.bus. May be repeated. Default: near the substation.
        policy: Simulate the load under this policy. Default: the reference prices.
        budget: Size the stations again, for the highest throughput that this buys with the connection.
        curve: Also plot the investment against the throughput target.
        pv: A table of hourly PV output. With it, PV is sized too, for the highest NPV.
        pv_size_kw: Size of the system that the PV table is for, if it does not say.
        check: Buy no storage or PV. Check the scenario as it stands, and add the upgrades and export limits it needs.
        view: Whose cost is minimised: the stations' owner's, or a feeder owner's who buys all its energy.
        min_voltage: The lowest voltage allowed, per unit. Default: 0.9.
        max_voltage: The highest voltage allowed, per unit. Default: 1.1.
        load_quantile: Plan for the load that each station stays under on this share of days. Default: the mean load.
        substation_kva: Rating of the substation. Default: assumed from the feeder's own peak.
        season: The season whose prices and headroom are written into the scenario, or the whole year.
        cap_power: Also cap each station at what its bus can take.
        time_limit: Seconds for the search. Default: 240.
    """
    import agents
    from evcs_gym import InputError, load_scenario
    from evcs_gym.data import read_prices, read_pv
    from planning import grid as planner
    from planning.grid.scenarios import at_buses
    from planning.sizing.budget import with_curve

    if not all("=" in pair for pair in bus):
        raise InputError("--bus takes STATION=BUS, such as --bus north=17")
    if policy and (budget is not None or curve):
        raise InputError("--budget and --curve size the stations for the reference prices; leave out --policy")
    if (pv or check) and (budget is not None or curve):
        raise InputError("--budget and --curve size only chargers, storage and upgrades; leave out --pv and --check")
    if check and (prices or cap_power):
        raise InputError("--check changes only upgrades and export limits; leave out --prices and --cap-power")
    network, hints = at_buses(load_scenario(scenario), dict(pair.rsplit("=", 1) for pair in bus)), reading.hints()
    flags = {
        "view": view,
        "min_voltage": min_voltage,
        "max_voltage": max_voltage,
        "load_quantile": load_quantile,
        "substation_kva": substation_kva,
        "season": season,
        "cap_power": cap_power,
        "time_limit": time_limit,
    }
    options = options_from(planner.GridOptions, flags, changes)
    figures = () if check else ("feeder", "voltage", "curve") if curve else ("feeder", "voltage")
    output = Output(out, *figures, force=force, as_json=as_json)
    with progress_bar("Connecting") as update:
        of_prices, of_pv = _share_unit(hints, ("kwh", "mwh", "cents")) if prices and pv else (hints, hints)
        grid = planner.load_feeder(feeder, replace(hints, unit=None))
        inputs = (grid, read_prices(prices, of_prices) if prices else None, options)
        sun = read_pv(pv, of_pv, pv_size_kw) if pv else None
        pricer = agents.load_policy(policy, network, seed=seed, allow_pickle=allow_pickle) if policy else None
        if check:
            plan = planner.check_feeder(network, grid, options, pv=sun, policy=pricer, seed=seed).to_plan()
        elif budget is None:
            plan = planner.connect(network, *inputs, policy=pricer, seed=seed, pv=sun)
        else:
            plan = planner.connect_for_budget(network, budget, *inputs, seed=seed)
        plan = with_curve(plan, planner.investment_curve(network, *inputs, seed=seed)) if curve else plan
        update(1, 1)
    output.finish(plan)


def solar(
    scenario: str,
    /,
    *,
    pv: Path,
    out: Path,
    method: Literal["self-sufficiency", "npv"] = "self-sufficiency",
    max_grid_share: float = 0.05,
    confidence: float = 0.95,
    windows: int = 100,
    window_days: int = 30,
    no_battery: bool = False,
    pv_size_kw: float | None = None,
    log: Path | None = None,
    policy: str | None = None,
    changes: Changes = (),
    reading: Reading = READING,
    seed: Seed = 0,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Size each station's PV and battery, for self-sufficiency or for the highest NPV.

    Args:
        scenario: A TOML file or a built-in id.
        pv: A PVWatts export, or any hourly table of PV output.
        out: The scenario file to write.
        method: The cheapest sizes that keep the grid's share under a limit, or only what raises the NPV.
        max_grid_share: The largest share of a window's load that may come from the grid.
        confidence: Share of windows in which the limit must hold.
        windows: How many windows of load and sun to sample.
        window_days: The length of each window.
        no_battery: Size PV alone.
        pv_size_kw: Size of the system that the PV table is for, if it does not say.
        log: Take the load from this charging log. Default: simulate it.
        policy: Simulate the load under this policy. Default: the reference prices.
    """
    import agents
    from evcs_gym import load_scenario
    from evcs_gym.data import read_log, read_pv
    from evcs_gym.tables import hourly
    from planning.solar import SolarOptions, size_solar

    network, hints = load_scenario(scenario), reading.hints()
    flags = {"max_grid_share": max_grid_share, "confidence": confidence, "windows": windows, "window_days": window_days}
    options = options_from(SolarOptions, flags, changes, method=method, battery=not no_battery)
    of_log, of_pv = _share_unit(hints, ("wh", "kwh", "mwh")) if log else (hints, hints)
    of_log = replace(of_log, columns={k: v for k, v in hints.columns.items() if k not in ("pv", *hourly.ROLES)})
    output, sun = Output(out, "solar", force=force, as_json=as_json), read_pv(pv, of_pv, pv_size_kw)
    with progress_bar("Sizing") as update:
        pricer = agents.load_policy(policy, network, seed=seed, allow_pickle=allow_pickle) if policy else None
        plan = size_solar(
            network, sun, options, log=read_log(log, of_log) if log else None, policy=pricer, seed=seed, progress=update
        )
    output.finish(plan)


def _share_unit(hints: "Hints", units: tuple[str, ...]) -> tuple["Hints", "Hints"]:
    """Return hints for two files. The one --unit is the first file's if it is among `units`, and else the second's."""
    without = replace(hints, unit=None)
    return (hints, without) if (hints.unit or "").lower() in units else (without, hints)
