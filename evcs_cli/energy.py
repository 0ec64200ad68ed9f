"""The commands that connect stations to the grid and give them solar power."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from evcs_cli.options import READING, AllowPickle, Changes, Force, Json, Reading, Seed
from evcs_cli.output import print_json, progress_bar, say
from evcs_cli.plans import Output, options_from

if TYPE_CHECKING:
    from evcs_gym import Scenario
    from evcs_gym.data import Hints
    from evcs_gym.policy import Policy
    from planning.grid import FeederCheck

LoadPolicy = Annotated[
    str | None, Parameter(help="Simulate the load under this policy. Default: the reference prices.")
]
PvSize = Annotated[float | None, Parameter(help="Size of the system that the PV table is for, if it does not say.")]


def grid(
    scenario: str,
    /,
    *,
    out: Path,
    feeder: str = "case33bw",
    prices: Path | None = None,
    bus: tuple[str, ...] = (),
    policy: LoadPolicy = None,
    budget: float | None = None,
    curve: bool = False,
    pv: Path | None = None,
    pv_size_kw: PvSize = None,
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
        budget: Size the stations again, for the highest throughput that this buys with the connection.
        curve: Also plot the investment against the throughput target.
        pv: A table of hourly PV output. With it, PV is sized too, for the highest NPV.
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
    from evcs_gym import InputError, load_scenario
    from evcs_gym.data import read_prices, read_pv
    from evcs_gym.tables import share_sheet
    from planning import grid as planner
    from planning.grid.scenarios import at_buses
    from planning.sizing.budget import with_curve

    if not all("=" in pair for pair in bus):
        raise InputError("--bus takes STATION=BUS, such as --bus north=17")
    resizes = budget is not None or curve
    if policy and resizes:
        raise InputError("--budget and --curve size the stations for the reference prices; leave out --policy")
    if (pv or check) and resizes:
        raise InputError("--budget and --curve size only chargers, storage and upgrades; leave out --pv and --check")
    if check and (prices or cap_power):
        raise InputError("--check changes only upgrades and export limits; leave out --prices and --cap-power")
    network = at_buses(load_scenario(scenario), dict(pair.rsplit("=", 1) for pair in bus))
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
    figures = [] if check else ["feeder", "voltage"]
    if curve:
        figures.append("curve")
    output = Output(out, *figures, force=force, as_json=as_json)

    of_prices, of_pv, of_feeder = share_sheet(reading.hints(), prices, pv, Path(feeder))
    if prices and pv:
        of_prices, of_pv = _share_unit(of_prices, of_pv, ("kwh", "mwh", "cents"))
    with progress_bar("Connecting") as update:
        grid = planner.load_feeder(feeder, replace(of_feeder, unit=None))
        hourly_prices = read_prices(prices, of_prices) if prices else None
        sun = read_pv(pv, of_pv, pv_size_kw) if pv else None
        pricer = _load_policy(policy, network, seed, allow_pickle)
        if check:
            checked = planner.check_feeder(network, grid, options, pv=sun, policy=pricer, seed=seed)
        elif budget is None:
            plan = planner.connect(network, grid, hourly_prices, options, policy=pricer, seed=seed, pv=sun)
        else:
            plan = planner.connect_for_budget(network, budget, grid, hourly_prices, options, seed=seed)
        if curve:
            plan = with_curve(plan, planner.investment_curve(network, grid, hourly_prices, options, seed=seed))
        update(1, 1)
    if not check:
        output.finish(plan)
    elif as_json:
        _finish_check_as_json(checked, out, force)
    else:
        if not checked.passed:
            say("The plan fails its check on the feeder.", *checked.failures, "")
        output.finish(checked.to_plan())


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
    pv_size_kw: PvSize = None,
    log: Path | None = None,
    policy: LoadPolicy = None,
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
        log: Take the load from this charging log. Default: simulate it.
    """
    from evcs_gym import load_scenario
    from evcs_gym.data import read_log, read_pv
    from evcs_gym.tables import hourly, share_sheet
    from planning.solar import SolarOptions, size_solar

    network = load_scenario(scenario)
    flags = {"max_grid_share": max_grid_share, "confidence": confidence, "windows": windows, "window_days": window_days}
    options = options_from(SolarOptions, flags, changes, method=method, battery=not no_battery)
    output = Output(out, "solar", force=force, as_json=as_json)

    of_log, of_pv = share_sheet(reading.hints(), log, pv)
    if log:
        of_log, of_pv = _share_unit(of_log, of_pv, ("wh", "kwh", "mwh"))
    log_columns = {role: header for role, header in of_log.columns.items() if role not in ("pv", *hourly.ROLES)}
    with progress_bar("Sizing") as update:
        sun = read_pv(pv, of_pv, pv_size_kw)
        sessions = read_log(log, replace(of_log, columns=log_columns)) if log else None
        pricer = _load_policy(policy, network, seed, allow_pickle)
        plan = size_solar(network, sun, options, log=sessions, policy=pricer, seed=seed, progress=update)
    output.finish(plan)


def _share_unit(first: "Hints", second: "Hints", first_units: tuple[str, ...]) -> tuple["Hints", "Hints"]:
    """Give the one --unit to the first file if it is among `first_units`, and else to the second."""
    if (first.unit or "").lower() in first_units:
        return first, replace(second, unit=None)
    return replace(first, unit=None), second


def _load_policy(name: str | None, scenario: "Scenario", seed: int, allow_pickle: bool) -> "Policy | None":
    if not name:
        return None
    import agents

    return agents.load_policy(name, scenario, seed=seed, allow_pickle=allow_pickle)


def _finish_check_as_json(checked: "FeederCheck", out: Path, force: bool) -> None:
    """Save and print as `Output.finish` does, but with the verdict as the first keys."""
    from evcs_gym import save_scenario

    save_scenario(checked.scenario, out, force=force)
    verdict = {"passed": checked.passed, "failures": list(checked.failures)}
    print_json(verdict | checked.to_plan().to_dict() | {"out": str(out), "figures": {}})
