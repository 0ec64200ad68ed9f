"""Sizing PV and batteries by the method that the options choose."""

from __future__ import annotations

from evcs_gym.data import ChargingLog, Hourly
from evcs_gym.errors import InputError, option
from evcs_gym.evaluation import Progress
from evcs_gym.policy import Policy
from evcs_gym.scenario import ScenarioLike, load_scenario
from planning.solar.npv import size_for_npv
from planning.solar.options import METHODS_OF, SolarOptions
from planning.solar.self_sufficiency import size_for_self_sufficiency
from planning.solving.options import check_options
from planning.solving.results import Plan


def size_solar(
    scenario: ScenarioLike,
    pv: Hourly,
    options: SolarOptions | None = None,
    *,
    log: ChargingLog | None = None,
    policy: Policy | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plan:
    """Size PV and a battery behind each station's own meter. PV and batteries that a station has are kept.

    The method `npv` buys only what raises the NPV. The default, `self-sufficiency`, buys the cheapest sizes that keep
    the grid's share of the load under a limit, whether or not they pay. Neither knows the feeder: give `pv` to
    `connect` to size for the highest NPV within its limits.

    Args:
        scenario: The stations, with their tariffs, costs, areas and export limits.
        pv: The output of a kW of PV, from `read_pv`.
        options: The method and its settings.
        log: For self-sufficiency, take the load from this log. By default it is simulated.
        policy: Sets the drivers' prices in the simulation. By default they are the reference prices.
        seed: Fixes the simulated drivers and the sampled windows.
        progress: Called with the stations done and their number.

    Returns:
        A plan whose scenario has each station's battery, its peak PV power, and the mean day of its PV output. For
        `npv` its summary is an `NpvSummary`, and its records `stations` are `NpvStation`s. For `self-sufficiency` they
        are a `SolarSummary` and `SolarStation`s, and its records `curves` are `CurvePoint`s. These types are in
        `planning.solar`.

    Raises:
        InputError: If the arguments contradict each other.
        InfeasibleError: If no sizes within a site's area reach the self-sufficiency asked for.

    Example:
        >>> import numpy as np
        >>> day = 0.6 * np.sin((np.arange(24) - 5.5) * np.pi / 12).clip(0)
        >>> sun = Hourly("made up", np.arange(365).astype("datetime64[D]"), np.tile(day, (365, 1)))
        >>> scenario = load_scenario("TwoStations").replace(energy={"price_per_kwh": 0.3})
        >>> plan = size_solar(scenario, sun, SolarOptions(method="npv", battery=False))
        >>> [station.site.pv_peak_kw for station in plan.scenario.stations]
        [20.0, 20.0]
    """
    scenario = load_scenario(scenario)
    options = options or SolarOptions()
    check_options(options, options.method, METHODS_OF, refuse=METHODS_OF)
    if log and policy:
        raise InputError("the load comes from the log or from a simulation under a policy; give one of them")
    if options.method == "npv" and log:
        raise InputError(
            f"an NPV is that of the scenario as it is simulated; leave out {option('log')}, and fit the scenario to "
            "that log with the observed model"
        )
    if options.method == "npv":
        return size_for_npv(scenario, pv, options, policy, seed, progress)
    return size_for_self_sufficiency(scenario, pv, options, log, policy, seed, progress)
