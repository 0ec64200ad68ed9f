"""The command that hands a policy over."""

from pathlib import Path
from typing import Literal

from evcs_cli.options import AllowPickle, Force, Json, Seed
from evcs_cli.output import print_json, progress_bar, say


def export(
    run: str,
    /,
    *,
    out: Path,
    format: Literal["table", "onnx", "ocpi"] = "table",
    scenario: str | None = None,
    occupancy_levels: int | None = None,
    timezone: str | None = None,
    start: str | None = None,
    days: int | None = None,
    country_code: str | None = None,
    party_id: str | None = None,
    vat: float | None = None,
    episodes: int | None = None,
    seed: Seed = 0,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a policy as a price table, an ONNX model or OCPI tariffs, and measure what that form loses.

    Args:
        run: A run folder, or with --scenario a named policy such as threshold.
        out: The file to write. A table's heat map, or the tariffs' schedule, is put beside it.
        format: A CSV table with a heat map, a model that runs without evcs-gym, or OCPI 2.2.1 tariffs.
        scenario: A TOML file or a built-in id. Default: the run's own.
        occupancy_levels: The most levels of occupancy with prices of their own. Default: 4 in a table, and 1 in
            tariffs, which then carry dates.
        timezone: ocpi: the stations' zone, such as America/Denver. Default: the scenario's, or else UTC.
        start: ocpi: the first day, such as 2027-01-04. Default: tomorrow.
        days: ocpi: how many days the tariffs cover. Default: 7.
        country_code: ocpi: the operator's country, such as NO.
        party_id: ocpi: the operator's ID of three letters or digits.
        vat: ocpi: VAT in per cent, billed on top of the prices.
        episodes: Episodes on which the loss is measured. Default: by the size of the network.
    """
    import agents
    from agents.export import OcpiOptions, export_policy
    from agents.policies.loading import trained_on
    from evcs_gym import InputError, load_scenario

    source = scenario or trained_on(run)
    if source is None:
        raise InputError(f"{run}: is not a run folder with a scenario.toml; give one that is, or add --scenario")
    network = load_scenario(source)
    flags = {
        "timezone": timezone,
        "start": start,
        "days": days,
        "country_code": country_code,
        "party_id": party_id,
        "vat": vat,
    }
    ocpi = OcpiOptions.from_dict({name: value for name, value in flags.items() if value is not None}, "the settings")
    with progress_bar("Exporting") as update:
        policy = agents.load_policy(run, network, seed=seed, allow_pickle=allow_pickle)
        result = export_policy(
            policy,
            network,
            format,
            out,
            occupancy_levels=occupancy_levels,
            ocpi=ocpi,
            episodes=episodes,
            seed=seed,
            force=force,
        )
        update(1, 1)
    if as_json:
        return print_json({"policy": run, "scenario": network.name, "objective": network.objective} | result.to_dict())
    loss = result.loss
    share = "" if loss.loss_share is None else f" ({loss.loss_share:z.1%})"
    say(
        f"On {network.name}, the policy's return is {loss.policy_return:,.3f} and the export's "
        f"{loss.export_return:,.3f} ({network.objective}, {loss.episodes:,} episodes with the same drivers).",
        f"Loss against the policy: {loss.loss:z,.3f} ± {loss.loss_ci95:,.3f}{share}.",
        f"QoS less its target at the worst station: {loss.policy_qos_margin:+.3f} under the policy, "
        f"{loss.export_qos_margin:+.3f} under the export.",
        "",
        *result.notes,
        *(f"Written: {path}" for path in result.files.values()),
    )
