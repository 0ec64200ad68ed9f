"""The commands that connect stations to the grid and give them solar power."""

from pathlib import Path
from typing import Literal

from evcs_cli.options import READING, AllowPickle, Changes, Force, Json, Reading, Seed
from evcs_cli.output import progress_bar
from evcs_cli.plans import Output, options_from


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
    min_voltage: float | None = None,
    substation_kva: float | None = None,
    season: Literal["winter", "spring", "summer", "autumn"] = "winter",
    cap_power: bool = False,
    time_limit: float | None = None,
    changes: Changes = (),
    reading: Reading = READING,
    seed: Seed = 0,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Connect the stations to a feeder with the cheapest storage and upgrades, and check it by AC power flow.

    Args:
        scenario: A TOML file or a built-in id.
        out: The scenario file to write.
        feeder: case33bw, a MATPOWER .m file, a pandapower .json file or a table of branches.
        prices: An hourly table. Default: the scenario's energy prices.
        bus: STATION=BUS, in place of the station's site.bus. May be repeated. Default: near the substation.
        policy: Simulate the load under this policy. Default: the queue model's load at the lowest prices.
        budget: Size the stations again, for the highest throughput that this buys with the connection.
        curve: Also plot the investment against the throughput target.
        min_voltage: Per unit. Default: 0.9.
        substation_kva: Default: assumed from the feeder's own peak.
        season: Whose day is written into the scenario.
        cap_power: Also cap each station at what its bus can take.
        time_limit: Seconds for the search. Default: 240.
    """
    flags = dict(locals())
    from dataclasses import replace

    import agents
    from evcs_gym import InputError, load_scenario
    from evcs_gym.data import read_prices
    from planning import grid as planner
    from planning.grid.scenarios import at_buses
    from planning.sizing.budget import with_curve

    if not all("=" in pair for pair in bus):
        raise InputError("--bus takes STATION=BUS, such as --bus north=17")
    if policy and (budget is not None or curve):
        raise InputError("--budget and --curve size the stations for the lowest prices; leave out --policy")
    network, hints = at_buses(load_scenario(scenario), dict(pair.rsplit("=", 1) for pair in bus)), reading.hints()
    options = options_from(planner.GridOptions, flags, changes)
    output = Output(out, "feeder", "voltage", *["curve"] * curve, force=force, as_json=as_json)
    with progress_bar("Connecting") as update:
        inputs = (
            planner.load_feeder(feeder, replace(hints, unit=None)),
            read_prices(prices, hints) if prices else None,
            options,
        )
        if budget is None:
            pricer = agents.load_policy(policy, network, seed=seed, allow_pickle=allow_pickle) if policy else None
            plan = planner.connect(network, *inputs, policy=pricer, seed=seed)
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
    """Find each station's cheapest PV and battery that keep the grid's share of its load under a limit.

    Args:
        scenario: A TOML file or a built-in id.
        pv: A PVWatts export, or any hourly table of PV output.
        out: The scenario file to write.
        max_grid_share: Of a window's load.
        confidence: Share of windows in which the limit must hold.
        windows: How many to sample.
        window_days: Length of each.
        no_battery: Size PV alone.
        pv_size_kw: Size of the system that the PV table is for, if it does not say.
        log: Take the load from this charging log. Default: simulate it.
        policy: Simulate the load under this policy. Default: the lowest prices.
    """
    flags = dict(locals())
    from dataclasses import replace

    import agents
    from evcs_gym import load_scenario
    from evcs_gym.data import read_log, read_pv
    from planning.solar import SolarOptions, size_solar

    network, hints = load_scenario(scenario), reading.hints()
    options = options_from(SolarOptions, flags, changes, battery=not no_battery)
    output, sun = Output(out, "solar", force=force, as_json=as_json), read_pv(pv, hints, pv_size_kw)
    of_log = replace(hints, unit=None, columns={role: header for role, header in hints.columns.items() if role != "pv"})
    with progress_bar("Sizing") as update:
        pricer = agents.load_policy(policy, network, seed=seed, allow_pickle=allow_pickle) if policy else None
        plan = size_solar(
            network, sun, options, log=read_log(log, of_log) if log else None, policy=pricer, seed=seed, progress=update
        )
    output.finish(plan)
